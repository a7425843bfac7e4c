"""Which rows are tested, and which of their cells are hidden. Both follow from the seed alone."""

import numpy as np

from abslope.arrays import Bools, Floats, Ints
from abslope.evaluation.uncertainty import FOLDS
from abslope.schema.variables import Schema


def held_out(rows: int, split: int, seed: int) -> Bools:
    """A random fifth of the rows. Each run of five splits tests every row once."""
    run, fold = divmod(split, FOLDS)
    places = np.random.default_rng([seed, 0, run]).permutation(rows)
    return np.asarray(places % FOLDS == fold)


def hide(X: Floats, schema: Schema, share: float, split: int, seed: int) -> Floats:
    """Blank each variable of each row with probability `share`; a larger share blanks the same and more."""
    draws = np.random.default_rng([seed, 1, split]).random((len(X), len(schema.variables)))
    return np.where(draws[:, column_owners(schema)] < share, np.nan, X)


def column_owners(schema: Schema) -> Ints:
    """The position of each column's variable; the columns of a category share one."""
    return np.repeat(np.arange(len(schema.variables)), [variable.width for variable in schema.variables])
