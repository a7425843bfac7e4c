"""Encounters as visits: where each took place, when, and which readings name it."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import msgspec

from abslope_service.protocols.fhir.bundle import Contents, Entry, Unusable, split_reference
from abslope_service.protocols.fhir.codes import CodeBook
from abslope_service.protocols.fhir.local_codes import Setting
from abslope_service.protocols.fhir.measurements import MODIFIED, Event, Measurement
from abslope_service.protocols.fhir.resources import (
    Coding,
    Concept,
    Encounter,
    EncounterHints,
    Quantity,
    Reference,
)
from abslope_service.protocols.fhir.terminology import SNOMED, analyte_of, coded, codes
from abslope_service.protocols.fhir.times import DAY, HOUR, Span, in_future, parse_time

AROUND_ARRIVAL = 6 * HOUR

_NOT_HELD = ("entered-in-error", "cancelled", "planned")
_DEEPEST = 8
"""How far `partOf` is followed."""
_LONGEST_NAME = 200

# HL7's classes, of version 3 and of version 2. AMB is ambulatory.
_CLASSES: dict[str, Setting] = {
    "FLD": "ambulance",
    "EMER": "emergency",
    **dict.fromkeys(("IMP", "ACUTE", "NONAC", "OBSENC", "SS"), "ward"),
    **dict.fromkeys(("AMB", "VR", "HH", "PRENC"), "other"),
}
_V2_CLASSES: dict[str, Setting] = {"E": "emergency", "I": "ward", "O": "other"}
_TYPES: dict[tuple[str, str], Setting] = {
    **dict.fromkeys(codes(SNOMED, "409971007 49122002 715537001"), "ambulance"),
    **dict.fromkeys(codes(SNOMED, "50849002 4525004 183452005"), "emergency"),
    **dict.fromkeys(codes(SNOMED, "32485007"), "ward"),
}


def _words(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"\b({pattern})\b", re.IGNORECASE)


_DEPARTMENT = _words(r"emergency (room|dep\w*)|ed|er|a&e|urgences|notaufnahme|d[ée]choc\w*|trauma bay")
# The first that matches decides, so that "emergency room, from the ambulance" is no ambulance.
_WORDS: tuple[tuple[Setting, re.Pattern[str]], ...] = (
    ("emergency", _DEPARTMENT),
    ("ambulance", _words(r"(?<!by )(?<!via )(?<!par )(ambulance|ems|hems|smur)|pr[eé]-?hospital\w*")),
    ("ambulance", _words(r"paramedic|emergency medical services?|rettung\w*")),
    ("emergency", _words("emergency")),
    ("ward", _words("inpatient|ward|icu|intensive care|surgery|theatre|operating room|hospitalisation")),
    ("other", _words(r"outpatient|ambulatory|office|clinic|tele(phone|health|medicine)|virtual|refill|home")),
)
_MISSION_PROFILE = re.compile(r"[/-]ems(?:[/-]|$)", re.IGNORECASE)


@dataclass(slots=True, eq=False)
class Visit:
    entry: Entry | None
    """None for an Encounter that readings name and the request does not hold."""
    setting: Setting | None = None
    certain: bool = True
    """False where the class EMER is all that is known: some guides give it to an ambulance's mission."""
    start: Span | None = None
    end: Span | None = None
    arrived: Span | None = None
    over: bool = False
    length: Quantity | None = None
    parent: "Visit | None" = None
    first: Span | None = None
    last: Span | None = None
    """Of the readings that name it."""
    has_laboratory: bool = False

    @property
    def opens(self) -> Span | None:
        """Its first reading stands in for a start that is missing or has no time of day."""
        stated = self.arrived or self.start
        if stated and (stated.exact or (self.first and self.first.start > stated.end + DAY)):
            return stated
        return self.first or (self.closes if self.setting == "ambulance" else None)

    @property
    def closes(self) -> Span | None:
        return self.end if self.end and self.end.exact else None

    def add_reading(self, reading: Measurement) -> None:
        time, stated = reading.time, self.arrived or self.start
        if time and time.exact and not (stated and time.start < stated.start - AROUND_ARRIVAL):
            self.first = time if self.first is None or time.start < self.first.start else self.first
            self.last = time if self.last is None or time.start > self.last.start else self.last
            self.has_laboratory |= needs_a_hospital(reading)


def needs_a_hospital(reading: Measurement) -> bool:
    """A laboratory result for which the model has no input in the ambulance."""
    return all(each.moment == "arrival" and not analyte_of(each).vital for each in reading.variables)


class Visits:
    """The patient's Encounters, and those that readings only name."""

    def __init__(
        self, encounters: Sequence[tuple[Entry, Encounter]], contents: Contents, book: CodeBook, now: float
    ) -> None:
        self._contents = contents
        self._known: dict[Entry | str, Visit] = {}
        self._linked: dict[Entry, Visit | None] = {}
        self.all: list[Visit] = []
        parents = []
        for entry, encounter in encounters:
            hints = _hints(entry)
            try:
                visit = _visit(entry, encounter, hints, book, now)
            except Unusable as reason:
                entry.skip(reason)
                continue
            self.all.append(visit)
            self._known[entry] = visit
            self._known |= {f"{each.system or ''}|{each.value}": visit for each in hints.identifier}
            parents.append((visit, entry, hints.part_of))
        for visit, entry, reference in parents:
            visit.parent = self._find(entry, reference)
        inherited = [(visit, *_inherited(visit)) for visit in self.all if visit.parent]
        for visit, setting, start in inherited:
            visit.setting, visit.start = setting, start

    def of(self, event: Event) -> Visit | None:
        if event.entry not in self._linked:
            self._linked[event.entry] = self._find(event.entry, event.link)
        return self._linked[event.entry]

    def add_readings(self, readings: Iterable[Measurement]) -> None:
        for reading in readings:
            entry, link = reading.entry, reading.link
            if link and entry not in self._linked:
                self._linked[entry] = self._find(entry, link) or self._unseen(entry, link)
            if visit := self._linked.get(entry):
                visit.add_reading(reading)

    def _find(self, holder: Entry, link: Reference | None) -> Visit | None:
        if link is None:
            return None
        return self._known.get(self._contents.find(holder, link) or _name(link))

    def _unseen(self, holder: Entry, link: Reference) -> Visit | None:
        """A link to an Encounter that was withdrawn, or is someone else's, says nothing."""
        if self._contents.find(holder, link) or not _name(link):
            return None
        visit = self._known[_name(link)] = Visit(None, _by_words([link.display or ""]))
        self.all.append(visit)
        return visit


def _name(link: Reference) -> str:
    if link.reference:
        return split_reference(link.reference)[1] or link.reference.removeprefix("Encounter?identifier=")
    identifier = link.identifier
    return f"{identifier.system or ''}|{identifier.value}" if identifier and identifier.value else ""


def _hints(entry: Entry) -> EncounterHints:
    try:
        return msgspec.convert(entry.resource, EncounterHints)
    except msgspec.ValidationError as error:
        entry.reject(f"only its class and times are read, since the rest is malformed: {error}")
        return EncounterHints()


def _visit(entry: Entry, encounter: Encounter, hints: EncounterHints, book: CodeBook, now: float) -> Visit:
    if encounter.status in _NOT_HELD:
        raise Unusable(f"its status is {encounter.status}")
    if encounter.modifier_extension:
        raise Unusable(MODIFIED)
    arrivals = (past.period.start for past in encounter.status_history if past.status == "arrived")
    start, end, arrived = (
        parse_time(text) if text else None
        for text in (encounter.period.start, encounter.period.end, next(arrivals, None))
    )
    if (opens := arrived or start) and in_future(opens, now):
        raise Unusable("it is dated in the future")
    if end and (in_future(end, now) or (start and end.end < start.start)):
        end = None
    setting, certain = _setting(encounter.kind, hints, book)
    if setting == "ambulance":  # its crew arrives at the scene
        start, arrived = start or arrived or end, None
    over = end is not None or encounter.status == "finished"
    return Visit(entry, setting, certain, start, end, arrived, over, hints.length)


def _setting(kind: Coding, hints: EncounterHints, book: CodeBook) -> tuple[Setting | None, bool]:
    """Where an Encounter took place, and whether more than the class EMER says so."""
    types = (*hints.type, hints.service_type)
    keys = [coded(each.system, each.code) for concept in types for each in concept.coding]
    for key in (*keys, coded(kind.system, kind.code)):
        if key in book.settings:
            return book.settings[key], True
    by_class = _by_class(kind)
    names = [name[:_LONGEST_NAME] for concept in types for name in concept.names()]
    by_type = next((_TYPES[key] for key in keys if key in _TYPES), None) or _by_words(names)
    if by_class == "ambulance" or (by_class != "ward" and (by_type == "ambulance" or _is_mission(hints))):
        return "ambulance", True
    if any(_by_class(past.kind) == "emergency" for past in hints.class_history):
        return "emergency", True
    if by_type == "emergency":
        return by_type, any(key in _TYPES for key in keys) or any(map(_DEPARTMENT.search, names))
    if by_class:
        return by_class, by_class != "emergency"
    return by_type or _by_words(Concept((kind,), kind.code).names()), True


def _by_class(kind: Coding) -> Setting | None:
    """A local system may use one of HL7's codes for something else, as AMB for an ambulance."""
    code, system = (kind.code or "").upper(), kind.system or ""
    standard = not system or "ActCode" in system or system.endswith("2.16.840.1.113883.5.4")
    if system.endswith(("0004", "113883.12.4")):
        return _V2_CLASSES.get(code)
    return _CLASSES.get(code) if standard or code != "AMB" else None


def _by_words(names: Sequence[str]) -> Setting | None:
    short = [name[:_LONGEST_NAME] for name in names]
    return next((setting for setting, words in _WORDS if any(map(words.search, short))), None)


def _is_mission(hints: EncounterHints) -> bool:
    """By an ambulance guide's profile, or by the mission number that the Swiss one demands."""
    numbers = (each for identifier in hints.identifier for each in identifier.type.coding)
    return any(_MISSION_PROFILE.search(profile or "") for profile in hints.meta.profile) or any(
        each.code == "MN" and _MISSION_PROFILE.search(each.system or "") for each in numbers
    )


def _inherited(visit: Visit) -> tuple[Setting | None, Span | None]:
    """A part of a mission is the ambulance's, and a part of a hospital stay is no outpatient visit."""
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
