"""Running the application under uvicorn, in this process or in several."""

import ctypes
import gc
import logging
import multiprocessing
import os
import platform
import signal
import socket
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import cast

import uvicorn
from starlette.types import ASGIApp
from uvicorn.config import STARTUP_FAILURE
from uvicorn.supervisors import Multiprocess

from abslope.errors import AbslopeError
from abslope.model.model import parse_model
from abslope_service.connections import GuardedProtocol
from abslope_service.monitoring.logs import LIBRARY_LOGGING
from abslope_service.settings import Settings

SWITCH_SECONDS = 0.001
"""How long a batch's thread may keep the interpreter from the event loop."""
KEEP_ALIVE_SECONDS = 75
"""Longer than a proxy keeps an idle connection, so that it never reuses one that is being closed."""
HUNG_WORKER_SECONDS = 30
YOUNG_OBJECTS = 10_000
"""Between two collections. Nearly all objects go with their request, and need not be walked before that."""
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


class _Supervisor(Multiprocess):
    def terminate_all(self) -> None:
        # Left open, the port would go on taking connections that no worker will answer.
        for listener in self.sockets:
            listener.close()
        super().terminate_all()


def run_workers(
    settings: Settings, listener: socket.socket, demo: bytes | None, announce: Callable[[], None]
) -> None:
    if settings.workers == 1:
        app = _worker_app(settings, demo, None)
        announce()
        uvicorn.Server(_configure(settings, lambda: app)).run([listener])
    else:
        announce()
        _supervise(settings, listener, demo)


def _configure(settings: Settings, factory: Callable[[], ASGIApp]) -> uvicorn.Config:
    return uvicorn.Config(
        factory,
        factory=True,
        workers=settings.workers,
        lifespan="on",
        http=cast(type[GuardedProtocol], partial(GuardedProtocol, patience=settings.body_timeout_seconds)),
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
        timeout_worker_healthcheck=HUNG_WORKER_SECONDS,
    )


def _supervise(settings: Settings, listener: socket.socket, demo: bytes | None) -> None:
    with _shared_folder() as shared:
        os.environ["PROMETHEUS_MULTIPROC_DIR"] = shared  # read by each worker as it imports the library
        config = _configure(settings, partial(_worker_app, settings, demo, Path(shared)))
        supervisor = _Supervisor(config, [listener])
        supervisor.run()
    if any(worker.exitcode == STARTUP_FAILURE for worker in supervisor.processes):
        raise AbslopeError("a worker could not start; the log above has the cause")


@contextmanager
def _shared_folder() -> Iterator[str]:
    with tempfile.TemporaryDirectory(prefix="abslope-") as folder, ExitStack() as stack:
        if sys.platform == "linux":  # systemd clears out old temporary files, except under a locked folder
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_SH)
        yield folder


def _worker_app(settings: Settings, demo: bytes | None, shared: Path | None) -> ASGIApp:
    from abslope_service.app import create_app  # a supervisor has no use for the framework

    logging.captureWarnings(True)
    sys.setswitchinterval(SWITCH_SECONDS)
    _return_large_buffers()
    if parent := multiprocessing.parent_process():
        threading.Thread(target=_stop_after, args=(parent,), name="orphan", daemon=True).start()
    app = create_app(settings, parse_model(demo) if demo else None, shared)
    gc.set_threshold(YOUNG_OBJECTS)
    gc.freeze()  # a full collection would otherwise walk every imported module while requests wait
    return app


def _return_large_buffers() -> None:
    """After one large answer glibc would raise both thresholds, and keep that much memory for good."""
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, 2 * 2**20)
        libc.mallopt(_M_TRIM_THRESHOLD, 8 * 2**20)


def _stop_after(parent: BaseProcess) -> None:
    """A worker whose supervisor was killed must not keep the port."""
    parent.join()
    os.kill(os.getpid(), signal.SIGTERM)
