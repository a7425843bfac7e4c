"""`POST /v1/outcomes` and `GET /v1/performance`. Without a ledger, both say how to set one."""

from functools import partial
from typing import TYPE_CHECKING

from fastapi import APIRouter, Request, Response
from msgspec import to_builtins

from abslope.evaluation.live import LivePerformance
from abslope.schema.cells import Field
from abslope_service.gateway import Gateway, gateway_of
from abslope_service.protocols.outcomes import (
    GROUPINGS,
    OutcomeReceipt,
    TrueValues,
    read_outcomes,
    read_query,
    receipt,
)
from abslope_service.routes.replies import EXAMPLE_ID, NEEDS_KEY, TEXT, json_reply, replies, schema_of, takes
from abslope_service.web.problems import Refusal

if TYPE_CHECKING:
    from abslope_service.ledger.writer import Ledger

router = APIRouter(tags=["Monitoring"])
_PARAMETERS = [
    {"name": name, "in": "query", "schema": schema, "description": description}
    for name, schema, description in (
        ("days", {"type": "number", "exclusiveMinimum": 0}, "The length of the period, in place of `since`."),
        ("since", TEXT, "A date, or a time with its zone. By default, all that the ledger still holds."),
        ("until", TEXT, "The end of the period, which is not part of it."),
        (
            "version",
            TEXT,
            "A version, a shadow's too, or `live`. By default, all that gave callers the live target.",
        ),
        ("by", TEXT | {"enum": list(GROUPINGS)}, "Adds `groups`, each with its own figures and status."),
    )
]


@router.post(
    "/v1/outcomes",
    summary="Report true values",
    operation_id="outcomes",
    responses=replies(OutcomeReceipt, 400, 401, 403, 404, 408, 413, 415, 422, 503),
    openapi_extra=takes(schema_of(TrueValues), {"outcomes": [{"id": EXAMPLE_ID, "value": 88}]}),
)
async def outcomes(request: Request) -> Response:
    """One outcome counts for an id. Sending it again changes nothing, and another value or time corrects it.

    Earlier entries are kept. The value is of the live model's target, in its unit unless it states another,
    and is scored against the last answer for that id before its time. The reply comes once all are stored.
    """
    gateway = gateway_of(request)
    sender = gateway.authorise(request, "outcomes")
    ledger, model = _ledger(gateway), gateway.model()
    from abslope_service.ledger.entries import Outcome

    body = await gateway.read_body(request)
    read = partial(read_outcomes, body, Field(model.schema.target), gateway.settings.max_records)
    given, warnings = await gateway.run(request, len(body), read)
    entries = [
        Outcome(each.id, each.value, each.time.timestamp() if each.time else None, "replacement")
        for each in given
    ]
    return json_reply(receipt(given, await ledger.add_outcomes(entries, model, sender), warnings))


@router.get(
    "/v1/performance",
    summary="Score the answers against the true values",
    operation_id="performance",
    responses=replies(LivePerformance, 401, 403, 404, 422, 503),
    openapi_extra=NEEDS_KEY | {"parameters": _PARAMETERS},
)
async def performance(request: Request) -> Response:
    """The `status` of the model, from a sequential test of all its outcomes; and its error, bias, coverage
    and calibration over the answers of a period.
    """
    gateway = gateway_of(request)
    gateway.authorise(request, "monitor")
    ledger, live = _ledger(gateway), gateway.model()
    question = read_query(request.query_params.multi_items(), live.version)
    reply = to_builtins((await ledger.score(live, gateway.source.shadow, question)).report)
    if not question.by:
        del reply["groups"]
    return json_reply(reply)


def _ledger(gateway: Gateway) -> "Ledger":
    if gateway.ledger is None:
        raise Refusal(404, "this service keeps no ledger; start it with --ledger (ABSLOPE_LEDGER)")
    return gateway.ledger
