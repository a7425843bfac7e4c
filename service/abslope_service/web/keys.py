"""API keys. The service holds only their SHA-256 hashes, so the time of a look-up tells nothing of a key."""

import re
from hashlib import sha256
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args
from unicodedata import normalize

from abslope.errors import AbslopeError
from abslope.files import read_config
from abslope.wording import quoted
from abslope_service.settings import split_list

Permission = Literal["predict", "outcomes", "monitor"]
SCOPES: tuple[Permission, ...] = get_args(Permission)
MAX_FILE_BYTES = 2**20
_FIELDS = ("name", "sha256", "scopes")
_NAME = re.compile(r"\w[\w .@/-]{0,63}")
_HASH = re.compile(r"[0-9a-fA-F]{64}")


class Caller(NamedTuple):
    name: str
    scopes: frozenset[str]


UNNAMED = Caller("", frozenset(SCOPES))
"""This is the holder of a plain key, and any caller of a service without keys."""


def read_named_keys(path: Path) -> dict[bytes, Caller]:
    """Read the TOML file of named keys. Two keys may share a name, as they do while one is rotated."""
    try:
        document = read_config(path, MAX_FILE_BYTES)
    except AbslopeError as error:
        raise AbslopeError(f"the keys file {path}: {error}") from None
    entries = document.pop("key", [])
    if document or not isinstance(entries, list) or not all(isinstance(each, dict) for each in entries):
        raise AbslopeError(f"the keys file {path} must hold only [[key]] tables; see `abslope keys add`")
    callers: dict[bytes, Caller] = {}
    for number, entry in enumerate(entries, start=1):
        try:
            digest, caller = read_entry(entry)
            if callers.setdefault(digest, caller) != caller:
                raise AbslopeError(f"its sha256 is also that of {quoted(callers[digest].name)}")
        except AbslopeError as error:
            raise AbslopeError(f"the keys file {path}, key {number}: {error}") from None
    return callers


def read_entry(entry: dict[str, Any]) -> tuple[bytes, Caller]:
    """No message quotes the hash, since the key itself may have been pasted in its place."""
    if unknown := [field for field in entry if field not in _FIELDS]:
        raise AbslopeError(f"{quoted(unknown[0])} is not one of {', '.join(_FIELDS)}")
    name, digest, scopes = map(entry.get, _FIELDS)
    if not (isinstance(name, str) and _NAME.fullmatch(name := normalize("NFC", name))):
        raise AbslopeError("name must be 1 to 64 letters, digits, spaces or . _ - @ /")
    if not (isinstance(digest, str) and _HASH.fullmatch(digest)):
        raise AbslopeError("sha256 must be the SHA-256 hash of the key, as 64 hexadecimal digits")
    if bytes.fromhex(digest) == sha256(b"").digest():
        raise AbslopeError("sha256 is the hash of an empty key")
    if not (isinstance(scopes, list) and all(scope in SCOPES for scope in scopes)):
        raise AbslopeError(f"scopes must be a list of any of {', '.join(SCOPES)}")
    return bytes.fromhex(digest), Caller(name, frozenset(scopes))


def read_plain_keys(path: Path) -> dict[bytes, Caller]:
    """Read a file that has the keys themselves, one a line."""
    try:
        lines = path.read_text(encoding="utf-8-sig").splitlines()
    except OSError as error:
        raise AbslopeError(f"the key file {path} cannot be read: {error.strerror}") from None
    except UnicodeError:
        raise AbslopeError(f"the key file {path} is not UTF-8 text") from None
    keys = [key for line in lines if not line.lstrip().startswith("#") for key in split_list(line)]
    if not keys:
        raise AbslopeError(f"the key file {path} holds no key")
    if "[[key]]" in keys:
        raise AbslopeError(f"the key file {path} holds named keys: give it as ABSLOPE_KEYS_FILE")
    return plain_keys(keys, f"the key file {path}")


def plain_keys(keys: list[str], origin: str) -> dict[bytes, Caller]:
    if not all(key and key.isascii() and key.isprintable() and " " not in key for key in keys):
        raise AbslopeError(f"{origin}: a key must be printable ASCII without spaces; separate keys by commas")
    return {sha256(key.encode()).digest(): UNNAMED for key in keys}
