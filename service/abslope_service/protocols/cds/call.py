"""The service's description, and what a client sends to it."""

from typing import Annotated, Any, Literal

from msgspec import Meta, field

from abslope.errors import InputError
from abslope.model.model import Model
from abslope.wording import shown
from abslope_service.console import SYNTHETIC_MARK
from abslope_service.protocols.fhir.bundle import ID, Contents
from abslope_service.protocols.fhir.case import NO_CODES, Case, has_codes, read_case
from abslope_service.protocols.fhir.codes import LOINC, code_book
from abslope_service.protocols.fhir.resources import Element
from abslope_service.web.problems import Refusal
from abslope_service.web.strict_json import convert

SERVICE_ID = "platelet-risk"
HOOK = "patient-view"

Text = Annotated[str, Meta(min_length=1)]
CardFate = Literal["accepted", "overridden"]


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
    outcome: CardFate
    outcome_timestamp: Text


class Feedback(Element):
    feedback: list[CardFeedback]


def discovery(model: Model) -> dict[str, Any]:
    if not has_codes(model):
        return {"services": [], "extension": {"abslope-unavailable": NO_CODES}}
    codes = ",".join(f"{LOINC}|{code}" for code in code_book(model.schema).search_codes())
    target = model.label.target
    description = f"Estimates {target} on arrival, with its interval and risks, from the readings at hand."
    service = {
        "id": SERVICE_ID,
        "hook": HOOK,
        "title": f"{target} estimate" + (" (synthetic model)" if model.synthetic else ""),
        "description": f"{SYNTHETIC_MARK} {description}" if model.synthetic else description,
        "prefetch": {
            "patient": "Patient/{{context.patientId}}",
            "encounter": "Encounter/{{context.encounterId}}",
            "observations": "Observation?patient={{context.patientId}}"
            + f"&code={codes}&_sort=-date&_count=200",
        },
        "usageRequirements": "Prefetch `observations`: the service never calls a FHIR server.",
    }
    return {"services": [service]}


def read_call(body: object, model: Model, now: float) -> Case:
    call = convert(body, Call, "the call")
    if call.hook != HOOK:
        raise InputError(f"hook must be {HOOK}", field="hook")
    contents = _prefetched(call.prefetch or {})
    return read_case(contents, model, now, in_view=call.context.patient_id, given=call.extension.values)


def read_feedback(body: object) -> list[CardFate]:
    """The outcome of each card."""
    return [each.outcome for each in convert(body, Feedback, "the feedback").feedback]


def _prefetched(prefetch: dict[str, dict[str, Any] | None]) -> Contents:
    """Every key's resources. A null or an empty search means that there is no data, which is an answer."""
    contents = Contents()
    failed = set()
    for key, value in prefetch.items():
        if value is not None:
            start = len(contents.entries)
            contents.add(value, f"prefetch.{shown(key)}")
            added = contents.entries[start:]
            if value["resourceType"] == "OperationOutcome" or any(_is_error(each.resource) for each in added):
                failed.add(key)
    supplied = "observations" in prefetch or any(contents.of_kind("Observation"))
    if "observations" in failed or not supplied:
        state = "could not be fetched" if "observations" in failed else "is absent"
        raise Refusal(412, f"the prefetch `observations` {state}, and the service never calls a FHIR server")
    if failed:
        contents.gaps.add("Some of the patient's data could not be fetched.")
    return contents


def _is_error(resource: dict[str, Any]) -> bool:
    issues = resource.get("issue") if resource["resourceType"] == "OperationOutcome" else None
    return isinstance(issues, list) and any(
        isinstance(issue, dict) and issue.get("severity") in ("error", "fatal") for issue in issues
    )
