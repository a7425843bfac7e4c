"""These names now live in `abslope.scoring`."""

from abslope.scoring.answering import answer_rows, column_owners, without
from abslope.scoring.folds import patient_numbers

__all__ = ["answer_rows", "column_owners", "patient_numbers", "without"]
