"""When the patient arrived, and which measurements are close enough to that to count."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass

from abslope_service.protocols.fhir.bundle import Entry, Unusable
from abslope_service.protocols.fhir.measurements import MODIFIED, Measurement
from abslope_service.protocols.fhir.resources import Encounter
from abslope_service.protocols.fhir.times import DAY, HOUR, Span, parse_time

AROUND_ARRIVAL = 6 * HOUR
BEFORE_LATEST = 12 * HOUR
RECENT = 12 * HOUR
"""For a patient in view now, the arrival or the latest reading is at most this old."""
OLDEST_LIVE = 24 * HOUR
_CLOCK_SKEW = HOUR
_ZONE_AHEAD = 14 * HOUR

_NOT_HELD = ("entered-in-error", "cancelled", "planned")
_PREFERRED: dict[str | None, int] = {"EMER": 2, "FLD": 1}

Visit = tuple[Entry, Encounter]


@dataclass(frozen=True, slots=True)
class Timeline:
    anchor: Span | None
    """What staleness is measured from; None where nothing has a time."""
    encounter: Entry | None
    """The Encounter that gave the anchor, where that is the arrival."""
    now: float
    live: bool

    @property
    def recent(self) -> bool:
        return self.anchor is not None and self.anchor.end >= self.now - RECENT

    def in_ambulance(self, time: Span | None) -> bool:
        """Whether a reading is the ambulance's or the arrival's; Unusable where it is neither."""
        if time and _in_future(time, self.now):
            raise Unusable("it is dated in the future")
        if time is None or self.anchor is None:
            if self.anchor or self.live:
                raise Unusable("it has no time, so it may be stale")
            return False
        if self.live and (not self.recent or time.start < self.now - OLDEST_LIVE):
            raise Unusable("it is stale for a patient in view now")
        if self.encounter:
            return _before_arrival(time, self.anchor.start)
        if time.end < self.anchor.start - BEFORE_LATEST:
            raise Unusable(f"it is stale: over {_hours(BEFORE_LATEST)} before the latest reading or visit")
        return False


def build_timeline(
    visits: Sequence[Visit], measurements: Sequence[Measurement], now: float, live: bool
) -> Timeline:
    """The anchor is the arrival or, without one, the latest reading: never the clock."""
    dated = (each.time for each in measurements if each.variables and each.time)
    times = [time for time in dated if not _in_future(time, now)]
    starts = sorted(time.start for time in times if not live or time.start >= now - OLDEST_LIVE)
    if arrival := _arrival(visits, starts, now):
        entry, time = arrival
        if time.exact:
            entry.used = True
            return Timeline(time, entry, now, live)
        entry.skip("its arrival has no time of day, so readings cannot be placed before or after it")
        times.append(time)
    return Timeline(max(times, key=lambda time: time.start, default=None), None, now, live)


def _arrival(visits: Sequence[Visit], readings: list[float], now: float) -> tuple[Entry, Span] | None:
    """One admission may be several Encounters: the ambulance's, the emergency room's and the ward's."""
    dated = []
    for entry, encounter in visits:
        try:
            time = _arrival_time(encounter, now)
            if _is_earlier_visit(encounter, time, readings):
                raise Unusable("it ended before the readings were taken")
            dated.append((entry, encounter.kind.code, time))
        except Unusable as reason:
            entry.skip(reason)
    if not dated:
        return None
    latest = max(time.start for _, _, time in dated)
    admission = [(entry, kind, time) for entry, kind, time in dated if time.start >= latest - DAY]
    chosen, _, arrived = max(admission, key=lambda visit: (_PREFERRED.get(visit[1], 0), visit[2].start))
    for entry, _, _ in dated:
        if entry is not chosen:
            entry.skip("another Encounter gives the arrival")
    return chosen, arrived


def _arrival_time(encounter: Encounter, now: float) -> Span:
    if encounter.status in _NOT_HELD:
        raise Unusable(f"its status is {encounter.status}")
    if encounter.modifier_extension:
        raise Unusable(MODIFIED)
    if encounter.kind.code == "FLD":
        text = encounter.period.end
    else:
        arrived = (past.period.start for past in encounter.status_history if past.status == "arrived")
        text = next(arrived, None) or encounter.period.start
    if text is None:
        raise Unusable("it gives no time of arrival")
    time = parse_time(text)
    if _in_future(time, now):
        raise Unusable("it is dated in the future")
    return time


def _is_earlier_visit(encounter: Encounter, arrival: Span, readings: list[float]) -> bool:
    """Whether it is over and has none of the readings, which are given as their times in order."""
    following = bisect_left(readings, arrival.start - AROUND_ARRIVAL)
    if encounter.period.end is None or following == len(readings):
        return False
    return readings[following] > parse_time(encounter.period.end).end + AROUND_ARRIVAL


def _before_arrival(time: Span, arrival: float) -> bool:
    if time.end < arrival - AROUND_ARRIVAL:
        raise Unusable(f"it is stale: over {_hours(AROUND_ARRIVAL)} before the arrival")
    if time.start > arrival + AROUND_ARRIVAL:
        raise Unusable(f"it was taken over {_hours(AROUND_ARRIVAL)} after the arrival")
    if not time.exact:
        raise Unusable("it has no time of day, so it cannot be placed before or after the arrival")
    return time.start < arrival


def _in_future(time: Span, now: float) -> bool:
    return time.start > now + (_CLOCK_SKEW if time.exact else _ZONE_AHEAD)


def _hours(seconds: float) -> str:
    return f"{seconds / HOUR:g} hours"
