"""Our own JSON: the request and the answer of `POST /v1/predict`."""

from dataclasses import fields
from difflib import get_close_matches
from typing import Any, NamedTuple

import msgspec
from msgspec import Struct

from abslope.errors import InputError
from abslope.model.marginalisation.forecast import Forecast
from abslope.model.model import Model
from abslope.model.options import PredictOptions
from abslope.model.results import ModelLabel, Prediction
from abslope_service.gateway import Records
from abslope_service.web.strict_json import parse_json

DEFAULTS = PredictOptions()
KEYS = ("records", "ids", *(option.name for option in fields(PredictOptions)))
MAX_ID_LENGTH = 256
_EXAMPLE = 'such as {"records": [{"name": value}]}'
_encode = msgspec.json.Encoder().encode


class Predictions(Struct, gc=False):
    """One prediction per record, in the order of the request."""

    model: ModelLabel
    selected_variables: list[str]
    predictions: list[Prediction]


class PredictRequest(NamedTuple):
    records: Records
    options: PredictOptions = DEFAULTS
    ids: list[str] | None = None


def read_request(body: bytes) -> PredictRequest:
    document = parse_json(body)
    if not isinstance(document, dict):
        raise InputError(f"the body must be an object, {_EXAMPLE}")
    if "records" not in document:
        raise InputError(f"records is required: send a body {_EXAMPLE}", field="records")
    records = document.pop("records")
    if not isinstance(records, list):
        raise InputError(f"records must be a list of objects, {_EXAMPLE}", field="records")
    ids = _read_ids(document.pop("ids", None), len(records))
    return PredictRequest(records, read_options(document) if document else DEFAULTS, ids)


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


def check_id(given: object, field: str, record: int | None = None) -> None:
    if not (isinstance(given, str) and given.strip() and len(given) <= MAX_ID_LENGTH):
        message = f'an id must be a string of 1 to {MAX_ID_LENGTH} characters, such as "a1"'
        raise InputError(message, field=field, record=record)


def encode_each(forecast: Forecast) -> list[bytes]:
    """Each record's answer as JSON text, which takes a fraction of the memory of its objects."""
    return list(map(_encode, forecast.predictions()))


def reply(model: Model, answers: list[bytes], ids: list[str] | None) -> Predictions:
    if ids:
        answers = [
            b'{"id":%b,%b' % (_encode(each), answer[1:]) for each, answer in zip(ids, answers, strict=True)
        ]
    encoded: list[Any] = list(map(msgspec.Raw, answers))
    return Predictions(model.label, model.selected_variables, encoded)


def _read_ids(ids: object, count: int) -> list[str] | None:
    if ids is None:
        return None
    if not isinstance(ids, list) or len(ids) != count:
        raise InputError(f"ids must be a list of strings, one for each record: {count:,} in all", field="ids")
    for record, given in enumerate(ids):
        check_id(given, "ids", record)
    return ids
