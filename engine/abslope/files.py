"""Writing a file so that a reader sees the old content or the new, never a part."""

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

PARTIAL_SUFFIX = ".partial"


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A stream whose content takes the place of `path` only if the block ends without an error."""
    given = Path(path)
    if given.exists() and not given.is_file():  # /dev/stdout or a pipe must not be renamed over
        with given.open("wb") as stream:
            yield stream
        return
    target = given.resolve()
    partial = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}{PARTIAL_SUFFIX}")
    try:
        mode = target.stat().st_mode & 0o7777 if target.exists() else None
        # Born no more open than the file that it replaces, in case the volume refuses to change its mode.
        with open(
            partial, "xb", opener=lambda name, flags: os.open(name, flags, 0o666 if mode is None else mode)
        ) as stream:
            if mode is not None:
                try_to_set_mode(partial, mode)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(target)
    except OSError as error:
        if error.filename in (None, str(partial)):
            error.filename = str(given)
        raise
    finally:
        if partial.exists():
            partial.unlink()
    _sync_folder(target.parent)


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    with replacing(path) as stream:
        stream.write(content)


def try_to_set_mode(path: Path, mode: int) -> None:
    """Some volumes, such as SMB shares and mounted buckets, fix all modes when mounted and refuse chmod."""
    with suppress(OSError):
        path.chmod(mode)


def _sync_folder(folder: Path) -> None:
    """Make the rename itself survive a power cut."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno not in (
                errno.EINVAL,
                errno.ENOTSUP,
                errno.ENOSYS,
            ):  # such volumes cannot do this either
                raise
        finally:
            os.close(descriptor)
