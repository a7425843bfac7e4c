"""What every form of model gives: its answers for many records as arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import repeat

import numpy as np

from abslope.arrays import Floats, Ints
from abslope.checkpoint import checkpoint
from abslope.errors import InputError
from abslope.model.marginalisation.terms import list_estimates
from abslope.model.results import (
    Distribution,
    Evidence,
    Interval,
    NextInput,
    Prediction,
    RecordFault,
    RefusedRecord,
    Unused,
    WarningDetail,
)
from abslope.schema.warning_codes import CodedWarning

NUMBERS = ("prediction", "mode", "mc_error", "lower", "upper", "risks")
"""These arrays of a forecast have a row for each record."""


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
    terms: list[str]
    estimates: Callable[[], Floats]
    """It gives the value, source, SD and contribution, each as records × `terms`. A table needs none."""
    cumulative: Callable[[Ints], tuple[Floats, Floats]]
    """For some rows, it gives a rising grid of the target's values and the probability below each."""
    errors: dict[int, InputError] = field(default_factory=dict)
    """The records that could not be read, by row. Their numbers are NaN."""
    raised: dict[int, list[float]] = field(default_factory=dict)
    """By row, the inputs that were answered in the place of a record with critical values."""
    explanations: list[tuple[list[Evidence], list[NextInput]]] | None = None

    @property
    def warned(self) -> int:
        """How many records have a warning that is not routine. Routine ones come last."""
        return sum([not getattr(texts[0], "routine", False) for texts in self.warnings.values() if texts])

    def keep_first(self, count: int) -> None:
        """Drop the answers of later rows. Their estimates stay."""
        for name in NUMBERS:
            setattr(self, name, getattr(self, name)[:count])
        self.distributions = self.distributions and self.distributions[:count]
        self.warnings = {row: texts for row, texts in self.warnings.items() if row < count}

    def withhold(self, errors: dict[int, InputError]) -> None:
        """Blank the answers of unreadable records, which would otherwise look like those of empty ones."""
        self.errors, rows = errors, list(errors)
        for name in NUMBERS:
            getattr(self, name)[rows] = np.nan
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
        count, terms = len(self.prediction), len(self.terms)
        estimates = list_estimates(self.terms, self.estimates()[:, :count], self.prediction - self.baseline)
        checkpoint()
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
                map(list, repeat(())),
            )
        )
        shared: dict[int, tuple[str, WarningDetail, list[Unused]]] = {}  # Warnings repeat within a batch.
        for row, warnings in self.warnings.items():
            result, details, unused = results[row], [], []
            for warning in warnings:
                text, detail, values = shared.get(id(warning)) or shared.setdefault(
                    id(warning), _parts_of(warning)
                )
                result.warnings.append(text)
                details.append(detail)
                unused += values
            result.warning_details, result.unused = details, unused
        if self.explanations:
            for result, explanation in zip(results, self.explanations, strict=True):
                result.evidence, result.next = explanation
        return results


def _parts_of(text: str) -> tuple[str, WarningDetail, list[Unused]]:
    """Return a warning's plain text, its detail, and the values that it calls unused."""
    checkpoint()
    warning = text if isinstance(text, CodedWarning) else CodedWarning(text)
    code, names = warning.code, warning.names
    needs = names[1:] if code == "needs_other" else ()
    unused = [Unused(name, warning.reason, code, needs) for name in warning.unused]
    return str(warning), WarningDetail(code, [*names], {**warning.values}, warning.routine), unused


def risk_names(thresholds: tuple[float, ...]) -> list[str]:
    return [np.format_float_positional(threshold, trim="-") for threshold in thresholds]
