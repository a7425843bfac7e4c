"""How the workers of one server count together: each keeps a file in a folder that all of them read.

A file is allocated in full at the start and rewritten in place, so counting goes on when the disk fills.
prometheus_client's multiprocess mode maps its files into memory, where a failed write kills the worker.
"""

import asyncio
import os
import secrets
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from abslope_service.monitoring.logs import log

SHARE_SECONDS = 0.1
"""How long a worker may keep a count to itself."""


class WorkerFile:
    """This worker's file among those of one `kind`. A failure is logged once, and never raised."""

    def __init__(self, folder: Path, kind: str, size: int, event: str) -> None:
        self._path = folder / f"{os.getpid()}-{secrets.token_hex(4)}.{kind}"
        self._size = size
        self._event = event
        self.failing = False

    def write(self, content: bytes, offset: int = 0) -> None:
        try:
            is_new = not self._path.exists()
            with self._path.open("wb" if is_new else "r+b") as stream:
                if is_new:
                    stream.write(bytes(self._size))
                stream.seek(offset)
                stream.write(content)
            self.failing = False
        except OSError as error:
            if not self.failing:
                log("error", self._event, f"The other workers no longer see this one's counts: {error}")
            self.failing = True

    def others(self) -> Iterator[Path]:
        """The files of the other workers, past ones too."""
        return (path for path in self._path.parent.glob(f"*{self._path.suffix}") if path != self._path)

    def discard(self) -> None:
        with suppress(OSError):
            self._path.unlink()


async def settle(folder: Path | None) -> None:
    """Give the other workers time to share what they have already answered."""
    if folder:
        await asyncio.sleep(3 * SHARE_SECONDS)
