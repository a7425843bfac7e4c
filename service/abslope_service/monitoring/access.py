"""Each request's id, metrics and log line. Plain ASGI, since all of it is on the path of each prediction."""

import os
import re
import secrets
import time
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from http import HTTPMethod
from itertools import count

import msgspec
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from abslope_service.monitoring.logs import Level, describe_failure, log, log_writer
from abslope_service.monitoring.metrics import Metrics
from abslope_service.web.callers import CALLER
from abslope_service.web.middleware import header

ANSWERED = "abslope.answered"
"""This key of a request's scope holds the model version and the number of records that were answered."""
_encode = msgspec.json.Encoder().encode
_METHODS = frozenset(HTTPMethod)
_is_request_id = re.compile(rb"[A-Za-z0-9._-]{1,64}").fullmatch
_NO_STORE = (b"cache-control", b"no-store")
_NO_SNIFFING = (b"x-content-type-options", b"nosniff")


class AccessEntry(msgspec.Struct, gc=False):
    time: datetime
    request_id: str
    method: str
    route: str
    status: int
    milliseconds: float
    records: int
    model_version: str | None
    worker: int
    caller: str | None
    level: Level = "info"
    event: str = "request"


class AccessMiddleware:
    """Gives each answer its request id and headers, and counts and logs it."""

    def __init__(
        self, app: ASGIApp, metrics: Metrics, live_version: Callable[[], str | None], *, logged: bool
    ) -> None:
        self._app = app
        self._metrics = metrics
        self._live_version = live_version
        self._logged = logged
        self._worker = os.getpid()
        self._id_prefix = secrets.token_hex(6)
        self._numbers = count(1)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        started = time.perf_counter()
        request_id = scope["request_id"] = self._request_id(scope)

        def send_marked(message: Message) -> Awaitable[None]:
            if message["type"] == "http.response.start":
                headers = [*message["headers"], (b"x-request-id", request_id.encode()), _NO_SNIFFING]
                if header(message, b"cache-control") is None:
                    headers.append(_NO_STORE)
                message["headers"] = headers
                # Counted before it is sent, so that a caller who has an answer finds it in the next scrape.
                self._record(scope, message["status"], time.perf_counter() - started)
            return send(message)

        await self._app(scope, receive, send_marked)

    def _request_id(self, scope: Scope) -> str:
        given = header(scope, b"x-request-id")
        if given is not None and _is_request_id(given):
            return given.decode()
        return f"{self._id_prefix}-{next(self._numbers):x}"

    def _record(self, scope: Scope, status: int, seconds: float) -> None:
        method = scope["method"] if scope["method"] in _METHODS else "other"
        route = getattr(scope.get("route"), "path", "other")  # the template, never the caller's own path
        self._metrics.count_request(method, route, status, seconds)
        if self._logged:
            version, records = scope.get(ANSWERED) or (self._live_version(), 0)
            milliseconds = int(seconds * 1e6) / 1e3
            now, request_id, caller = datetime.now(UTC), scope["request_id"], scope.get(CALLER) or None
            entry = AccessEntry(
                now, request_id, method, route, status, milliseconds, records, version, self._worker, caller
            )
            log_writer.write(_encode(entry) + b"\n")


def log_failure(scope: Scope, error: Exception) -> None:
    log("error", "failure", "A request failed", request_id=scope["request_id"], **describe_failure(error))
