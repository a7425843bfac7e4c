"""`GET /v1/model`."""

from fastapi import APIRouter, Request, Response

from abslope.model.card import ModelCard
from abslope_service.gateway import gateway_of
from abslope_service.routes.replies import NEEDS_KEY, json_reply, replies

router = APIRouter(tags=["Prediction"])


@router.get(
    "/v1/model",
    summary="Describe the live model",
    operation_id="describeModel",
    responses=replies(ModelCard, 401, 503),
    openapi_extra=NEEDS_KEY,
)
async def describe_model(request: Request) -> Response:
    """The selected variables with their effects, every input with its unit and range, and the training."""
    gateway = gateway_of(request)
    gateway.authorise(request)
    return json_reply(gateway.model().describe())
