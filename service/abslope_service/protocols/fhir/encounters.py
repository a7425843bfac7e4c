"""Encounters as visits: where each took place, when, and which readings name it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import msgspec

from abslope.course.series import AROUND_ARRIVAL
from abslope_service.protocols.fhir.bundle import Contents, Entry, Unusable, split_reference
from abslope_service.protocols.fhir.codes import CodeIndex
from abslope_service.protocols.fhir.local_codes import Setting
from abslope_service.protocols.fhir.measurements import MODIFIED, Measurement, TimedEntry
from abslope_service.protocols.fhir.places import (
    by_words,
    phases_of,
    provider_of,
    reported_missions,
    setting_of,
)
from abslope_service.protocols.fhir.resources import (
    Encounter,
    EncounterHints,
    Quantity,
    Reference,
    TypedIdentifier,
)
from abslope_service.protocols.fhir.terminology import family_of
from abslope_service.protocols.fhir.times import DAY, MINUTE, Span, in_future, parse_time, time_or_none

_NOT_HELD = ("entered-in-error", "cancelled", "planned")
_DEEPEST = 8
"""How far `partOf` is followed."""
_HANDOVER = 10 * MINUTE
"""A hospital may take its first readings this long before it records the arrival."""


@dataclass(slots=True, eq=False)
class Visit:
    entry: Entry | None
    """This is None for an Encounter that readings name but that was not sent."""
    setting: Setting | None = None
    certain: bool = True
    """This is False if only the class EMER is known, which some guides also give to an ambulance."""
    start: Span | None = None
    end: Span | None = None
    arrived: Span | None = None
    over: bool = False
    length: Quantity | None = None
    numbers: Sequence[TypedIdentifier] = ()
    parent: "Visit | None" = None
    first: Span | None = None
    last: Span | None = None
    """These are the times of the first and the last reading that name the visit."""
    has_laboratory: bool = False
    acute: bool = False
    """Whether an input that needs a hospital, such as lactate, was measured."""
    approach: "Visit | None" = None
    """The journey to the hospital, if this Encounter covers it too."""
    guess: str = ""
    """Why it may not be an ambulance's, where it is taken as one."""

    @property
    def opens(self) -> Span | None:
        """Return when the visit began. Its first reading replaces a start that has no time of day."""
        stated = self.arrived or self.start
        if stated and (stated.exact or (self.first and self.first.start > stated.end + DAY)):
            return stated
        return self.first or (self.closes if self.setting == "ambulance" else None)

    @property
    def closes(self) -> Span | None:
        return self.end if self.end and self.end.exact else None

    def part_at(self, time: Span | None) -> "Visit":
        way = self.approach
        if way is None or way.end is None or time is None or not time.exact:
            return self
        if way.entry:
            return way if time.start < way.end.start else self
        return way if self.start and self.start.start <= time.start < way.end.start - _HANDOVER else self

    def add_reading(self, reading: Measurement) -> None:
        time, stated = reading.time, self.arrived or self.start
        if time and time.exact and not (stated and time.start < stated.start - AROUND_ARRIVAL):
            self.first = time if self.first is None or time.start < self.first.start else self.first
            self.last = time if self.last is None or time.start > self.last.start else self.last
            self.has_laboratory |= needs_a_hospital(reading)
            self.acute |= needs_a_hospital(reading) and bool(reading.variables)


def needs_a_hospital(reading: Measurement) -> bool:
    """Tell whether this is a laboratory result for which the model has no input in the ambulance."""
    return all(each.moment == "arrival" and not family_of(each).vital for each in reading.variables)


class Visits:
    """The patient's Encounters, and those that readings only name."""

    def __init__(
        self, encounters: Sequence[tuple[Entry, Encounter]], contents: Contents, lookup: CodeIndex, now: float
    ) -> None:
        self._contents = contents
        self._known: dict[Entry | str, Visit | None] = {}
        self._linked: dict[Entry, Visit | None] = {}
        self.all: list[Visit] = []
        parents = []
        reported = reported_missions(contents)
        for entry, encounter in encounters:
            hints = _hints(entry)
            try:
                visit = _visit(entry, encounter, hints, now)
            except Unusable as reason:
                entry.skip(reason)
                continue
            provider = provider_of(entry, hints, contents)
            _apply_setting(
                visit, hints, *setting_of(encounter.kind, hints, lookup, entry in reported, provider)
            )
            self.all += [visit, visit.approach] if visit.approach and visit.approach.entry else [visit]
            self._known[entry] = visit
            # Encounters may share a number, such as an account's, which then names none of them.
            for name in {
                f"urn:uuid:{entry.id}",
                *(f"{each.system or ''}|{each.value}" for each in hints.identifier),
            }:
                self._known[name] = None if name in self._known else visit
            parents.append((visit, entry, hints.part_of))
        for visit, entry, reference in parents:
            visit.parent = self._find(entry, reference)
        inherited = [(visit, *_inherited(visit)) for visit in self.all if visit.parent]
        for visit, setting, start in inherited:
            visit.setting, visit.start = setting, start
        for visit in self.all:
            # An admission through the emergency room may have the class EMER too, with that room as its part.
            whole = visit.parent
            if not (whole and whole.start and visit.start and whole.setting == visit.setting == "emergency"):
                continue
            if visit.start.start <= whole.start.end + _HANDOVER:
                whole.setting = "ward"

    def of(self, event: TimedEntry) -> Visit | None:
        if event.entry not in self._linked:
            self._linked[event.entry] = self._find(event.entry, event.link)
        visit = self._linked[event.entry]
        return visit.part_at(event.time) if visit else None

    def add_readings(self, readings: Iterable[Measurement]) -> None:
        for reading in readings:
            entry, link = reading.entry, reading.link
            if link and entry not in self._linked:
                self._linked[entry] = self._find(entry, link) or self._unseen(entry, link)
            if visit := self._linked.get(entry):
                visit.part_at(reading.time).add_reading(reading)
        for visit in [each for each in self.all if each.approach and not each.approach.entry]:
            if visit.approach and visit.approach.first:
                self.all.append(visit.approach)
            else:
                visit.approach = None

    def _find(self, holder: Entry, link: Reference | None) -> Visit | None:
        if link is None:
            return None
        if entry := self._contents.find(holder, link):
            return self._known.get(entry)
        # Another server's id for an Encounter may come with the number by which it is known here.
        numbered = self._known.get(_number(link))
        return numbered if numbered and numbered.entry else self._known.get(_name(link))

    def _unseen(self, holder: Entry, link: Reference) -> Visit | None:
        """Add a visit for an Encounter that was not sent. A withdrawn or foreign Encounter adds none."""
        if self._contents.find(holder, link) or not _name(link) or _name(link) in self._known:
            return None
        visit = self._known[_name(link)] = Visit(None, by_words([link.display or ""]))
        self.all.append(visit)
        return visit


def _name(link: Reference) -> str:
    if link.reference:
        return split_reference(link.reference)[1] or link.reference.removeprefix("Encounter?identifier=")
    return _number(link)


def _number(link: Reference) -> str:
    identifier = link.identifier
    return f"{identifier.system or ''}|{identifier.value}" if identifier and identifier.value else ""


def _hints(entry: Entry) -> EncounterHints:
    try:
        return msgspec.convert(entry.resource, EncounterHints)
    except msgspec.ValidationError as error:
        entry.reject(f"only its class and times are read, since the rest is malformed: {error}")
        return EncounterHints()


def _visit(entry: Entry, encounter: Encounter, hints: EncounterHints, now: float) -> Visit:
    if encounter.status in _NOT_HELD:
        raise Unusable(f"its status is {encounter.status}")
    if encounter.modifier_extension:
        raise Unusable(MODIFIED)
    arrivals = (past.period.start for past in encounter.status_history if past.status == "arrived")
    start, end, arrived = (
        _time(entry, text) for text in (encounter.period.start, encounter.period.end, next(arrivals, None))
    )
    if (opens := arrived or start) and in_future(opens, now):
        raise Unusable("it is dated in the future")
    if end and (in_future(end, now) or (start and end.end < start.start)):
        end = None
    over = end is not None or encounter.status == "finished"
    return Visit(
        entry, start=start, end=end, arrived=arrived, over=over, length=hints.length, numbers=hints.identifier
    )


def _time(entry: Entry, text: str | None) -> Span | None:
    """Parse a time, or note its fault: the Encounter still tells where its readings were taken."""
    try:
        return parse_time(text) if text else None
    except Unusable as reason:
        entry.reject(reason)
        return None


def _apply_setting(visit: Visit, hints: EncounterHints, setting: Setting | None, certain: bool) -> None:
    """Set a visit's setting, and derive its start and any ambulance journey from its history."""
    visit.setting, visit.certain = setting, certain
    if setting == "ambulance":  # its crew arrives at the scene
        visit.start, visit.arrived = visit.start or visit.arrived or visit.end, None
        return
    phases = list(phases_of(hints))
    sets_out = _first(each.period.start for each in phases if each.setting == "ambulance")
    inside = _first(each.period.start for each in phases if each.setting in ("emergency", "ward"))
    handover = inside or _first(each.period.end for each in phases if each.setting == "ambulance")
    if sets_out and handover and 0 < handover.start - sets_out.start <= AROUND_ARRIVAL:
        visit.approach = Visit(visit.entry, "ambulance", start=sets_out, end=handover, over=True)
        visit.start, visit.arrived, visit.certain = handover, None, True
        return
    room = _first(each.period.start for each in phases if each.setting == "emergency")
    if room and not (visit.start and visit.start.exact and visit.start.start <= room.start):
        visit.start = room  # an admission's period may leave out the emergency room
    if setting == "emergency" and visit.arrived and visit.arrived.exact and visit.start and visit.start.exact:
        guess = "readings from before the stated arrival are taken as the ambulance's"
        visit.approach = Visit(None, "ambulance", end=visit.arrived, over=True, guess=guess)


def _first(texts: Iterable[str | None]) -> Span | None:
    return earliest(time for time in map(time_or_none, texts) if time and time.exact)


def earliest(times: Iterable[Span | None]) -> Span | None:
    return min(filter(None, times), key=lambda time: time.start, default=None)


def _inherited(visit: Visit) -> tuple[Setting | None, Span | None]:
    """Inherit through `partOf`: from a mission its setting, from a stay that this is no outpatient visit."""
    setting, start, parent = visit.setting, visit.start, visit.parent
    for _ in range(_DEEPEST):
        if parent is None:
            break
        start = start or parent.start
        if parent.setting == "ambulance" and (setting in (None, "other") or not visit.certain):
            setting = "ambulance"
        elif parent.setting in ("emergency", "ward") and setting in (None, "other"):
            setting = parent.setting if parent.start is start else None
        parent = parent.parent
    return setting, start
