"""JSON answers, and the parts from which a route describes itself in the OpenAPI document."""

import asyncio
from collections.abc import AsyncIterator, Iterable, Mapping
from typing import Any

import msgspec
from starlette.responses import Response, StreamingResponse

from abslope_service.web import problems

Json = dict[str, Any]
Responses = dict[int | str, Json]

SCHEMAS = "#/components/schemas/"
DESCRIBED: dict[str, type[msgspec.Struct]] = {}
"""The types that routes refer to, and that the document must therefore hold."""
NEEDS_KEY: Json = {"security": [{"apiKey": []}]}
EXAMPLE_ID = "example-1"
"""The first example of a prediction has this id, so that the example of an outcome finds its answer."""
TEXT: Json = {"type": "string"}
BOOLEAN: Json = {"type": "boolean"}
OBJECT: Json = {"type": "object"}

GUARDED = {
    401: "The credentials are absent or wrong.",
    403: "The key or token lacks the scope that this route needs.",
    503: "No model is loaded, or the service is overloaded. `Retry-After` says when to try again.",
}
WITH_BODY = GUARDED | {
    400: "The body cannot be read.",
    408: "The body took too long to arrive.",
    413: "The body is over the size limit.",
    415: "The Content-Encoding is neither gzip nor deflate.",
}
_OWN_ERRORS = WITH_BODY | {
    400: "The body is not JSON.",
    401: "The API key is absent or wrong.",
    404: "No ledger is set, or it has no such version.",
    422: "A record or an option is wrong, or past a limit. `record` and `field` name the place.",
}


def json_reply(content: object) -> Response:
    return Response(msgspec.json.encode(content), media_type="application/json")


async def reply_in_parts(text: Iterable[bytes]) -> Response:
    """Answer with long JSON text, and give the event loop a turn after each part is made or sent."""
    parts = [await asyncio.sleep(0, part) for part in text]

    async def send() -> AsyncIterator[bytes]:
        for part in parts:
            yield await asyncio.sleep(0, part)

    headers = {"Content-Length": str(sum(map(len, parts)))}
    return StreamingResponse(send(), headers=headers, media_type="application/json")


def having(**required: Json) -> Json:
    """Describe an object that has at least these members."""
    return {"type": "object", "required": list(required), "properties": required}


def list_of(item: Json) -> Json:
    return {"type": "array", "items": item}


def resource(kind: str, **required: Json) -> Json:
    return having(resourceType={"const": kind}, **required)


def content(schema: Json, *media_types: str) -> Json:
    return {media_type: {"schema": schema} for media_type in media_types or ("application/json",)}


def responses(answer: Json, failure: Json, errors: Mapping[int, str]) -> Responses:
    """`answer` and `failure` are the content of a success and of each of the errors."""
    described: Responses = {200: {"description": "The answer.", "content": answer}}
    for status in sorted(errors):
        described[status] = {"description": errors[status], "content": failure}
    return described


def takes(schema: Json, example: Json, *media_types: str) -> Json:
    """The `openapi_extra` of a guarded route with a body."""
    bodies = {name: body | {"example": example} for name, body in content(schema, *media_types).items()}
    return NEEDS_KEY | {"requestBody": {"required": True, "content": bodies}}


def schema_of(struct: type[msgspec.Struct]) -> Json:
    DESCRIBED[struct.__name__] = struct
    return {"$ref": SCHEMAS + struct.__name__}


def replies(answer: type[msgspec.Struct], *errors: int) -> Responses:
    """The `responses` of a route that gives `answer`, or a problem document with one of these statuses."""
    return responses(
        content(schema_of(answer)),
        content(schema_of(problems.Problem), problems.MEDIA_TYPE),
        {status: _OWN_ERRORS[status] for status in (*errors, *[403] * (401 in errors))},
    )
