"""Our own JSON: the request and the answer of `POST /v1/predict`."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields
from difflib import get_close_matches
from typing import Any, NamedTuple

import msgspec
from msgspec import Struct

from abslope.checkpoint import paced
from abslope.errors import InputError
from abslope.model.marginalisation.forecast import Forecast
from abslope.model.model import Model
from abslope.model.options import PredictOptions, checked_ids
from abslope.model.results import ModelLabel, Prediction
from abslope_service.gateway import Records
from abslope_service.web.strict_json import parse_json

DEFAULTS = PredictOptions()
KEYS = ("records", "ids", *(option.name for option in fields(PredictOptions)))
PART_RECORDS = 200
_EXAMPLE = 'such as {"records": [{"name": value}]}'
_encode = msgspec.json.Encoder().encode


class PredictReply(Struct, gc=False):
    """One prediction per record, in the order of the request."""

    model: ModelLabel
    selected_variables: list[str]
    predictions: list[Prediction]


class PredictRequest(NamedTuple):
    records: Records
    options: PredictOptions = DEFAULTS
    ids: Sequence[str] | None = None


def read_request(body: bytes) -> PredictRequest:
    faults: dict[int, InputError] = {}
    document = parse_json(body, faults)
    if not isinstance(document, dict):
        raise InputError(f"the body must be an object, {_EXAMPLE}")
    if "records" not in document:
        raise InputError(f"records is required: send a body {_EXAMPLE}", field="records")
    records = document.pop("records")
    if not isinstance(records, list):
        raise InputError(f"records must be a list of objects, {_EXAMPLE}", field="records")
    ids = document.pop("ids", None)
    options = read_options(document) if document else DEFAULTS
    for record, fault in faults.items():
        if options.on_error == "refuse":
            raise fault
        records[record] = fault
    return PredictRequest(records, options, None if ids is None else checked_ids(ids, len(records)))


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


def refuse_options(query: Iterable[str]) -> None:
    """An option in the URL would have no effect, so the answer would not be the one that was asked for."""
    for key in query:
        if key in KEYS:
            raise InputError(f"{key} belongs in the JSON body, not in the URL", field=key)


def encode_each(forecast: Forecast) -> list[bytes]:
    """Each record's answer as JSON text, which takes a fraction of the memory of its objects."""
    return [text for some in paced(forecast.answers(), PART_RECORDS) for text in map(_encode, some)]


def reply_parts(model: Model, answers: list[bytes], ids: Sequence[str] | None) -> Iterator[bytes]:
    """Give the text of a `PredictReply` in parts, so that other requests get a turn between two."""
    part = _encode(PredictReply(model.label, model.selected_variables, [])).removesuffix(b"]}")
    for start in range(0, len(answers), PART_RECORDS):
        some = answers[start : start + PART_RECORDS]
        if ids:
            pairs = zip(ids[start : start + PART_RECORDS], some, strict=True)
            some = [b'{"id":%b,%b' % (_encode(each), answer[1:]) for each, answer in pairs]
        if start:
            yield part
        part = (b"," if start else part) + b",".join(some)
    yield part + b"]}"
