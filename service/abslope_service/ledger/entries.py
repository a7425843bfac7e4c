"""The one rule that says which of a patient's outcomes counts.

The first result after the patient's first answer counts. An entry takes the place of a result only if it has
that result's time, or says that it corrects it. Any other entry is a later count: it is kept, and not scored.
"""

import math
from collections.abc import Iterable
from typing import Literal, NamedTuple

Status = Literal["final", "preliminary", "corrected", "cancelled", "replacement"]
"""A laboratory's statuses. A `replacement` corrects whichever result counts."""
_STAGES = {"corrected": 1, "cancelled": 2}
"""Among entries with one time, these act on the others."""
Fate = Literal["stored", "corrected", "unchanged", "unknown", "early", "later", "preliminary", "cancelled"]
"""An `unknown` id has no answer, an `early` result precedes them all, and a `later` one does not count."""


class Outcome(NamedTuple):
    """A result as it was sent. Times are seconds since 1970; only a cancelled result may lack a value."""

    id: str
    value: float | None
    time: float | None = None
    status: Status = "final"
    day_ends: float | None = None
    """Given if only the result's date is known. `time` is then the start of that day."""


class Entry(NamedTuple):
    """A stored result. Times are microseconds since 1970."""

    number: int
    time: int
    value: float | None
    status: Status


class History:
    """One patient's entries for one target, in the order in which they were received."""

    def __init__(self, first_answer: int, entries: Iterable[Entry] = ()) -> None:
        self.first_answer, self.entries = first_answer, list(entries)
        self.counted = self._choose()
        """The entry that counts, with the time at which it is scored."""

    def add(self, outcome: Outcome, number: int, now: int) -> Fate:
        """Append the outcome as entry `number`, unless it is there already."""
        before, entry = (
            self.counted,
            Entry(number, self._time_of(outcome, now), outcome.value, outcome.status),
        )
        alike = (each for each in self.entries if each.status == entry.status)
        if entry.status == "replacement" and entry.time >= self.first_answer:
            alike = (each for each in [before] if each)  # It may bring back an old value on purpose.
        is_timed = outcome.time is not None and not outcome.day_ends
        if not any(
            _are_equal(e.value, entry.value) and (e.time == entry.time or not is_timed) for e in alike
        ):
            self.entries.append(entry)
            self.counted = self._choose()
        if entry.status in ("preliminary", "cancelled"):
            return entry.status
        if entry.time < self.first_answer:
            return "early"
        if (after := self.counted) is None or not _are_equal(after.value, entry.value):
            return "later"
        if before is None:
            return "stored"
        return (
            "unchanged"
            if before.time == after.time and _are_equal(before.value, after.value)
            else "corrected"
        )

    def _time_of(self, outcome: Outcome, now: int) -> int:
        if outcome.time is None and outcome.status == "replacement":
            early = [each for each in self.entries[-1:] if each.status == "replacement"]
            return self.counted.time if self.counted else early[0].time if early else now
        start = now if outcome.time is None else microseconds(outcome.time)
        end = microseconds(outcome.day_ends) if outcome.day_ends else math.inf
        if (outcome.time is not None and not outcome.day_ends) or self.first_answer >= end:
            return start
        # A result without a time of day follows those that are known, and so never displaces one. It is put
        # as early as it can be, so that it meets no answer that may have been given after it.
        return max(start, self.first_answer, *(each.time + 1 for each in self.entries if each.time < end))

    def _choose(self) -> Entry | None:
        """Go through the entries since the last replacement by their times, as exports come in any order."""
        current = []
        for entry in reversed(self.entries):
            current.append(entry)
            if entry.status == "replacement" and entry.time >= self.first_answer:
                break
        standing: list[Entry] = []
        for entry in sorted(current, key=lambda each: (each.time, _STAGES.get(each.status, 0), each.number)):
            ended = []
            if entry.status == "cancelled" and entry.value is None:
                ended = [each for each in standing if each.time == entry.time and each.number < entry.number]
            elif entry.status == "cancelled":
                ended = [each for each in standing if _are_equal(each.value, entry.value)]
            elif entry.status == "corrected" and standing:
                # A feed and an export may both hold the result that is corrected, each at its own time.
                last = standing[-1]
                ended = [e for e in standing if e.time == last.time or _are_equal(e.value, last.value)]
                entry = entry._replace(time=min(each.time for each in ended))
            standing = [each for each in standing if each not in ended] if ended else standing
            standing += [] if entry.status == "cancelled" else [entry]
        valid = (each for each in standing if each.time >= self.first_answer and each.status != "preliminary")
        return min(valid, key=lambda each: (each.time, -each.number), default=None)


def _are_equal(one: float | None, other: float | None) -> bool:
    """SQLite prints a number with 15 digits, and a conversion of units rounds to 12."""
    return one == other or (one is not None and other is not None and math.isclose(one, other, rel_tol=1e-10))


def microseconds(seconds: float) -> int:
    return round(seconds * 1e6)
