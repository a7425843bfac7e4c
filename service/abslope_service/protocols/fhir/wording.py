"""A prediction in words, for a RiskAssessment's notes and for a card."""

import re

from abslope.model.results import ModelLabel, Prediction
from abslope_service.protocols.fhir.times import DAY, HOUR, MINUTE

CAVEAT = "This is a statistical estimate to support a decision, not a laboratory result."

# Whatever can open emphasis, code, a link, a tag, an entity, a table cell, a formula or a bare link.
_MARKUP = re.compile(r"[\\`*_\[\]<>&|~#$@]|:(?=\S)(?!\d\d)|(?<=www)\.", re.IGNORECASE)
_BLOCK_START = re.compile(r"^(\d+(?=[.)])|(?=[-+=]))")


def one_line(text: str) -> str:
    return " ".join("".join(char if char.isprintable() else " " for char in text).split())


def escape_markdown(text: str) -> str:
    """Return one line of Markdown that shows `text` as it is."""
    return _BLOCK_START.sub(r"\1\\", _MARKUP.sub(r"\\\g<0>", one_line(text)))


def figure(value: float) -> str:
    """Show three significant digits, or a whole number. More would suggest a false precision."""
    return f"{value:.0f}" if abs(value) >= 99.95 else f"{value:.3g}"


def percent(risk: float) -> str:
    """Show a risk in percent, but never as 0% or 100%, since no estimate is certain."""
    if risk < 0.001:
        return "under 0.1%"
    if risk > 0.99:
        return "over 99%"
    return f"{100 * risk:.0f}%" if risk >= 0.0995 else f"{100 * risk:.1f}%"


def with_unit(number: str, unit: str) -> str:
    """A count in 10^9/L needs its multiplication sign: "187 10^9/L" would be misread."""
    return f"{number} ×{unit}" if unit[:1].isdigit() else f"{number} {unit}".rstrip()


def amount(value: object, unit: str) -> str:
    return with_unit(f"{value:g}" if isinstance(value, float) else str(value), unit)


def interval(prediction: Prediction) -> str:
    span = prediction.interval
    return f"{100 * span.level:g}% interval {figure(span.lower)} to {figure(span.upper)}"


def estimate(label: ModelLabel, prediction: Prediction) -> str:
    count = with_unit(figure(prediction.prediction), label.unit)
    return f"Predicted {label.target} {count} ({interval(prediction)})"


def outcome(label: ModelLabel, threshold: str) -> str:
    return f"{label.target} below {with_unit(threshold, label.unit)}"


def duration(seconds: float) -> str:
    if seconds < 2 * HOUR:
        return f"{seconds // MINUTE:.0f} min"
    return f"{seconds // HOUR:.0f} hours" if seconds < 2 * DAY else f"{seconds // DAY:,.0f} days"
