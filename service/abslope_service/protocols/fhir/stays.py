"""Visits joined into stays, each with its arrival. One admission may be several Encounters."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, field

from abslope.course.series import AROUND_ARRIVAL, NEAR_ARRIVAL
from abslope_service.protocols.fhir.encounters import (
    Visit,
    Visits,
    earliest,
    needs_a_hospital,
)
from abslope_service.protocols.fhir.measurements import Measurement, TimedEntry
from abslope_service.protocols.fhir.terminology import coded
from abslope_service.protocols.fhir.times import DAY, HOUR, Span

LONGEST_STAY = 30 * DAY
"""Some systems never close an Encounter, so an open one counts as going on for this long at most."""
ADMISSION = 2
"""The rank of a stay that is known to be one."""
_LONGEST_MISSION = 3 * HOUR
_FRONT_DOORS = ("ambulance", "emergency")


@dataclass(slots=True, eq=False)
class Stay:
    visits: list[Visit]
    """These are in the order in which they began."""
    opens: Span
    reach: float
    """The stay is known to have lasted until this time."""
    open: bool = False
    in_hospital: bool = False
    closed: bool = True
    """Whether each of its visits states its end."""
    awaits_a_bed: bool = False
    """Whether an emergency visit is still open, so that a ward's Encounter may follow much later."""
    rank: int = 0
    """How likely it is to be a trauma admission."""
    readings: list[Measurement] = field(default_factory=list)

    def takes(self, visit: Visit, opens: float) -> bool:
        if self.in_hospital and visit.setting in _FRONT_DOORS:
            return opens <= min(self.reach + NEAR_ARRIVAL, self.opens.start + AROUND_ARRIVAL)
        if visit.setting in _FRONT_DOORS and self.closed and self.rank < ADMISSION:
            # A visit that ended over an hour before is a separate stay.
            return opens <= self.reach + HOUR
        if self.awaits_a_bed and visit.setting == "ward" and opens <= self.opens.start + DAY:
            return True
        return opens <= self.reach + AROUND_ARRIVAL

    def add(self, visit: Visit, opens: Span) -> None:
        self.visits.append(visit)
        is_open = visit.entry is not None and not visit.over
        self.open |= is_open
        self.closed &= visit.end is not None
        self.awaits_a_bed |= not visit.over and (
            visit.setting == "emergency" or (visit.acute and not visit.entry)
        )
        self.rank = max(self.rank, {None: 1, "other": 0}.get(visit.setting, ADMISSION))
        self.in_hospital |= visit.setting in ("emergency", "ward")
        ends = (each.end for each in (opens, visit.end, visit.last) if each)
        self.reach = max(self.reach, *ends, opens.end + AROUND_ARRIVAL * is_open)


@dataclass(slots=True)
class Arrival:
    time: Span
    source: Visit
    stated: bool = True
    """This is False if the time is only that of the first reading sent."""
    under_way: bool = False
    """The patient is still in the ambulance, and `time` is when its mission began."""
    missions: list[Visit] = field(default_factory=list)
    """The ambulances that brought the patient."""
    door: Visit | None = None
    guess: str = ""

    def visit_number(self, system: str, stay: Stay) -> str | None:
        """Return the stay's identifier in a system, preferring the Encounter at the hospital's door."""
        visits = [
            self.door or self.source,
            *sorted(stay.visits, key=lambda each: each.setting == "ambulance"),
        ]
        for visit in filter(None, [*visits, *(each.parent for each in visits)]):
            numbers = (each for each in visit.numbers if each.value and each.use != "old")
            if found := [each.value or "" for each in numbers if coded(each.system, "") == coded(system, "")]:
                return min(found)
        return None


class Stays:
    def __init__(self, visits: Visits, readings: Iterable[Measurement]) -> None:
        self._visits = visits
        self._of: dict[Visit, Stay] = {}
        dated = [(opens, visit) for visit in visits.all if (opens := visit.opens)]
        dated.sort(key=lambda each: (each[0].start, *_tie_break(each[1])))
        admitted: list[Stay] = []
        others: list[Stay] = []
        for opens, visit in dated:
            group = others if visit.setting == "other" else admitted
            stay = self._of.get(visit.parent) if visit.parent and visit.setting not in _FRONT_DOORS else None
            if stay is None:
                if group is others or not group or not group[-1].takes(visit, opens.start):
                    group.append(Stay([], opens, opens.start))
                stay = group[-1]
            stay.add(visit, opens)
            self._of[visit] = stay
        self.all = admitted + others
        self._groups = [(group, [stay.opens.start for stay in group]) for group in (admitted, others)]
        for reading in readings:
            if stay := self.of(reading):
                stay.readings.append(reading)

    def visit_of(self, event: TimedEntry) -> Visit | None:
        return self._visits.of(event)

    def of(self, event: TimedEntry) -> Stay | None:
        """Find an event's stay by its link to an Encounter, or else by its time."""
        visit = self._visits.of(event)
        if visit in self._of:
            return self._of[visit]
        if event.time is None:
            return None
        time = event.time.start
        for stays, starts in self._groups:
            index = bisect_right(starts, time)
            before = stays[index - 1] if index else None
            if before and time <= min(before.reach, before.opens.start + AROUND_ARRIVAL):
                return before
            if index < len(stays) and starts[index] - event.time.end <= AROUND_ARRIVAL:
                return stays[index]
            if before and time <= before.reach + (
                LONGEST_STAY if before.open and before.rank else AROUND_ARRIVAL
            ):
                return before
        return None

    def arrival(self, stay: Stay) -> Arrival:
        unlinked = sorted(
            each.time.start for each in stay.readings if each.time and not self._visits.of(each)
        )
        # A visit of no known kind that has no readings is an order or a note, whatever its hour.
        telling = [each for each in stay.visits if each.setting or _has_readings(each, unlinked)]
        _find_the_mission(telling)
        missions = [visit for visit in stay.visits if visit.setting == "ambulance"]
        inside = [visit for visit in telling if visit.setting != "ambulance"] or [
            visit for visit in stay.visits if visit.setting != "ambulance"
        ]
        if not inside:
            return _without_a_hospital(stay, missions)
        door = next((visit for visit in inside if visit.setting == "emergency"), inside[0])
        opens = door.opens or stay.opens
        first = earliest(visit.first for visit in inside)
        # An ambulance that sets out later takes the patient onward.
        latest = first.start if first else opens.start + NEAR_ARRIVAL
        missions = [visit for visit in missions if visit.opens and visit.opens.start <= latest]
        arrival = Arrival(opens, door, opens is not door.first, missions=missions, door=door)
        ends = _handover(missions)
        if ends and not door.arrived and (door.setting != "emergency" or opens.start - ends.start <= HOUR):
            arrival.time, arrival.stated = ends, True
        elif not missions and door.setting != "emergency":
            first = earliest([first, self._already_inside(stay, opens)])
        if first and first.start < arrival.time.start:
            arrival.time, arrival.stated = first, False
        arrival.guess = max((each.guess for each in missions), default="") or _arrival_guess(
            arrival, door, stay
        )
        return arrival

    def _already_inside(self, stay: Stay, opens: Span) -> Span | None:
        """A laboratory result before a ward's Encounter shows an earlier arrival; return its time."""
        earlier = [
            reading
            for reading in stay.readings
            if reading.time and reading.time.exact and 0 < opens.start - reading.time.start <= AROUND_ARRIVAL
        ]
        unlinked = [reading for reading in earlier if self._visits.of(reading) is None]
        return earliest(each.time for each in unlinked) if any(map(needs_a_hospital, unlinked)) else None


def _tie_break(visit: Visit) -> tuple[float, str, str]:
    """Order visits that begin together, so that the order of a Bundle does not matter."""
    return (
        visit.end.end if visit.end else math.inf,
        visit.setting or "",
        visit.entry.name if visit.entry else "",
    )


def _has_readings(visit: Visit, unlinked: list[float]) -> bool:
    if visit.first or visit.opens is None:
        return True
    ends = visit.closes.start if visit.closes else visit.opens.start + AROUND_ARRIVAL
    return bisect_left(unlinked, visit.opens.start) < bisect_right(unlinked, ends)


def _handover(missions: list[Visit]) -> Span | None:
    return max(filter(None, (visit.closes for visit in missions)), key=lambda time: time.start, default=None)


def _without_a_hospital(stay: Stay, missions: list[Visit]) -> Arrival:
    last = missions[-1]
    if last.closes:
        return Arrival(_handover(missions) or last.closes, last, missions=missions)
    if last.over and last.last:
        return Arrival(last.last, last, stated=False, missions=missions)
    return Arrival(stay.opens, last, stay.opens is not missions[0].first, under_way=True, missions=missions)


def _may_be_a_mission(visit: Visit) -> bool:
    """Tell whether a visit is short, over, without laboratory results, and of a class that allows it."""
    opens, ends = visit.opens, visit.closes or (visit.last if visit.over or not visit.entry else None)
    unsure = visit.setting is None or (visit.setting == "emergency" and not visit.certain)
    return bool(unsure and opens and ends and ends.start - opens.start <= _LONGEST_MISSION) and (
        not visit.has_laboratory
    )


def _find_the_mission(visits: list[Visit]) -> None:
    """If no visit is an ambulance's, guess that the one just before the emergency room's is."""
    if any(visit.setting == "ambulance" for visit in visits):
        return
    mission = next(filter(_may_be_a_mission, visits), None)
    door = next((each for each in visits if each.setting == "emergency" and each is not mission), None)
    if not (mission and mission.opens and door and door.opens):
        return
    ends = (mission.closes or mission.last or mission.opens).start
    if door.first and door.has_laboratory and door.first.start < ends - NEAR_ARRIVAL:
        return  # The hospital was already taking readings.
    goes_on = door.end is None or door.end.end > ends
    # An emergency room may open its Encounter when the ambulance calls ahead.
    called_ahead = mission.setting is None and not mission.parent and door.first and ends < door.first.start
    if goes_on and (mission.opens.start < door.opens.start or called_ahead):
        mission.setting = "ambulance"
        mission.guess = "the Encounter before the emergency room's is taken as the ambulance's"


def _arrival_guess(arrival: Arrival, door: Visit, stay: Stay) -> str:
    if door.setting == "other":
        return "the readings are from an outpatient or remote visit, which is taken as the arrival"
    if door.entry is None:
        return (
            "the first readings name an Encounter that was not sent, which is taken as the emergency room's"
        )
    if door.setting != "emergency" and not arrival.missions:
        moment = "its start" if arrival.stated else "the first reading"
        return f"the Encounter is not known to be the emergency room's, and {moment} is taken as the arrival"
    ends = door.closes or door.last
    meanwhile = (each for each in stay.readings if each.time and ends and each.time.start <= ends.start)
    if not arrival.missions and _may_be_a_mission(door) and not any(map(needs_a_hospital, meanwhile)):
        return "a short Encounter of class EMER is taken as the emergency room's, but may be an ambulance's"
    if door.opens and door.opens.start - arrival.time.start > NEAR_ARRIVAL and not arrival.stated:
        return "readings from well before the Encounter's start name it, and are taken as the arrival's"
    handover = _handover(arrival.missions)
    if handover and handover.start - arrival.time.start > NEAR_ARRIVAL and not arrival.stated:
        return (
            "readings from during the ambulance's mission name the hospital, and are taken as the arrival's"
        )
    return ""
