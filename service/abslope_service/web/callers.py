"""Who is calling, by an API key or a token, and whether they may."""

import os
from hashlib import sha256
from pathlib import Path
from typing import TYPE_CHECKING, Any

from starlette.types import Scope

from abslope.errors import AbslopeError
from abslope_service.settings import Settings
from abslope_service.web.keys import (
    UNNAMED,
    Caller,
    Permission,
    plain_keys,
    read_named_keys,
    read_plain_keys,
)
from abslope_service.web.middleware import header
from abslope_service.web.problems import Refusal
from abslope_service.web.watched import Log, WatchedKeys

if TYPE_CHECKING:
    from abslope_service.web.tokens import AccessTokens, CdsTokens

CALLER = "abslope.caller"
"""This key of a request's scope holds the caller's name, once the caller is known."""


class Authenticator:
    def __init__(self, settings: Settings, log: Log, shared: Path | None = None) -> None:
        self._settings, self._log = settings, log
        # The path of a secrets file, given where a key belongs, must not become a guessable key.
        paths = [key for key in settings.api_keys if os.path.isabs(key) and os.path.isfile(key)]  # noqa: PTH113, PTH117
        self._fixed = plain_keys([key for key in settings.api_keys if key not in paths], "ABSLOPE_API_KEYS")
        self._key_files = [
            WatchedKeys(Path(path), read_plain_keys) for path in (*paths, settings.api_keys_file) if path
        ]
        if settings.keys_file:  # It comes last, so that a key that is also a plain one keeps every scope.
            self._key_files.append(WatchedKeys(settings.keys_file, read_named_keys))
        self.required = bool(self._fixed or settings.oidc_jwks or any(f.keys for f in self._key_files))
        if settings.keys_file and not self.required:
            raise AbslopeError(f"the keys file {settings.keys_file} holds no key; see `abslope keys add`")

        self._access_tokens: AccessTokens | None = None
        self._cds_tokens: CdsTokens | None = None
        if settings.oidc_jwks or settings.cds_jwks:
            from abslope_service.web import tokens  # The cryptography takes memory, so it is loaded on need.

            if settings.oidc_jwks and settings.oidc_issuer:
                self._access_tokens = tokens.AccessTokens(settings.oidc_jwks, [settings.oidc_issuer])
            if settings.cds_jwks:
                self._cds_tokens = tokens.CdsTokens(settings.cds_jwks, settings.cds_issuers, shared)
        key_sets = [verifier.jwks for verifier in (self._access_tokens, self._cds_tokens) if verifier]
        self._files: list[WatchedKeys[Any, Any]] = [*self._key_files, *key_sets]

    def refresh(self) -> None:
        for file in self._files:
            file.refresh(self._log)

    @property
    def failing(self) -> bool:
        return any(file.problem for file in self._files)

    def admits(self, request: Scope, needed: Permission | None) -> bool:
        caller = self._identify(request, None, [])
        return caller is not None and _permits(caller, needed)

    def authorise(self, request: Scope, needed: Permission | None, cds_path: str | None = None) -> str:
        """Return the caller's name, or refuse. Why a token failed is logged, but not told to the caller."""
        reasons: list[str] = []
        caller = self._identify(request, cds_path if self._cds_tokens else None, reasons)
        if caller is None:
            if reasons:
                self._log("warning", "token_refused", f"A token was refused {', and '.join(reasons)}")
            kind = "API key or token" if self._access_tokens or (cds_path and self._cds_tokens) else "API key"
            detail = f"a valid {kind} is needed: send it in the header Authorization: Bearer KEY"
            raise Refusal(401, detail, {"WWW-Authenticate": "Bearer"})
        if not _permits(caller, needed):
            challenge = f'Bearer error="insufficient_scope", scope="{needed or "predict"}"'
            detail = f"this key or token lacks the scope {needed or 'predict'}; ask the operator for it"
            raise Refusal(403, detail, {"WWW-Authenticate": challenge}, code="missing_scope")
        return caller.name

    def _identify(self, request: Scope, cds_path: str | None, reasons: list[str]) -> Caller | None:
        """`cds_path` is given where CDS clients' tokens are accepted, and there nobody is anonymous."""
        if not (self.required or cds_path):
            return UNNAMED
        scheme, _, credential = (header(request, b"authorization") or b"").partition(b" ")
        if scheme.lower() != b"bearer" or not (credential := credential.strip()):
            return None
        digest = sha256(credential).digest()
        caller = self._fixed.get(digest)
        for file in self._key_files:
            caller = caller or file.keys.get(digest)
        if caller is None and credential.count(b".") == 2:
            if cds_path and self._cds_tokens:
                caller = self._cds_tokens.identify(
                    credential, f"{self._settings.public_url}{cds_path}", reasons
                )
            if caller is None and self._access_tokens and self._settings.oidc_audience:
                caller = self._access_tokens.identify(credential, self._settings.oidc_audience, reasons)
        if caller:
            request[CALLER] = caller.name
        return caller


def _permits(caller: Caller, needed: Permission | None) -> bool:
    """Where no one scope is needed, any will do."""
    return needed in caller.scopes if needed else bool(caller.scopes)
