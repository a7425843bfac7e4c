"""Reads the rows of a query from SQLite or PostgreSQL, without writing and within a time limit."""

import marshal
import os
import re
import sqlite3
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any

from abslope.data.formats.source import MAX_UNPACKED_BYTES, typed_cell
from abslope.data.table import Chunk, ChunkedSource, chunk_rows
from abslope.errors import InputError, LimitError, SourceError
from abslope.files import decode_text

if TYPE_CHECKING:
    import sqlalchemy

_MAX_QUERY_BYTES = 1_000_000
_URL = re.compile(r"[a-z][\w+:]+://?|(host|hostaddr|dbname|user|password|service) *=.* \w+ *=", re.IGNORECASE)
_ONLY_READING = (
    sqlite3.SQLITE_SELECT,
    sqlite3.SQLITE_READ,
    sqlite3.SQLITE_FUNCTION,
    sqlite3.SQLITE_RECURSIVE,
)
# A server that has gone silent must be noticed. The user's URL overrides each of these.
_POSTGRES_DEFAULTS = {"connect_timeout": "10", "keepalives_idle": "30", "keepalives_interval": "10"}


def is_url(location: str) -> bool:
    # Path.exists may raise an error, which would quote a password.
    return _URL.match(location) is not None and not os.path.exists(location)  # noqa: PTH110


def without_secrets(url: str) -> str:
    """Cut the user, the password and the parameters out of a URL, even out of one that is malformed."""
    scheme, sign, rest = url.partition(":/")
    place = re.split(r"(?i)[?&;]\w*(?:password|pwd)=", rest)[0].rpartition("@")[2]
    if not sign or re.match(r"/?[^/:\[]*:(?!\d+(/|$))", place):  # a colon that no port follows
        return "the database"
    return f"{scheme}://{re.split('[?;]', place.removeprefix('/') if '@' not in rest else place)[0]}"


class QueryRows(ChunkedSource):
    """Runs the query once and spools its rows to a private file, so that every pass sees the same rows."""

    def __init__(
        self, location: str, query: str | os.PathLike[str], seconds: float, stack: ExitStack
    ) -> None:
        import sqlalchemy  # a file is read without it

        statement, deadline = _statement(query), time.monotonic() + seconds
        self._spool = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self._offsets: list[int] = []
        url = _parse(location)
        late, connected = (
            SourceError(f"the query took more than {seconds:g} seconds; --query-timeout raises that limit"),
            False,
        )
        try:
            with _engine(url, deadline).connect() as connection:
                connected = True
                if url.get_backend_name() == "postgresql":
                    connection.exec_driver_sql("SET TRANSACTION READ ONLY")
                    connection.exec_driver_sql(f"SET LOCAL statement_timeout = {int(1000 * seconds) + 1}")
                options = {"stream_results": True, "no_parameters": True}
                result = connection.exec_driver_sql(statement, execution_options=options)
                super().__init__(list(result.keys()))
                count = 0
                for rows in result.partitions(chunk_rows(len(self.titles))):
                    columns = [tuple(map(_cell, column)) for column in zip(*rows, strict=True)]
                    self._offsets.append(self._spool.tell())
                    marshal.dump((count + 1, columns), self._spool)
                    count += len(rows)
                    if self._spool.tell() > MAX_UNPACKED_BYTES:
                        raise LimitError(f"the query gives more than {MAX_UNPACKED_BYTES:,} bytes")
                    if time.monotonic() > deadline:
                        raise late
        except (sqlalchemy.exc.SQLAlchemyError, sqlite3.Error, ArithmeticError) as error:
            cause = str(getattr(error, "orig", None) or error).strip().partition("\n")[0]
            for secret in filter(None, (url.password, *url.normalized_query.get("password", ()))):
                cause = cause.replace(secret, "***")
            if cause == "not authorized":
                cause = "it must be one SELECT, which only reads"
            if not connected:
                raise SourceError(f"the database cannot be opened: {cause[:300]}") from None
            # The server's message on a query may quote a cell.
            raise (
                late if time.monotonic() > deadline else InputError(f"the query failed: {cause[:300]}")
            ) from None
        if not count:
            raise SourceError("the query gives no rows")

    def chunks(self) -> Iterator[Chunk]:
        for start, end in zip(self._offsets, [*self._offsets[1:], None], strict=True):
            self._spool.seek(start)
            first, columns = marshal.loads(self._spool.read(-1 if end is None else end - start))
            yield Chunk(list(range(first, first + len(columns[0]))), columns, {})


def _cell(value: object) -> str:
    if isinstance(value, Decimal):  # all the digits of an id, and no mark that could separate thousands
        return f"{value:f}" + "0" * (value.as_tuple().exponent == -3)
    return "" if value is None else typed_cell(value)


def _statement(query: str | os.PathLike[str]) -> str:
    if isinstance(query, str) and re.search(r"(?i)\bselect\s", query) and not query.endswith(".sql"):
        return query
    try:
        with Path(query).open("rb") as stream:
            content = stream.read(_MAX_QUERY_BYTES + 1)
    except OSError as error:
        raise InputError(f"--query takes a file of SQL: {error.strerror}", field="query") from None
    if not content.strip() or len(content) > _MAX_QUERY_BYTES or "\0" in decode_text(content):
        raise InputError(f"the query must be text of 1 to {_MAX_QUERY_BYTES:,} bytes", field="query")
    # In SQLite, a comment would run on past a lone carriage return.
    return decode_text(content).replace("\r\n", "\n").replace("\r", "\n")


def _parse(location: str) -> "sqlalchemy.URL":
    import sqlalchemy

    if not is_url(location):
        return sqlalchemy.URL.create("sqlite", database=location)
    with suppress(sqlalchemy.exc.ArgumentError, ValueError):
        url = sqlalchemy.make_url(location)
        # After a bare @ in the password, its rest would be shown as the host.
        if url.get_backend_name() in ("postgresql", "postgres") and "@" not in f"{url.host}{url.database}":
            return url.set(drivername="postgresql+psycopg", query=_POSTGRES_DEFAULTS | dict(url.query))
        if url.get_backend_name() == "sqlite" and url.database:
            return url
    raise InputError(
        "a database is an SQLite file, or a URL such as postgresql://user:password@host/database, with %40 "
        "for an @ in the password"
    )


def _engine(url: "sqlalchemy.URL", deadline: float) -> "sqlalchemy.Engine":
    import sqlalchemy

    def read_only() -> Any:
        connection = sqlite3.connect(f"{Path(url.database or '').resolve().as_uri()}?mode=ro", uri=True)
        connection.set_progress_handler(lambda: time.monotonic() > deadline, 10_000)
        return connection

    try:
        if url.get_backend_name() != "sqlite":
            return sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool)
    except ImportError:
        raise InputError(
            "reading PostgreSQL needs the extra \"postgres\": pip install 'abslope[postgres]'"
        ) from None
    engine = sqlalchemy.create_engine("sqlite://", creator=read_only, poolclass=sqlalchemy.NullPool)

    @sqlalchemy.event.listens_for(engine, "checkout")
    def forbid_writing(connection: sqlite3.Connection, *_: object) -> None:
        # A read-only connection could still write other files, through ATTACH or VACUUM INTO.
        connection.set_authorizer(lambda action, *_: 0 if action in _ONLY_READING else sqlite3.SQLITE_DENY)

    return engine
