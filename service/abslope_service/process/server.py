"""Starting the server. Whatever can be wrong with the settings is found before it listens."""

import ipaddress
import os
import socket
import ssl
import sys
from contextlib import closing
from functools import partial

from abslope.errors import AbslopeError
from abslope.model.model import load_model
from abslope_service.monitoring.logs import announce, log
from abslope_service.process.supervisor import supervise
from abslope_service.process.worker import exit_on_signals, prepare
from abslope_service.protocols.fhir.local_codes import read_local_codes
from abslope_service.settings import Settings, misspelt_variables
from abslope_service.source import model_named_by
from abslope_service.web.callers import Authenticator


def run(settings: Settings) -> None:
    exit_on_signals()
    for name, meant in misspelt_variables().items():
        announce(f"{name} is not a setting and is ignored; did you mean {meant}?", "warning")
    if settings.model and (store := os.environ.get("ABSLOPE_STORE")):
        announce(f"A model file is given, so the store {store} is not followed.")
    keyed = Authenticator(settings, log).required
    _check_files(settings)
    if settings.ledger:
        _check_ledger(settings)
    with bind(settings, keyed) as listener:
        announce_address = partial(_announce_address, settings, listener, keyed)
        if settings.workers > 1:
            supervise(settings, listener, announce_address)
        else:
            server = prepare(settings)
            announce_address()
            server.run([listener])


def _check_files(settings: Settings) -> None:
    if settings.model:
        load_model(settings.model)
    if settings.store and settings.store.exists() and not settings.store.is_dir():
        raise AbslopeError(f"the store {settings.store} is not a folder; for a model file use --model")
    if settings.feed_map:
        read_local_codes(settings.feed_map)
        if model := model_named_by(settings):
            read_local_codes(settings.feed_map, model.schema)
    if settings.tls_cert:
        for path in filter(None, (settings.tls_cert, settings.tls_key)):
            path.open("rb").close()  # unlike the ssl module, this names the file that is amiss
        try:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(settings.tls_cert, settings.tls_key, password="")
        except ssl.SSLError:
            raise AbslopeError(
                f"TLS needs a PEM certificate in {settings.tls_cert} and its unencrypted key "
                f"in {settings.tls_key or 'the same file or in --tls-key'}"
            ) from None


def _check_ledger(settings: Settings) -> None:
    """A wrong file, format or key stops the start. A database that is only down does not."""
    from abslope_service.ledger.database import Database, LedgerUnavailable

    with closing(Database(settings)) as database:
        try:
            with database.transaction():
                announce(
                    f"Keeping answers in the ledger {database.name}, with the key in {database.key_origin}"
                )
        except LedgerUnavailable as error:
            announce(f"{error}; answers will wait for it", "warning")


def bind(settings: Settings, keyed: bool) -> socket.socket:
    try:
        found = socket.getaddrinfo(settings.host.strip("[]"), settings.port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise AbslopeError(f"the host {settings.host!r} is neither an address nor a known name") from None
    family, kind, protocol, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    if not (keyed or settings.allow_unauthenticated or ipaddress.ip_address(address[0]).is_loopback):
        raise AbslopeError(
            f"listening on {settings.host} without API keys would open the model to the network: set "
            "ABSLOPE_API_KEYS or ABSLOPE_KEYS_FILE, or opt out with --allow-unauthenticated "
            "(ABSLOPE_ALLOW_UNAUTHENTICATED=true)"
        )
    listener = socket.socket(family, kind, protocol)
    try:
        if sys.platform != "win32":  # there the option would let two servers share the port
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
    except OSError as error:
        listener.close()
        raise AbslopeError(
            f"cannot listen on {settings.host} port {settings.port}: {error.strerror}; "
            "choose another --port or --host"
        ) from None
    return listener


def _announce_address(settings: Settings, listener: socket.socket, keyed: bool) -> None:
    host, port = listener.getsockname()[:2]
    url = f"{'https' if settings.tls_cert else 'http'}://{f'[{host}]' if ':' in host else host}:{port}"
    what = settings.model or settings.store or "the SYNTHETIC demonstration model, not for clinical use,"
    announce(f"Serving {what} at {url} (API reference: {url}/docs)")
    if not keyed and not ipaddress.ip_address(host).is_loopback:
        announce("no API key is set: anyone who can reach this port can use the model", "warning")
