"""`POST /v1/predict` and `GET /v1/model`."""

from functools import partial
from typing import cast

from fastapi import APIRouter, Request, Response
from starlette.routing import Route

from abslope.model.card import ModelCard
from abslope_service.gateway import check_version, gateway_of
from abslope_service.protocols.native import (
    PART_RECORDS,
    PredictReply,
    encode_each,
    read_request,
    refuse_options,
    reply_parts,
)
from abslope_service.routes.replies import NEEDS_KEY, json_reply, replies, reply_in_parts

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
    if request.scope["query_string"]:
        refuse_options(request.query_params)
    body = await gateway.read_body(request)
    records, options, ids = await gateway.run(request, len(body), partial(read_request, body))
    answers = await gateway.predict(request, model, records, options, encode_each, ids=ids)
    parts = reply_parts(model, answers, ids)
    if len(answers) <= PART_RECORDS:
        return Response(next(parts), media_type="application/json")
    return await reply_in_parts(parts)


ROUTE = cast(Route, router.routes[0])


@router.get(
    "/v1/model",
    summary="Describe the live model",
    operation_id="describeModel",
    responses=replies(ModelCard, 401, 422, 503),
    openapi_extra=NEEDS_KEY,
)
async def describe_model(request: Request) -> Response:
    """The selected variables with their effects, every input with its unit and range, and the training."""
    gateway = gateway_of(request)
    gateway.authorise(request, None)
    check_version(request, model := gateway.model())
    return json_reply(model.describe())
