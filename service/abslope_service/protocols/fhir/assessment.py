"""A prediction as a RiskAssessment."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from abslope.model.results import ModelLabel, Prediction
from abslope_service.console import SYNTHETIC_MARK
from abslope_service.protocols.fhir import wording
from abslope_service.protocols.fhir.bundle import Entry
from abslope_service.protocols.fhir.case import Case
from abslope_service.protocols.fhir.times import instant
from abslope_service.protocols.fhir.units import UCUM, ucum_code

Json = dict[str, Any]

# FHIR names extensions by URL. The project has no domain, and nobody can register this one.
CANONICAL = "https://abslope.invalid/fhir"
_MOST_REASONS = 20


def risk_assessment(case: Case, label: ModelLabel, prediction: Prediction) -> Json:
    """No Observation is made of the count, since it would pass for a laboratory result."""
    timeline = case.timeline
    mark = " (SYNTHETIC MODEL)" if label.synthetic else ""
    synthetic_tag = {
        "system": f"{CANONICAL}/CodeSystem/model",
        "code": "synthetic",
        "display": "Synthetic model",
    }
    resource = {
        "resourceType": "RiskAssessment",
        "meta": {"tag": [synthetic_tag]} if label.synthetic else None,
        "extension": list(_extensions(case, label, prediction)),
        "status": "final",
        "method": {"text": f"Adaptive Bayesian SLOPE, model {label.version}{mark}"},
        "code": {"text": f"Predicted {label.target}{mark}"},
        "subject": case.subject.reference or {"display": "The patient of the Bundle"},
        "encounter": timeline.encounter.reference() if timeline.encounter else None,
        "occurrenceDateTime": instant(timeline.now).text,
        "basis": [entry.reference() for entry in case.entries if entry.used],
        "prediction": [_risk(label, name, risk, mark) for name, risk in prediction.risk_below.items()],
        "note": [{"text": wording.escape_markdown(note)} for note in _notes(case, label, prediction)],
    }
    return {name: value for name, value in resource.items() if value}


def _risk(label: ModelLabel, threshold: str, risk: float, mark: str) -> Json:
    return {
        "outcome": {"text": wording.outcome(label, threshold)},
        "probabilityDecimal": 100 * risk,
        "rationale": f"The probability is in percent{mark}.",
    }


def _extensions(case: Case, label: ModelLabel, prediction: Prediction) -> Iterator[Json]:
    yield _extension("model", version=("String", label.version), synthetic=("Boolean", label.synthetic))
    yield _extension(
        "estimate",
        prediction=("Quantity", _quantity(prediction.prediction, label.unit)),
        lower=("Quantity", _quantity(prediction.interval.lower, label.unit)),
        upper=("Quantity", _quantity(prediction.interval.upper, label.unit)),
        level=("Decimal", prediction.interval.level),
    )
    for name, candidate in case.readings.items():
        yield _extension(
            "input",
            name=("String", name),
            value=("Quantity", _quantity(candidate.value, candidate.variable.unit)),
            source=("Reference", candidate.measurement.entry.reference()),
        )
    for entry in case.entries:
        if not entry.used:
            yield _extension(
                "skipped", resource=("Reference", entry.reference()), reason=("String", _why(entry))
            )


def _extension(kind: str, /, **parts: tuple[str, object]) -> Json:
    inner = [{"url": name, f"value{datatype}": value} for name, (datatype, value) in parts.items()]
    return {"url": f"{CANONICAL}/StructureDefinition/{kind}", "extension": inner}


def _quantity(value: float, unit: str) -> Json:
    code = ucum_code(unit)
    return (
        {"value": value} | ({"unit": unit} if unit else {}) | ({"system": UCUM, "code": code} if code else {})
    )


def _why(entry: Entry) -> str:
    return "; ".join(list(entry.reasons)[:_MOST_REASONS])


def _notes(case: Case, label: ModelLabel, prediction: Prediction) -> Iterator[str]:
    if label.synthetic:
        yield SYNTHETIC_MARK
    yield f"{wording.estimate(label, prediction)}. {wording.CAVEAT}"
    yield from case.warnings
    yield from prediction.warnings
    for entry in case.entries:
        if entry.used and entry.reasons:
            yield f"{entry.name} is used only in part. {_why(entry)}."
    skipped = Counter(_why(entry) for entry in case.entries if not entry.used)
    for reason, count in skipped.most_common(_MOST_REASONS):
        yield f"Skipped {count} {'resource' if count == 1 else 'resources'}: {reason}."
