"""Several workers on one port: starting them, replacing those that die or hang, and stopping them.

uvicorn has a supervisor, but it lacks four things that this service needs:

- A new worker is handed the model that the others serve, so it answers even after the store has gone.
- The heartbeat comes from the event loop. uvicorn's comes from a thread, which answers while the loop hangs.
- A replacement that cannot start is tried again while the others serve. uvicorn stops the whole server.
- A worker that does not stop in time is killed. uvicorn waits for it without limit.

gunicorn has the second and the last, but it does not run on Windows and would be one more dependency.
"""

import asyncio
import multiprocessing
import os
import signal
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path

from abslope.errors import AbslopeError
from abslope.model.model import Model
from abslope_service.monitoring.logs import log, log_writer
from abslope_service.process.worker import exit_on_signals, prepare
from abslope_service.settings import Settings

TICK_SECONDS = 0.1
HUNG_SECONDS = 30
EXIT_SECONDS = 12
"""A stopping worker has this long to write out its ledger and its log, after its requests have ended."""
RETRY_SECONDS = 5
"""A replacement that could not start is tried again after this pause."""


@dataclass
class _WorkerConfig:
    """Everything that a new worker needs in order to start."""

    settings: Settings
    listener: socket.socket
    shared: Path
    last_served: bytes | None = None
    """The model that a worker took up last, for one that starts after the store or file has gone."""


class _Worker:
    """A child process. It sends None as a heartbeat, each new model's bytes, or why it cannot start."""

    def __init__(self, config: _WorkerConfig) -> None:
        self._config = config
        spawn = multiprocessing.get_context("spawn")
        self._pipe, sender = spawn.Pipe(duplex=False)
        with sender:
            self.process = spawn.Process(target=_work, args=(config, sender))
            self.process.start()
        self.serving = False
        self.outdated = False
        """An outdated worker is stopped once another has taken its place."""
        self.dismissed = False
        self._failure: str | None = None
        self._silent_ticks = 0  # Ticks are counted, since a clock runs on while the server is suspended.

    def has_ended(self) -> bool:
        """Read the worker's messages, and kill it if it hangs. This must be called once a tick."""
        ended = not self.process.is_alive()
        self._silent_ticks += self.serving and not self.dismissed
        with suppress(EOFError, OSError):
            while self._pipe.poll():
                self._receive(self._pipe.recv())
        if self._silent_ticks * TICK_SECONDS > HUNG_SECONDS:
            self._failure = f"it gave no sign of life for {HUNG_SECONDS} seconds"
            self.process.kill()
        return ended

    def _receive(self, message: bytes | str | None) -> None:
        if isinstance(message, str):
            self._failure = message
        else:
            self.serving, self._silent_ticks = True, 0
            self._config.last_served = message or self._config.last_served

    def dismiss(self) -> None:
        self.dismissed = True
        self._pipe.close()  # a model is larger than the pipe, and its sender would wait for a reader for ever
        self.process.terminate()

    def cause_of_end(self) -> str:
        status = self.process.exitcode or 0
        ending = f"signal {-status} ({signal.strsignal(-status)})" if status < 0 else f"status {status}"
        return self._failure or f"it ended with {ending}"


class _Supervisor:
    def __init__(self, config: _WorkerConfig) -> None:
        self._config = config
        self._count = config.settings.workers
        self._workers: list[_Worker] = []
        self._announced = self._stopping = False
        self._retry_at = 0.0

    def run(self, announce: Callable[[], None]) -> None:
        for name in ("SIGINT", "SIGTERM", "SIGBREAK", "SIGHUP", "SIGTTIN", "SIGTTOU"):
            if hasattr(signal, name):
                signal.signal(getattr(signal, name), self._on_signal)
        while not self._stopping:
            self._remove_ended()
            self._reach_count()
            if not self._announced and all(worker.serving for worker in self._workers):
                self._announced = True
                announce()
            time.sleep(TICK_SECONDS)

    def stop(self) -> None:
        for worker in self._workers:
            worker.dismiss()
        deadline = time.monotonic() + self._config.settings.shutdown_seconds + EXIT_SECONDS
        for worker in self._workers:
            worker.process.join(max(0, deadline - time.monotonic()))
            if worker.process.is_alive():
                log("error", "worker_died", f"Worker {worker.process.pid} did not stop, and is killed")
                worker.process.kill()
                worker.process.join()

    def _on_signal(self, number: int, _frame: object) -> None:
        """Handle the same signals as uvicorn and gunicorn do."""
        match signal.Signals(number).name:
            case "SIGHUP":
                for worker in self._workers:
                    worker.outdated = True
            case "SIGTTIN":
                self._count += 1
            case "SIGTTOU":
                self._count = max(1, self._count - 1)
            case _:
                self._stopping = True

    def _remove_ended(self) -> None:
        for worker in [worker for worker in self._workers if worker.has_ended()]:
            self._workers.remove(worker)
            if worker.dismissed or self._stopping:
                continue
            cause, pid = worker.cause_of_end(), worker.process.pid
            if worker.serving:
                log("error", "worker_died", f"Worker {pid} died and is replaced: {cause}")
            elif self._announced and any(other.serving for other in self._workers):
                log("error", "worker_failed", f"Worker {pid} could not start: {cause}")
                self._retry_at = time.monotonic() + RETRY_SECONDS
            else:
                raise AbslopeError(f"a worker could not start: {cause}")

    def _reach_count(self) -> None:
        """Outdated workers are replaced one at a time, each only once its successor serves."""
        active = [worker for worker in self._workers if not worker.dismissed]
        serving = [worker for worker in active if worker.serving]
        if len(serving) > self._count:
            max(serving, key=lambda worker: worker.outdated).dismiss()
        elif time.monotonic() >= self._retry_at:
            wanted = self._count + any(worker.outdated for worker in active)
            for _ in range(wanted - len(active)):
                self._workers.append(_Worker(self._config))


def supervise(settings: Settings, listener: socket.socket, announce: Callable[[], None]) -> None:
    log_writer.start_thread()
    with _shared_folder() as shared:
        supervisor = _Supervisor(_WorkerConfig(settings, listener, Path(shared)))
        try:
            supervisor.run(announce)
        finally:
            listener.close()  # left open, the port would take connections that no worker will answer
            supervisor.stop()


@contextmanager
def _shared_folder() -> Iterator[str]:
    with tempfile.TemporaryDirectory(prefix="abslope-") as folder, ExitStack() as stack:
        if sys.platform == "linux":  # systemd clears out old temporary files, except under a locked folder
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_SH)
        yield folder


def _work(config: _WorkerConfig, pipe: Connection) -> None:
    reported: Model | None = None

    async def heartbeat(model: Model | None) -> None:
        nonlocal reported
        content = model.to_bytes() if model and model is not reported else None
        reported = model
        with suppress(OSError):
            await asyncio.to_thread(pipe.send, content)

    exit_on_signals()
    threading.Thread(target=_stop_with_supervisor, name="orphan", daemon=True).start()
    try:
        server = prepare(config.settings, config.shared, config.last_served, heartbeat)
    except Exception as error:  # no request has come yet, so the message holds no patient's value
        with suppress(OSError):
            pipe.send(str(error) if isinstance(error, AbslopeError) else f"{type(error).__name__}: {error}")
        sys.exit(1)
    server.run([config.listener])


def _stop_with_supervisor() -> None:
    """A worker whose supervisor was killed must not keep the port."""
    if supervisor := multiprocessing.parent_process():
        supervisor.join()
        os.kill(os.getpid(), signal.SIGTERM)
