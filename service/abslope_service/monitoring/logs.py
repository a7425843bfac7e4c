"""One JSON object per line on standard error.

A request's path, query and body, and an exception's message, may hold a patient's value: none is written.
"""

import logging
import os
import sys
import traceback
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

import msgspec

from abslope_service.console import say

Level = Literal["info", "warning", "error"]


def log(level: Level, event: str, message: str, **fields: object) -> None:
    message = message.encode(errors="backslashreplace").decode()  # a file name need not be UTF-8
    line = {"time": datetime.now(UTC), "level": level, "event": event, "message": message}
    write_lines(msgspec.json.encode(line | fields | {"worker": os.getpid()}) + b"\n")


def announce(message: str, level: Level = "info") -> None:
    """A message of the start-up: plain for a person at a terminal, a log line otherwise."""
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


def write_lines(lines: bytes) -> None:
    with suppress(OSError):  # a full disk or a closed pipe must not stop predictions
        sys.stderr.write(lines.decode())
        sys.stderr.flush()
