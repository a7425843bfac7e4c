"""What every format gives: rows of text, which all later stages read by the same rules."""

from collections.abc import Iterator
from typing import Protocol

from abslope.schema.cells import format_number


class BrokenRow(list[str]):
    """The cells of a line on which a quote opens and never closes."""


Row = tuple[int, list[str]]
"""The number of a row, as an editor or a spreadsheet shows it, and its cells."""


class Source(Protocol):
    def rows(self) -> Iterator[Row]: ...


def typed_cell(cell: object) -> str:
    """A cell of a format that knows numbers from text."""
    if not isinstance(cell, float):
        return str(cell)
    text = format_number(cell)
    # A numeric cell is never in doubt, so it must not look like a text cell that holds 1.234.
    return f"{text}0" if text[-4:-3] == "." and 1 <= abs(cell) < 1000 else text
