"""These names now live in `abslope.scoring`."""

from abslope.scoring.uncertainty import FOLDS, IntervalEstimate, PatientPool

__all__ = ["FOLDS", "IntervalEstimate", "PatientPool"]
