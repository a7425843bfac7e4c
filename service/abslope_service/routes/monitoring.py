"""`GET /metrics` and `GET /v1/drift`."""

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from abslope_service.gateway import gateway_of
from abslope_service.monitoring.drift import DriftReport
from abslope_service.routes.replies import NEEDS_KEY, json_reply, replies

router = APIRouter(tags=["Monitoring"])


@router.get(
    "/metrics", summary="Prometheus metrics", operation_id="metrics", response_class=PlainTextResponse
)
async def metrics(request: Request) -> Response:
    """Counts over all workers. No key is needed, but only a scrape with one is told the model's version."""
    gateway = gateway_of(request)
    text = gateway.metrics.scrape(gateway.source, name_model=gateway.admits(request))
    return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)


@router.get(
    "/v1/drift",
    summary="Compare recent inputs with the training data",
    operation_id="drift",
    responses=replies(DriftReport, 401, 503),
    openapi_extra=NEEDS_KEY,
)
async def drift(request: Request) -> Response:
    """Per variable: the missing rate, the shift of the mean in training standard deviations, and the
    population stability index (`psi`) over the training table's bins.
    """
    gateway = gateway_of(request)
    gateway.authorise(request)
    await gateway.drift.settle()
    return json_reply(gateway.drift.report(gateway.model()))
