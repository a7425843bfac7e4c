"""What happens around every request. Plain ASGI, since all of it is on the path of each prediction."""

from collections.abc import Awaitable, Callable

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from abslope.errors import InputError
from abslope_service.web.problems import ErrorAnswers, Refusal, overloaded

# An overloaded service must still be seen to be alive, and be seen to be overloaded.
_NEVER_SHED = ("/health/", "/v2/health/", "/metrics")


class Dispatcher:
    """Sheds load, turns failures into answers, and calls the busiest route without FastAPI's routing."""

    def __init__(
        self,
        app: ASGIApp,
        busiest: Route,
        errors: ErrorAnswers,
        max_requests: int,
        on_failure: Callable[[Scope, Exception], None],
        on_arrival: Callable[[], None],
    ) -> None:
        self._app = app
        self._busiest = busiest
        self._endpoint: Callable[[Request], Awaitable[Response]] = busiest.endpoint
        self._errors = errors
        self._max_requests = max_requests
        self._on_failure = on_failure
        self._on_arrival = on_arrival
        self._in_flight = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        self._in_flight += 1
        self._on_arrival()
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
                self._on_failure(scope, error)
            # Its frames and the future that carried it form a cycle, which would keep the body in memory.
            error.__traceback__ = error.__context__ = None
            response = await self._errors.answer(Request(scope), error)
            await response(scope, receive, send)
        finally:
            self._in_flight -= 1


def header(scope: Scope, name: bytes) -> bytes | None:
    headers: list[tuple[bytes, bytes]] = scope["headers"]
    for key, value in headers:
        if key == name:
            return value
    return None
