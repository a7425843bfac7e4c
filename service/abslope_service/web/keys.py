"""API keys: from the environment, and from a file that may change while the service runs."""

import os
from collections.abc import Callable
from hashlib import sha256
from hmac import compare_digest
from pathlib import Path
from typing import Literal

from abslope.errors import AbslopeError
from abslope_service.settings import Settings, split_list


class KeyRing:
    def __init__(self, settings: Settings) -> None:
        # The path of a secrets file, given where a key belongs, must not become a guessable key.
        paths = [key for key in settings.api_keys if os.path.isabs(key) and os.path.isfile(key)]  # noqa: PTH113, PTH117
        self._files = [Path(path) for path in (*paths, settings.api_keys_file) if path]
        self._fixed = _digests([key for key in settings.api_keys if key not in paths], "ABSLOPE_API_KEYS")
        self._accepted = self._read()
        self._problem: str | None = None
        self.required = bool(self._accepted)

    def accepts(self, authorization: bytes) -> bool:
        scheme, _, key = authorization.partition(b" ")
        # Digests have one length, and all are compared, so the time tells nothing about any key.
        offered = sha256(key.strip()).digest()
        matches = [compare_digest(offered, digest) for digest in self._accepted]
        return any(matches) and scheme.lower() == b"bearer"

    def refresh(self, log: Callable[[Literal["info", "error"], str, str], None]) -> None:
        """Follow the key file. One that is emptied or lost admits nobody."""
        try:
            accepted, problem = self._read(), None
        except AbslopeError as error:
            accepted, problem = self._fixed, str(error)
        if problem and problem != self._problem:
            log("error", "keys_refused", f"{problem}; its keys are refused until it is mended")
        elif accepted != self._accepted:
            log("info", "keys_loaded", f"Accepting {len(accepted)} API key(s)")
        self._accepted, self._problem = accepted, problem

    def _read(self) -> list[bytes]:
        return self._fixed + [digest for path in self._files for digest in _read_file(path)]


def _read_file(path: Path) -> list[bytes]:
    try:
        lines = path.read_text(encoding="utf-8-sig").splitlines()
    except OSError as error:
        raise AbslopeError(f"the key file {path} cannot be read: {error.strerror}") from None
    except UnicodeError:
        raise AbslopeError(f"the key file {path} is not UTF-8 text") from None
    keys = [key for line in lines if not line.lstrip().startswith("#") for key in split_list(line)]
    if not keys:
        raise AbslopeError(f"the key file {path} holds no key")
    return _digests(keys, f"the key file {path}")


def _digests(keys: list[str], origin: str) -> list[bytes]:
    if not all(key and key.isascii() and key.isprintable() and " " not in key for key in keys):
        raise AbslopeError(f"{origin}: a key must be printable ASCII without spaces; separate keys by commas")
    return [sha256(key.encode()).digest() for key in keys]
