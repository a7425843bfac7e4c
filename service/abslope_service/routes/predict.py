"""`POST /v1/predict`."""

from dataclasses import fields
from difflib import get_close_matches
from functools import partial
from typing import Any, cast

from fastapi import APIRouter, Request, Response
from msgspec import Struct
from starlette.routing import Route

from abslope.errors import InputError
from abslope.model.options import PredictOptions
from abslope.model.results import ModelLabel, Prediction
from abslope_service.gateway import Records, gateway_of, header
from abslope_service.payloads import parse_json
from abslope_service.routes.replies import NEEDS_KEY, json_reply, replies

router = APIRouter(tags=["Prediction"])
DEFAULTS = PredictOptions()
KEYS = ("records", *(option.name for option in fields(PredictOptions)))
_SHAPE = 'such as {"records": [{"name": value}]}'


class Predictions(Struct, gc=False):
    """One prediction per record, in the order of the request."""

    model: ModelLabel
    selected_variables: list[str]
    predictions: list[Prediction]


@router.post(
    "/v1/predict",
    summary="Predict from partly observed records",
    operation_id="predict",
    responses=replies(Predictions, 400, 401, 408, 413, 415, 422, 503),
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
    records, options = await gateway.offload(len(body), partial(_read_request, body))
    monitor = header(request.scope, b"abslope-drift") != b"skip"
    predictions = await gateway.predictions(model, records, options, monitor=monitor)
    return json_reply(Predictions(model.label, model.selected_variables, predictions))


ROUTE = cast(Route, router.routes[0])


def _read_request(body: bytes) -> tuple[Records, PredictOptions]:
    document = parse_json(body)
    if not isinstance(document, dict):
        raise InputError(f"the body must be an object, {_SHAPE}")
    if "records" not in document:
        raise InputError(f"records is required: send a body {_SHAPE}", field="records")
    records = document.pop("records")
    if not isinstance(records, list):
        raise InputError(f"records must be a list of objects, {_SHAPE}", field="records")
    return records, read_options(document) if document else DEFAULTS


def read_options(document: dict[str, Any]) -> PredictOptions:
    for key in document:
        if key not in KEYS:
            nearest = get_close_matches(key[:50].lower(), KEYS, n=1)
            hint = f"did you mean {nearest[0]}?" if nearest else f"a request may have {', '.join(KEYS)}"
            raise InputError(f"unknown option {key[:50]!r}; {hint}", field=key)
    # JSON has one kind of number: 2000.0 is a whole one.
    given: dict[str, Any] = {
        key: int(value) if isinstance(value, float) and value.is_integer() else value
        for key, value in document.items()
        if value is not None
    }
    return PredictOptions(**given)
