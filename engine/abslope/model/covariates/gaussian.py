"""The Gaussian covariate model: missing scores given the observed ones."""

from collections.abc import Sequence

import numpy as np

from abslope.arrays import Bools, Floats, Ints
from abslope.model.document import PrecisionRow


def pack_precision(precision: Floats) -> tuple[PrecisionRow, ...]:
    filled = (np.flatnonzero(row[: i + 1]) for i, row in enumerate(precision))
    return tuple(
        PrecisionRow(tuple(columns.tolist()), tuple(precision[i, columns].tolist()))
        for i, columns in enumerate(filled)
    )


def unpack_precision(rows: Sequence[PrecisionRow]) -> Floats:
    precision = np.zeros((len(rows), len(rows)))
    for i, row in enumerate(rows):
        precision[i, row.columns] = precision[row.columns, i] = row.values
    return precision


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
