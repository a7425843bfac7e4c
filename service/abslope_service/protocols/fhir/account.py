"""Describes which resources were used and which were skipped."""

import re
from collections.abc import Iterator
from itertools import islice

import msgspec

from abslope.wording import counted
from abslope_service.protocols.fhir import wording
from abslope_service.protocols.fhir.bundle import Entry
from abslope_service.protocols.fhir.case import Case
from abslope_service.protocols.fhir.measurements import NOT_CODED, as_written, result_of, title_of
from abslope_service.protocols.fhir.resources import Act, Concept, Encounter, Observation
from abslope_service.protocols.fhir.treatments import NO_TREATMENT

_MOST_REASONS = 20
_MOST_PARTS = 4
_MOST_NAMES = 3
_MOST_UNKNOWN_NAMES = 12


def why(entry: Entry) -> str:
    return "; ".join(islice(entry.reasons, _MOST_REASONS))


def label_of(entry: Entry) -> str:
    """Quote what a resource says, unless it may be another patient's."""
    if entry.foreign:
        return ""
    try:
        if entry.kind == "Observation":
            observation = msgspec.convert(entry.resource, Observation)
            parts = (observation, *observation.component[:_MOST_PARTS])
            return ", ".join(
                filter(None, (f"{title_of(each.code)} {result_of(each)}".strip() for each in parts))
            )
        if entry.kind in ("Procedure", "MedicationAdministration"):
            act = msgspec.convert(entry.resource, Act)
            named = Concept(text=act.medication_reference.display if act.medication_reference else None)
            dose = as_written(act.dosage.dose) if act.dosage.dose else ""
            return f"{title_of(act.code or act.medication_codeable_concept or named)} {dose}".strip()
        if entry.kind == "Encounter":
            return title_of(Concept((msgspec.convert(entry.resource, Encounter).kind,)))
    except msgspec.ValidationError:
        pass
    return ""


def used_lines(case: Case) -> list[str]:
    return [
        f"{name}: {wording.amount(each.value, each.variable.unit)}"
        + (f", taken {each.time.text}" if each.time else "")
        for name, each in case.inputs.items()
    ]


def skipped_lines(case: Case) -> Iterator[str]:
    """List the skipped resources by reason, faults first, so that routine skips cannot crowd them out."""
    groups: dict[tuple[int, bool, str], list[Entry]] = {}
    for entry in case.entries:
        if entry.reasons:
            urgency = (
                0 if entry.faulty else 1 if NOT_CODED in entry.reasons else 2 + (entry.kind != "Observation")
            )
            groups.setdefault((urgency, entry.used, why(entry)), []).append(entry)
    ordered = sorted(groups.items(), key=lambda group: group[0])
    for (_, used, reason), entries in ordered[:_MOST_REASONS]:
        names = _names(entries, _MOST_UNKNOWN_NAMES if reason in (NOT_CODED, NO_TREATMENT) else _MOST_NAMES)
        if used:
            yield f"{names} {'is' if len(entries) == 1 else 'are'} used only in part. {reason}."
        else:
            yield f"Skipped {counted(len(entries), 'resource')}: {reason}." + (f" {names}." if names else "")
    if rest := sum(len(entries) for _, entries in ordered[_MOST_REASONS:]):
        yield f"Skipped {counted(rest, 'more resource')}, whole or in part, for other reasons."


def _names(entries: list[Entry], most: int) -> str:
    own = sorted((entry for entry in entries if not entry.foreign), key=lambda entry: entry.name)
    telling = len(own) == 1 or most == _MOST_UNKNOWN_NAMES or any(entry.faulty for entry in own)
    # One of each code, so that a monitor's many readings cannot crowd out a single result.
    kinds = {_title(entry): entry for entry in reversed(own)} if most == _MOST_UNKNOWN_NAMES else {}
    listed = (sorted(kinds.values(), key=lambda entry: entry.name) or own)[:most]
    names = [_described(entry) if telling and not entry.used else entry.name for entry in listed]
    return "; ".join(names) + (f" and {len(own) - len(listed):,} more" if len(own) > len(listed) else "")


def _title(entry: Entry) -> str:
    """Return the resource's label without its figures."""
    return re.sub(r"(?<= )[\d.]+(?= |,|$)", "", label_of(entry))


def _described(entry: Entry) -> str:
    return f"{entry.name}: {label}" if (label := label_of(entry)) else entry.name
