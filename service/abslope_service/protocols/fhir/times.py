"""FHIR's dates and times, which may be as vague as a year, as spans of UTC."""

import calendar
import re
from dataclasses import dataclass
from datetime import UTC, date, datetime

from abslope_service.protocols.fhir.bundle import Entry, Unusable

MINUTE = 60.0
HOUR = 60 * MINUTE
DAY = 24 * HOUR
_CLOCK_SKEW = HOUR
_ZONE_AHEAD = 14 * HOUR

_DATE_TIME = re.compile(
    r"(\d{4})(?:-(\d\d)(?:-(\d\d)"
    r"(?:[T ]([01]\d|2[0-3]):([0-5]\d)(?::((?:[0-5]\d|60)(?:\.\d+)?))?"
    r"(?:Z|([+-])(0\d|1[0-4]):?([0-5]\d)))?)?)?",
    re.ASCII,
)
_EPOCH = date(1970, 1, 1)


@dataclass(frozen=True, slots=True)
class Span:
    start: float
    end: float
    """Seconds since 1970. They are equal where the time of day is known."""
    day: date
    """The date in UTC, or the middle one of a month or year."""
    text: str

    @property
    def exact(self) -> bool:
        return self.start == self.end


def parse_time(text: str) -> Span:
    """Parse a FHIR dateTime. A date has no zone, so it is taken as a day of UTC."""
    match = _DATE_TIME.fullmatch(text)
    try:
        if match is None:
            raise ValueError
        first, last = _days(*match.group(1, 2, 3))
    except ValueError:
        raise Unusable("its time is not a FHIR dateTime (a time of day needs a zone)") from None
    start = (first - _EPOCH).days * DAY
    if match[4] is None:
        return Span(start, (last - _EPOCH).days * DAY + DAY, first + (last - first) // 2, text)
    start += int(match[4]) * HOUR + int(match[5]) * 60 + float(match[6] or 0)
    if match[7]:
        start -= int(f"{match[7]}1") * (int(match[8]) * HOUR + int(match[9]) * 60)
    ordinal = min(max(_EPOCH.toordinal() + int(start // DAY), 1), date.max.toordinal())
    return Span(start, start, date.fromordinal(ordinal), re.sub(r"(\.\d{3})\d+", r"\1", text))


def time_or_none(text: object) -> Span | None:
    try:
        return parse_time(text) if isinstance(text, str) else None
    except Unusable:
        return None


def time_text(entry: Entry) -> str | None:
    """Return the time at which a treatment, an Observation or an Encounter says that it began."""
    stem = "performed" if entry.kind == "Procedure" else "effective"
    period = entry.resource.get("period" if entry.kind == "Encounter" else f"{stem}Period")
    bounds = (period.get("start"), period.get("end")) if isinstance(period, dict) else ()
    moments = (entry.resource.get(key) for key in (f"{stem}DateTime", f"{stem}Instant"))
    return next((each for each in (*moments, *bounds) if isinstance(each, str)), None)


def in_future(time: Span, now: float) -> bool:
    return time.start > now + (_CLOCK_SKEW if time.exact else _ZONE_AHEAD)


def instant(seconds: float) -> Span:
    return parse_time(datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds"))


def _days(year: str, month: str | None, day: str | None) -> tuple[date, date]:
    first = date(int(year), int(month or 1), int(day or 1))
    if day:
        return first, first
    if month:
        return first, first.replace(day=calendar.monthrange(first.year, first.month)[1])
    return first, first.replace(month=12, day=31)
