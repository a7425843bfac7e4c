"""Which stay the request is about, and whether a reading is its ambulance's or its arrival's."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from abslope.course.judgement import sign_of_shock
from abslope.course.series import AROUND_ARRIVAL, NEAR_ARRIVAL
from abslope.schema.variables import Variable
from abslope_service.protocols.fhir.bundle import Unusable
from abslope_service.protocols.fhir.encounters import Visit, Visits, earliest
from abslope_service.protocols.fhir.measurements import Measurement, TimedEntry
from abslope_service.protocols.fhir.stays import ADMISSION, LONGEST_STAY, Arrival, Stay, Stays
from abslope_service.protocols.fhir.times import DAY, HOUR, Span, in_future
from abslope_service.protocols.fhir.wording import duration

BEFORE_LATEST = 12 * HOUR
RECENT = 12 * HOUR
"""A card needs an arrival, or else a latest reading, that is at most this old."""
OLDEST_LIVE = 24 * HOUR

_BY_TIME = "readings that name no Encounter are placed before or after the arrival by their time alone"
_BY_LINK = "readings without a time of day are placed by their Encounter alone"
_NO_ARRIVAL = "no Encounter gives the arrival, so the latest readings are taken as the arrival's"


class Place(NamedTuple):
    in_ambulance: bool
    guess: str = ""
    near_the_door: bool = False
    """Whether it may as well have been taken on arrival."""


@dataclass(slots=True)
class Timeline:
    stays: Stays
    now: float
    live: bool
    anchor: Span | None = None
    """Staleness is measured from the arrival or else the latest reading, if anything has a time."""
    stay: Stay | None = None
    arrival: Arrival | None = None
    passed_over: bool = False
    """Whether a later visit has readings too."""
    missions: frozenset[Visit] = frozenset()
    admitted: Span | None = None
    """The start of an open admission that has only a date, and therefore makes no `stay`."""

    @property
    def recent(self) -> bool:
        return self.anchor is not None and self.anchor.end >= self.now - RECENT

    def place(self, event: TimedEntry, later: bool = False) -> Place:
        """Place an event in the ambulance, on arrival or, if allowed, `later`; or else raise Unusable."""
        time, visit = event.time, self.stays.visit_of(event)
        if time and in_future(time, self.now):
            raise Unusable("it is dated in the future")
        if self.live and time and (not self.recent or time.start < self.now - OLDEST_LIVE):
            raise Unusable("it is stale for a patient in view now")
        if self.stays.of(event) not in (None, self.stay):
            raise Unusable("it belongs to another visit")
        in_ambulance = visit is not None and visit.setting == "ambulance"
        by_link = (
            visit is not None and visit.setting in ("ambulance", "emergency") and visit.opens is not None
        )
        if time is None:
            if (self.live and not self.recent) or (self.anchor and not by_link):
                raise Unusable("it has no time, so it may be stale")
            return Place(in_ambulance, _BY_LINK if self.anchor else "")
        if self.arrival is None:
            if self.anchor and time.end < self.anchor.start - BEFORE_LATEST:
                raise Unusable(
                    f"it is stale: over {duration(BEFORE_LATEST)} before the latest reading or visit"
                )
            if self.anchor and time.start > self.anchor.end + AROUND_ARRIVAL:
                raise Unusable(f"it comes over {duration(AROUND_ARRIVAL)} after the latest reading")
            return Place(in_ambulance, "" if in_ambulance else _NO_ARRIVAL)
        in_hospital = time.exact and not (in_ambulance or self.arrival.under_way)
        after = math.inf if later and in_hospital and self.stays.of(event) else AROUND_ARRIVAL
        _check_window(time, self.arrival.time.start, DAY if in_ambulance else AROUND_ARRIVAL, after)
        if in_ambulance and visit not in self.missions and visit and visit.opens:
            raise Unusable("it was taken in an ambulance that took the patient onward")
        if not time.exact:
            if not by_link:
                raise Unusable("it has no time of day, so it cannot be placed before or after the arrival")
            return Place(in_ambulance, _BY_LINK)
        return Place(in_ambulance) if visit else _by_time(time.start, self.arrival)

    def is_reached_by(self, oldest: float) -> bool:
        """Whether a page of the newest readings, down to this time, holds all of the arrival's."""
        if self.arrival is None:
            return self.anchor is not None and oldest < self.anchor.start - LONGEST_STAY
        arrival, door = self.arrival, self.arrival.door
        if door and (door.setting == "ward" or door.entry is None) and not arrival.missions:
            return oldest < arrival.time.start - AROUND_ARRIVAL  # the emergency room's start is not known
        return oldest < arrival.time.start or (arrival.stated and oldest == arrival.time.start)

    def describe(self) -> str:
        if self.arrival is None:
            return "No Encounter gives the arrival."
        if self.arrival.under_way:
            return f"The ambulance's mission began at {self.arrival.time.text}, and has no end yet."
        source = "the Encounters" if self.arrival.stated else "the readings"
        return f"The arrival is at {self.arrival.time.text}, by {source}."


def build_timeline(visits: Visits, measurements: Sequence[Measurement], now: float, live: bool) -> Timeline:
    """Choose the stay. Its anchor is the arrival or else the latest reading, and never the clock."""
    dated = [each for each in measurements if each.time and not in_future(each.time, now)]
    visits.add_readings(dated)
    stays = Stays(visits, dated)
    loose = [each.time for each in dated if each.time and each.variables and stays.of(each) is None]
    if loose:  # an admission that has only a date still makes earlier readings stale
        loose += [
            each.start for each in visits.all if each.start and each.setting == "emergency" and not each.opens
        ]
    options = [_timeline_of(stay, stays, now, live) for stay in stays.all]
    latest = max(loose, key=lambda time: time.start, default=None)
    if latest and not any(stay.rank == ADMISSION and stay.opens.start > latest.start for stay in stays.all):
        options.append(Timeline(stays, now, live, latest))
    timeline = _choose(options) if options else Timeline(stays, now, live)
    undated = (each for each in visits.all if each.setting != "other" and not (each.opens or each.over))
    timeline.admitted = earliest(
        each.start for each in undated if each.start and each.start.start >= now - LONGEST_STAY
    )
    _account_for(visits, timeline)
    return timeline


def _timeline_of(stay: Stay, stays: Stays, now: float, live: bool) -> Timeline:
    arrival = stays.arrival(stay)
    return Timeline(stays, now, live, arrival.time, stay, arrival, missions=frozenset(arrival.missions))


def _choose(options: list[Timeline]) -> Timeline:
    """Choose the latest admission that has readings, and another visit only if no admission can be meant."""
    with_readings = [each for each in options if _has_readings(each)]
    if not with_readings:
        return max(options, key=lambda each: (each.live and each.recent, _rank(each), _start(each)))
    newest = max(with_readings, key=_start)
    best = max(with_readings, key=lambda each: (_rank(each), _start(each)))
    if not _has_signs(best):
        # A temperature or a haemoglobin alone gives way to a much later visit, or among past routine ones.
        since = _start(best) + LONGEST_STAY if _rank(best) or best.recent else -math.inf
        fuller = (each for each in with_readings if _start(each) > since and _has_signs(each))
        best = max(fuller, key=lambda each: (_rank(each), _start(each)), default=best)
    if not best.recent:
        current = [each for each in with_readings if each.recent]
        if current and (best.live or _start(best) < _start(newest) - LONGEST_STAY):
            best = max(current, key=lambda each: (_rank(each), _start(each)))
        # An earlier admission's readings must not answer for a patient who is coming in now.
        elif coming_in := [each for each in options if each.recent and _is_coming_in(each)]:
            best = max(coming_in, key=_start)
    best.passed_over = _start(newest) > _start(best)
    return best


def _start(timeline: Timeline) -> float:
    return timeline.anchor.start if timeline.anchor else 0.0


def _rank(timeline: Timeline) -> int:
    return timeline.stay.rank if timeline.stay else 0


def _has_readings(timeline: Timeline) -> bool:
    return timeline.stay is None or any(_inputs_around(timeline))


def _has_signs(timeline: Timeline) -> bool:
    return timeline.stay is None or any(map(sign_of_shock, _inputs_around(timeline)))


def _inputs_around(timeline: Timeline) -> Iterator[Variable]:
    for reading in timeline.stay.readings if timeline.stay else ():
        if reading.time and reading.time.start <= _start(timeline) + AROUND_ARRIVAL:
            yield from reading.variables


def _is_coming_in(timeline: Timeline) -> bool:
    visits = timeline.stay.visits if timeline.stay else ()
    return any(each.setting in ("ambulance", "emergency") and not each.over for each in visits)


def _account_for(visits: Visits, timeline: Timeline) -> None:
    arrival = timeline.arrival
    own = set(timeline.stay.visits if timeline.stay else ())
    for visit in visits.all:
        if (entry := visit.entry) is None:
            continue
        if visit in timeline.missions:
            entry.role = "the ambulance's mission"
        elif arrival and visit is arrival.source:
            entry.role = "gives the arrival"
        elif visit in own:
            entry.skip("another Encounter of this stay gives the arrival")
        elif visit.opens is None:
            lack = "no time of day" if visit.start else "no time of arrival"
            entry.skip(f"it gives {lack}, so readings cannot be placed before or after it")
        elif visit.end and visit.end.end < _start(timeline):
            entry.skip("it ended before the readings were taken")
        else:
            entry.skip("it is another visit than the one whose readings are used")


def _check_window(time: Span, arrival: float, before: float, after: float) -> None:
    if time.end < arrival - before:
        raise Unusable(f"it is stale: over {duration(before)} before the arrival")
    if time.start > arrival + after:
        raise Unusable(f"it was taken over {duration(AROUND_ARRIVAL)} after the arrival")


def _by_time(time: float, arrival: Arrival) -> Place:
    """Place a reading that names no Encounter. It is a guess unless just one Encounter's period holds it."""
    if arrival.under_way:
        return Place(True, "" if time >= arrival.time.start else _BY_TIME)
    door = arrival.door.opens if arrival.door else None
    registered = door is None or time >= door.start
    if time >= arrival.time.start:
        return Place(False, "" if registered else _BY_TIME)
    mission = arrival.missions[0].opens if arrival.missions else None
    if mission and time >= mission.start and not (door and registered):
        return Place(True)
    return Place(True, _BY_TIME, registered or arrival.time.start - time <= NEAR_ARRIVAL)
