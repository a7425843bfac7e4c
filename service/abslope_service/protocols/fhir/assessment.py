"""A prediction as a RiskAssessment."""

from collections.abc import Iterator
from typing import Any

from abslope.model.results import ModelLabel, Prediction
from abslope.schema.units import ucum_code
from abslope_service.console import SYNTHETIC_MARK
from abslope_service.protocols.fhir import wording
from abslope_service.protocols.fhir.account import skipped_lines, used_lines, why
from abslope_service.protocols.fhir.answer import Answer
from abslope_service.protocols.fhir.times import instant
from abslope_service.protocols.fhir.units import UCUM

Json = dict[str, Any]

# FHIR names extensions by URL. The project has no domain, and nobody can register this one.
CANONICAL = "https://abslope.invalid/fhir"


def risk_assessment(answer: Answer) -> Json:
    """Build the resource. The estimate is no Observation, which would pass for a laboratory result."""
    case, label, timeline = answer.case, answer.label, answer.case.timeline
    encounter = timeline.arrival.source.entry if timeline.arrival else None
    risks = answer.prediction.risk_below if answer.prediction else {}
    mark = " (SYNTHETIC MODEL)" if label.synthetic else ""
    synthetic_tag = {
        "system": f"{CANONICAL}/CodeSystem/model",
        "code": "synthetic",
        "display": "Synthetic model",
    }
    resource = {
        "resourceType": "RiskAssessment",
        "meta": {"tag": [synthetic_tag]} if label.synthetic else None,
        "extension": list(_extensions(answer)),
        "status": "final",
        "method": {"text": f"Adaptive Bayesian SLOPE, model {label.version}{mark}"},
        "code": {"text": f"Predicted {label.target}{mark}"},
        "subject": case.subject.reference or {"display": "The patient of the Bundle"},
        "encounter": encounter.reference() if encounter else None,
        "occurrenceDateTime": instant(timeline.now).text,
        "basis": [entry.reference() for entry in case.entries if entry.used],
        "prediction": [_risk(label, name, risk, mark) for name, risk in risks.items()],
        "note": [{"text": wording.escape_markdown(note)} for note in _notes(answer)],
    }
    return {name: value for name, value in resource.items() if value}


def _risk(label: ModelLabel, threshold: str, risk: float, mark: str) -> Json:
    return {
        "outcome": {"text": wording.outcome(label, threshold)},
        "probabilityDecimal": 100 * risk,
        "rationale": f"The probability is in percent{mark}.",
    }


def _extensions(answer: Answer) -> Iterator[Json]:
    case, label, prediction = answer.case, answer.label, answer.prediction
    yield _extension("model", ("version", "String", label.version), ("synthetic", "Boolean", label.synthetic))
    if prediction:
        yield _extension("estimate", *_estimate(prediction, label.unit))
    if latest := answer.latest:
        risks = ((f"percentBelow{at}", "Decimal", 100 * risk) for at, risk in latest.risk_below.items())
        sources = dict.fromkeys(sample.source.entry for sample in case.series.latest.samples.values())
        references = (("source", "Reference", entry.reference()) for entry in sources)
        yield _extension("latest", *_estimate(latest, label.unit), *risks, *references)
    if answer.worsening:
        yield _extension("worsening", ("reason", "String", answer.worsening))
    if answer.doubt:
        yield _extension("insufficient", ("reason", "String", answer.doubt.text))
    if case.measured:
        result = case.measured.latest
        bound = {"comparator": result.comparator} if result.comparator else {}
        yield _extension(
            "measured",
            ("value", "String", result.text)
            if result.value is None
            else ("value", "Quantity", _quantity(result.value, label.unit) | bound),
            ("source", "Reference", result.entry.reference()),
        )
    for each, reason in [*((each, "") for each in case.inputs.values()), *answer.unused]:
        if each.origin in ("reading", "treatment") and isinstance(each.value, float):
            yield _extension(
                "input",
                ("name", "String", each.variable.name),
                ("value", "Quantity", _quantity(each.value, each.variable.unit)),
                *(("source", "Reference", entry.reference()) for entry in each.sources),
                *([("unused", "String", reason)] if reason else []),
            )
    for entry in case.entries:
        if not entry.used:
            reference = entry.reference()
            yield _extension(
                "skipped", ("resource", "Reference", reference), ("reason", "String", why(entry))
            )


def _estimate(prediction: Prediction, unit: str) -> Iterator[tuple[str, str, object]]:
    yield "prediction", "Quantity", _quantity(prediction.prediction, unit)
    yield "lower", "Quantity", _quantity(prediction.interval.lower, unit)
    yield "upper", "Quantity", _quantity(prediction.interval.upper, unit)
    yield "level", "Decimal", prediction.interval.level


def _extension(kind: str, *parts: tuple[str, str, object]) -> Json:
    inner = [{"url": name, f"value{datatype}": value} for name, datatype, value in parts]
    return {"url": f"{CANONICAL}/StructureDefinition/{kind}", "extension": inner}


def _quantity(value: float, unit: str) -> Json:
    code = ucum_code(unit)
    return (
        {"value": value} | ({"unit": unit} if unit else {}) | ({"system": UCUM, "code": code} if code else {})
    )


def _notes(answer: Answer) -> Iterator[str]:
    case, label = answer.case, answer.label
    if label.synthetic:
        yield SYNTHETIC_MARK
    if case.measured:
        yield case.measured.describe(label.target)
    if answer.worsening:
        yield answer.worsening
        yield from filter(None, [answer.as_now])
    if case.withheld:
        yield f"No estimate is given. {case.withheld}"
    elif answer.doubt:
        yield f"{answer.doubt.text} The estimate says little about this patient."
    if answer.prediction:
        yield f"{wording.estimate(label, answer.prediction)}. {wording.CAVEAT}"
    if answer.as_now and not answer.worsening:
        yield answer.as_now
    yield from answer.warnings
    if lines := used_lines(case):
        yield f"{'Based on' if answer.prediction else 'Read'} {'; '.join(lines)}."
    yield from skipped_lines(case)
