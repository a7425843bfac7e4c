"""Figures as the terminal and the report both print them."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from abslope.evaluation.results import Assessment, SelectionCount
from abslope.scoring.results import LoneReading
from abslope.scoring.uncertainty import IntervalEstimate
from abslope.wording import listed

ABSENT = "n/a"
_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def number(value: float, scale: float | None = None, sign: str = "") -> str:
    """Format to three figures, or with enough decimals to show half a percent of `scale`."""
    size = abs(value if scale is None else scale / 2)
    if size >= 1e12 or 0 < size < 1e-5:
        return f"{value:{sign}z.2e}"
    decimals = max(0, 2 - math.floor(math.log10(size))) if size else 0
    return f"{value:{sign}z,.{decimals}f}"


def percent(share: float, decimals: int = 1) -> str:
    return f"{share:z,.{decimals}%}"


def one_decimal(value: float | None) -> str:
    return ABSENT if value is None else f"{value:z,.1f}"


def two_decimals(value: float) -> str:
    return f"{value:z,.2f}"


def relative(error: float | None) -> str:
    return ABSENT if error is None else f"{error:#.3g}"


def span(estimate: IntervalEstimate, form: Callable[[float], str]) -> str:
    return f"{form(estimate.lower)} to {form(estimate.upper)}"


def with_span(estimate: IntervalEstimate | float | None, form: Callable[[float], str]) -> str:
    if isinstance(estimate, int | float):
        return form(estimate)
    return f"{form(estimate.value)} ({span(estimate, form)})" if estimate else ABSENT


def risk_rows(result: Assessment) -> Iterator[tuple[str, Callable[[float], str], list[Any]]]:
    """Yield the rows of the table of risks: a name, its format, and its figure at each threshold."""
    yield "Patients below", "{:,}".format, [risk.events for risk in result.risks]
    # A sum of risks counts rows, and cannot stand beside a count of patients who have several.
    if not result.table.repeats_patients:
        yield "Expected below", one_decimal, [risk.mean_risk * result.tested for risk in result.risks]
    for name, form, field in (
        ("Observed rate", percent, "observed_rate"),
        ("Mean risk", percent, "mean_risk"),
        ("Expected over observed", two_decimals, "risk_ratio"),
        ("AUC", two_decimals, "auc"),
        ("Skill", one_decimal, "skill"),
        ("Calibration slope", two_decimals, "slope"),
        ("Calibration intercept", two_decimals, "intercept"),
        ("Brier score", "{:.4f}".format, "brier"),
        ("Brier of base rate", "{:.4f}".format, "brier_of_base_rate"),
        ("Gain on the base rate", percent, "brier_skill"),
    ):
        yield name, form, [getattr(risk, field) for risk in result.risks]


def after_number(unit: str) -> str:
    """A unit as it follows a figure, space included: " mL", " × 10⁹/L"."""
    return f"\u00a0×\u00a0{typeset(unit)}" if unit.startswith("10^") else f" {typeset(unit)}".rstrip()


def in_words(items: Iterable[object], limit: int, last: str = "and") -> str:
    """List items as a sentence does: "a, b and c". One more than the `limit` is shorter than its count."""
    words = list(map(str, items))
    if not 1 < len(words) <= limit + 1:
        return listed(words, limit)
    return f"{', '.join(words[:-1])} {last} {words[-1]}"


def typeset(unit: str) -> str:
    return re.sub(r"\^([0-9]+)", lambda power: power[1].translate(_SUPERSCRIPTS), unit)


def signed_count(tally: SelectionCount | None) -> str:
    """Format a count with its sign, such as "10 +". "±" means that the sign changed between splits."""
    if tally is None:
        return "0"
    sign = "±" if tally.positive and tally.negative else "+" if tally.positive else "−"
    return f"{tally.selected} {sign}"


def lone_group_label(group: LoneReading) -> str:
    return f"{group.variable} of {group.limit:g} or {'less' if group.end == 'lowest' else 'more'}"
