"""What happens around every request. Plain ASGI, since all of it is on the path of each prediction."""

import os
import re
import secrets
import time
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from http import HTTPMethod
from itertools import count

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from abslope.errors import InputError
from abslope_service.gateway import Gateway, answered, header
from abslope_service.monitoring.logs import AccessLog, RequestLine, describe_failure, log
from abslope_service.problems import ErrorAnswers, Refusal, overloaded

_METHODS = frozenset(HTTPMethod)
_is_request_id = re.compile(rb"[A-Za-z0-9._-]{1,64}").fullmatch
_NO_STORE = (b"cache-control", b"no-store")
_NO_SNIFFING = (b"x-content-type-options", b"nosniff")
# An overloaded service must still be seen to be alive, and be seen to be overloaded.
_NEVER_SHED = ("/health/", "/v2/health/", "/metrics")


class Observer:
    """Gives each answer its request id and headers, and counts and logs it."""

    def __init__(self, app: ASGIApp, gateway: Gateway) -> None:
        self._app = app
        self._gateway = gateway
        self._log = AccessLog() if gateway.settings.access_log else None
        self._worker = os.getpid()
        self._id_prefix = secrets.token_hex(6)
        self._numbers = count(1)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        started = time.perf_counter()
        request_id = scope["request_id"] = self._request_id(scope)
        answered.set(None)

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
        self._gateway.metrics.count_request(method, route, status, seconds)
        if self._log is not None:
            model = self._gateway.source.model
            version, records = answered.get() or (model.version if model else None, 0)
            milliseconds = int(seconds * 1e6) / 1e3
            now, request_id = datetime.now(UTC), scope["request_id"]
            self._log.add(
                RequestLine(
                    now, request_id, method, route, status, milliseconds, records, version, self._worker
                )
            )


class Dispatcher:
    """Sheds overload, turns failures into answers, and takes the busiest route past FastAPI's layers."""

    def __init__(self, app: ASGIApp, busiest: Route, errors: ErrorAnswers, max_requests: int) -> None:
        self._app = app
        self._busiest = busiest
        self._endpoint: Callable[[Request], Awaitable[Response]] = busiest.endpoint
        self._errors = errors
        self._max_requests = max_requests
        self._in_flight = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        self._in_flight += 1
        try:
            if self._in_flight > self._max_requests and not scope["path"].startswith(_NEVER_SHED):
                raise overloaded(f"it has reached its limit of {self._max_requests:,} requests at once")
            if scope["path"] != self._busiest.path or scope["method"] != "POST":
                return await self._app(scope, receive, send)
            scope["route"] = self._busiest
            response = await self._endpoint(Request(scope, receive))
            await response(scope, receive, send)
        except Exception as error:
            if not isinstance(error, Refusal | InputError):
                log(
                    "error",
                    "failure",
                    "A request failed",
                    request_id=scope["request_id"],
                    **describe_failure(error),
                )
            # Its frames and the future that carried it form a cycle, which would keep the body in memory.
            error.__traceback__ = error.__context__ = None
            response = await self._errors.answer(Request(scope), error)
            await response(scope, receive, send)
        finally:
            self._in_flight -= 1
