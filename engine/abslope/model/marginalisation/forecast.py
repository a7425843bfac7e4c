"""What every form of model gives: its answers for many records as arrays, and its effects."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import repeat
from typing import NamedTuple, Protocol

import numpy as np

from abslope.arrays import Floats, Ints
from abslope.model.covariates.coding import Coder
from abslope.model.options import PredictOptions
from abslope.model.results import Distribution, Interval, Prediction, VariableEstimate
from abslope.schema.records import Encoded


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


class Effect(NamedTuple):
    per_unit: float
    per_sd: float
    probability: float


class Marginalisation(Protocol):
    """One form of model: its covariates and its outcome, joined."""

    coder: Coder
    used: Ints
    """The columns that enter the outcome."""
    names: list[str]
    """Of the selected terms, in the order of `effects` and of an answer's `variables`."""
    baseline: float

    def forecast(self, encoded: Encoded, options: PredictOptions) -> Forecast:
        """With the form's own warnings only."""

    def effects(self) -> list[Effect]: ...


def risk_names(thresholds: tuple[float, ...]) -> list[str]:
    return [np.format_float_positional(threshold, trim="-") for threshold in thresholds]
