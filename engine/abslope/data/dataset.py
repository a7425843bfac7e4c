"""A table that is ready for training."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from abslope.arrays import Bools, Floats, Ints
from abslope.normal import generator
from abslope.schema.variables import Schema


@dataclass(frozen=True)
class Dataset:
    schema: Schema
    X: Floats
    """One column per `schema.columns`, in the user's units; NaN is missing."""
    y: Floats
    rows: Ints
    """Where each row stands in its file, as an editor or a spreadsheet numbers it."""
    synthetic: bool = False
    notices: tuple[str, ...] = ()
    """What reading did to the data, a sentence each. They may quote cells, so no model file keeps them."""
    audit: tuple[str, ...] = ()
    """The same account with counts and column names only: no cell and no row number."""

    def take(self, index: Ints | Bools) -> Self:
        return replace(self, X=self.X[index], y=self.y[index], rows=self.rows[index])


def distinct_rows(dataset: Dataset) -> Ints:
    """A number from 0 up for each row, shared by its copies and independent of the order of the table."""
    table = np.nan_to_num(np.column_stack([dataset.y, dataset.X]), nan=np.inf)
    distinct, group = np.unique(table, axis=0, return_inverse=True)
    return generator(0).permutation(len(distinct))[group]
