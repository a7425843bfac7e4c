"""The layout of a table: finding its sheet, separator and header, and reading its rows in chunks."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from itertools import dropwhile, islice
from pathlib import Path
from statistics import median_low
from typing import NamedTuple

from abslope.data.formats.files import sources_in
from abslope.data.formats.frame import FrameRows, TableLike, is_path
from abslope.data.formats.source import BrokenRow, Row, Source
from abslope.data.formats.text import WINDOWS, DelimitedText
from abslope.data.formats.workbook import Sheet
from abslope.errors import InputError, LimitError
from abslope.schema.cells import parse_number, tidy
from abslope.schema.names import NameIndex, fold, nearest
from abslope.wording import counted, listed, quoted, shown

MAX_COLUMNS = 20_000
CHUNK_CELLS = 100_000
MAX_CHUNK_ROWS = 500
"""Larger chunks are slower: they leave the processor's cache and wake the garbage collector."""
_HEADER_SEARCH_ROWS = 100
_SAMPLE_ROWS = 20
_LETTER = re.compile(r"[^\W\d_]")


class Misfit(NamedTuple):
    """A row that does not fit the header."""

    reason: str
    cells: list[str]
    is_remark: bool
    """Whether it is a line of prose or a repeat of the header, rather than damaged data."""


class Chunk(NamedTuple):
    numbers: list[int]
    columns: list[tuple[str, ...]]
    misfits: dict[int, Misfit]
    """By position in the chunk. Their cells in `columns` are empty."""


@dataclass
class Table:
    source: Source
    header_row: int
    header: list[str]
    """Tidied names; an unnamed column has the empty one."""
    notices: list[str] = field(default_factory=list)

    @property
    def is_sheet(self) -> bool:
        return isinstance(self.source, Sheet)

    def find(self, name: str) -> list[int]:
        """The columns with this name: spelt exactly so if there are any, else in any case."""
        exact = [position for position, title in enumerate(self.header) if title == name]
        key = fold(name)
        return exact or [
            position for position, title in enumerate(self.header) if title and fold(title) == key
        ]

    def lacks(self, name: str, role: str) -> InputError:
        titles = [title for title in self.header if title]
        return InputError(
            f"no column is named {quoted(name)} ({role}); the nearest is {quoted(nearest(name, titles)[0])}. "
            f"The columns are: {listed(map(shown, titles))}",
            field=shown(name),
        )

    def named_twice(self, first: int, second: int) -> InputError:
        place = "" if isinstance(self.source, FrameRows) else f"row {self.header_row}: "
        return InputError(
            f"{place}columns {first + 1} ({quoted(self.header[first])}) and {second + 1} "
            f"({quoted(self.header[second])}) name the same variable; rename or remove one",
            field=shown(self.header[second]),
        )

    def row_name(self, number: int) -> str:
        """What the user calls a row: its number in a file, its label in a frame."""
        return self.source.label(number) if isinstance(self.source, FrameRows) else str(number)

    def chunks(self) -> Iterator[Chunk]:
        """The rows below the header, column by column."""
        size = min(MAX_CHUNK_ROWS, max(50, CHUNK_CELLS // len(self.header)))
        body = self._body()
        while batch := list(islice(body, size)):
            rows = [cells for _, cells in batch]
            misfits = self._square(rows)
            yield Chunk([number for number, _ in batch], list(zip(*rows, strict=True)), misfits)

    def _square(self, rows: list[list[str]]) -> dict[int, Misfit]:
        """Give every row the header's width, emptying those that cannot have it."""
        width, last = len(self.header), self.header[-1]
        misfits = {}
        for position, cells in enumerate(rows):
            if len(cells) == width and cells[-1] != last and type(cells) is list:
                continue
            if misfit := self._misfit(cells):
                misfits[position] = misfit
            rows[position] = [""] * width if misfit else (cells + [""] * width)[:width]
        return misfits

    def _misfit(self, cells: list[str]) -> Misfit | None:
        if isinstance(cells, BrokenRow):
            return Misfit("a quote opens and does not close", cells, False)
        if cells[0].strip("\ufeff ") == self.header[0] and _titles(cells)[: len(self.header)] == self.header:
            return Misfit("the row repeats the header", cells, True)
        named = max((position for position, title in enumerate(self.header, 1) if title), default=0)
        if named <= len(cells) <= len(self.header) or _is_empty(cells):
            return None
        reason = f"the row has {counted(len(cells), 'cell')} where the header has {named:,}"
        return Misfit(reason, cells, len(cells) == 1 and parse_number(tidy(cells[0])) is None)

    def widen_header(self) -> None:
        """Add the unnamed columns that the rows have: after a closing separator, or R's row numbers."""
        sample = [cells for _, cells in islice(self._body(), _SAMPLE_ROWS) if not _is_empty(cells)]
        width = median_low(map(len, sample)) if sample else 0
        usual = [cells for cells in sample if len(cells) == width]
        surplus = width - len(self.header)
        if surplus <= 0 or width > MAX_COLUMNS:
            return
        numbered = all(cells[0] == str(number) for number, cells in enumerate(sample, 1))
        splits_decimals = isinstance(self.source, DelimitedText) and self.source.delimiter == ","
        if all(_is_empty(cells[-surplus:]) for cells in usual):
            self.header += [""] * surplus
        elif surplus == 1 and numbered and not splits_decimals:
            self.header.insert(0, "")

    def _body(self) -> Iterator[Row]:
        """Blank lines are no rows, except in a table of one column."""
        rows = dropwhile(lambda row: row[0] <= self.header_row, self.source.rows())
        if len(self.header) == 1:
            return rows
        return (row for row in rows if len(row[1]) > 1 or row[1][0].strip())


def _is_empty(cells: list[str]) -> bool:
    return not any(map(str.strip, cells))


@contextmanager
def open_table(path: TableLike, expected: NameIndex) -> Iterator[Table]:
    """The table whose header holds most of the expected names. Errors in the block gain the file's name."""
    if not is_path(path):
        yield frame_table(FrameRows(path))
        return
    given = Path(path)
    try:
        with ExitStack() as stack:
            yield _find_table(sources_in(given, stack), expected)
    except InputError as error:
        error.args = (f"{given}: {error}",)
        raise


def frame_table(frame: FrameRows) -> Table:
    _check_width(len(frame.titles))
    return Table(frame, -1, _titles(frame.titles))


def _check_width(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise LimitError(f"the table has {columns:,} columns; the limit is {MAX_COLUMNS:,}")


class _Candidate(NamedTuple):
    score: tuple[int, int]
    source: Source
    row: Row


def _find_table(sources: Iterable[Source], expected: NameIndex) -> Table:
    best: _Candidate | None = None
    sheets = []
    for source in sources:
        if isinstance(source, Sheet):
            sheets.append(source.content.name)
        for candidate in _candidates(source, expected):
            if best is None or candidate.score > best.score:
                best = candidate
    if best is None:
        raise InputError("the file holds no table")
    number, cells = best.row
    _check_width(len(cells))
    table = Table(best.source, number, _titles(cells))
    table.widen_header()
    if isinstance(best.source, Sheet) and len(sheets) > 1:
        sheets.remove(name := best.source.content.name)
        if not best.score[0]:
            raise InputError(f"no sheet has the expected columns: {listed(map(quoted, [name, *sheets]))}")
        table.notices.append(f"Read the sheet {quoted(name)}, not {listed(map(quoted, sheets))}.")
    if isinstance(best.source, DelimitedText) and best.source.encoding == WINDOWS:
        table.notices.append("The file is not UTF-8 and was read as Windows-1252.")
    return table


def _candidates(source: Source, expected: NameIndex) -> Iterator[_Candidate]:
    """The first rows, each scored as a header: by the expected names in it, then by its cells of text."""
    budget = CHUNK_CELLS
    filled = (row for row in source.rows() if not _is_empty(row[1]))
    for number, cells in islice(filled, _HEADER_SEARCH_ROWS):
        words = [cell for cell in cells[: MAX_COLUMNS + 1] if _LETTER.search(cell)]
        known = {variable.name for word in words if (variable := expected.find(word))}
        yield _Candidate((len(known), len(words)), source, (number, cells))
        budget -= len(cells)
        if budget < 0:
            return


def _titles(cells: list[str]) -> list[str]:
    return [" ".join(unicodedata.normalize("NFC", cell).replace("\ufeff", "").split()) for cell in cells]
