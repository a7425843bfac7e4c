"""`/cds-services`: discovery, the service itself, and feedback."""

import time
from collections import Counter
from collections.abc import Mapping

from fastapi import APIRouter, Request, Response

from abslope_service.gateway import Gateway, gateway_of
from abslope_service.protocols.cds.call import HOOK, SERVICE_ID, discovery, read_call, read_feedback
from abslope_service.protocols.cds.card import SUMMARY_LIMIT, cards
from abslope_service.protocols.fhir.answer import conclude
from abslope_service.protocols.fhir.bundle import ID
from abslope_service.protocols.fhir.case import require_codes
from abslope_service.protocols.fhir.times import instant
from abslope_service.routes.fhir import (
    OPERATION_OUTCOME,
    estimate,
    example_bundle,
    local_codes,
    operation_outcome,
)
from abslope_service.routes.replies import (
    GUARDED,
    NEEDS_KEY,
    OBJECT,
    TEXT,
    WITH_BODY,
    Json,
    content,
    having,
    json_reply,
    list_of,
    responses,
    takes,
)
from abslope_service.web.strict_json import parse_json

DISCOVERY = "/cds-services"
SERVICE = f"{DISCOVERY}/{SERVICE_ID}"
FEEDBACK = f"{SERVICE}/feedback"

router = APIRouter(tags=["CDS Hooks 2.0"], default_response_class=Response)
ERROR_FORMAT = (DISCOVERY, operation_outcome)

_CALL = having(
    hook={"const": HOOK},
    hookInstance=TEXT | {"minLength": 1},
    context=having(patientId=TEXT | {"pattern": f"^{ID}$"}),
)
_CALL["properties"]["prefetch"] = {
    "type": ["object", "null"],
    "additionalProperties": having(resourceType=TEXT) | {"type": ["object", "null"]},
}
_CALL_EXAMPLE = {
    "hook": HOOK,
    "hookInstance": "7c1f0b52-3a0e-4b8e-9d53-0c6b1f4a2e77",
    "context": {"userId": "Practitioner/example", "patientId": "example"},
    "prefetch": {"observations": example_bundle()},
}
_CARD = having(
    uuid=TEXT, summary=TEXT | {"maxLength": SUMMARY_LIMIT}, indicator=TEXT, source=having(label=TEXT)
)
_CALL_ERRORS = WITH_BODY | {
    404: "The model's schema has no clinical codes.",
    412: "No prefetch of Observations is present and was fetched.",
    422: "The call is malformed, or a value given directly is wrong.",
}
_FEEDBACK = having(card=TEXT, outcome={"enum": ["accepted", "overridden"]}, outcomeTimestamp=TEXT)
_FEEDBACK_EXAMPLE = {
    "card": "0d9f6c1e-52b7-4f0a-8a43-6e2d7b9c5a10",
    "outcome": "overridden",
    "outcomeTimestamp": "2025-11-03T13:20:00Z",
}


@router.get(
    DISCOVERY,
    summary="List the services",
    operation_id="cds_discovery",
    responses=responses(
        content(having(services=list_of(having(id=TEXT, hook=TEXT)))), OPERATION_OUTCOME, GUARDED
    ),
    openapi_extra=NEEDS_KEY,
)
async def discover(request: Request) -> Response:
    """The list is empty, and `extension` says why, if the model's schema has no clinical codes."""
    return json_reply(discovery(_admit(request, DISCOVERY).model(), local_codes(request)))


@router.post(
    SERVICE,
    summary="A card for the patient in view",
    operation_id="cds_call",
    responses=responses(content(having(cards=list_of(_CARD))), OPERATION_OUTCOME, _CALL_ERRORS),
    openapi_extra=takes(_CALL, _CALL_EXAMPLE),
)
async def call(request: Request) -> Response:
    """A card needs a reading from the last 12 hours.

    The header `Abslope-Drift: skip` keeps a trial out of `/v1/drift`.
    """
    gateway = _admit(request, SERVICE)
    local = local_codes(request)
    model = require_codes(gateway.model(), local)
    body = await gateway.read_body(request, one_patient=True)
    case = await gateway.run(
        request, len(body), lambda: read_call(parse_json(body), model, time.time(), local)
    )
    predictions = await estimate(request, model, case)
    return await gateway.run(
        request, len(body), lambda: json_reply({"cards": cards(conclude(case, model, *predictions))})
    )


@router.post(
    FEEDBACK,
    summary="Report what became of cards",
    operation_id="cds_feedback",
    responses=responses(content(OBJECT), OPERATION_OUTCOME, WITH_BODY | {422: "The feedback is malformed."}),
    openapi_extra=takes(having(feedback=list_of(_FEEDBACK)), {"feedback": [_FEEDBACK_EXAMPLE]}),
)
async def feedback(request: Request) -> Response:
    """Outcomes are counted in the metrics. Nothing else is kept, and comments are not read."""
    gateway = _admit(request, FEEDBACK)
    body = await gateway.read_body(request)
    outcomes = await gateway.run(request, len(body), lambda: Counter(read_feedback(parse_json(body))))
    for outcome, count in outcomes.items():
        gateway.metrics.count_feedback(outcome, count)
    return json_reply({"received": outcomes.total()})


def set_examples(document: Json, record: Mapping[str, object]) -> None:
    """Give the example the present time, since a card never rests on old readings."""
    body = document["paths"][SERVICE]["post"]["requestBody"]["content"]["application/json"]
    body["example"] = _CALL_EXAMPLE | {
        "prefetch": {"observations": example_bundle(instant(time.time()).text)}
    }


def _admit(request: Request, path: str) -> Gateway:
    gateway = gateway_of(request)
    gateway.authorise(request, cds_path=path)
    return gateway
