"""The warnings that go with an answer."""

from collections.abc import Sequence

import numpy as np

from abslope.arrays import Bools
from abslope.model.coding import Coder
from abslope.model.encoded import Encoded
from abslope.model.schema import Column
from abslope.model.summary import Profile

NOTHING_OBSERVED = "No variable is observed, so this is the answer for the training population."
HELD_UP = "The record is extreme: its prediction is held at the lowest level that the training data support."


class Cautions:
    def __init__(self, columns: Sequence[Column], profiles: Sequence[Profile], coder: Coder) -> None:
        self._columns, self._coder = columns, coder
        self._low = np.array([p.low if p.missing_rate < 1 else -np.inf for p in profiles])
        self._high = np.array([p.high if p.missing_rate < 1 else np.inf for p in profiles])

    def for_records(self, encoded: Encoded, missing: Bools) -> dict[int, list[str]]:
        warnings = {row: list(texts) for row, texts in encoded.warnings.items()}
        for row in np.logical_and.reduce(missing, axis=1).nonzero()[0].tolist():
            warnings.setdefault(row, []).append(NOTHING_OBSERVED)
        rows, columns = ((encoded.values < self._low) | (encoded.values > self._high)).nonzero()
        for row, column in zip(rows.tolist(), columns.tolist(), strict=True):
            warnings.setdefault(row, []).append(self._outside(column, encoded.values[row, column]))
        return warnings

    def _outside(self, index: int, value: float) -> str:
        column = self._columns[index]
        span = f"{self._low[index]:g} to {self._high[index]:g} {column.variable.unit}".rstrip()
        held = min(max(value, self._coder.low[index]), self._coder.high[index])
        effect = "the answer is an extrapolation" if held == value else f"the model reads it as {held:.4g}"
        return f"{column.name} is outside the training range ({span}); {effect}."
