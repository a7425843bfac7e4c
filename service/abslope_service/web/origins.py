"""Keeping foreign web pages away from a service that loopback alone protects.

Any page in the operator's browser can POST to loopback. One whose name is then pointed at 127.0.0.1 (DNS
rebinding) can also read the answers, but its requests still carry that name in `Host`.
"""

import asyncio
import ipaddress
import socket
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from urllib.parse import urlsplit

from starlette.requests import Request
from starlette.types import ASGIApp, Receive, Scope, Send

from abslope_service.settings import Settings
from abslope_service.web.problems import ErrorAnswers, Refusal

_DEFAULT_PORTS = {"http": 80, "https": 443}
_RESERVED_NAMES = {"localhost", "host.docker.internal", "host.containers.internal"}
_PROXY_HEADERS = (b"forwarded", b"via", b"x-forwarded-for", b"x-forwarded-proto", b"x-real-ip")
_FOREIGN_HOST = (
    "this service has no API keys, so it answers only to this machine's own names; "
    "set keys, or give its address in ABSLOPE_PUBLIC_URL"
)
_FOREIGN_PAGE = (
    "this service has no API keys, so it takes no POST from another site's page; "
    "set keys, or list that site in ABSLOPE_CORS_ORIGINS"
)


class OriginGuard:
    def __init__(self, app: ASGIApp, settings: Settings, errors: ErrorAnswers) -> None:
        self._app = app
        self._errors = errors
        trusted = [urlsplit(url) for url in filter(None, (settings.public_url, *settings.cors_origins))]
        self._origins = {(*_address(url.netloc, url.scheme), url.scheme) for url in trusted}
        self._names = {*_RESERVED_NAMES, settings.host.lower(), *(name for name, _, _ in self._origins)}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or not (reason := await self._reason_to_refuse(scope)):
            return await self._app(scope, receive, send)
        response = await self._errors.answer(Request(scope), Refusal(403, reason))
        await response(scope, receive, send)

    async def _reason_to_refuse(self, scope: Scope) -> str | None:
        headers = dict(scope["headers"])
        own_name, own_port = scope.get("server") or ("", None)
        name, port = _address(headers.get(b"host", b"").decode("latin-1"), scope["scheme"])
        # Under another port, the request came through a proxy or a tunnel that the operator set up.
        is_direct = port == own_port
        if is_direct and not (name in ("", own_name) or await self._is_own(name)):
            return _FOREIGN_HOST
        if scope["method"] == "POST" and (b"origin" in headers or b"sec-fetch-site" in headers):
            return None if await self._is_trusted_page(scope, headers, own_port) else _FOREIGN_PAGE
        return None

    async def _is_own(self, name: str) -> bool:
        """Whether the name is safe from DNS rebinding, as this machine's own names and IP addresses are."""
        if name in self._names or name.endswith(".localhost") or _is_ip_address(name):
            return True
        return name in await asyncio.to_thread(_machine_names)

    async def _is_trusted_page(self, scope: Scope, headers: dict[bytes, bytes], own_port: int | None) -> bool:
        site = headers.get(b"sec-fetch-site")
        scheme, _, authority = headers.get(b"origin", b"").decode("latin-1").partition("://")
        name, port = _address(authority, scheme)
        if site in (b"same-origin", b"none") or (name, port, scheme) in self._origins:
            return True
        if port == own_port and (_is_loopback(name) if _is_ip_address(name) else await self._is_own(name)):
            return True
        if site is not None or not name:
            return False
        # Over plain HTTP a browser does not say which site calls, so compare with the address called.
        called = headers.get(b"x-forwarded-host") or headers.get(b"host", b"")
        if _address(called.decode("latin-1").partition(",")[0], scheme) in (
            (name, port),
            (name, _DEFAULT_PORTS.get(scheme)),  # a proxy may leave the port out
        ):
            return True
        # A proxy may hide that address too. A browser sends JSON to another site only if CORS allows it.
        hidden = scope["http_version"] == "1.0" or any(key in headers for key in _PROXY_HEADERS)
        is_json = headers.get(b"content-type", b"").startswith(b"application/json")
        return hidden and is_json and b"x-forwarded-host" not in headers


@lru_cache(maxsize=32)
def _address(authority: str, scheme: str) -> tuple[str, int | None]:
    """The name and port of `name[:port]`."""
    name, colon, port = authority.strip().lower().rpartition(":")
    if colon and port.isascii() and port.isdigit() and len(port) < 10:
        return name.strip("[]").removesuffix("."), int(port)
    return (name + colon + port).strip("[]").removesuffix("."), _DEFAULT_PORTS.get(scheme)


def _is_ip_address(name: str) -> bool:
    with suppress(ValueError):
        return bool(ipaddress.ip_address(name))
    return False


def _is_loopback(name: str) -> bool:
    return _is_ip_address(name) and ipaddress.ip_address(name).is_loopback


@cache
def _machine_names() -> set[str]:
    """Find this machine's names when they are first needed, since the DNS look-up can be slow."""
    short = socket.gethostname().partition(".")[0]
    names = {short, f"{short}.local", socket.gethostname(), socket.getfqdn()}
    with suppress(OSError):
        for line in Path("/etc/hosts").read_text(errors="replace").splitlines():
            if (words := line.partition("#")[0].split()) and _is_loopback(words[0]):
                names.update(words[1:])
    return {name.lower() for name in names}
