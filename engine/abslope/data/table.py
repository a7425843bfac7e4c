"""Reads the rows below a table's header in chunks, and marks those that hold no patient."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from copy import copy
from itertools import compress, dropwhile, islice
from statistics import median_low
from typing import Literal, NamedTuple

from abslope.data.columns.identifiers import is_identifier
from abslope.data.formats.source import MAX_COLUMNS, BrokenRow, Row, TitledSource, check_width
from abslope.data.formats.text import WINDOWS, DelimitedText
from abslope.data.formats.workbook import Sheet
from abslope.data.header import Header, is_empty, repeats, tidy_titles
from abslope.data.rows.summaries import FOOT, find_counts
from abslope.errors import InputError
from abslope.schema.cells import split_pair
from abslope.schema.labels import says_missing
from abslope.schema.names import fold, nearest
from abslope.schema.numerals import parse_number, parse_pair, parse_quantity, tidy
from abslope.wording import counted, listed, quoted, shown

CHUNK_CELLS = 100_000
MAX_CHUNK_ROWS = 500
"""Larger chunks are slower: they leave the processor's cache and wake the garbage collector."""
MAX_KEPT_CELLS = 600_000
_SAMPLE_ROWS = 20
_HEAD_ROWS = 2000
_MOST_SUMMARY_ROWS = 50
_MOST_ROWS_COUNTED = 10_000
"""Counting gaps is slow, and in a longer table a row of counts stands out by its size."""
_SUBTOTAL = (
    r"((grand|overall|\d{4}) |sub-? ?|sous-? ?)?(total(s|e|es)?|mean|average|avg)|totaux|totaal"
    r"|moyenne|mittelwert|durchschnitt|gesamt|promedio|gemiddelde|all patients"
)
_STATISTIC = (
    rf"{_SUBTOTAL}|sum|somme|summe|suma|m[eé]dia(n[ea]?)?|moy|s\.?d|std|overall|ensemble"
    r"|st(d|andard)?\.? ?(dev(iation)?|error)|[eé]cart.?type|standardabweichung|desviaci[oó]n( \w+)?"
    r"|sem?|var(iance)?|min(imum)?|max(imum)?|range|iqr|q[13]|count|(valid )?n|nb|anzahl|effectif"
    r"|(% ?|n )?(missing|manquants?)|%"
)
_TOTAL = rf"({_SUBTOTAL})([ .:(].{{0,30}})?"
_SUMMARY = re.compile(
    rf"\s*({_TOTAL}|({_STATISTIC})(\.| ?\(.{{1,20}}\)| ?[/±] ?({_STATISTIC}))? ?:?)\s*", re.IGNORECASE
)
_SUMMARY_AMONG_ROWS = re.compile(rf"\s*{_TOTAL}", re.IGNORECASE)
_QUANTILE = re.compile(r"\d\d?%")
_FIGURES = re.compile(r"[-\d\s.,±()%/–+eE]*")


class SummaryRow(list[str]):
    """The cells of a row of totals, means or the like."""


class Misfit(NamedTuple):
    """A row that does not fit the header."""

    reason: str
    cells: list[str]
    kind: Literal["damaged", "text", "summary"]
    """A row of text is a line of prose, or a repeat of the header."""


class Chunk(NamedTuple):
    numbers: list[int]
    columns: list[tuple[str, ...]]
    misfits: dict[int, Misfit]
    """By position in the chunk. Their cells in `columns` are empty."""

    def take(self, kept: Sequence[bool]) -> "Chunk":
        """Keep some rows, and every misfit, since its cells cannot say whether it is wanted."""
        kept = [keep or row in self.misfits for row, keep in enumerate(kept)] if self.misfits else kept
        rows = enumerate(compress(range(len(kept)), kept)) if self.misfits else ()
        return Chunk(
            list(compress(self.numbers, kept)),
            [tuple(compress(column, kept)) for column in self.columns],
            {new: self.misfits[old] for new, old in rows if old in self.misfits},
        )


class ChunkedSource(TitledSource):
    """A source whose rows already fit its titles, so that it gives whole chunks."""

    is_sheet = False

    def chunks(self) -> Iterator[Chunk]:
        raise NotImplementedError

    def table(self) -> "Table":
        return Table(Header(self, -1, self.titles, []))

    def rows(self) -> Iterator[Row]:
        for chunk in self.chunks():
            yield from zip(chunk.numbers, map(list, zip(*chunk.columns, strict=True)), strict=True)


def chunk_rows(width: int) -> int:
    return min(MAX_CHUNK_ROWS, max(50, CHUNK_CELLS // width))


class Table:
    def __init__(self, header: Header) -> None:
        check_width(len(header.titles))
        self.source, self.header_row, self._lines = header.source, header.row, header.lines
        self.is_sheet = getattr(self.source, "is_sheet", isinstance(self.source, Sheet))
        self.header = list(header.titles)
        """Tidied names; an unnamed column has the empty one. Columns split off others come last."""
        self.notices: list[str] = []
        if isinstance(self.source, DelimitedText) and self.source.encoding == WINDOWS:
            self.notices.append("The file is not UTF-8 and was read as Windows-1252.")
        if len(header.lines) > 1:
            self.notices.append(
                f"The header has two rows, down to row {header.row}; each column is named from both."
            )
        self.warnings: list[str] = []
        self.unaudited: set[str] = set()
        """The notices that quote a cell, or a sheet's or a file's name, which may be a patient's."""
        self.former: dict[int, list[str]] = {}
        """The titles that a renamed column has in the file."""
        self.units: dict[int, str] = {}
        """The unit of a column's bare numbers, where an option, its title or a model states one."""
        self.row_units: set[int] = set()
        """The columns whose unit came from the rows of a long table, and so holds for no other table."""
        self.is_pivoted = False
        """Whether it was a long table. Its first column then names the patient."""
        self.filters: list[tuple[int, Collection[str]]] = []
        """Only the rows that have, in each of these columns, one of its cells are given."""
        self.edits: list[Callable[[Chunk], None]] = []
        """What later stages do to every chunk before it is read."""
        self._kept: list[Chunk] = []
        titled = self.source if isinstance(self.source, TitledSource) else None
        self.value_labels = dict(titled.value_labels) if titled else {}
        self.missing = titled.missing if titled else {}
        self._width = len(self.header)
        self._sample = [cells for _, cells in islice(self._rows(), _SAMPLE_ROWS) if not is_empty(cells)]
        self._widen_header()
        self._width = len(self.header)
        self._header_ends = {title for line in self._lines for title in (*filter(None, line), line[-1])}
        """Only a row that ends in one of these titles can be a second header."""

    def find(self, name: str) -> list[int]:
        """Find the columns with this exact title, or else with it in any case, or else with it as a label."""
        if exact := [position for position, title in enumerate(self.header) if title == name]:
            return exact
        key = fold(name)
        if renamed := [position for position, titles in self.former.items() if key in map(fold, titles)]:
            return renamed
        described = self.source.descriptions if isinstance(self.source, TitledSource) else []
        for titles in (self.header, described):
            if found := [position for position, title in enumerate(titles) if title and fold(title) == key]:
                return found
        return []

    def column(self, name: str, role: str) -> int:
        """Find the one column with this name. `role` says in an error what it was wanted for."""
        found = self.find(name)
        if len(found) != 1:
            raise self.named_twice(*found[:2]) if found else self.lacks(name, role)
        return found[0]

    def lacks(self, name: str, role: str) -> InputError:
        titles = [title for title in self.header if title]
        return InputError(
            f"no column is named {quoted(name)} ({role}); the nearest is {quoted(nearest(name, titles)[0])}. "
            f"The columns are: {listed(map(shown, titles))}",
            field=shown(name),
        )

    def named_twice(self, first: int, second: int, *, alike: Iterable[int] = ()) -> InputError:
        others = listed(dict.fromkeys(quoted(self.title(p)) for p in alike if p != second))
        place = "" if isinstance(self.source, TitledSource) else f"row {self.header_row}: "
        return InputError(
            f"{place}columns {first + 1} ({quoted(self.title(first))}) and {second + 1} "
            f"({quoted(self.title(second))}) name the same variable; rename or remove one"
            + (f". The same holds for {others}" if others else ""),
            field=shown(self.header[second]),
        )

    def title(self, position: int) -> str:
        """Return a column's title as the file has it."""
        return self.former.get(position, [self.header[position]])[0]

    def place(self, number: int) -> dict[str, object]:
        return self.source.place(number) if isinstance(self.source, TitledSource) else {"row": number}

    def adopt(self, position: int, other: "Table", own: int) -> None:
        """Take over what another table knows of its column `own`: former titles, unit and codes."""
        if own in other.former:
            self.former[position] = [*dict.fromkeys(self.former.get(position, []) + other.former[own])]
        if own in other.units:
            self.units[position] = other.units[own]
        if own in other.missing:
            self.missing[position] = (*self.missing.get(position, ()), *other.missing[own])

    def refuse_damage(self, chunk: Chunk) -> None:
        for index, misfit in chunk.misfits.items():
            if misfit.kind == "damaged":
                raise InputError(f"row {self.row_name(chunk.numbers[index])}: {misfit.reason}")

    def from_line(self, offset: int, number: int) -> "Table":
        """Return the rest of a text file's table, from the line that starts at a byte's `offset`."""
        assert isinstance(self.source, DelimitedText)
        rest = copy(self)
        rest.source, rest._kept = self.source._replace(offset=offset, first_line=number), []
        return rest

    def count(self, position: int) -> Counter[str]:
        return Counter(cell for chunk in self.chunks(keep=True) for cell in chunk.columns[position])

    def head(self, rows: int = _HEAD_ROWS) -> list[list[str]]:
        """Return the first rows by column, enough of them to show what each column is like."""
        columns: list[list[str]] = [[] for _ in self.header]
        kept, rows = self._kept, min(rows, MAX_KEPT_CELLS // len(columns))
        for chunk in self.chunks():
            for column, cells in zip(columns, chunk.columns, strict=True):
                column += cells
            if len(columns[0]) >= rows:
                break
        self._kept = kept
        return columns

    def row_name(self, number: int) -> str:
        """Name a row as the user sees it: by its number in a file, or its label in a frame."""
        return self.source.row_name(number) if isinstance(self.source, TitledSource) else str(number)

    def may_hold_pairs(self, position: int) -> bool:
        """Whether the first rows have a cell such as 120/80 in a column, or at least no plain number."""
        cells = [tidy(row[position]) for row in self._sample if position < len(row)]
        return any(map(parse_pair, cells)) or not any(map(parse_number, cells))

    def split(self, position: int, titles: Sequence[str]) -> tuple[int, int]:
        """Add two columns for the halves of one that holds cells such as 120/80."""

        def add_halves(chunk: Chunk) -> None:
            cells = chunk.columns[position]
            halves = {cell: tuple(map(str, split_pair(cell))) for cell in set(cells)}
            chunk.columns.extend(zip(*map(halves.__getitem__, cells), strict=True))

        self.edits.append(add_halves)
        self.header += titles
        return len(self.header) - 2, len(self.header) - 1

    def chunks(self, keep: bool = False) -> Iterator[Chunk]:
        """Yield the rows below the header, by column. With `keep`, a small table is cached for one pass."""
        source, self._kept = self._kept or self._unedited_chunks(), []
        kept: list[Chunk] = []
        cells = 0
        for unedited in source:
            cells += len(unedited.numbers) * self._width
            if keep and cells <= MAX_KEPT_CELLS:
                kept.append(unedited)
            else:
                kept.clear()
            chunk = unedited._replace(columns=unedited.columns.copy())
            for position, labels in self.value_labels.items():
                codes = chunk.columns[position]
                chunk.columns[position] = tuple(map(labels.get, codes, codes))
            for position, wanted in self.filters:
                chunk = chunk.take(list(map(wanted.__contains__, chunk.columns[position])))
            if chunk.numbers:
                for edit in self.edits:
                    edit(chunk)
                yield chunk
        self._kept = kept

    def _unedited_chunks(self) -> Iterator[Chunk]:
        if isinstance(self.source, ChunkedSource):
            yield from self.source.chunks()
            return
        size = chunk_rows(self._width)
        body = self._with_summaries_marked(self._rows())
        batch, count, gaps = list(islice(body, size)), 0, [0] * self._width
        while batch:
            following = list(islice(body, size))
            if len(following) < min(FOOT, size):  # The foot must lie in one chunk.
                batch, following = batch + following, []
            rows = [cells for _, cells in batch]
            misfits = self._square(rows)
            columns = list(zip(*rows, strict=True))
            count += len(rows)
            for position, cells in enumerate(columns) if count <= _MOST_ROWS_COUNTED else ():
                gaps[position] += cells.count("") + cells.count("NA")
            for position in () if following else find_counts(rows, count, gaps):
                misfits[position] = Misfit("the row sums up others", rows[position], "summary")
                columns = [(*cells[:position], "", *cells[position + 1 :]) for cells in columns]
            yield Chunk([number for number, _ in batch], columns, misfits)
            batch = following

    def _square(self, rows: list[list[str]]) -> dict[int, Misfit]:
        """Give every row the header's width, emptying those that cannot have it."""
        width, lasts = self._width, self._header_ends
        misfits = {}
        for position, cells in enumerate(rows):
            if len(cells) == width and cells[-1] not in lasts and type(cells) is list:
                continue
            if misfit := self._misfit(cells):
                misfits[position] = misfit
            rows[position] = [""] * width if misfit else (cells + [""] * width)[:width]
        return misfits

    def _misfit(self, cells: list[str]) -> Misfit | None:
        if isinstance(cells, BrokenRow):
            return Misfit("a quote opens and does not close", cells, "damaged")
        if isinstance(cells, SummaryRow):
            return Misfit("the row sums up others", cells, "summary")
        if repeats(cells, self._lines):
            return Misfit("the row repeats the header", cells, "text")
        if cells[-1] and any(sorted(tidy_titles(cells)) == sorted(line) for line in self._lines):
            return Misfit("the row is a second header, with the columns in another order", cells, "damaged")
        if len(cells) == self._width or is_empty(cells):
            return None
        named = max(
            (position for position, title in enumerate(self.header[: self._width], 1) if title), default=0
        )
        if named <= len(cells) <= self._width:
            return None
        reason = f"the row has {counted(len(cells), 'cell')} where the header has {named:,}"
        is_prose = len(cells) == 1 and parse_number(tidy(cells[0])) is None
        return Misfit(reason, cells, "text" if is_prose else "damaged")

    def _widen_header(self) -> None:
        """Add the unnamed columns that the rows have: after a closing separator, or R's row numbers."""
        width = median_low(map(len, self._sample)) if self._sample else 0
        usual = [cells for cells in self._sample if len(cells) == width]
        surplus = width - len(self.header)
        if surplus <= 0 or width > MAX_COLUMNS:
            return
        if all(is_empty(cells[-surplus:]) for cells in usual):
            self.header += [""] * surplus
            self._lines = [line + [""] * surplus for line in self._lines]
        elif surplus == 1 and self._have_row_names(usual):
            self.header.insert(0, "")
            self.notices.append(
                "The rows have one cell more than the header. The first is taken for R's row name."
            )

    def _have_row_names(self, rows: list[list[str]]) -> bool:
        """Whether the surplus cell is the first. A decimal comma may split a cell too, and must not pass."""
        names, source = [cells[0] for cells in self._sample], self.source
        numbers = [int(name) for name in names if name.isascii() and name.isdigit() and len(name) < 10]
        has_points = any("." in cell and parse_number(cell) for cells in rows for cell in cells)
        is_csv = isinstance(source, DelimitedText) and source.delimiter == ","
        may_split = is_csv and not has_points
        has_own_id = is_identifier(self.header[0])
        if numbers == list(range(1, len(names) + 1)) and not (may_split or (is_csv and has_own_id)):
            return True
        # R quotes its row names, whatever they are.
        is_quoted = isinstance(source, DelimitedText) and source.starts_quoted(self.header_row + 1)
        rise = len(numbers) == len(names) > FOOT and numbers == sorted(numbers) and not may_split
        is_distinct = len(set(names)) == len(names) == len(rows) and not has_own_id
        return is_distinct and (rise or (is_quoted and (len(numbers) == len(names) or not may_split)))

    def _rows(self) -> Iterator[Row]:
        """Blank lines are no rows, except in a table of one column."""
        rows = dropwhile(lambda row: row[0] <= self.header_row, self.source.rows())
        if self._width == 1:
            return rows
        return (row for row in rows if len(row[1]) > 1 or row[1][0].strip())

    def _with_summaries_marked(self, rows: Iterator[Row]) -> Iterator[Row]:
        """Mark rows of figures that start with "Mean" or the like, unless that word is a category's label.

        They are held back until a patient follows or the table ends, as "Max" and "n" count only at the end.
        """
        waiting: list[Row] = []
        labels: set[str] = set()
        starts_summary = _SUMMARY.fullmatch
        for row in rows:
            if "0" <= row[1][0][-1:] < ":" and "0" <= row[1][0] < ":" and not waiting:  # a number, as in most
                yield row
                continue
            first = row[1][0] or next(filter(None, row[1]), "")
            is_label = starts_summary(first) or (waiting and _QUANTILE.fullmatch(first))
            sums_up = bool(is_label) and _is_figures(row[1], first)
            if waiting and ((first and not sums_up) or len(waiting) > _MOST_SUMMARY_ROWS):
                yield from self._marked(waiting, labels, False)
                waiting = []
            if sums_up or waiting:
                waiting.append(row)
            else:
                yield row
        yield from self._marked(waiting, labels, True)

    def _marked(self, rows: list[Row], labels: set[str], at_end: bool) -> Iterator[Row]:
        firsts = [next(filter(None, cells), "") for _, cells in rows]
        lone_letters = all(len(first) < 2 for first in firsts)  # N is more often "no" than a count
        is_block = any(map(_SUMMARY_AMONG_ROWS.fullmatch, firsts))  # an SD beside a mean is no label
        for (number, cells), first in zip(rows, firsts, strict=True):
            if first and first not in labels and not lone_letters and len(self._sample) > len(rows):
                position = cells.index(first)
                above = [row[position] for row in self._sample if len(row) > position]
                words = [cell for cell in above if _is_word(cell) and not _SUMMARY.fullmatch(cell)]
                is_category = len(set(words)) < len(words)
                if (words and above.count(first) > 1) or (is_category and not at_end):
                    labels.add(first)
                elif at_end or is_block:
                    cells = SummaryRow(cells)
            yield number, cells


def comparable(cell: str) -> str | float:
    """Let letter case, padding and the spelling of a number not count. Long ids keep all their digits."""
    word = tidy(cell)
    return number.value if len(word) < 16 and (number := parse_number(word)) and not number.bound else word


def _is_word(cell: str) -> bool:
    word = tidy(cell)
    return not (says_missing(word) or parse_number(word) or parse_quantity(cell))


def _is_figures(cells: list[str], label: str) -> bool:
    others = cells[cells.index(label) + 1 :]
    return all(_FIGURES.fullmatch(cell) or says_missing(tidy(cell)) for cell in others)
