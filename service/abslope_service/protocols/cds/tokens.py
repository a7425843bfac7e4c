"""A CDS client's JWT, checked against the operator's JWK Set. A token's own `jku` or `jwk` is never used."""

import json
import math
import sqlite3
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path
from typing import Any

import jwt

from abslope.errors import AbslopeError
from abslope_service.monitoring.logs import log
from abslope_service.web.problems import overloaded

CAPACITY_BYTES = 16 * 2**20
_PAGE_BYTES = 4096
LONGEST_LIFE = 3600
LEEWAY = 60
_REREAD_SECONDS = 1.0
_SMALLEST_RSA = 2048
_ALGORITHMS = {
    "RSA": ("RS256", "RS384", "RS512", "PS256", "PS384", "PS512"),
    "P-256": ("ES256",),
    "P-384": ("ES384",),
    "P-521": ("ES512",),
    "Ed25519": ("EdDSA",),
}


@dataclass(frozen=True, slots=True)
class PublicKey:
    key: Any
    algorithms: Sequence[str]


class TokenChecker:
    def __init__(self, jwks: Path, issuers: Sequence[str], shared: Path | None) -> None:
        self._path = jwks
        self._issuers = list(issuers)
        self._keys: dict[str, PublicKey] = {}
        self._problem: str | None = None
        self._read_at = -math.inf
        self._used = UsedTokens(shared)

    def accepts(self, token: str, audience: str) -> bool:
        """A token is accepted once. The reason for a refusal is logged, but not told to the caller."""
        try:
            claims = self._verified(token, audience)
            expiry, now = int(claims["exp"]), time.time()
            if expiry > now + LONGEST_LIFE + LEEWAY:
                return _refused("it is valid for more than an hour")
            return self._used.claim(claims["iss"], claims["jti"], expiry + LEEWAY, now) or _refused(
                "replayed"
            )
        except (jwt.PyJWTError, ValueError, TypeError, OverflowError, RecursionError) as error:
            # Only the kind of error is logged, since its message may quote the token.
            return _refused(type(error).__name__)

    def _verified(self, token: str, audience: str) -> dict[str, Any]:
        header = jwt.get_unverified_header(token)
        key = self._current_keys().get(header.get("kid", ""))
        if key is None:
            raise UnknownKeyId
        if str(header.get("typ")).upper() != "JWT":
            raise WrongTokenType
        return jwt.decode(
            token,
            key.key,
            algorithms=key.algorithms,
            audience=audience,
            issuer=self._issuers,
            leeway=LEEWAY,
            options={"require": ["iss", "aud", "exp", "iat", "jti"]},
        )

    def _current_keys(self) -> dict[str, PublicKey]:
        """Follow the file, so that keys rotate without a restart. A damaged one admits nobody."""
        if time.monotonic() - self._read_at >= _REREAD_SECONDS:
            self._read_at = time.monotonic()
            try:
                self._keys, self._problem = read_keys(self._path), None
            except AbslopeError as error:
                if str(error) != self._problem:
                    log("error", "keys_refused", f"{error}; tokens are refused until it is mended")
                self._keys, self._problem = {}, str(error)
        return self._keys


class UsedTokens:
    """The ids of tokens already used, kept until those tokens expire.

    They are kept in SQLite in the shared `folder`, so that no token works again on another worker.
    """

    def __init__(self, folder: Path | None, capacity: int = CAPACITY_BYTES) -> None:
        self._lock = threading.Lock()
        location = folder / "used-tokens.sqlite" if folder else ":memory:"
        self._database = sqlite3.connect(location, timeout=5, check_same_thread=False)
        self._database.executescript(f"""
            PRAGMA page_size = {_PAGE_BYTES};
            PRAGMA max_page_count = {capacity // _PAGE_BYTES};
            PRAGMA synchronous = OFF;
            CREATE TABLE IF NOT EXISTS used (digest BLOB PRIMARY KEY, expiry INTEGER) WITHOUT ROWID;
            CREATE INDEX IF NOT EXISTS by_expiry ON used (expiry);
        """)

    def claim(self, issuer: str, token_id: str, expiry: int, now: float) -> bool:
        """Whether this is the token's first use. A full table refuses, since forgetting allows replays."""
        digest = sha256(ascii((issuer, token_id)).encode()).digest()[:16]
        try:
            with self._lock, self._database as database:
                database.execute("DELETE FROM used WHERE expiry < ?", (now,))
                return (
                    database.execute("INSERT OR IGNORE INTO used VALUES (?, ?)", (digest, expiry)).rowcount
                    == 1
                )
        except sqlite3.OperationalError:
            raise overloaded("it cannot remember more tokens until some expire") from None


class UnknownKeyId(jwt.InvalidTokenError):
    """No key of the set has the token's `kid`."""


class WrongTokenType(jwt.InvalidTokenError):
    """The token's `typ` is not JWT."""


def read_keys(path: Path) -> dict[str, PublicKey]:
    """The set's signing keys by `kid`."""
    try:
        signing = [each for each in json.loads(path.read_bytes())["keys"] if each.get("use", "sig") == "sig"]
        keys = {each.get("kid"): _public_key(each) for each in signing}
    except OSError as error:
        raise AbslopeError(f"the JWK Set {path} cannot be read: {error.strerror}") from None
    except AbslopeError as error:
        raise AbslopeError(f"the JWK Set {path} {error}") from None
    except (jwt.PyJWTError, ValueError, LookupError, TypeError, AttributeError):
        raise AbslopeError(f'the JWK Set {path} is not a valid one, such as {{"keys": [...]}}') from None
    if not keys or len(keys) < len(signing) or not all(isinstance(kid, str) and kid for kid in keys):
        raise AbslopeError(f"the JWK Set {path} needs one or more signing keys, each with a kid of its own")
    return keys


def _public_key(jwk: dict[str, Any]) -> PublicKey:
    if jwk.get("kty") == "oct" or "d" in jwk:
        raise AbslopeError("holds a secret or private key; it must hold only public keys")
    possible = _ALGORITHMS.get(jwk.get("crv") or jwk["kty"], ())
    algorithms = [name for name in possible if jwk.get("alg", name) == name]
    if not algorithms:
        raise AbslopeError(f"holds a key that is not for signing with one of {', '.join(_ALGORITHMS)}")
    key = jwt.PyJWK(jwk, algorithms[0]).key
    if jwk["kty"] == "RSA" and key.key_size < _SMALLEST_RSA:
        raise AbslopeError(f"holds an RSA key of fewer than {_SMALLEST_RSA} bits")
    return PublicKey(key, algorithms)


def _refused(reason: str) -> bool:
    log("warning", "token_refused", f"A CDS client's token was refused: {reason}")
    return False
