"""An answer as a card. It informs, and suggests no action."""

import uuid
from collections.abc import Iterable, Iterator
from typing import Any

import msgspec

from abslope.model.results import ModelLabel, Prediction
from abslope.wording import counted
from abslope_service.console import SYNTHETIC_MARK
from abslope_service.protocols.fhir import wording
from abslope_service.protocols.fhir.account import skipped_lines, used_lines
from abslope_service.protocols.fhir.answer import Answer, risk_clause
from abslope_service.protocols.fhir.case import CUT_PAGE
from abslope_service.protocols.fhir.measured import Measured
from abslope_service.protocols.fhir.wording import escape_markdown, one_line

SUMMARY_LIMIT = 139
_MARK = "SYNTHETIC MODEL"


def cards(answer: Answer) -> list[dict[str, Any]]:
    """Return one card, or none if nothing was measured lately, as for most patients in view."""
    case = answer.case
    hidden = case.withheld and (
        case.timeline.recent or (case.timeline.anchor is None and not case.timeline.stay)
    )
    return [_card(answer)] if case.current or case.measured or hidden else []


def _card(answer: Answer) -> dict[str, Any]:
    label, measured = answer.label, answer.case.measured
    card = {
        "uuid": str(uuid.uuid4()),
        "summary": _summary(answer),
        "detail": "\n\n".join(_paragraphs(answer)),
        # Which risk calls for alarm is a clinical judgement, so only a measured result raises one.
        "indicator": measured.indicator if measured else "info",
        "source": {"label": f"abslope model {label.version}" + (" (synthetic)" if label.synthetic else "")},
    }
    return card | {"extension": dict(_extensions(answer))}


def _extensions(answer: Answer) -> Iterator[tuple[str, object]]:
    label, prediction, case = answer.label, answer.prediction, answer.case
    if prediction:
        figures = {
            "version": label.version,
            "synthetic": label.synthetic,
            "prediction": prediction.prediction,
            "interval": prediction.interval,
        }
        yield (
            "abslope-estimate",
            figures | ({"risk_below": prediction.risk_below} if prediction.risk_below else {}),
        )
    if reason := case.withheld or answer.shortfall:
        yield "abslope-insufficient", reason
    if case.measured:
        result = case.measured.latest
        parts = {"text": result.text, "value": result.value, "time": result.time and result.time.text}
        yield "abslope-measured", {name: part for name, part in parts.items() if part is not None}


def _summary(answer: Answer) -> str:
    case, label = answer.case, answer.label
    if case.measured:
        return _measured_summary(case.measured, label)
    if answer.prediction and not answer.no_estimate:
        text = summary(label, answer.prediction)
        unread = f"; {counted(len(case.unread), 'value')} unread" if case.unread else ""
        return _first_to_fit([text + (unread or "; few readings" * bool(answer.shortfall)), text])
    if case.withheld:
        why = (
            "the readings sent do not reach the arrival"
            if case.withheld == CUT_PAGE
            else "readings are missing"
        )
    else:
        why = "too little to go on"
    mark = f"{_MARK}: " if label.synthetic else ""
    return f"{mark}No estimate of {_shortened(one_line(label.target))}: {why}"


def summary(label: ModelLabel, prediction: Prediction) -> str:
    """Summarise an estimate. To fit the limit, shorten the schema's words, but never the mark or a figure."""
    mark = f"{_MARK}: " if label.synthetic else ""
    risk = risk_clause(prediction)
    target = one_line(label.target)
    labels = (
        msgspec.structs.replace(label, target=name, unit=one_line(unit))
        for name, unit in ((target, label.unit), (_shortened(target), label.unit), ("value", ""))
    )
    return _first_to_fit([f"{mark}{wording.estimate(each, prediction)}{risk}" for each in labels])


def _measured_summary(measured: Measured, label: ModelLabel) -> str:
    """Summarise a measured result. The estimate stays in the detail, since here it could only mislead."""
    result = _shortened(one_line(measured.latest.text), 48)
    lead = f"Measured {_shortened(one_line(label.target))} {result}, {measured.latest.age}"
    lowest = f"; lowest {one_line(measured.lowest.text)}" if measured.lowest else ""
    mark = f" ({_MARK})" if label.synthetic else ""
    return _first_to_fit(
        [f"{lead}{lowest}; it overrides any estimate{mark}", f"{lead}{lowest}{mark}", lead + mark]
    )


def _first_to_fit(texts: list[str]) -> str:
    return next((text for text in texts if len(text) <= SUMMARY_LIMIT), texts[-1][:SUMMARY_LIMIT])


def _shortened(text: str, limit: int = 24) -> str:
    return text if len(text) <= limit else f"{text[: limit - 1]}…"


def _paragraphs(answer: Answer) -> Iterator[str]:
    case, label = answer.case, answer.label
    prediction = None if answer.no_estimate else answer.prediction
    if case.measured:
        yield f"**{escape_markdown(case.measured.describe(label.target))}**"
    if label.synthetic:
        yield f"**{escape_markdown(SYNTHETIC_MARK)}**"
    if prediction is None:
        yield escape_markdown(f"No estimate is given. {answer.no_estimate} That says nothing about the risk.")
    else:
        yield escape_markdown(f"{wording.estimate(label, prediction)}. {wording.CAVEAT} {answer.shortfall}")
        risks = prediction.risk_below.items()
        yield from _section(
            "Risks", (f"{wording.outcome(label, at)}: {wording.percent(p)}" for at, p in risks)
        )
    yield from _section("Based on" if prediction else "Read", used_lines(case))
    if prediction and (imputed := [each.name for each in prediction.variables if each.source == "imputed"]):
        yield escape_markdown(f"Not known, so estimated from the rest: {', '.join(imputed)}.")
    yield from _section("Notes", answer.warnings)
    yield from _section("Skipped", skipped_lines(case))


def _section(title: str, lines: Iterable[str]) -> Iterator[str]:
    if items := [f"- {escape_markdown(line)}" for line in lines]:
        yield f"**{title}**"
        yield "\n".join(items)
