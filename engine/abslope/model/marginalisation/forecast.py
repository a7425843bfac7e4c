"""What every form of model gives: its answers for many records as arrays, and its effects."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import repeat
from typing import NamedTuple, Protocol

import numpy as np

from abslope.arrays import Floats, Ints
from abslope.errors import InputError
from abslope.model.covariates.coding import Coder
from abslope.model.options import PredictOptions
from abslope.model.results import (
    Distribution,
    Evidence,
    Interval,
    NextInput,
    Prediction,
    RecordFault,
    RefusedRecord,
    Unused,
    VariableEstimate,
    WarningDetail,
)
from abslope.schema.cautions import UNUSED_CODES, Caution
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
    errors: dict[int, InputError] = field(default_factory=dict)
    """The records that could not be read, by row. Their numbers are NaN."""
    redundant: Callable[[], list[tuple[str, ...]]] | None = None
    explanations: list[tuple[list[Evidence], list[NextInput]]] | None = None

    def withhold(self, errors: dict[int, InputError]) -> None:
        """A record that could not be read must not pass for one of which nothing is known."""
        self.errors, rows = errors, list(errors)
        for numbers in (self.prediction, self.mode, self.mc_error, self.lower, self.upper, self.risks):
            numbers[rows] = np.nan
        for row in rows:
            self.warnings.pop(row, None)

    def answers(self, ids: Sequence[str | None] | None = None) -> list[Prediction | RefusedRecord]:
        """The predictions, with each record's id, and an error in the place of a record that has one."""
        answers: list[Prediction | RefusedRecord] = [*self.predictions()]
        for row, error in self.errors.items():
            answers[row] = RefusedRecord(
                RecordFault(str(error), error.field, getattr(error, "code", "other"))
            )
        if ids is not None:
            for answer, one in zip(answers, ids, strict=True):
                answer.id = one
        return answers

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
                map(list, repeat(())),
            )
        )
        for row, warnings in self.warnings.items():
            _add_warnings(results[row], warnings)
        if self.redundant:
            for result, names in zip(results, self.redundant(), strict=True):
                if names:
                    result.redundant = list(names)
        if self.explanations:
            for result, explanation in zip(results, self.explanations, strict=True):
                result.evidence, result.next = explanation
        return results


def _add_warnings(result: Prediction, warnings: list[str]) -> None:
    cautions = [text if isinstance(text, Caution) else Caution(text) for text in warnings]
    result.warnings = list(map(str, cautions))
    if cautions:
        result.warning_details = [WarningDetail(c.code, list(c.names), dict(c.values)) for c in cautions]
    result.unused = [
        Unused(c.names[0], str(c), c.code, list(c.names[1:]) if c.code == "needs_other" else [])
        for c in cautions
        if c.code in UNUSED_CODES
    ]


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
