"""Results go to standard output; progress and warnings to standard error. Users' text is never markup."""

import json
import sys
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

import msgspec

from abslope.errors import InputError

SYNTHETIC_MARK = "SYNTHETIC MODEL: trained on simulated patients; not for clinical use."


def check_output(path: Path, *inputs: Path) -> None:
    """Refuse, before any work is done, a path that cannot be written or that would replace an input."""
    folder = path.resolve().parent
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise InputError(f"cannot write {path}: it would replace the input")
    if path.exists() and not path.is_file():
        return
    if not folder.is_dir():
        raise InputError(f"cannot write {path}: the folder {folder} does not exist")
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def printable(text: str) -> str:
    """Spell out control characters, with which a column name could otherwise drive the terminal."""
    return "".join(c if c.isprintable() or c in "\n\u00a0\u202f" else ascii(c)[1:-1] for c in text)


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def warn(message: str) -> None:
    say(f"warning: {message}")


def show(text: str = "") -> None:
    print(printable(text))


def show_json(result: object) -> None:
    text = msgspec.json.format(msgspec.json.encode(result), indent=2).decode()
    print(text if shows_unicode() else json.dumps(json.loads(text), indent=2))


def shows_unicode() -> bool:
    return (sys.stdout.encoding or "").lower().startswith("utf")


def show_table(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> None:
    """The first `text_columns` are aligned left and the others right. No cell is cut or wrapped."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for position, title in enumerate(header):
        table.add_column(Text(printable(title)), justify="left" if position < text_columns else "right")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    Console(width=10_000).print(table)
