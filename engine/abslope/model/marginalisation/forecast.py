"""A model's answers for many records, as arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import repeat

from abslope.arrays import Floats
from abslope.model.results import Distribution, Interval, Prediction, VariableEstimate


@dataclass(slots=True)
class Forecast:
    prediction: Floats
    mode: Floats
    mc_error: Floats
    lower: Floats
    upper: Floats
    risks: Floats
    """One column per name in `risk_names`."""
    risk_names: list[str]
    level: float
    baseline: float
    warnings: dict[int, list[str]]
    distributions: list[Distribution] | None
    estimates: Callable[[], list[VariableEstimate]]
    """Worked out only on demand: a table of predictions does without them."""

    def predictions(self) -> list[Prediction]:
        count, estimates = len(self.prediction), self.estimates()
        terms = len(estimates) // max(count, 1)
        results = list(
            map(
                Prediction,
                self.prediction.tolist(),
                self.mode.tolist(),
                self.mc_error.tolist(),
                map(Interval, repeat(self.level), self.lower.tolist(), self.upper.tolist()),
                map(dict, map(zip, repeat(self.risk_names), self.risks.tolist())),
                repeat(self.baseline),
                map(list, zip(*[iter(estimates)] * terms, strict=True) if terms else repeat(())),
                map(list, repeat(())),
                self.distributions or repeat(None),
            )
        )
        for row, warnings in self.warnings.items():
            results[row].warnings = warnings
        return results
