"""Reading a TOML or JSON file within limits, and writing a file whole or not at all."""

import errno
import json
import os
import re
import secrets
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import accumulate
from pathlib import Path
from typing import Any, BinaryIO

from abslope.errors import InputError, LimitError
from abslope.wording import quoted

PARTIAL_SUFFIX = ".partial"
MAX_DEPTH = 12
_TEXT_OR_COMMENT = re.compile(
    r"""\#[^\n]*+ | "{3}(?:[^"\\]++|\\.|"(?!"{2}))*+(?:"{3,5})? | '{3}(?:[^']++|'(?!'{2}))*+(?:'{3,5})?
      | "(?:[^"\\\n]++|\\.)*+"? | '[^'\n]*+'?""",
    re.VERBOSE | re.DOTALL,
)
_DEEP_KEY = re.compile(rf"\.(?:[^.\n=,\[\]{{}}]*+\.){{{MAX_DEPTH}}}")


def read_config(path: Path, max_bytes: int) -> dict[str, Any]:
    """Parse a user's TOML or JSON file. An error does not name the file, so that the caller can."""
    try:
        with path.open("rb") as stream:
            content = stream.read(max_bytes + 1)
    except OSError as error:
        raise InputError(error.strerror or "it cannot be read") from None
    if len(content) > max_bytes:
        raise LimitError(f"it is over the limit of {max_bytes:,} bytes")
    text, suffix = decode_text(content).replace("\r\n", "\n").replace("\r", "\n"), path.suffix.lower()
    is_json = text.lstrip().startswith("{") or (suffix == ".json" and not re.search(r"(?m)^\w+ *=", text))
    # This comes before parsing, whose time and memory grow with the square of a dotted key's length.
    bare = _TEXT_OR_COMMENT.sub("", text)
    depths = accumulate(1 if mark in "[{" else -1 for mark in re.sub(r"[^\[\]{}]+", "", bare))
    if _DEEP_KEY.search(bare) or any(depth > MAX_DEPTH for depth in depths):
        raise LimitError(f"it is nested too deeply; the limit is {MAX_DEPTH} levels")
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats) if is_json else tomllib.loads(text)
        json.dumps(document, ensure_ascii=False, default=str).encode()  # refuses lone surrogates
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is not valid {'JSON' if is_json else 'TOML'}: {error}") from None
    if not isinstance(document, dict):
        raise InputError("it must be a table of keys and values")
    return document


def decode_text(content: bytes) -> str:
    """Decode a file as an editor or a shell on any system saves it."""
    try:
        return content.decode(json.detect_encoding(content))
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for key, value in pairs:
        if key in mapping:
            raise ValueError(f"the key {quoted(key)} is given twice")
        mapping[key] = value
    return mapping


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a stream whose content replaces `path` only if the block ends without an error."""
    given = Path(path)
    if given.exists() and not given.is_file():  # /dev/stdout or a pipe must not be renamed over
        with given.open("wb") as stream:
            yield stream
        return
    target = given.resolve()
    partial = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}{PARTIAL_SUFFIX}")
    try:
        mode = target.stat().st_mode & 0o7777 if target.exists() else None
        # Create it with the old file's permissions, since some volumes refuse a later chmod.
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
