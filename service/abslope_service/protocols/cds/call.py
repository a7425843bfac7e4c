"""The service's description, and what a client sends to it."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal
from urllib.parse import quote

from msgspec import Meta, field

from abslope.errors import InputError
from abslope.model.model import Model
from abslope.wording import shown
from abslope_service.console import SYNTHETIC_MARK
from abslope_service.protocols.fhir.bundle import ID, Contents, Page, is_error
from abslope_service.protocols.fhir.case import NO_CODES, Case, read_case
from abslope_service.protocols.fhir.codes import CodeIndex, code_index
from abslope_service.protocols.fhir.gaps import Gap, search_parameters
from abslope_service.protocols.fhir.local_codes import NO_LOCAL_CODES, LocalCodes
from abslope_service.protocols.fhir.resources import Element
from abslope_service.protocols.fhir.terminology import Code, coded, family_of, keys_of
from abslope_service.web.problems import Refusal
from abslope_service.web.strict_json import convert

SERVICE_ID = "platelet-risk"
HOOK = "patient-view"
# By whether the codes are vital signs and whether they are local. A monitor fills a page within hours, and
# Cerner finds no vital sign by a local code, so each has its own search.
_SEARCHES = {
    (True, False): "observations",
    (False, False): "laboratory",
    (True, True): "localVitals",
    (False, True): "localLaboratory",
}
_LABORATORY_KEYS = ("laboratory", "localLaboratory")
_KINDS = {
    **dict.fromkeys(_SEARCHES.values(), "Observation"),
    "patient": "Patient",
    "encounter": "the Encounter in view",
    "encounters": "Encounter",
    "procedures": "Procedure",
    "medications": "MedicationAdministration",
}
_OF_THE_PATIENT = "patient={{context.patientId}}"

Text = Annotated[str, Meta(min_length=1)]
CardOutcome = Literal["accepted", "overridden"]


class Context(Element):
    patient_id: Annotated[str, Meta(pattern=f"^{ID}$(?!\n)")]


class Extension(Element):
    values: dict[str, Any] = field(name="abslope-values", default_factory=dict)


class Call(Element):
    """`fhirServer` and `fhirAuthorization` are left unread: the service calls no one."""

    hook: str
    hook_instance: Text
    context: Context
    prefetch: dict[str, dict[str, Any] | None] | None = None
    extension: Extension = field(default_factory=Extension)


class CardFeedback(Element):
    """A user's comment may describe a patient, so it is left unread."""

    card: Text
    outcome: CardOutcome
    outcome_timestamp: Text


class Feedback(Element):
    feedback: list[CardFeedback]


def discovery(model: Model, local: LocalCodes = NO_LOCAL_CODES) -> dict[str, Any]:
    lookup = code_index(model.schema, local)
    if not lookup.reads_anything:
        return {"services": [], "extension": {"abslope-unavailable": NO_CODES}}
    target = model.label.target
    description = f"Estimates {target} on arrival, with its interval and risks, from the readings at hand."
    service = {
        "id": SERVICE_ID,
        "hook": HOOK,
        "title": f"{target} estimate" + (" (synthetic model)" if model.synthetic else ""),
        "description": f"{SYNTHETIC_MARK} {description}" if model.synthetic else description,
        "prefetch": dict(_templates(lookup)),
        "usageRequirements": "Fill every prefetch of Observations: the service never calls a FHIR server.",
    }
    return {"services": [service]}


def read_call(body: object, model: Model, now: float, local: LocalCodes = NO_LOCAL_CODES) -> Case:
    call = convert(body, Call, "the call")
    if call.hook != HOOK:
        raise InputError(f"hook must be {HOOK}", field="hook")
    prefetch = call.prefetch or {}
    contents = _prefetched(prefetch)
    case = read_case(
        contents, model, now, local, in_view=call.context.patient_id, given=call.extension.values
    )
    _note_absent_keys(prefetch, contents, case, code_index(model.schema, local))
    return case


def read_feedback(body: object) -> list[CardOutcome]:
    """Return the outcome of each card."""
    return [each.outcome for each in convert(body, Feedback, "the feedback").feedback]


def _templates(lookup: CodeIndex) -> Iterator[tuple[str, str]]:
    yield "patient", "Patient/{{context.patientId}}"
    yield "encounter", "Encounter/{{context.encounterId}}"
    yield "encounters", f"Encounter?{_OF_THE_PATIENT}&_sort=-date&_count=20"
    for kind, key in _SEARCHES.items():
        if wanted := lookup.searches.get(kind):
            tokens = ",".join(f"{_token(system)}|{_token(code)}" for system, code in wanted)
            yield key, f"Observation?{_OF_THE_PATIENT}&code={tokens}&_sort=-date&_count=200"
    if lookup.red_cells or lookup.fluid:
        yield "procedures", f"Procedure?{_OF_THE_PATIENT}&_sort=-date&_count=200"
        yield "medications", f"MedicationAdministration?{_OF_THE_PATIENT}&_count=200"


def _token(text: str) -> str:
    """Escape a code for a FHIR search, and then for its URL."""
    return quote("".join(f"\\{char}" if char in "\\,|$" else char for char in text), safe=":/")


def _prefetched(prefetch: dict[str, dict[str, Any] | None]) -> Contents:
    """Gather every key's resources. A null or an empty search means that there is no data."""
    contents = Contents()
    failed, observed = [], False
    for key, value in prefetch.items():
        start, page = len(contents.entries), Page({_KINDS[key]} if key in _KINDS else set(), shown(key))
        entry = None if value is None else contents.add(value, f"prefetch.{shown(key)}", page)
        added = contents.entries[start:]
        page.failed = entry is not None and entry.kind == "OperationOutcome"
        contents.pages.append(page)
        if page.failed or any(map(is_error, added)):
            failed.append(key)
        else:
            observed |= key in _SEARCHES.values() or any(each.kind == "Observation" for each in added)
    if not observed:
        lost = [key for key in _SEARCHES.values() if key in failed]
        state = f"`{lost[0]}` could not be fetched" if lost else "`observations` is absent"
        raise Refusal(412, f"the prefetch {state}, and the service never calls a FHIR server")
    return contents


def _note_absent_keys(prefetch: dict[str, Any], contents: Contents, case: Case, lookup: CodeIndex) -> None:
    """A client leaves out what it could not fetch. But it may also put everything under one key."""
    has_vitals = any(family_of(each.variable).vital for each in case.series.samples)
    for (vital, local), key in _SEARCHES.items():
        wanted = {coded(*code) for code in lookup.searches.get((vital, local), ())}
        if key in prefetch or not wanted:
            continue
        if vital and not has_vitals:
            case.warnings.append(f"No vital sign is used, and the prefetch {key} was not sent.")
        elif not vital and not _sent_otherwise(wanted, contents, case):
            text = (
                f"Laboratory results could not be seen, since the prefetch {key} was not sent. "
                f"So {lookup.schema.target.name} may already have been measured."
            )
            case.gaps.append(Gap("results_unseen", text, withholds=False))


def _sent_otherwise(wanted: set[Code], contents: Contents, case: Case) -> bool:
    """Tell whether another key holds laboratory results, or a search that would have found them."""
    if any(not wanted.isdisjoint(keys_of(each.part.code)) for each in case.laboratory):
        return True
    known = {each.entry for each in case.laboratory}
    for entry in contents.of_kind("Observation"):
        is_result = entry in known or "'laboratory'" in str(entry.resource.get("category"))
        if is_result and not entry.foreign and entry.page and entry.page.key not in _LABORATORY_KEYS:
            return True
    for page in contents.pages:
        asked = search_parameters(page)
        categories = ",".join(asked.get("category", ["laboratory"]))
        codes = {token.rpartition("|")[2] for text in asked.get("code", ()) for token in text.split(",")}
        is_covered = not codes or any(code in codes for _, code in wanted)
        if "patient" in asked and page.kinds == {"Observation"} and "laboratory" in categories and is_covered:
            return True
    return False
