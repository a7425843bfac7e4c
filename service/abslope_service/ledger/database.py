"""The connection to SQLite or PostgreSQL, the check of the format, and the key under which ids are hashed."""

import os
import re
import secrets
import sqlite3
import threading
import time
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from hashlib import blake2b
from pathlib import Path
from typing import Any, Literal
from urllib.parse import unquote

import sqlalchemy as sql
from sqlalchemy.dialects import postgresql, sqlite

from abslope.errors import AbslopeError
from abslope_service.ledger.entries import microseconds
from abslope_service.ledger.tables import ABOUT, FORMAT, SCHEMA, migrate_format_1
from abslope_service.settings import MIN_LEDGER_KEY, Settings

_SQLITE_WAIT_SECONDS = 10
_LOCK = int.from_bytes(b"abslope")
_MEANT_FOR_POSTGRES = re.compile(r"postgres(ql)?:|[a-z_]+ *=")
_SEVERAL_HOSTS = re.compile(r"(postgres[\w+]*://(?:[^@/]*@)?)([^@/?]*,[^@/?]*)((?:[/?].*)?)")
_HOST_AND_PORT = re.compile(r"\[?(.*?)\]?(?::(\d+))?")
_REFUSED_STATES = {"42501", "25006"}
"""PostgreSQL's codes for a missing privilege and for a read-only server."""
# A database that has gone silent must be noticed within seconds. The operator's URL overrides each.
_POSTGRES_DEFAULTS = {
    "connect_timeout": "5",
    "keepalives_idle": "10",
    "keepalives_interval": "5",
    "tcp_user_timeout": "20000",
}

_BEGINNINGS = {
    ("sqlite", "exclusive"): "BEGIN IMMEDIATE",
    ("sqlite", "snapshot"): "BEGIN",
    ("postgresql", "exclusive"): f"SELECT pg_advisory_xact_lock({_LOCK})",
    ("postgresql", "snapshot"): "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ",
}

Access = Literal["plain", "exclusive", "snapshot"]
"""Exclusive transactions take turns among all processes. A snapshot reads the state of one moment."""


class LedgerError(AbslopeError):
    """A ledger that cannot be used. The message holds no password and no stored value."""


class LedgerUnavailable(LedgerError):
    """A database that is down, full or locked, and may come back."""


class Storage:
    """A SQLite file or a PostgreSQL database, whatever it holds. Nothing connects before the first use."""

    def __init__(self, location: str, *, create: bool = True, journal: str | None = "WAL") -> None:
        url = _parse(location)
        self.file = Path(url.database or "") if url.get_backend_name() == "sqlite" else None
        self.name = str(self.file or url.set("postgresql", query={}).render_as_string(hide_password=True))
        if self.file and self.file.is_dir():
            raise LedgerError(f"the ledger {self.name} is a folder; give a file in it")
        if self.file and not self.file.is_file() and not (create and self.file.parent.is_dir()):
            what = f"its folder {self.file.parent}" if create else "it"
            raise LedgerError(f"the ledger {self.name} cannot be used: {what} does not exist")
        self._engine = _sqlite_engine(url, journal) if self.file else _postgres_engine(url)

    @contextmanager
    def connected(self, access: Access = "plain") -> Iterator[sql.Connection]:
        """Open a transaction, whose changes are durable once the block has ended."""
        try:
            if self.file:
                with suppress(FileExistsError):
                    os.close(_create_private(self.file))
            with self._engine.begin() as connection:
                if access != "plain":
                    connection.exec_driver_sql(_BEGINNINGS[connection.dialect.name, access])
                yield connection
        except (sql.exc.SQLAlchemyError, OSError) as error:
            raise self._explained(error) from None

    def close(self) -> None:
        self._engine.dispose()

    def _explained(self, error: Exception) -> LedgerError:
        """Only a first line is quoted, and only of errors that say nothing of a stored value."""
        cause = getattr(error, "orig", None) or error
        passing = isinstance(error, sql.exc.OperationalError | sql.exc.TimeoutError | OSError)
        is_refusal = getattr(cause, "sqlstate", None) in _REFUSED_STATES
        on_connecting = isinstance(error, sql.exc.DBAPIError) and error.statement is None
        is_quotable = passing or is_refusal or on_connecting or isinstance(cause, sqlite3.Error)
        reason = str(cause).partition("\n")[0] if is_quotable else type(cause).__name__
        is_lasting = type(cause) is sqlite3.DatabaseError or isinstance(error, PermissionError)
        kind = LedgerError if is_lasting else LedgerUnavailable
        return kind(f"the ledger {self.name} cannot be used: {reason}")


class Database(Storage):
    """A ledger under its key. The first transaction creates its tables, or migrates them."""

    def __init__(self, settings: Settings, *, create: bool = True) -> None:
        """Without `create`, neither a file nor a key is made."""
        super().__init__(settings.ledger or "", create=create)
        if settings.ledger_key:
            key, self.key_origin = settings.ledger_key, "ABSLOPE_LEDGER_KEY"
        else:
            key_file = settings.ledger_key_file or _default_key_file(self.file)
            key, self.key_origin = _read_key(key_file, create), str(key_file)
        self._hasher = blake2b(key=blake2b(key.encode()).digest(), digest_size=8)
        self._prepared = False
        self._preparing = threading.Lock()
        self._file_number: int | None = None

    def hash_of(self, patient_id: str) -> int:
        hasher = self._hasher.copy()
        hasher.update(unicodedata.normalize("NFC", patient_id.strip()).encode())
        return int.from_bytes(hasher.digest(), signed=True)

    def insert(self, table: sql.Table) -> sqlite.Insert | postgresql.Insert:
        """Both dialects spell ON CONFLICT alike."""
        return (sqlite if self.file else postgresql).insert(table)  # type: ignore[no-any-return]

    @contextmanager
    def transaction(self, access: Access = "plain") -> Iterator[sql.Connection]:
        try:
            with self._preparing:
                self._prepare()
            with self.connected(access) as connection:
                yield connection
        except LedgerError:
            self._prepared = False
            raise

    def _prepare(self) -> None:
        """Check the tables on first use and after any failure, since the database may have been replaced."""
        # An open connection would go on writing to a file that has been removed.
        if self._prepared and self._file_number == _file_number(self.file):
            return
        self.close()
        now = microseconds(time.time())
        # Workers and replicas start together, and only one of them may create or migrate the tables.
        with self.connected("exclusive") as connection:
            if not sql.inspect(connection).has_table(ABOUT.name):
                SCHEMA.create_all(connection)
                connection.execute(ABOUT.insert().values(format=FORMAT, key_check=self.hash_of("")))
            written = connection.scalar(sql.select(sql.func.max(ABOUT.c.format)))
            if written not in (1, FORMAT):
                raise LedgerError(
                    f"the ledger {self.name} has format {written}, and this release reads up to {FORMAT}"
                )
            if connection.scalar(sql.select(ABOUT.c.key_check)) != self.hash_of(""):
                raise LedgerError(
                    f"the ledger {self.name} was begun with another key than that in {self.key_origin}; give "
                    "that key in ABSLOPE_LEDGER_KEY or ABSLOPE_LEDGER_KEY_FILE, or begin a new ledger"
                )
            if written == 1:
                migrate_format_1(connection, now)
        self._file_number, self._prepared = _file_number(self.file), True


def _file_number(file: Path | None) -> int | None:
    with suppress(OSError):
        return file.stat().st_ino if file else None
    return None


def _parse(location: str) -> sql.URL:
    if "://" not in location and not _MEANT_FOR_POSTGRES.match(location):
        return sql.URL.create("sqlite", database=str(Path(location).expanduser()))
    with suppress(sql.exc.ArgumentError, ValueError):
        url = _with_all_hosts(location)
        # After a bare @, the rest of a password would be logged as the host.
        if url.get_backend_name() in ("postgresql", "postgres") and "@" not in f"{url.host}{url.database}":
            query = _POSTGRES_DEFAULTS | dict(url.query)
            if "," in str(query.get("host")):  # A standby could not be written to.
                query.setdefault("target_session_attrs", "read-write")
            return url.set(drivername="postgresql+psycopg", query=query)
        if url.get_backend_name() == "sqlite" and url.database not in (None, "", ":memory:"):
            return sql.URL.create("sqlite", database=url.database)
    raise LedgerError(
        "the ledger must be a file, or a URL such as postgresql://user:password@host/database, "
        "with %40 for an @ in the password"
    )


def _with_all_hosts(location: str) -> sql.URL:
    """SQLAlchemy takes libpq's list of hosts, as in //one:5432,other/name, only in the query."""
    if not (several := _SEVERAL_HOSTS.fullmatch(location)):
        return sql.make_url(location)
    start, listed, end = several.groups()
    url = sql.make_url(start + end)
    pairs = (match.groups() for match in map(_HOST_AND_PORT.fullmatch, listed.split(",")) if match)
    hosts, ports = zip(*((unquote(host), port or "5432") for host, port in pairs), strict=True)
    return url.update_query_dict({"host": ",".join(hosts), "port": ",".join(ports)})


def _sqlite_engine(url: sql.URL, journal: str | None) -> sql.Engine:
    engine = sql.create_engine(url, hide_parameters=True, connect_args={"timeout": _SQLITE_WAIT_SECONDS})

    @sql.event.listens_for(engine, "connect")
    def configure(connection: sqlite3.Connection, _record: Any) -> None:
        # With a write-ahead log, scoring blocks no worker's writes. Expired entries are overwritten.
        mode = f"PRAGMA journal_mode={journal};" if journal else ""
        connection.executescript(f"{mode} PRAGMA synchronous=FULL; PRAGMA secure_delete=ON;")

    return engine


def _postgres_engine(url: sql.URL) -> sql.Engine:
    try:
        # Behind PgBouncer, the next transaction may get a server connection that lacks a prepared statement.
        unprepared = {"prepare_threshold": None}
        return sql.create_engine(
            url, hide_parameters=True, pool_pre_ping=True, pool_size=2, connect_args=unprepared
        )
    except sql.exc.ArgumentError:
        raise LedgerError("the ledger's URL must have as many ports as hosts, each a number") from None
    except ImportError:
        raise LedgerError(
            'a ledger in PostgreSQL needs the extra `postgres`: pip install ".[postgres]"'
        ) from None


def _default_key_file(database: Path | None) -> Path:
    if database:
        return database.with_name(f"{database.name}.key")
    try:
        return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state", "abslope/ledger.key")
    except RuntimeError:
        raise LedgerError("there is no home folder for the ledger's key: give ABSLOPE_LEDGER_KEY") from None


def _create_private(path: Path) -> int:
    return os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)


def _read_key(path: Path, create: bool) -> str:
    try:
        if create and not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            with suppress(FileExistsError), os.fdopen(_create_private(path), "w") as file:
                file.write(secrets.token_hex(32) + "\n")
                file.flush()
                os.fsync(file.fileno())
        if not path.stat().st_size:  # another replica is writing it
            time.sleep(1)
        key = path.read_text(encoding="utf-8-sig").strip()
    except (OSError, UnicodeError) as error:
        raise LedgerError(
            f"the ledger's key file {path} cannot be used: {getattr(error, 'strerror', 'it is not text')}; "
            "give the key in ABSLOPE_LEDGER_KEY, or another file in ABSLOPE_LEDGER_KEY_FILE"
        ) from None
    if len(key) < MIN_LEDGER_KEY:
        raise LedgerError(f"the ledger's key in {path} must have at least {MIN_LEDGER_KEY} characters")
    return key
