"""The Gaussian covariate model: missing scores given the observed ones."""

from collections.abc import Sequence

import numpy as np

from abslope.arrays import Bools, Floats, Ints
from abslope.model.covariates.coding import Coder
from abslope.model.document import Coding, PrecisionRow


def pack_precision(precision: Floats) -> tuple[PrecisionRow, ...]:
    filled = (np.flatnonzero(row[: i + 1]) for i, row in enumerate(precision))
    return tuple(
        PrecisionRow(tuple(columns.tolist()), tuple(precision[i, columns].tolist()))
        for i, columns in enumerate(filled)
    )


class GaussianCovariates:
    def __init__(self, codings: Sequence[Coding], precision: Sequence[PrecisionRow]) -> None:
        self.coder = Coder(codings)
        self.width = len(precision)
        self._precision = np.zeros((self.width, self.width))
        for i, row in enumerate(precision):
            self._precision[i, row.columns] = self._precision[row.columns, i] = row.values

    def given(self, missing: Bools, wanted: Ints) -> tuple[Floats, Floats]:
        """The gain of the `wanted` missing columns, and a square root of their covariance."""
        gain, covariance = condition(self._precision, missing, wanted)
        return gain, np.asarray(np.linalg.cholesky(covariance), np.float64)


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
    keys: list[bytes] = np.ascontiguousarray(missing).view(f"V{missing.shape[1]}").ravel().tolist()
    return keys
