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
from abslope_service.protocols.fhir.assessment import CANONICAL
from abslope_service.protocols.fhir.gaps import NO_ESTIMATE_CODES
from abslope_service.protocols.fhir.measured import INDICATORS, Measured
from abslope_service.protocols.fhir.stays import ADMISSION
from abslope_service.protocols.fhir.wording import escape_markdown, one_line

SUMMARY_LIMIT = 139
_MARK = "SYNTHETIC MODEL"


def cards(answer: Answer) -> list[dict[str, Any]]:
    """Return one card, or none if nothing was measured lately, as for most patients in view."""
    case, timeline = answer.case, answer.case.timeline
    is_admitted = timeline.stay is not None and timeline.stay.rank == ADMISSION
    hidden = any(
        gap.may_be_current or (timeline.recent and (gap.withholds or is_admitted)) for gap in case.gaps
    )
    return [_card(answer)] if case.current or case.measured or answer.worsened or hidden else []


def _card(answer: Answer) -> dict[str, Any]:
    label, measured = answer.label, answer.case.measured
    # Which risk calls for alarm is a clinical judgement, so only a measured result or a worsening raises one.
    indicators = (measured.indicator if measured else "info", "warning" if answer.worsened else "info")
    # Epic ties an override to this alphanumeric code. Dismissing an estimate must not silence worse news.
    topic = (
        f"Measured{measured.indicator.title()}" if measured else "Estimate" if answer.shown else "NoEstimate"
    )
    topic += "Worsening" if answer.worsened else ""
    return {
        "uuid": str(uuid.uuid4()),
        "summary": _summary(answer),
        "detail": "\n\n".join(_paragraphs(answer)),
        "indicator": max(indicators, key=INDICATORS.index),
        "source": {
            "label": f"abslope model {label.version}" + (" (synthetic)" if label.synthetic else ""),
            "topic": {"system": f"{CANONICAL}/CodeSystem/card", "code": f"abslope{topic}"},
        },
        "extension": dict(_extensions(answer)),
    }


def _extensions(answer: Answer) -> Iterator[tuple[str, object]]:
    label, case = answer.label, answer.case
    for name, prediction in (("abslope-estimate", answer.prediction), ("abslope-latest", answer.latest)):
        if prediction:
            figures = {
                "version": label.version,
                "synthetic": label.synthetic,
                "prediction": prediction.prediction,
                "interval": prediction.interval,
            }
            yield name, figures | ({"risk_below": prediction.risk_below} if prediction.risk_below else {})
    if answer.worsened:
        yield "abslope-worsening", True
    if answer.doubt:
        yield "abslope-insufficient", answer.doubt.text
    if case.measured:
        yield (
            "abslope-measured",
            {name: part for name, part in case.measured.figures.items() if part is not None},
        )


def _summary(answer: Answer) -> str:
    case, label = answer.case, answer.label
    mark, target = f"{_MARK}: " if label.synthetic else "", _shortened(one_line(label.target))
    doubts = ["results not seen"] if case.gap else ["few readings"] if answer.doubt else []
    if case.measured:
        asides = ["worse than on arrival"] * bool(answer.worsened) + doubts * bool(case.withheld)
        return _measured_summary(case.measured, label, "".join(f"; {each}" for each in asides))
    why = NO_ESTIMATE_CODES[answer.doubt.code] if answer.doubt else ""
    if at := answer.worsened:
        text = f"{mark}Worse than on arrival"
        if answer.latest_shown is None:
            return _first_to_fit([f"{text}. No estimate of {target}: {why}", f"{text}; {why}"])
        text += f": risk of {target} below {at} is {wording.percent(answer.latest_shown.risk_below[at])}"
        text += " if arriving now"
        text += f", up from {wording.percent(answer.shown.risk_below[at])}" if answer.shown else ""
    elif answer.shown:
        text = summary(label, answer.shown)
    else:
        return f"{mark}No estimate of {target}: {why}"
    if case.unread and not case.gap:
        doubts = [f"{counted(len(case.unread), 'value')} unread"]
    return _first_to_fit(["; ".join([text, *doubts]), text])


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


def _measured_summary(measured: Measured, label: ModelLabel, aside: str) -> str:
    """Summarise a measured result. The estimate stays in the detail, since here it could only mislead."""
    result = _shortened(one_line(measured.latest.text), 48)
    lead = f"Measured {_shortened(one_line(label.target))} {result}, {measured.latest.age}"
    lowest = f"; lowest {one_line(measured.lowest.text)}" if measured.lowest else ""
    mark = f" ({_MARK})" if label.synthetic else ""
    endings = (lowest + (aside or "; it overrides any estimate"), lowest + aside, aside, "")
    return _first_to_fit([f"{lead}{ending}{mark}" for ending in endings])


def _first_to_fit(texts: list[str]) -> str:
    return next((text for text in texts if len(text) <= SUMMARY_LIMIT), texts[-1][:SUMMARY_LIMIT])


def _shortened(text: str, limit: int = 24) -> str:
    return text if len(text) <= limit else f"{text[: limit - 1]}…"


def _paragraphs(answer: Answer) -> Iterator[str]:
    case, label = answer.case, answer.label
    prediction, doubt = answer.shown, answer.doubt.text if answer.doubt else ""
    if case.measured:
        yield f"**{escape_markdown(case.measured.describe(label.target))}**"
    if answer.worsening:
        yield f"**{escape_markdown(answer.worsening)}**"
    if label.synthetic:
        yield f"**{escape_markdown(SYNTHETIC_MARK)}**"
    as_now = [escape_markdown(answer.as_now)] if answer.as_now else []
    if answer.worsening:
        yield from as_now
    if prediction is None:
        yield escape_markdown(f"No estimate is given. {doubt} That says nothing about the risk.")
    else:
        when = "On arrival: " if answer.latest else ""
        yield escape_markdown(f"{when}{wording.estimate(label, prediction)}. {wording.CAVEAT} {doubt}")
        risks = prediction.risk_below.items()
        yield from _section(
            "Risks on arrival" if answer.latest else "Risks",
            (f"{wording.outcome(label, at)}: {wording.percent(p)}" for at, p in risks),
        )
    if not answer.worsening:
        yield from as_now
    yield from _section("Based on" if prediction else "Read", used_lines(case))
    if prediction and (imputed := [each.name for each in prediction.variables if each.source == "imputed"]):
        yield escape_markdown(f"Not known, so estimated from the rest: {', '.join(imputed)}.")
    yield from _section("Notes", answer.warnings)
    yield from _section("Skipped", skipped_lines(case))


def _section(title: str, lines: Iterable[str]) -> Iterator[str]:
    if items := [f"- {escape_markdown(line)}" for line in lines]:
        yield f"**{title}**"
        yield "\n".join(items)
