"""Errors as HTTP answers: RFC 9457 problem documents, or the form that a protocol prescribes."""

from collections.abc import Callable, Iterable, Mapping
from http import HTTPStatus

import msgspec
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from abslope.errors import InputError
from abslope.schema.warning_codes import RecordError

MEDIA_TYPE = "application/problem+json"
MAX_DETAIL = 2000
MAX_FIELD = 200
HUNG_UP = 499
"""The log and the metrics have this status, as nginx does, for a caller who left before the answer."""
ErrorFormat = tuple[str, Callable[[int, str, str | None], Response]]
"""A path prefix, and what turns a status, a detail and a field into the answer under it."""


class Refusal(Exception):
    """A request that is turned down for another reason than its records or options."""

    def __init__(
        self, status: int, detail: str, headers: Mapping[str, str] | None = None, code: str | None = None
    ) -> None:
        super().__init__(detail)
        self.status = status
        self.detail = detail
        self.headers = headers
        self.code = code


class Problem(msgspec.Struct, omit_defaults=True):
    """An RFC 9457 problem document. `record` counts from 0, and `code` is a stable name of the cause."""

    type: str
    title: str
    status: int
    detail: str
    record: int | None = None
    field: str | None = None
    code: str | None = None


def overloaded(what: str) -> Refusal:
    return Refusal(503, f"the service is busy: {what}; try again shortly", {"Retry-After": "1"})


class ErrorAnswers:
    def __init__(self, formats: Iterable[ErrorFormat]) -> None:
        self._formats = list(formats)

    async def answer(self, request: Request, error: Exception) -> Response:
        refusal = _as_refusal(request, error)
        record, field = (error.record, error.field) if isinstance(error, InputError) else (None, None)
        detail = quotable(refusal.detail, MAX_DETAIL)
        field = None if field is None else quotable(field, MAX_FIELD)
        for prefix, render in self._formats:
            if request.scope["path"].startswith(prefix):
                response = render(refusal.status, detail, field)
                break
        else:
            title = (
                "Client Closed Request" if refusal.status == HUNG_UP else HTTPStatus(refusal.status).phrase
            )
            detail = detail if record is None else f"record {record}: {detail}"
            code = error.code if isinstance(error, RecordError) else refusal.code
            problem = Problem("about:blank", title, refusal.status, detail, record, field, code)
            response = Response(msgspec.json.encode(problem), refusal.status, media_type=MEDIA_TYPE)
        response.headers.update(refusal.headers or {})
        return response


def _as_refusal(request: Request, error: Exception) -> Refusal:
    if isinstance(error, Refusal):
        return error
    if isinstance(error, InputError):
        return Refusal(422, str(error))
    if isinstance(error, HTTPException):
        details = {
            404: "there is no such route; /docs lists them",
            405: f"this route does not take {request.method}; /docs lists what it takes",
        }
        return Refusal(error.status_code, details.get(error.status_code, str(error.detail)), error.headers)
    return Refusal(500, "the service failed; its log has the place, under this answer's X-Request-ID")


def quotable(text: str, length: int) -> str:
    """A caller's text, cut short and without the lone surrogates that UTF-8 cannot carry."""
    short = text if len(text) <= length else text[:length] + "…"
    return short.encode(errors="backslashreplace").decode()
