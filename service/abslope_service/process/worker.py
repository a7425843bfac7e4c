"""One process that serves: the application under uvicorn."""

import ctypes
import gc
import logging
import platform
import signal
import sys
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import cast

import uvicorn

from abslope.model.model import Model, parse_model
from abslope_service.monitoring.logs import LIBRARY_LOGGING, log_writer
from abslope_service.process.connections import GuardedProtocol
from abslope_service.settings import Settings

SWITCH_SECONDS = 0.0001
"""How long a batch's thread may keep the interpreter from the event loop."""
KEEP_ALIVE_SECONDS = 75
"""This is longer than a proxy keeps an idle connection, so it never reuses one that is being closed."""
YOUNG_OBJECTS = 10_000
"""Garbage is collected after this many allocations. Nearly all objects are freed with their request."""
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def prepare(
    settings: Settings,
    shared: Path | None = None,
    last_served: bytes | None = None,
    heartbeat: Callable[[Model | None], Awaitable[None]] | None = None,
) -> uvicorn.Server:
    """Tune this process, and load the application. `heartbeat` is told the live model each second."""
    from abslope_service.app import create_app  # a supervisor has no use for the framework

    _return_large_buffers()
    log_writer.start_thread(alone=shared is None)
    logging.captureWarnings(True)
    sys.setswitchinterval(SWITCH_SECONDS)
    app = create_app(settings, shared=shared)
    source = app.gateway.source
    if source.model is None and last_served:
        source.fall_back_on(parse_model(last_served))
    config = uvicorn.Config(
        app,
        workers=settings.workers,
        lifespan="on",
        http=cast(type[GuardedProtocol], partial(GuardedProtocol, timeout=settings.body_timeout_seconds)),
        ws="none",
        log_config=LIBRARY_LOGGING,
        log_level="warning",
        access_log=False,
        proxy_headers=False,
        server_header=False,
        ssl_certfile=settings.tls_cert,
        ssl_keyfile=settings.tls_key,
        timeout_keep_alive=KEEP_ALIVE_SECONDS,
        timeout_graceful_shutdown=settings.shutdown_seconds,
        callback_notify=(lambda: heartbeat(source.model)) if heartbeat else None,
        timeout_notify=0,
    )
    gc.set_threshold(YOUNG_OBJECTS)
    gc.freeze()  # a full collection would otherwise walk every imported module while requests wait
    return uvicorn.Server(config)


def exit_on_signals() -> None:
    """Once uvicorn has finished the requests in flight it raises the signal again, and ends up here."""
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: sys.exit(0))


def _return_large_buffers() -> None:
    """After one large answer glibc would raise both thresholds, and keep that much memory for good."""
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, 2 * 2**20)
        libc.mallopt(_M_TRIM_THRESHOLD, 8 * 2**20)
        libc.mallopt(_M_ARENA_MAX, 1)  # Otherwise each thread keeps free memory of its own.
