"""A table that is ready for training."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import NDArray

from abslope.arrays import Bools, Floats, Ints
from abslope.normal import generator
from abslope.schema.variables import Schema
from abslope.wording import counted, shown

if TYPE_CHECKING:
    from abslope.data.columns.comparison import TableComparison

_BY_ROW = ("X", "y", "rows", "patients", "readings", "groups")


@dataclass(frozen=True, repr=False)
class Dataset:
    """A table that is ready for training, as `load_dataset` and `synthetic_cohort` give it.

    Parameters
    ----------
    schema : Schema
        The target and the variables.
    X : ndarray
        One column per `schema.columns`, in the user's units; NaN is missing.
    y : ndarray
        The target of each row.
    rows : ndarray
        Where each row stands in its file, as an editor or a spreadsheet numbers it. For a frame, its label
        if the index holds integers, else its position.
    synthetic : bool
        Whether any of the patients is simulated.
    notices : tuple of str
        What reading did to the data, a sentence each. They may quote cells, so no model file keeps them.
    audit : tuple of str
        The same sentences with counts and column names only: no cell and no row number.
    patients : ndarray, optional
        A number from 0 up for each row, shared by the rows of one patient. None if each row is a patient.
    readings : ndarray, optional
        One column per `schema.readings`, as the table has them; NaN is missing. None if it has none.
    groups : ndarray of str, optional
        Each row's label in the column that `group` named, such as its centre; empty text if it has none.
    doubts : tuple of str
        Those of the notices that call for a decision. Each names the option that settles it.
    aside : dict
        By name, the labels of each column that `aside` named, made as `groups` are.
    comparison : TableComparison, optional
        If the table was read for a model: the inputs that are `absent`, likely `matches` for them, and the
        columns whose `scales` are off.
    """

    schema: Schema
    X: Floats
    y: Floats
    rows: Ints
    synthetic: bool = False
    notices: tuple[str, ...] = ()
    audit: tuple[str, ...] = ()
    patients: Ints | None = None
    readings: Floats | None = None
    groups: NDArray[np.str_] | None = None
    doubts: tuple[str, ...] = ()
    aside: dict[str, NDArray[np.str_]] = field(default_factory=dict)
    comparison: "TableComparison | None" = None

    def take(self, index: Ints | Bools) -> Self:
        """The same table with some of its rows.

        Parameters
        ----------
        index : ndarray
            The positions of the rows, or a mask.
        """
        parts = {name: getattr(self, name) for name in _BY_ROW}
        aside = {name: labels[index] for name, labels in self.aside.items()}
        taken = {name: part[index] for name, part in parts.items() if part is not None}
        return replace(self, aside=aside, **taken)

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"aside": {}} | state)  # An earlier release's pickle lacks it.

    def __repr__(self) -> str:
        size = f"{counted(len(self.y), 'row')}, {counted(len(self.schema.variables), 'variable')}"
        gaps = np.isnan(self.X).sum() / max(self.X.size, 1)
        mark = ", synthetic" if self.synthetic else ""
        return f"<Dataset of {shown(self.schema.target.name)}: {size}, {gaps:.0%} missing{mark}>"


def distinct_rows(dataset: Dataset) -> Ints:
    """Number the rows from 0, so that copies share a number and the table's order does not matter."""
    table = np.nan_to_num(np.column_stack([dataset.y, dataset.X]), nan=np.inf)
    distinct, group = np.unique(table, axis=0, return_inverse=True)
    return generator(0).permutation(len(distinct))[group]
