"""The request and the answer of `POST /v1/outcomes`, and the question and answer of `GET /v1/performance`."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

from msgspec import Struct

from abslope.errors import InputError, LimitError
from abslope.evaluation.live import PerformanceQuery
from abslope.model.options import MAX_ID_LENGTH
from abslope.schema.cells import FAULTS, Field
from abslope.wording import listed, quoted
from abslope_service.web.strict_json import parse_json

LATEST = timedelta(days=1)
"""How far ahead of our clock an outcome's time may be."""
_EXAMPLE = 'such as {"outcomes": [{"id": "a1", "value": 88}]}'
_TIME_EXAMPLE = "2026-03-01T14:30:00+01:00"
_PARAMETERS = ("days", "since", "until", "version", "by")
GROUPINGS = ("week", "month", "version", "caller")


class TrueValue(Struct):
    """`time` is when the value became known; by default now, or for a correction the time that is stored."""

    id: str
    value: float
    time: datetime | None = None


class TrueValues(Struct):
    outcomes: list[TrueValue]


class OutcomeReceipt(Struct):
    """Each outcome is in one of the counts or lists. Those of `unknown` ids are not stored; `early` ones are,
    but precede every answer for their id, and so neither count nor displace one that does.
    """

    stored: int
    corrected: int
    unchanged: int
    unknown: list[str]
    early: list[str]
    warnings: list[str]


def read_outcomes(body: bytes, target: Field, most: int) -> tuple[list[TrueValue], list[str]]:
    """Return the outcomes and their warnings. One bad outcome refuses the request, by its position."""
    document = parse_json(body)
    if (
        not isinstance(document, dict)
        or set(document) != {"outcomes"}
        or type(document["outcomes"]) is not list
    ):
        raise InputError(
            f"the body must have a list of outcomes and nothing else, {_EXAMPLE}", field="outcomes"
        )
    if (count := len(document["outcomes"])) > most:
        raise LimitError(f"{count:,} outcomes are over the limit of {most:,} a request", field="outcomes")
    outcomes, warnings = [], []
    for position, item in enumerate(document["outcomes"]):
        try:
            outcome, warning = _read_outcome(item, target)
        except InputError as error:
            error.record = position
            raise
        outcomes.append(outcome)
        if warning:
            warnings.append(f"record {position}: {warning}")
    return outcomes, warnings


def read_value(target: Field, value: object) -> tuple[float, str]:
    """Read a true value as a table's cell is read, and return it with any warning."""
    cell = target.read(value)
    if cell.code in FAULTS:
        raise InputError(cell.message, field="value")
    if math.isnan(cell.value):
        raise InputError("the value is missing", field="value")
    return cell.value, cell.message


def check_id(given: object) -> None:
    if not (isinstance(given, str) and given.strip() and len(given) <= MAX_ID_LENGTH):
        raise InputError(
            f'an id must be a string of 1 to {MAX_ID_LENGTH} characters, such as "a1"', field="id"
        )


def check_time(time: datetime) -> datetime:
    if time > datetime.now(UTC) + LATEST:
        raise InputError("the time is more than a day in the future", field="time")
    return time


def receipt(outcomes: Sequence[TrueValue], fates: Sequence[str], warnings: list[str]) -> OutcomeReceipt:
    def ids(wanted: str) -> list[str]:
        return [outcome.id for outcome, fate in zip(outcomes, fates, strict=True) if fate == wanted]

    stored, corrected, unchanged = map(fates.count, ("stored", "corrected", "unchanged"))
    return OutcomeReceipt(stored, corrected, unchanged, ids("unknown"), ids("early"), warnings)


def read_query(parameters: Iterable[tuple[str, str]], live_version: str) -> PerformanceQuery:
    given: dict[str, str] = {}
    for name, value in parameters:
        if name not in _PARAMETERS or name in given:
            raise InputError(f"the parameters are {listed(_PARAMETERS)}, each once at most", field=name)
        given[name] = value
    since, until = (_period_end(given[name], name) if name in given else None for name in ("since", "until"))
    if "days" in given:
        if since:
            raise InputError("give either days or since, not both", field="days")
        since = _days_before(until or datetime.now(UTC), given["days"])
    if since and until and since >= until:
        raise InputError("since must be before until", field="since")
    if given.get("by", "week") not in GROUPINGS:
        raise InputError(f"by must be one of {listed(GROUPINGS)}", field="by")
    version = given.get("version")
    return PerformanceQuery(live_version if version == "live" else version, since, until, given.get("by"))


def _read_outcome(item: Any, target: Field) -> tuple[TrueValue, str]:
    if not isinstance(item, dict):
        raise InputError(f"an outcome must be an object, in a body {_EXAMPLE}")
    for key in item.keys() - TrueValue.__struct_fields__:
        raise InputError(f"unknown key {quoted(key)}; an outcome has id, value and time", field=key)
    check_id(item.get("id"))
    value, warning = read_value(target, item.get("value"))
    time = None if item.get("time") is None else check_time(_instant(item["time"], "time"))
    return TrueValue(item["id"], value, time), warning


def _instant(text: object, field: str) -> datetime:
    with suppress(TypeError, ValueError, OverflowError):
        if (time := datetime.fromisoformat(text.upper() if isinstance(text, str) else "")).tzinfo:
            return time.astimezone(UTC)
    raise InputError(f"{field} must be a date and time with its zone, such as {_TIME_EXAMPLE}", field=field)


def _period_end(text: str, field: str) -> datetime:
    """A date is midnight UTC. In a URL, a + that was not escaped arrives as a space."""
    return _instant(f"{text}T00:00Z" if len(text) == 10 else text[:11] + text[11:].replace(" ", "+"), field)


def _days_before(end: datetime, text: str) -> datetime:
    with suppress(ValueError, OverflowError):
        if float(text) > 0:
            return end - timedelta(days=float(text))
    raise InputError("days must be a positive number, such as 30", field="days")
