"""JSON Web Tokens, checked against the operator's JWK Sets. A token's own `jku` or `jwk` is never used."""

import json
import sqlite3
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path
from typing import Any, ClassVar

import jwt

from abslope.errors import AbslopeError
from abslope_service.web.keys import SCOPES, Caller
from abslope_service.web.problems import overloaded
from abslope_service.web.watched import WatchedKeys

CAPACITY_BYTES = 16 * 2**20
_PAGE_BYTES = 4096
LONGEST_LIFE = 3600
LEEWAY = 60
_MAX_NAME_LENGTH = 100
_CLIENT_CLAIMS = ("client_id", "azp", "appid", "cid", "sub")
_SCOPE_CLAIMS = ("scope", "scp", "roles")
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


class TokenRefused(Exception):
    """The message gives the reason, and never quotes the token."""


class _Verifier(ABC):
    """Checks a token's signature, issuer, audience and times. A subclass says who its caller is."""

    kind: ClassVar[str]
    types: ClassVar[tuple[str, ...]]
    """The values that the header's `typ` may have."""
    required_claims: ClassVar[tuple[str, ...]]

    def __init__(self, jwks: Path, issuers: Sequence[str]) -> None:
        self.jwks = WatchedKeys(jwks, read_keys)
        self._issuers = list(issuers)

    def identify(self, token: bytes, audience: str, reasons: list[str]) -> Caller | None:
        """Return the token's caller, or else add the reason for its refusal to `reasons`."""
        try:
            return self._caller(self._verified_claims(token, audience))
        except TokenRefused as error:
            reasons.append(f"as {self.kind}: {error}")
        except (jwt.PyJWTError, ValueError, TypeError, OverflowError, RecursionError) as error:
            reasons.append(f"as {self.kind}: {type(error).__name__}")  # Its message may quote the token.
        return None

    def _verified_claims(self, token: bytes, audience: str) -> dict[str, Any]:
        header = jwt.get_unverified_header(token)
        if (key := self.jwks.keys.get(header.get("kid", ""))) is None:
            raise TokenRefused("no key of the JWK Set has its kid")
        if str(header.get("typ", "")).lower() not in self.types:
            raise TokenRefused("its typ is wrong")
        return jwt.decode(
            token,
            key.key,
            algorithms=key.algorithms,
            audience=audience,
            issuer=self._issuers,
            leeway=LEEWAY,
            options={"require": list(self.required_claims)},
        )

    @abstractmethod
    def _caller(self, claims: dict[str, Any]) -> Caller: ...


class AccessTokens(_Verifier):
    """The access tokens of an OpenID Connect provider, by RFC 9068 or in the common vendors' dialects."""

    kind = "an access token"
    types = ("at+jwt", "application/at+jwt", "jwt", "")
    required_claims = ("iss", "aud", "exp")

    def _caller(self, claims: dict[str, Any]) -> Caller:
        granted: list[object] = []
        for value in map(claims.get, _SCOPE_CLAIMS):
            granted += value.split() if isinstance(value, str) else value if isinstance(value, list) else []
        # The caller is the application where the token names one, since the person may be a patient.
        client = next(filter(None, map(claims.get, _CLIENT_CLAIMS)), "")
        return Caller(_caller_name("oidc", client), frozenset(name for name in SCOPES if name in granted))


class CdsTokens(_Verifier):
    """The tokens of CDS Hooks clients, each of which is accepted once."""

    kind = "a CDS client's"
    types = ("jwt",)
    required_claims = ("iss", "aud", "exp", "iat", "jti")

    def __init__(self, jwks: Path, issuers: Sequence[str], shared: Path | None) -> None:
        super().__init__(jwks, issuers)
        self._used = UsedTokens(shared)

    def _caller(self, claims: dict[str, Any]) -> Caller:
        expiry, now = int(claims["exp"]), time.time()
        if expiry > now + LONGEST_LIFE + LEEWAY:
            raise TokenRefused("it is valid for more than an hour")
        if not self._used.claim(claims["iss"], claims["jti"], expiry + LEEWAY, now):
            raise TokenRefused("replayed")
        return Caller(_caller_name("cds", claims["iss"]), frozenset({"predict"}))


def _caller_name(kind: str, name: object) -> str:
    """No key's name has a colon, so a token cannot pass for a key."""
    return "".join(filter(str.isprintable, f"{kind}:{name}"[:_MAX_NAME_LENGTH]))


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
