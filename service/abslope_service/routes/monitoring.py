"""What an operator watches: probes, metrics and drift. A caller without a key learns nothing of the model."""

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse
from msgspec import Struct
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from abslope.model.model import Model
from abslope_service.gateway import Gateway, gateway_of
from abslope_service.monitoring.drift import DriftReport, drift_gauges
from abslope_service.monitoring.retraining import store_gauges
from abslope_service.monitoring.shared import settle
from abslope_service.routes.replies import NEEDS_KEY, json_reply, replies

router = APIRouter(tags=["Monitoring"])


class Health(Struct, omit_defaults=True):
    """`model_version` is given to callers who may use the model."""

    status: str
    model_version: str | None = None


@router.head("/health/live", include_in_schema=False)
@router.get("/health/live", summary="Is the process alive?", operation_id="live", responses=replies(Health))
async def live() -> Response:
    return json_reply(Health("live"))


@router.head("/health/ready", include_in_schema=False)
@router.get(
    "/health/ready", summary="Is a model loaded?", operation_id="ready", responses=replies(Health, 503)
)
async def ready(request: Request) -> Response:
    gateway = gateway_of(request)
    model = gateway.model_for_probe(request)
    return json_reply(Health("ready", model.version if gateway.admits(request) else None))


@router.get(
    "/metrics", summary="Prometheus metrics", operation_id="metrics", response_class=PlainTextResponse
)
async def metrics(request: Request) -> Response:
    """Counts over all workers. No key is needed, but only a scrape with one is told about the model: its
    version, its drift and its performance.
    """
    gateway = gateway_of(request)
    await settle(gateway.shared)
    model, gauges = gateway.source.model, await gateway.state_gauges(request)
    if model and gateway.admits(request, "monitor"):
        gauges += drift_gauges(await _drift(gateway, model))
        gauges += await gateway.ledger.performance_gauges(model) if gateway.ledger else []
    if gateway.ledger:
        gauges += gateway.ledger.state_gauges()
    if gateway.settings.store:
        gauges += store_gauges(gateway.settings.store)
    return Response(gateway.metrics.scrape(gauges), media_type=CONTENT_TYPE_PLAIN_0_0_4)


@router.get(
    "/v1/drift",
    summary="Compare recent inputs with the training data",
    operation_id="drift",
    responses=replies(DriftReport, 401, 403, 503),
    openapi_extra=NEEDS_KEY,
)
async def drift(request: Request) -> Response:
    """Per variable: the missing rate, the shift of the mean in its unit and in training SDs, and the
    population stability index (`psi`) over the training table's bins.
    """
    gateway = gateway_of(request)
    gateway.authorise(request, "monitor")
    await settle(gateway.shared)
    return json_reply(await _drift(gateway, gateway.model()))


async def _drift(gateway: Gateway, model: Model) -> DriftReport:
    return gateway.drift.report(
        model, await gateway.ledger.drift_of_others(model) if gateway.ledger else None
    )
