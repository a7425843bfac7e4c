"""`abslope ledger`: back it up, restore it, list a patient's entries, and expire old ones."""

import getpass
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

from abslope.errors import InputError
from abslope_service.cli.options import AsJson
from abslope_service.console import say, show, show_json, show_table

if TYPE_CHECKING:
    from abslope_service.ledger.repository import Repository
    from abslope_service.settings import Settings

Location = Annotated[
    str | None,
    Option("--ledger", metavar="FILE|URL", help="The service's ledger.  [default: ABSLOPE_LEDGER]"),
]

ledger = Typer(help="Back up and restore the ledger, and list a patient's outcomes.", no_args_is_help=True)


def _settings(location: str | None) -> "Settings":
    from abslope_service.settings import read_settings

    if not (settings := read_settings(ledger=location)).ledger:
        raise InputError("give the service's ledger in --ledger or ABSLOPE_LEDGER")
    return settings


@contextmanager
def opened(location: str | None) -> Iterator["Repository"]:
    from abslope_service.ledger.database import Database
    from abslope_service.ledger.repository import Repository

    with closing(Database(_settings(location), create=False)) as database:
        yield Repository(database)


def sender() -> str:
    """Name whoever runs the command. A container's user may have no name."""
    with suppress(KeyError, OSError):
        return f"cli:{getpass.getuser()}"
    return "cli"


@ledger.command()
def backup(
    out: Annotated[Path, Option(metavar="FILE", help="The SQLite file to write.")], location: Location = None
) -> None:
    """Make a consistent copy, of either kind of database, while the service runs."""
    from abslope_service.ledger.backup import back_up

    show(f"Copied {back_up(_settings(location).ledger or '', out)} to {out}")
    say("note: the copy is of use only with the ledger's key, which it does not hold; keep that too")


@ledger.command()
def restore(
    file: Annotated[Path, Argument(metavar="FILE", help="A backup.")], location: Location = None
) -> None:
    """Copy a backup into a new file or an empty database. Then serve it with the key that it had."""
    from abslope_service.ledger.backup import restore

    show(f"Restored {restore(file, _settings(location).ledger or '')}")


@ledger.command()
def history(
    patient_id: Annotated[str, Argument(metavar="ID", help="The id that was sent with the record.")],
    number: Annotated[
        int | None, Option("--restore", metavar="ENTRY", help="Make this entry count again, as a new entry.")
    ] = None,
    location: Location = None,
    as_json: AsJson = False,
) -> None:
    """List every outcome that was sent for an id, and which of them counts."""
    with opened(location) as repository:
        if number is not None:
            repository.restore_entry(patient_id, number, sender(), time.time())
        if not (entries := repository.entries(patient_id)):
            raise InputError("the ledger holds no outcome for that id")
    rows = [
        {"entry": each.number, "counts": each.scored_at is not None}
        | {name: getattr(each, name) for name in ("target", "value", "unit", "status", "sender")}
        | {name: datetime.fromtimestamp(getattr(each, name) / 1e6, UTC) for name in ("time", "received")}
        for each in entries
    ]
    if as_json:
        show_json(rows)
    else:
        show_table(list(rows[0]), [[_text(value) for value in row.values()] for row in rows])


def _text(value: object) -> str:
    if isinstance(value, datetime):
        return value.isoformat(timespec="seconds")
    return {"True": "yes", "False": "", "None": ""}.get(str(value), str(value))


@ledger.command()
def expire(location: Location = None) -> None:
    """Confirm that this machine's clock is right, so that expiry goes on after a long stop."""
    with opened(location) as repository:
        repository.trust_clock(time.time())
    show(f"The service will expire old entries as of {datetime.now(UTC):%Y-%m-%d}")
