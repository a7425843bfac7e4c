"""A prediction as a card. It informs, and suggests no action."""

import uuid
from collections.abc import Iterator
from typing import Any

import msgspec

from abslope.model.results import ModelLabel, Prediction
from abslope.schema.variables import Variable
from abslope_service.console import SYNTHETIC_MARK
from abslope_service.protocols.fhir import wording
from abslope_service.protocols.fhir.case import Case
from abslope_service.protocols.fhir.selection import Candidate
from abslope_service.protocols.fhir.wording import escape_markdown

SUMMARY_LIMIT = 139


def card(case: Case, label: ModelLabel, prediction: Prediction) -> dict[str, Any]:
    figures = {
        "version": label.version,
        "synthetic": label.synthetic,
        "prediction": prediction.prediction,
        "interval": prediction.interval,
        **({"risk_below": prediction.risk_below} if prediction.risk_below else {}),
    }
    return {
        "uuid": str(uuid.uuid4()),
        "summary": summary(label, prediction),
        "detail": "\n\n".join(_paragraphs(case, label, prediction)),
        # Which risk calls for alarm is a clinical judgement, so the card never raises one.
        "indicator": "info",
        "source": {"label": f"abslope model {label.version}" + (" (synthetic)" if label.synthetic else "")},
        "extension": {"abslope-estimate": figures},
    }


def summary(label: ModelLabel, prediction: Prediction) -> str:
    """Where the limit is tight, the schema's own words give way, and never the mark or a figure."""
    mark = "SYNTHETIC MODEL: " if label.synthetic else ""
    risks = list(prediction.risk_below.items())
    risk = ""
    if risks:
        threshold, chance = risks[len(risks) // 2]
        risk = f"; risk below {threshold}: {wording.percent(chance)}"
    target = wording.one_line(label.target)
    for name, unit in ((target, label.unit), (_shortened(target), label.unit), ("value", "")):
        named = msgspec.structs.replace(label, target=name, unit=wording.one_line(unit))
        text = f"{mark}{wording.estimate(named, prediction)}{risk}"
        if len(text) <= SUMMARY_LIMIT:
            break
    return text[:SUMMARY_LIMIT]


def _shortened(name: str) -> str:
    return name if len(name) <= 24 else f"{name[:23]}…"


def _paragraphs(case: Case, label: ModelLabel, prediction: Prediction) -> Iterator[str]:
    if label.synthetic:
        yield f"**{escape_markdown(SYNTHETIC_MARK)}**"
    yield escape_markdown(f"{wording.estimate(label, prediction)}. {wording.CAVEAT}")
    risks = prediction.risk_below.items()
    yield from _section("Risks", [f"{wording.outcome(label, at)}: {wording.percent(p)}" for at, p in risks])
    known = [_value(variable, str(value)) for variable, value in case.known.items()]
    yield from _section("Based on", [*map(_reading, case.readings.values()), *known])
    imputed = [each.name for each in prediction.variables if each.source == "imputed"]
    if imputed:
        yield escape_markdown(f"Not known, so estimated from the rest: {', '.join(imputed)}.")
    yield from _section("Notes", [*case.warnings, *prediction.warnings])


def _section(title: str, lines: list[str]) -> Iterator[str]:
    if lines:
        yield f"**{title}**"
        yield "\n".join(f"- {escape_markdown(line)}" for line in lines)


def _value(variable: Variable, text: str) -> str:
    return f"{variable.name}: {wording.with_unit(text, variable.unit)}"


def _reading(candidate: Candidate) -> str:
    time = candidate.measurement.time
    return _value(candidate.variable, f"{candidate.value:g}") + (f", taken {time.text}" if time else "")
