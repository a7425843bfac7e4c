"""`/v2`: the Open Inference Protocol."""

import gzip
import re
import zlib
from collections.abc import Mapping
from functools import partial

import msgspec
from fastapi import APIRouter, Request, Response

from abslope import __version__
from abslope.errors import InputError
from abslope.model.model import Model
from abslope.wording import quoted
from abslope_service.gateway import gateway_of
from abslope_service.protocols.inference.request import HEADER_LENGTH, InferenceRequest, read_inference
from abslope_service.protocols.inference.response import (
    DETAILS,
    MODEL_NAME,
    OutputRow,
    detailed_rows,
    encode_answer,
    metadata,
    output_rows,
)
from abslope_service.protocols.inference.tensors import BYTES, DTYPES
from abslope_service.routes.replies import (
    BOOLEAN,
    GUARDED,
    NEEDS_KEY,
    TEXT,
    WITH_BODY,
    Json,
    content,
    having,
    json_reply,
    list_of,
    responses,
    takes,
)
from abslope_service.web.problems import Refusal

BINARY = "application/octet-stream"
_ROW_BYTES = 200
"""About what one record adds to an answer."""
_COMPRESSED_FROM = 1024
_COMPRESSORS = {"gzip": partial(gzip.compress, compresslevel=1), "deflate": partial(zlib.compress, level=1)}
_MODEL = "/v2/models/{name}"
_VERSION = "/v2/models/{name}/versions/{version}"


def _error(status: int, detail: str, field: str | None) -> Response:
    """The protocol's clients expect 400 for any bad request."""
    body = msgspec.json.encode({"error": detail})
    return Response(body, 400 if status == 422 else status, media_type="application/json")


router = APIRouter(tags=["Open Inference Protocol"], default_response_class=Response)
ERROR_FORMAT = ("/v2", _error)

_FAILURE = content(having(error=TEXT))
_NOT_READY = {503: GUARDED[503]}
_NOT_FOUND = {404: f"The model is not named {MODEL_NAME}, or that version is not the live one."}
_TENSORS = list_of(having(name=TEXT, datatype={"enum": [*DTYPES, BYTES]}, shape=list_of({"type": "integer"})))
_SERVER = responses(content(having(name=TEXT, version=TEXT, extensions=list_of(TEXT))), _FAILURE, _NOT_READY)
_METADATA = responses(
    content(having(name=TEXT, platform=TEXT, inputs=_TENSORS, outputs=_TENSORS)),
    _FAILURE,
    GUARDED | _NOT_FOUND,
)
_READY = responses(content(having(name=TEXT, ready=BOOLEAN)), _FAILURE, _NOT_READY | _NOT_FOUND)
_ANSWER = responses(
    content(having(model_name=TEXT, model_version=TEXT, id=TEXT, outputs=_TENSORS)) | {BINARY: {}},
    _FAILURE,
    WITH_BODY | _NOT_FOUND | {400: "The request or one of its values is wrong, or past a limit."},
)
_NAMED: Json = {
    "parameters": [
        {
            "name": "name",
            "in": "path",
            "required": True,
            "schema": TEXT | {"enum": [MODEL_NAME]},
            "example": MODEL_NAME,
        }
    ]
}
_VERSIONED: Json = {
    "parameters": [
        *_NAMED["parameters"],
        {
            "name": "version",
            "in": "path",
            "required": True,
            "schema": TEXT,
            "description": "The live version.",
        },
    ]
}


def _example(record: Mapping[str, object]) -> Json:
    return {
        "inputs": [
            {
                "name": name,
                "shape": [1],
                "datatype": BYTES if isinstance(value, str) else "FP64",
                "data": [value],
            }
            for name, value in record.items()
        ]
    }


_BODY = takes(having(inputs=_TENSORS), _example({"Age": 54, "SI": 1.3, "Lactate": None}))


def set_examples(document: Json, record: Mapping[str, object]) -> None:
    """Give the OpenAPI document an example with the inputs of the model being served."""
    for path in (_MODEL, _VERSION):
        body = document["paths"][f"{path}/infer"]["post"]["requestBody"]
        body["content"]["application/json"]["example"] = _example(record)


@router.get("/v2/", include_in_schema=False)
@router.get("/v2", summary="Describe the server", responses=_SERVER)
async def server_metadata() -> Response:
    return json_reply({"name": MODEL_NAME, "version": __version__, "extensions": ["binary_tensor_data"]})


@router.get(
    "/v2/health/live",
    summary="Is the server alive?",
    responses=responses(content(having(live=BOOLEAN)), {}, {}),
)
async def server_live() -> Response:
    return json_reply({"live": True})


@router.get(
    "/v2/health/ready",
    summary="Is the server ready?",
    responses=responses(content(having(live=BOOLEAN, ready=BOOLEAN)), _FAILURE, _NOT_READY),
)
async def server_ready(request: Request) -> Response:
    gateway_of(request).model_for_probe(request)
    # The protocol's prose names the key `live`; KServe's client reads `ready`.
    return json_reply({"live": True, "ready": True})


@router.get(_VERSION, summary="Describe a version", responses=_METADATA, openapi_extra=NEEDS_KEY | _VERSIONED)
@router.get(_MODEL, summary="Describe the model", responses=_METADATA, openapi_extra=NEEDS_KEY | _NAMED)
async def model_metadata(request: Request) -> Response:
    gateway_of(request).authorise(request, None)
    return json_reply(metadata(_named_model(request)))


@router.get(f"{_VERSION}/ready", summary="Is a version ready?", responses=_READY, openapi_extra=_VERSIONED)
@router.get(f"{_MODEL}/ready", summary="Is the model ready?", responses=_READY, openapi_extra=_NAMED)
async def model_ready(request: Request) -> Response:
    _named_model(request)
    return json_reply({"name": MODEL_NAME, "ready": True})


@router.post(
    f"{_VERSION}/infer", summary="Predict with a version", responses=_ANSWER, openapi_extra=_BODY | _VERSIONED
)
@router.post(f"{_MODEL}/infer", summary="Predict", responses=_ANSWER, openapi_extra=_BODY | _NAMED)
async def infer(request: Request) -> Response:
    """Send one input per variable, or a single matrix in the model's order. Null and NaN mean missing.

    `parameters` may hold `method`, `samples`, `seed`, `level`, `explain`, `on_error` and `ignore`. An input
    `id` names the rows. Binary tensors work both ways.
    """
    gateway = gateway_of(request)
    gateway.authorise(request)
    model = _named_model(request)
    body = await gateway.read_body(request)
    header_length, check_size = request.headers.get(HEADER_LENGTH), partial(gateway.check_size, model)
    inference = await gateway.run(
        request, len(body), partial(read_inference, body, header_length, model, check_size)
    )
    render = output_rows if inference.outputs.keys().isdisjoint(DETAILS) else detailed_rows
    try:
        rows = await gateway.predict(
            request, model, inference.records, inference.options, render, ids=inference.ids
        )
    except InputError as error:
        if error.record is None:
            raise
        raise InputError(f"row {error.record}: {error}") from None
    accepted = request.headers.get("accept-encoding", "")
    return await gateway.run(
        request, len(rows) * _ROW_BYTES, partial(_render, model, inference, accepted, rows)
    )


def _named_model(request: Request) -> Model:
    name, version = request.path_params["name"], request.path_params.get("version")
    if name != MODEL_NAME:
        raise Refusal(404, f"there is no model {quoted(name)}; its name is {MODEL_NAME}")
    model = gateway_of(request).model_for_probe(request)
    if version not in (None, model.version):
        raise Refusal(404, f"the version {quoted(version)} is not the live one; leave the version out")
    return model


def _render(model: Model, inference: InferenceRequest, accepted: str, rows: list[OutputRow]) -> Response:
    header, binary = encode_answer(model, rows, inference.ids, inference.id, inference.outputs)
    body = header + binary
    headers = {HEADER_LENGTH: str(len(header))} if binary else {}
    if len(body) >= _COMPRESSED_FROM and (encoding := _encoding(accepted)):
        body = _COMPRESSORS[encoding](body)
        headers |= {"Content-Encoding": encoding, "Vary": "Accept-Encoding"}
    return Response(body, headers=headers, media_type=BINARY if binary else "application/json")


def _encoding(accepted: str) -> str | None:
    for offer in accepted.lower().replace(" ", "").split(","):
        name, _, weight = offer.partition(";")
        if name in _COMPRESSORS and not re.fullmatch(r"q=0(\.0*)?", weight):
            return name
    return None
