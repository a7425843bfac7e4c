"""`POST /v1/outcomes` and `GET /v1/performance`. Without a ledger, both say how to set one."""

from datetime import datetime
from functools import partial
from typing import TYPE_CHECKING

from fastapi import APIRouter, Request, Response
from msgspec.structs import asdict

from abslope.evaluation.live import LivePerformance
from abslope.schema.cells import Field
from abslope_service.gateway import Gateway, gateway_of
from abslope_service.protocols.outcomes import (
    OutcomeReceipt,
    TrueValues,
    read_outcomes,
    read_query,
    receipt,
)
from abslope_service.routes.replies import NEEDS_KEY, TEXT, json_reply, replies, schema_of, takes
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
            "A model's version, or `live`. By default, all that predict what the live one does.",
        ),
    )
]


@router.post(
    "/v1/outcomes",
    summary="Report true values",
    operation_id="outcomes",
    responses=replies(OutcomeReceipt, 400, 401, 404, 408, 413, 415, 422, 503),
    openapi_extra=takes(schema_of(TrueValues), {"outcomes": [{"id": "a1", "value": 88}]}),
)
async def outcomes(request: Request) -> Response:
    """An id has one outcome: sending it again changes nothing, and another value or time corrects it.

    It is scored against the last answer for that id before its time. The reply comes once all are stored.
    """
    gateway = gateway_of(request)
    gateway.authorise(request)
    ledger = _ledger(gateway)
    target = Field(gateway.model().schema.target)
    body = await gateway.read_body(request)
    read = partial(read_outcomes, body, target, gateway.settings.max_records)
    given, warnings = await gateway.offload(len(body), read)
    fates = await ledger.add_outcomes([(each.id, each.value, _seconds(each.time)) for each in given])
    return json_reply(receipt(given, fates, warnings))


@router.get(
    "/v1/performance",
    summary="Score the answers against the true values",
    operation_id="performance",
    responses=replies(LivePerformance, 401, 404, 422, 503),
    openapi_extra=NEEDS_KEY | {"parameters": _PARAMETERS},
)
async def performance(request: Request) -> Response:
    """Error, bias, coverage and calibration, over the answers of a period that have an outcome."""
    gateway = gateway_of(request)
    gateway.authorise(request)
    ledger, live = _ledger(gateway), gateway.model()
    version, since, until = read_query(request.query_params.multi_items(), live.version)
    label, scores = await ledger.score(live, version, _seconds(since), _seconds(until))
    return json_reply(
        LivePerformance(
            **asdict(scores.performance),
            model=label,
            versions=scores.versions,
            answers=scores.answers,
            since=since,
            until=until,
        )
    )


def _ledger(gateway: Gateway) -> "Ledger":
    if gateway.ledger is None:
        raise Refusal(404, "this service keeps no ledger; start it with --ledger (ABSLOPE_LEDGER)")
    return gateway.ledger


def _seconds(time: datetime | None) -> float | None:
    return time.timestamp() if time else None
