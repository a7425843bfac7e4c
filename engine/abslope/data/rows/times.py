"""Reads a column of times, however a laboratory writes them. Day and month are never guessed."""

from collections.abc import Iterable
from datetime import datetime
from itertools import islice

from abslope.errors import InputError

_DAY_LENGTH = len("2026-03-01")
_DAYS_TRIED = 100
_PATTERNS = [
    f"{date}{clock}"
    for date in (
        *("%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d.%m.%Y"),
        *("%Y/%m/%d", "%d %b %Y", "%d-%b-%Y", "%b %d, %Y"),
    )
    for clock in (" %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p", "")
]


class AmbiguousTimesError(InputError):
    """Two `patterns` read a column equally well, and differently."""

    def __init__(self, *patterns: str) -> None:
        super().__init__(
            "the times may be written either way: give --time-format '{}' or '{}'".format(*patterns)
        )
        self.patterns = patterns


def parse_time(text: str, pattern: str | None) -> datetime | None:
    """Parse a time by a pattern, or without one as ISO 8601. A date alone gives its midnight."""
    try:
        return datetime.strptime(text, pattern) if pattern else datetime.fromisoformat(text)
    except ValueError:
        return None


def has_clock(text: str) -> bool:
    return ":" in text or (len(text) > _DAY_LENGTH and text[:8].replace("-", "").isdigit())


def time_pattern(cells: Iterable[str]) -> str | None:
    """Find the pattern that reads most of a column, or None for ISO 8601."""
    days = {text.partition(":")[0][:-2] or text: text for text in map(str.strip, cells) if text}
    # Days of the month are spread over the whole column, and only one above 12 tells the order.
    texts = list(islice(sorted(days.values(), key=lambda t: t[:2] <= "12" >= t[3:5]), _DAYS_TRIED))
    if any(parse_time(text, None) for text in texts):
        return None
    read = {pattern: [parse_time(text, pattern) for text in texts] for pattern in _PATTERNS}
    best, rival, *_ = sorted(read, key=lambda pattern: read[pattern].count(None))
    if read[rival].count(None) == read[best].count(None) and read[rival] != read[best]:
        raise AmbiguousTimesError(best, rival)
    return best if any(read[best]) else None
