"""A consistent copy of a ledger as one SQLite file, and its way back into either kind of database.

Tables are copied as they are found, so a backup neither needs the key nor migrates the ledger.
"""

import secrets
from contextlib import closing
from pathlib import Path

import sqlalchemy as sql

from abslope.files import PARTIAL_SUFFIX
from abslope.wording import counted
from abslope_service.ledger.database import LedgerError, Storage
from abslope_service.ledger.tables import ABOUT, ANSWERS

_ROWS = 10_000


def back_up(location: str, out: Path) -> str:
    """Write the copy, whole or not at all, and say what it holds."""
    out = out.expanduser().resolve()
    with closing(Storage(location, create=False)) as source:
        if source.file and str(out).removeprefix(str(source.file.resolve())) in ("", "-wal", "-shm", ".key"):
            raise LedgerError(f"{out} is part of the ledger; give another file for the backup")
        if out.exists() and (not out.is_file() or Path(f"{out}-wal").exists()):
            raise LedgerError(f"{out} is a folder, a device or a database in use; give another file")
        partial = out.with_name(f".{out.name[:100]}.{secrets.token_hex(4)}{PARTIAL_SUFFIX}")
        try:
            with closing(Storage(str(partial), journal="DELETE")) as copy:
                content = _copy(source, copy)
            partial.replace(out)
        finally:
            partial.unlink(missing_ok=True)
    return content


def restore(backup: Path, location: str) -> str:
    """Copy a backup into a new file or an empty database."""
    with (
        closing(Storage(str(backup), create=False, journal=None)) as source,
        closing(Storage(location)) as target,
    ):
        return _copy(source, target)


def _copy(source: Storage, target: Storage) -> str:
    found, counts = sql.MetaData(), {}
    with source.connected("snapshot") as reading:
        found.reflect(reading, only=lambda name, _: name.startswith("abslope_"))
        if ABOUT.name not in found.tables:
            raise LedgerError(f"{source.name} holds no ledger")
        with target.connected("exclusive") as writing:
            if sql.inspect(writing).has_table(ABOUT.name):
                raise LedgerError(
                    f"{target.name} holds a ledger; restore into a new file or an empty database"
                )
            for table in found.tables.values():
                copy, counts[table.name] = _portable(table), 0
                copy.create(writing)
                query = table.select().order_by(*table.primary_key).execution_options(yield_per=_ROWS)
                for rows in reading.execute(query).mappings().partitions():
                    writing.execute(copy.insert(), list(map(dict, rows)))
                    counts[table.name] += len(rows)
    outcomes = sum(rows for name, rows in counts.items() if name.startswith("abslope_outcome"))
    return f"{counted(counts.get(ANSWERS.name, 0), 'answer')} and {counted(outcomes, 'outcome')}"


def _portable(table: sql.Table) -> sql.Table:
    columns = (
        sql.Column(c.name, c.type.as_generic(), nullable=c.nullable, autoincrement=False) for c in table.c
    )
    indexes = (sql.Index(index.name, *index.columns.keys()) for index in table.indexes)
    key = sql.PrimaryKeyConstraint(*table.primary_key.columns.keys())
    return sql.Table(table.name, sql.MetaData(), *columns, key, *indexes, sqlite_with_rowid=False)
