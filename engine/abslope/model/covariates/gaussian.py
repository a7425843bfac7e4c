"""The Gaussian covariate model: missing scores given the observed ones."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from abslope.arrays import Bools, Floats, Ints
from abslope.model.covariates.coding import Coder
from abslope.model.document import ColumnCoding, PrecisionRow

_WIDE = 64


def unpack_precision(rows: Sequence[PrecisionRow]) -> Floats:
    precision = np.zeros((len(rows), len(rows)))
    for i, row in enumerate(rows):
        precision[i, row.columns] = precision[row.columns, i] = row.values
    return precision


def pack_precision(precision: Floats) -> tuple[PrecisionRow, ...]:
    filled = (np.flatnonzero(row[: i + 1]) for i, row in enumerate(precision))
    return tuple(
        PrecisionRow(tuple(columns.tolist()), tuple(precision[i, columns].tolist()))
        for i, columns in enumerate(filled)
    )


class GaussianCovariates:
    def __init__(self, codings: Sequence[ColumnCoding], precision: Sequence[PrecisionRow]) -> None:
        self.coder = Coder(codings)
        self.width = len(precision)
        self.precision = unpack_precision(precision)

    def given(self, missing: Bools, wanted: Ints) -> tuple[Floats, Floats]:
        """The gain of the `wanted` missing columns, and a square root of their covariance."""
        seen = (~missing).nonzero()[0]
        if self.width > _WIDE and 2 * len(seen) < self.width:
            # Solve for the few values that are known, not for the many that are not.
            rows = self._covariance[wanted]
            between, gain = rows[:, seen], np.zeros(rows.shape)
            solved = np.linalg.solve(self._covariance[seen[:, None], seen], between.T).T
            gain[:, seen] = solved
            covariance = rows[:, wanted] - solved @ between.T
        else:
            gain, covariance = condition(self.precision, missing, wanted)
        return gain, np.asarray(np.linalg.cholesky(covariance), np.float64)

    def tied_to(self, columns: Ints) -> Ints:
        """These columns, and every other that is correlated with one of them."""
        reached = np.isin(np.arange(self.width), columns)
        while len(columns):
            neighbours = self.precision[columns].any(axis=0)
            columns = (neighbours & ~reached).nonzero()[0]
            reached |= neighbours
        return reached.nonzero()[0]

    @cached_property
    def _covariance(self) -> Floats:
        return np.asarray(np.linalg.inv(self.precision), np.float64)


def condition(precision: Floats, missing: Bools, wanted: Ints) -> tuple[Floats, Floats]:
    """The gain and covariance of the `wanted` columns, all of which are missing.

    Their conditional mean is `gain @ scores`, with zeros in the place of the missing scores.
    """
    gaps = missing.nonzero()[0]
    rows = precision[gaps]
    places = gaps.searchsorted(wanted)
    picker = np.zeros((len(gaps), len(wanted)))
    picker[places, np.arange(len(wanted))] = 1.0
    solved = np.asarray(np.linalg.solve(rows[:, gaps], picker), np.float64)
    gain = -solved.T @ rows
    gain[:, gaps] = 0.0
    return gain, solved[places]


def pattern_keys(missing: Bools) -> list[bytes]:
    """One hashable key a row; `np.frombuffer(key, bool)` gives the row back."""
    if len(missing) == 1:
        return [missing.tobytes()]
    keys: list[bytes] = np.ascontiguousarray(missing).view(f"V{missing.shape[1]}").ravel().tolist()
    return keys
