"""One JSON object per line on standard error.

A request's path, query and body, and an exception's message, may hold a patient's value: none is written.
"""

import atexit
import logging
import os
import sys
import threading
import time
import traceback
from collections import deque
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

import msgspec

from abslope_service.console import say

Level = Literal["info", "warning", "error"]
MAX_WAITING_LINES = 10_000
_ATOMIC_BYTES = 4096
"""POSIX keeps a write of this size to a pipe in one piece, so workers' lines never mix."""
_LONE_BYTES = 64 * 1024
"""A single worker can write more at once, and so takes the interpreter lock from its requests less often."""
_GATHER_SECONDS = 0.02
_CLOSE_SECONDS = 2


def log(level: Level, event: str, message: str, **fields: object) -> None:
    message = message.encode(errors="backslashreplace").decode()  # a file name need not be UTF-8
    line = {"time": datetime.now(UTC), "level": level, "event": event, "message": message}
    log_writer.write(msgspec.json.encode(line | fields | {"worker": os.getpid()}) + b"\n")


def announce(message: str, level: Level = "info") -> None:
    """Write a start-up message as plain text on a terminal, and as a log line anywhere else."""
    if sys.stderr.isatty():
        say(message if level == "info" else f"{level}: {message}")
    else:
        log(level, "starting", message)


def describe_failure(error: BaseException) -> dict[str, object]:
    """The kind of an exception and where it arose."""
    frames = traceback.extract_tb(error.__traceback__)[-12:]
    places = [f"{'/'.join(Path(frame.filename).parts[-2:])}:{frame.lineno} {frame.name}" for frame in frames]
    return {"exception": type(error).__name__, "frames": places}


class LibraryHandler(logging.Handler):
    """Brings the records of uvicorn and asyncio into the same form."""

    def emit(self, record: logging.LogRecord) -> None:
        error = record.exc_info[1] if record.exc_info else None
        level: Level = "error" if record.levelno >= logging.ERROR else "warning"
        if error is None:
            log(level, record.name, record.getMessage().strip())
        else:  # asyncio quotes the exception in the record's own message
            log(level, record.name, "Unexpected exception", **describe_failure(error))


LIBRARY_LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "handlers": {"json": {"()": f"{__name__}.LibraryHandler"}},
    "root": {"handlers": ["json"], "level": "WARNING"},
}


class _LogWriter:
    """Writes to standard error. With its thread, a stalled reader loses lines but delays no request."""

    def __init__(self) -> None:
        self.dropped = 0
        self._reported = 0
        self._lines: deque[bytes] = deque()
        self._wake = threading.Event()
        self._thread: threading.Thread | None = None
        self._closing = False
        self._write_bytes = _ATOMIC_BYTES

    def write(self, line: bytes) -> None:
        if self._thread is None:
            with suppress(OSError):  # a full disk or a closed pipe must not stop predictions
                sys.stderr.write(line.decode())
                sys.stderr.flush()
        elif len(self._lines) >= MAX_WAITING_LINES:
            self.dropped += 1
        else:
            self._lines.append(line)
            if not self._wake.is_set():
                self._wake.set()

    def start_thread(self, *, alone: bool = False) -> None:
        self._write_bytes = _LONE_BYTES if alone else _ATOMIC_BYTES
        if self._thread is None:
            self._thread = threading.Thread(target=self._run, name="log", daemon=True)
            self._thread.start()
            atexit.register(self._close, self._thread)

    def _close(self, thread: threading.Thread) -> None:
        self._closing = True
        self._wake.set()
        thread.join(_CLOSE_SECONDS)

    def _run(self) -> None:
        while self._lines or not self._closing:
            self._wake.wait()
            self._wake.clear()
            while self._lines:
                if self._write_some() and not self._lines and (count := self.dropped - self._reported):
                    self._reported += count
                    log("warning", "log_dropped", f"{count:,} log lines could not be written", lines=count)
            time.sleep(_GATHER_SECONDS)

    def _write_some(self) -> bool:
        text = bytearray(self._lines.popleft())
        while self._lines and len(text) + len(self._lines[0]) <= self._write_bytes:
            text += self._lines.popleft()
        try:
            while text:  # A stalled write through sys.stderr would still hold its lock at the exit.
                del text[: os.write(2, text)]
        except OSError:
            self.dropped += text.count(b"\n")
        return not text


log_writer = _LogWriter()
