"""A case with its predictions: which values counted, and what may be shown."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from abslope.course.judgement import headline, is_raised, shortfall, worsened
from abslope.model.model import Model
from abslope.model.results import ModelLabel, Prediction, Unused
from abslope_service.protocols.fhir import wording
from abslope_service.protocols.fhir.case import Case, CaseValue
from abslope_service.protocols.fhir.gaps import Gap


@dataclass(frozen=True, slots=True)
class Answer:
    case: Case
    label: ModelLabel
    prediction: Prediction | None
    """The answer on arrival, or None where no estimate is given."""
    latest: Prediction | None
    """The answer for a patient who arrived as this one is now, where there are later readings."""
    worsened: str | None
    """A threshold whose risk is materially higher than on arrival. It is told even without an estimate."""
    doubt: Gap | None
    """Why a low risk must not be shown."""
    shown: Prediction | None
    latest_shown: Prediction | None
    """These are the two answers, less any that could wrongly reassure."""
    unused: Sequence[tuple[CaseValue, str]]
    """Values that were read and that the model could not use, each with the reason."""

    @property
    def warnings(self) -> list[str]:
        first = self.prediction.warnings if self.prediction else []
        return list(dict.fromkeys([*self.case.warnings, *first, *self._later_warnings()]))

    @property
    def worsening(self) -> str:
        """Say which readings make the patient worse than on arrival, if any do."""
        return (
            f"The readings are worse than on arrival: {'; '.join(self._changes())}." if self.worsened else ""
        )

    @property
    def as_now(self) -> str:
        """Word the latest answer, so that nobody takes it for a forecast."""
        if (latest := self.latest_shown) is None:
            return ""
        risks = (f"; risk below {at}: {wording.percent(risk)}" for at, risk in latest.risk_below.items())
        estimate = wording.estimate(self.label, latest) + "".join(risks)
        text = f"For a patient who arrived as this one is now (no forecast of a later value): {estimate}."
        return text if self.worsened else f"{text} The latest readings are {'; '.join(self._changes())}."

    def _changes(self) -> Iterator[str]:
        first, latest = self.case.series.on_arrival.record, self.case.series.latest.samples
        for name, sample in sorted(latest.items()):
            if first.get(name) != sample.value:
                before = f" (from {wording.amount(first[name], '')})" if name in first else ""
                taken = f" at {sample.source.time.text}" if sample.source.time else ""
                yield f"{name} {wording.amount(sample.value, sample.variable.unit)}{before}{taken}"

    def _later_warnings(self) -> Iterator[str]:
        if self.latest and self.prediction:
            for text, detail in zip(self.latest.warnings, self.latest.warning_details, strict=True):
                if text not in self.prediction.warnings and not detail.routine:
                    yield f"With the latest readings: {text}"


def conclude(
    case: Case, model: Model, prediction: Prediction | None = None, latest: Prediction | None = None
) -> Answer:
    """Take the answers for `case.records`. A value that the model could not use counts as skipped."""
    worse = worsened(model.schema, case.records, (prediction, latest)) if prediction and latest else None
    if case.withheld:
        prediction = latest = None
    read = [name for name, each in case.inputs.items() if each.origin in ("reading", "direct")]
    little = shortfall(model.schema, read, prediction)
    doubt = case.gap
    if little and not case.withheld:
        text = f"{little} {doubt.text}" if doubt else little
        doubt = Gap(doubt.code if doubt else "too_little" if read else "no_readings", text, withholds=False)
    left_out = []
    for each in prediction.unused if prediction else ():
        if dropped := case.inputs.pop(each.name, None):
            left_out.append((dropped, _reason(each)))
            for entry in dropped.sources:
                entry.gives = tuple(name for name in entry.gives if name != each.name)
                if not (entry.gives and each.code == "superseded"):  # it counts as the extreme
                    entry.skip(_reason(each))
    shown = (
        each if each and (not doubt or is_raised(each, model)) else None for each in (prediction, latest)
    )
    return Answer(case, model.label, prediction, latest, worse, doubt, next(shown), next(shown), left_out)


def risk_clause(prediction: Prediction) -> str:
    threshold = headline(prediction)
    return (
        f"; risk below {threshold}: {wording.percent(prediction.risk_below[threshold])}" if threshold else ""
    )


def _reason(unused: Unused) -> str:
    reason = unused.reason.removesuffix(".")
    return reason if reason.startswith(unused.name) else f"{unused.name}: {reason[:1].lower()}{reason[1:]}"
