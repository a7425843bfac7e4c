"""The one rule that says which of a patient's outcomes counts.

The first result after the patient's first answer counts. An entry takes the place of a result only if it has
that result's time, or says that it corrects it. Any other entry is a later count: it is kept, and not scored.
"""

import math
from collections.abc import Iterable
from typing import Literal, NamedTuple

Status = Literal["final", "preliminary", "corrected", "cancelled", "replacement"]
"""A laboratory's statuses. A `replacement` corrects whichever result counts."""
STAGES = {"preliminary": 0, "final": 1, "replacement": 1, "corrected": 2, "cancelled": 3}
"""A result passes through its statuses in this order."""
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
        self.first_answer = first_answer
        self.entries: list[Entry] = []
        self._results: list[Entry] = []
        """The results that stand. A corrected one keeps the time of the original."""
        for entry in entries:
            self._apply(entry)

    @property
    def counted(self) -> Entry | None:
        """The entry that counts, with the time at which it is scored."""
        valid = (r for r in self._results if r.time >= self.first_answer and r.status != "preliminary")
        return min(valid, key=lambda result: result.time, default=None)

    def add(self, outcome: Outcome, number: int, now: int) -> Fate:
        """Append the outcome as entry `number`, unless it is there already."""
        before = self.counted
        if outcome.status == "replacement":
            before = before or (self.entries[-1] if self.entries else None)
        entry = Entry(number, self._time_of(outcome, before, now), outcome.value, outcome.status)
        known = self._known(entry, is_timed=outcome.time is not None and not outcome.day_ends)
        if known is None:
            self._apply(entry)
        entry, after = known or entry, self.counted
        if entry.status in ("preliminary", "cancelled"):
            return entry.status
        if after is None or after.number != entry.number:
            if after is None or entry.time < self.first_answer:
                return "early"
            return "unchanged" if _are_equal(after.value, entry.value) else "later"
        return "unchanged" if known else "corrected" if before else "stored"

    def _time_of(self, outcome: Outcome, before: Entry | None, now: int) -> int:
        start = now if outcome.time is None else microseconds(outcome.time)
        if outcome.time is None and outcome.status == "replacement":
            return before.time if before else now
        end = microseconds(outcome.day_ends) if outcome.day_ends else math.inf
        if (outcome.time is not None and not outcome.day_ends) or self.first_answer >= end:
            return start
        # A result without a time of day follows those that are known, and so never displaces one. It is put
        # as early as it can be, so that it meets no answer that may have been given after it.
        return max(start, self.first_answer, *(each.time + 1 for each in self.entries if each.time < end))

    def _known(self, entry: Entry, is_timed: bool) -> Entry | None:
        """Find the entry that this one repeats. A replacement may bring back an old value on purpose."""
        alike: list[Entry | None]
        if entry.status == "replacement":
            alike = [self.counted] if entry.time >= self.first_answer else [*self.entries[-1:]]
        else:
            alike = [each for each in self.entries if each.status == entry.status]
            alike += [self.counted] if entry.status == "final" else []
        for each in filter(None, alike):
            if _are_equal(each.value, entry.value) and (each.time == entry.time or not is_timed):
                return each
        return None

    def _apply(self, entry: Entry) -> None:
        self.entries.append(entry)
        results = self._results
        if entry.status == "replacement" and entry.time < self.first_answer:
            return
        earlier = [result for result in results if result.time <= entry.time]
        ended = [result for result in earlier if result.time == entry.time]
        if entry.status == "replacement":
            ended = [*earlier, *filter(None, [self.counted])]
        elif entry.status == "cancelled" and entry.value is not None:
            ended = [result for result in earlier if _are_equal(result.value, entry.value)]
        elif any(STAGES[result.status] > STAGES[entry.status] for result in ended):
            return  # An older state of this result has arrived late.
        elif entry.status == "corrected" and earlier:
            # A feed and an export may both hold the result that is corrected, each at its own time.
            latest = max(earlier, key=lambda result: result.time)
            ended = [result for result in earlier if _are_equal(result.value, latest.value)]
            entry = entry._replace(time=min(result.time for result in ended))
        self._results = [result for result in results if result not in ended]
        if entry.status != "cancelled":
            self._results.append(entry)


def _are_equal(one: float | None, other: float | None) -> bool:
    """SQLite prints a number with 15 digits, and a conversion of units rounds to 12."""
    return one == other or (one is not None and other is not None and math.isclose(one, other, rel_tol=1e-10))


def microseconds(seconds: float) -> int:
    return round(seconds * 1e6)
