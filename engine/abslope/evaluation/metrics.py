"""These names now live in `abslope.scoring`."""

from abslope.scoring.metrics import AnsweredRows, coverage, rmse

__all__ = ["AnsweredRows", "coverage", "rmse"]
