"""Our own JSON: the request and the answer of `POST /v1/predict`."""

from dataclasses import fields
from difflib import get_close_matches
from typing import Any

import msgspec
from msgspec import Struct

from abslope.errors import InputError
from abslope.model.marginalisation.forecast import Forecast
from abslope.model.options import PredictOptions
from abslope.model.results import ModelLabel, Prediction
from abslope_service.gateway import Records
from abslope_service.web.strict_json import parse_json

DEFAULTS = PredictOptions()
KEYS = ("records", *(option.name for option in fields(PredictOptions)))
_EXAMPLE = 'such as {"records": [{"name": value}]}'
_encode = msgspec.json.Encoder().encode


class Predictions(Struct, gc=False):
    """One prediction per record, in the order of the request."""

    model: ModelLabel
    selected_variables: list[str]
    predictions: list[Prediction]


def read_request(body: bytes) -> tuple[Records, PredictOptions]:
    document = parse_json(body)
    if not isinstance(document, dict):
        raise InputError(f"the body must be an object, {_EXAMPLE}")
    if "records" not in document:
        raise InputError(f"records is required: send a body {_EXAMPLE}", field="records")
    records = document.pop("records")
    if not isinstance(records, list):
        raise InputError(f"records must be a list of objects, {_EXAMPLE}", field="records")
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


def encode_each(forecast: Forecast) -> list[msgspec.Raw]:
    """Each record's answer as JSON text, which takes a fraction of the memory of its objects."""
    return list(map(msgspec.Raw, map(_encode, forecast.predictions())))
