"""Where an Encounter took place: in an ambulance, an emergency room, a ward or elsewhere."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from abslope_service.protocols.fhir.bundle import Contents, Entry
from abslope_service.protocols.fhir.codes import CodeIndex
from abslope_service.protocols.fhir.local_codes import Setting
from abslope_service.protocols.fhir.resources import Coding, Composition, Concept, EncounterHints, Period
from abslope_service.protocols.fhir.terminology import LOINC, SNOMED, coded, codes, keys_of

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
_AMBULANCE_REPORT = (LOINC, "67796-3")
_VEHICLE = ("http://terminology.hl7.org/codesystem/location-physical-type", "ve")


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
    ("other", _words("appointment|orders only|documentation|message")),
)
_HOSPITAL = re.compile(r"pital|klinik|clinic|cent(er|re)|health|\bchu?\b", re.IGNORECASE)
_MISSION_PROFILE = re.compile(r"[/-]ems(?:[/-]|$)|nemsis|ihe[._](pcc[._])?pcs", re.IGNORECASE)


class Phase(NamedTuple):
    """A part of one Encounter, by an earlier class or a location."""

    setting: Setting | None
    period: Period


def setting_of(
    kind: Coding, hints: EncounterHints, lookup: CodeIndex, reported: bool, provider: str
) -> tuple[Setting | None, bool]:
    """Return the setting, and whether more than the class EMER says so.

    `reported` is true if an ambulance's report is about this Encounter.
    """
    types = (*hints.type, hints.service_type)
    keys = [coded(each.system, each.code) for concept in types for each in concept.coding]
    for key in (*keys, coded(kind.system, kind.code)):
        if key in lookup.settings:
            return lookup.settings[key], True
    by_class = _by_class(kind)
    names = [name[:_LONGEST_NAME] for concept in types for name in concept.names()]
    by_type = next((_TYPES[key] for key in keys if key in _TYPES), None) or by_words(names)
    marked = by_type == "ambulance" or reported or _is_mission(hints)
    if by_class == "ambulance" or (by_class != "ward" and marked):
        return "ambulance", True
    if any(_by_class(past.kind) == "emergency" for past in hints.class_history):
        return "emergency", True
    if by_type == "emergency" and (any(key in _TYPES for key in keys) or any(map(_DEPARTMENT.search, names))):
        return by_type, True
    places = {phase.setting for phase in phases_of(hints)}
    # A mission may list the emergency room as its destination, so beside EMER that location settles nothing.
    if "emergency" in places and by_class in ("ward", None):
        return "emergency", True
    by_crew = by_words([provider]) == "ambulance" and not _HOSPITAL.search(provider[:_LONGEST_NAME])
    in_vehicle = "ambulance" in places and not hints.class_history and not places & {"emergency", "ward"}
    if by_class != "ward" and (by_crew or in_vehicle):
        return "ambulance", True
    if "emergency" in (by_type, by_class):
        return "emergency", False
    return by_class or by_type or by_words(Concept((kind,), kind.code).names()), True


def phases_of(hints: EncounterHints) -> Iterator[Phase]:
    for past in hints.class_history:
        yield Phase(_by_class(past.kind), past.period)
    for each in hints.location:
        if _VEHICLE in keys_of(each.physical_type):
            yield Phase("ambulance", each.period)
        # A hospital has its ambulance bay, so no name makes a location an ambulance.
        elif (setting := by_words([each.location.display or ""])) in ("emergency", "ward"):
            yield Phase(setting, each.period)


def by_words(names: Sequence[str]) -> Setting | None:
    short = [name[:_LONGEST_NAME] for name in names]
    return next((setting for setting, words in _WORDS if any(map(words.search, short))), None)


def reported_missions(contents: Contents) -> set[Entry | None]:
    """Return the Encounters that an ambulance's report is about."""
    reports = ((entry, entry.read_or_skip(Composition)) for entry in contents.of_kind("Composition"))
    return {
        contents.find(entry, report.encounter)
        for entry, report in reports
        if report and _AMBULANCE_REPORT in keys_of(report.type)
    }


def provider_of(entry: Entry, hints: EncounterHints, contents: Contents) -> str:
    organization = contents.find(entry, hints.service_provider)
    name = organization.resource.get("name") if organization else None
    return name if isinstance(name, str) else hints.service_provider.display or ""


def _by_class(kind: Coding) -> Setting | None:
    """A local system may use one of HL7's codes for something else, as AMB for an ambulance."""
    code, system = (kind.code or "").upper(), kind.system or ""
    standard = not system or "ActCode" in system or system.endswith("2.16.840.1.113883.5.4")
    if system.endswith(("0004", "113883.12.4")):
        return _V2_CLASSES.get(code)
    return _CLASSES.get(code) if standard or code != "AMB" else None


def _is_mission(hints: EncounterHints) -> bool:
    """Recognise a mission by an ambulance guide's profile, or by the Swiss guide's mission number."""
    numbers = (each for identifier in hints.identifier for each in identifier.type.coding)
    return any(_MISSION_PROFILE.search(profile or "") for profile in hints.meta.profile) or any(
        each.code == "MN" and _MISSION_PROFILE.search(each.system or "") for each in numbers
    )
