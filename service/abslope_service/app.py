"""The ASGI application."""

import asyncio
import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from fastapi import FastAPI
from starlette.exceptions import HTTPException
from starlette.middleware.cors import CORSMiddleware
from starlette.middleware.errors import ServerErrorMiddleware
from starlette.types import ASGIApp

from abslope import __version__
from abslope.demo import demo_model
from abslope.model.model import Model
from abslope_service.gateway import Gateway
from abslope_service.monitoring.access import AccessMiddleware, log_failure
from abslope_service.monitoring.shared import SHARE_SECONDS
from abslope_service.protocols.fhir.local_codes import read_local_codes
from abslope_service.routes import cds, course, fhir, inference, ledger, monitoring, openapi, page, predict
from abslope_service.settings import Settings, read_settings
from abslope_service.web.middleware import Dispatcher
from abslope_service.web.origins import OriginGuard
from abslope_service.web.problems import ErrorAnswers

POLL_SECONDS = 0.5
ROUTES = (predict, course, fhir, cds, inference, ledger, monitoring, openapi, page)


class Service(FastAPI):
    route_modules = ROUTES

    def __init__(self, gateway: Gateway) -> None:
        self.gateway = gateway
        # A worker that restarts under a later model must not fail on a map that fitted at the start.
        model = None if gateway.shared else gateway.source.model
        self.local_codes = read_local_codes(gateway.settings.feed_map, model.schema if model else None)
        self._errors = ErrorAnswers(
            module.ERROR_FORMAT for module in ROUTES if hasattr(module, "ERROR_FORMAT")
        )
        super().__init__(
            title="abslope",
            version=__version__,
            openapi_url=None,  # routes/openapi.py serves the document and its page
            redirect_slashes=False,
            lifespan=_background_work,
            exception_handlers={HTTPException: self._errors.answer},
            # FastAPI's own telemetry would export paths and exception messages, which can quote a patient.
            telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
        )
        for module in ROUTES:
            self.include_router(module.router)

    def build_middleware_stack(self) -> ASGIApp:
        settings = self.gateway.settings
        app = super().build_middleware_stack()
        if isinstance(app, ServerErrorMiddleware):  # it would pass each failure on to the server's log
            app = app.app
        app = Dispatcher(
            app, predict.ROUTE, self._errors, settings.max_requests, log_failure, self.gateway.lanes.give_way
        )
        if not (self.gateway.callers.required or settings.allow_unauthenticated):
            app = OriginGuard(app, settings, self._errors)
        if settings.cors_origins:
            app = CORSMiddleware(
                app,
                allow_origins=settings.cors_origins,
                allow_methods=("GET", "POST"),
                allow_headers=(
                    "Abslope-Drift",
                    "Authorization",
                    "Content-Encoding",
                    "Inference-Header-Content-Length",
                    "X-Request-ID",
                ),
                expose_headers=(
                    "Inference-Header-Content-Length",
                    "Retry-After",
                    "WWW-Authenticate",
                    "X-Request-ID",
                ),
            )
        return AccessMiddleware(
            app, self.gateway.metrics, self.gateway.source.version, logged=settings.access_log
        )


def create_app(
    settings: Settings | None = None, model: Model | None = None, shared: Path | None = None
) -> Service:
    """Serve `model`, else the file or store that the settings name, else the demonstration model.

    Workers of one server pass the same folder as `shared`, to count together.
    """
    settings = settings or read_settings()
    if model is None and not settings.model and not settings.store:
        model = demo_model()
    return Service(Gateway(settings, model, shared))


@asynccontextmanager
async def _background_work(app: Service) -> AsyncIterator[None]:
    gateway = app.gateway
    stop = threading.Event()

    def follow() -> None:
        while not stop.wait(POLL_SECONDS):
            gateway.callers.refresh()
            gateway.source.refresh()

    async def share_counts() -> None:
        while gateway.shared:
            gateway.metrics.share()
            await asyncio.sleep(SHARE_SECONDS)

    sharing = asyncio.create_task(share_counts())
    keeping = gateway.ledger and asyncio.create_task(gateway.ledger.keep_up())
    # The thread is a daemon, so that a network volume that hangs cannot hold up the exit.
    threading.Thread(target=follow, name="follow", daemon=True).start()
    try:
        yield
    finally:
        stop.set()
        sharing.cancel()
        if gateway.ledger and keeping:
            keeping.cancel()
            await gateway.ledger.close()
        gateway.metrics.share()
