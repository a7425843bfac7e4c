"""Probes. They need no key, and tell a caller without one nothing about the model."""

from fastapi import APIRouter, Request, Response
from msgspec import Struct

from abslope_service.gateway import gateway_of
from abslope_service.problems import Refusal
from abslope_service.routes.replies import json_reply, replies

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
    if gateway.admits(request):
        return json_reply(Health("ready", gateway.model().version))
    if gateway.source.model is None:
        raise Refusal(503, "no model is loaded", {"Retry-After": "2"})
    return json_reply(Health("ready"))
