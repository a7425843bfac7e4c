"""A file of credentials that may change while the service runs."""

import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Generic, Literal, TypeVar

from abslope.errors import AbslopeError

Key = TypeVar("Key")
Value = TypeVar("Value")
Log = Callable[[Literal["info", "warning", "error"], str, str], None]

_RECENT_SECONDS = 3
"""A file this new is read on every refresh, since a second change may leave its timestamp as it was."""


class WatchedKeys(Generic[Key, Value]):
    """The keys of one file. A bad file raises at the start, and one that goes bad later admits nobody."""

    def __init__(self, path: Path, read: Callable[[Path], Mapping[Key, Value]]) -> None:
        self._path, self._read = path, read
        self._stamp: tuple[int, ...] | None = None
        self.keys = read(path)
        self.problem: str | None = None

    def refresh(self, log: Log) -> None:
        if (stamp := self._current_stamp()) and stamp == self._stamp and not self.problem:
            return
        self._stamp = stamp
        try:
            keys, problem = self._read(self._path), None
        except AbslopeError as error:
            keys, problem = {}, str(error)
        if problem and problem != self.problem:
            log("error", "keys_refused", f"{problem}; its keys are refused until it is mended")
        elif keys != self.keys:
            log("info", "keys_loaded", f"Accepting {len(keys)} key(s) from {self._path}")
        self.keys, self.problem = keys, problem

    def _current_stamp(self) -> tuple[int, ...] | None:
        with suppress(OSError):
            status = self._path.stat()
            if time.time() - status.st_ctime > _RECENT_SECONDS:
                return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        return None
