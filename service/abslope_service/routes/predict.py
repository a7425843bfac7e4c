"""`POST /v1/predict` and `GET /v1/model`."""

from functools import partial
from typing import cast

from fastapi import APIRouter, Request, Response
from starlette.routing import Route

from abslope.model.card import ModelCard
from abslope_service.gateway import gateway_of
from abslope_service.protocols.native import PredictReply, encode_each, read_request, reply
from abslope_service.routes.replies import NEEDS_KEY, json_reply, replies

router = APIRouter(tags=["Prediction"])


@router.post(
    "/v1/predict",
    summary="Predict from partly observed records",
    operation_id="predict",
    responses=replies(PredictReply, 400, 401, 408, 413, 415, 422, 503),
    openapi_extra=NEEDS_KEY,
)
async def predict(request: Request) -> Response:
    """Missing values are drawn given the observed ones, and the prediction is averaged over the draws.

    One record, seed and model version always give one answer, alone or in any batch.
    The header `Abslope-Drift: skip` keeps trial records out of `/v1/drift`.
    """
    gateway = gateway_of(request)
    gateway.authorise(request)
    model = gateway.model()
    body = await gateway.read_body(request)
    records, options, ids = await gateway.offload(len(body), partial(read_request, body))
    answers = await gateway.predict(request, model, records, options, encode_each, ids=ids)
    return json_reply(reply(model, answers, ids))


ROUTE = cast(Route, router.routes[0])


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
