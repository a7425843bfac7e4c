"""JSON answers, and their description in the OpenAPI document."""

from typing import Any

import msgspec
from starlette.responses import Response

from abslope_service import problems

SCHEMAS = "#/components/schemas/"
NEEDS_KEY: dict[str, Any] = {"security": [{"apiKey": []}]}
_MEANINGS = {
    400: "The body is not JSON.",
    401: "The API key is absent or wrong.",
    408: "The body took too long to arrive.",
    413: "The body is over the size limit.",
    415: "The Content-Encoding is neither gzip nor deflate.",
    422: "A record or an option is wrong, or past a limit. `record` and `field` name the place.",
    503: "No model is loaded, or the service is overloaded. `Retry-After` says when to try again.",
}


def json_reply(content: object) -> Response:
    return Response(msgspec.json.encode(content), media_type="application/json")


def replies(answer: type[msgspec.Struct], *errors: int) -> dict[int | str, dict[str, Any]]:
    """The `responses` of a route that gives `answer`, or a problem document with one of these statuses."""
    described: dict[int | str, dict[str, Any]] = {200: _reply("The answer.", "application/json", answer)}
    for status in errors:
        described[status] = _reply(_MEANINGS[status], problems.MEDIA_TYPE, problems.Problem)
    return described


def _reply(description: str, media_type: str, kind: type[msgspec.Struct]) -> dict[str, Any]:
    return {
        "description": description,
        "content": {media_type: {"schema": {"$ref": SCHEMAS + kind.__name__}}},
    }
