"""What every format gives: rows of text, which all later stages read by the same rules."""

import datetime
from collections.abc import Iterator
from importlib import import_module
from typing import Any, Protocol

from abslope.errors import InputError, LimitError
from abslope.schema.numerals import format_number

MAX_COLUMNS = 20_000
MAX_UNPACKED_BYTES = 1_000_000_000
MAX_LOADED_CELLS = 30_000_000
"""This limit applies to the formats that are read into memory whole."""


class BrokenRow(list[str]):
    """The cells of a line on which a quote opens and never closes."""


Row = tuple[int, list[str]]
"""The number of a row, as an editor or a spreadsheet shows it, and its cells."""


class Source(Protocol):
    def rows(self) -> Iterator[Row]: ...


class TitledSource:
    """A format that keeps its titles apart from its rows, so that no header has to be found."""

    def __init__(self, titles: list[str]) -> None:
        check_width(len(titles))
        if not titles:
            raise InputError("the table has no columns")
        self.titles = titles
        self.descriptions: list[str] = []
        """By column, the longer name that a statistical file may give it."""
        self.value_labels: dict[int, dict[str, str]] = {}
        """By column, the label of each code."""
        self.missing: dict[int, tuple[str, ...]] = {}
        """By column, the codes that the file declares missing."""

    def rows(self) -> Iterator[Row]:
        raise NotImplementedError

    def row_name(self, number: int) -> str:
        return str(number)

    def place(self, number: int) -> dict[str, object]:
        """Locate a row for a program: by its number, and its sheet or file where several are read."""
        return {"row": number}


def check_width(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise LimitError(f"the table has {columns:,} columns; the limit is {MAX_COLUMNS:,}")


def check_unpacked(size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise LimitError(f"the file unpacks to more than {MAX_UNPACKED_BYTES:,} bytes; save it as plain CSV")


def library(module: str, kind: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"reading {kind} files needs the extra \"formats\": pip install 'abslope[formats]'"
        ) from None


def typed_cell(cell: object) -> str:
    """Write as text a cell of a format that has typed values."""
    if isinstance(cell, datetime.timedelta):
        return f"{typed_cell(cell.total_seconds() / 60)} min"
    if not isinstance(cell, float):
        return str(cell)
    text = "0" if 5.39e-79 < cell < 5.41e-79 else format_number(cell)  # pandas reads a SAS file's zero so.
    # A numeric cell is never ambiguous, so it must not look like a text cell that holds 1.234.
    return f"{text}0" if text[-4:-3] == "." and 1 <= abs(cell) < 1000 else text
