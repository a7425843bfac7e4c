"""The evaluated model's answers on every test set, end to end, beside what was observed."""

from dataclasses import dataclass
from typing import Self

from abslope.arrays import Bools, Floats
from abslope.evaluation.uncertainty import Pool


@dataclass(frozen=True)
class Outcomes:
    pool: Pool
    y: Floats
    prediction: Floats
    mean: Floats
    """The mean of the split's training rows."""
    intervals: dict[float, Floats]
    """By level: a column of lower ends and a column of upper ends."""
    thresholds: tuple[float, ...]
    risks: Floats
    base_rates: Floats
    """The share of the split's training rows below each threshold."""

    def take(self, chosen: Bools) -> Self:
        return type(self)(
            self.pool.take(chosen),
            self.y[chosen],
            self.prediction[chosen],
            self.mean[chosen],
            {level: ends[chosen] for level, ends in self.intervals.items()},
            self.thresholds,
            self.risks[chosen],
            self.base_rates[chosen],
        )
