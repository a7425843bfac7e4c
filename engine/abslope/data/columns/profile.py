"""Profiles a table in a first pass, so that every choice about a column holds for all of its rows."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import filterfalse

from abslope.data.notes import ReadingNotes
from abslope.data.table import Chunk, Table
from abslope.schema.cells import MissingCodes
from abslope.schema.labels import LONGEST_PHRASE, PLAIN_GAPS
from abslope.schema.numerals import Number, parse_number, parse_pair, parse_quantity, tidy
from abslope.schema.units import parse_duration
from abslope.wording import shown

MAX_SPELLINGS = 200
_MOST_SUFFIXES = 10
_LONGEST_TIME = 30
_MINUTES_IN_A_WEEK = 10_080
_AFTER_DIGITS = re.compile(r"\D.*")
_PLAIN_NUMBER = re.compile(r"-?[0-9]++[.,]?[0-9]*+")
_NOT_PLAIN = re.compile(rf"\x00(?!{_PLAIN_NUMBER.pattern}(?:\x00|\Z))([^\x00]*)")
_DATE_OR_TIME = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}\b|\d{4}-\d\d$|\d{1,2}/\d{4}$|\d{1,2}[:h]\d\d\b"
    r"|\d{1,2}[- /]?[^\W\d]{3,9}\.?[- /]?\d{2,4}\b|[^\W\d]{3,9}\.? \d{1,2},? \d{4}"
)


@dataclass
class DecimalMarks:
    """What a column shows of its decimal mark."""

    certain: set[str] = field(default_factory=set)
    uncertain: set[str] = field(default_factory=set)
    """Marks met in numbers such as 1,250."""

    def add(self, cells: Sequence[str]) -> None:
        text = "".join(cells)
        for sign in ".,":
            if sign in text and sign not in self.certain:
                self._look_for(sign, dict.fromkeys(cells))

    def _look_for(self, sign: str, cells: Iterable[str]) -> None:
        for cell in cells:
            if sign in cell and (number := parse_number(tidy(cell)) or _number_before_unit(cell)):
                (self.certain if number.grouped is None else self.uncertain).add(number.mark)
                if sign in self.certain:
                    return


def _number_before_unit(cell: str) -> Number | None:
    quantity = parse_quantity(cell)
    return quantity and quantity.number


@dataclass
class CellCounts:
    """What a column holds; missing cells are not counted."""

    codes: MissingCodes
    numbers: int = 0
    words: int = 0
    dates: int = 0
    """How many of the words look like a date or a time."""
    quantities: int = 0
    """How many of the words are a number with a unit or a flag."""
    units: Counter[str] = field(default_factory=Counter)
    suffixes: Counter[str] = field(default_factory=Counter)
    """What follows a number and is no unit that we know."""
    flags: Counter[str] = field(default_factory=Counter)
    durations: Counter[float] = field(default_factory=Counter)
    """The words that could be hours and minutes, by their whole minutes."""
    pairs: Counter[tuple[float, float]] = field(default_factory=Counter)
    """The words such as 120/80, by their halves."""
    gap_words: Counter[str] = field(default_factory=Counter)
    """The standard words for "missing" that might be labels after all."""
    spellings: Counter[str] | None = field(default_factory=Counter)
    """None once there are too many to be the levels of a category."""
    first_spellings: Collection[str] = ()
    """The spellings that were met before there were too many."""

    def add(self, cells: Sequence[str]) -> None:
        if self.spellings is None and not self.codes.numbers:
            cells = self._count_plain_numbers(cells)
        counts, codes = Counter(cells), self.codes
        words = 0
        for cell in list(counts if codes.numbers else filterfalse(_PLAIN_NUMBER.fullmatch, counts)):
            if (
                self.spellings is None
                and len(cell) > LONGEST_PHRASE
                and cell[:3].isalpha()
                and counts[cell] == 1
            ):
                words += 1  # prose
                continue
            word = tidy(cell)
            if word in codes:
                if word not in PLAIN_GAPS and word not in codes.own and len(self.gap_words) < MAX_SPELLINGS:
                    self.gap_words[cell] += counts[cell]
                del counts[cell]
            elif (number := parse_number(word)) is None:
                words += counts[cell]
                self._count_shape(cell, word, counts[cell])
            elif number.value in codes.numbers:
                del counts[cell]
        self.words += words
        self.numbers += counts.total() - words
        if self.spellings is not None:
            self.spellings.update(counts)
            self.first_spellings = self.spellings if self.words else ()
            self.spellings = self.spellings if len(self.spellings) <= MAX_SPELLINGS else None

    def _count_shape(self, cell: str, word: str, count: int) -> None:
        if is_date := _DATE_OR_TIME.match(word):
            self.dates += count
            if (is_date[1] and not word.startswith("1899-")) or len(word) > _LONGEST_TIME:
                return
        if word[0].isalpha() and not word.startswith(("pt", "p0dt", "h ", "l ")):
            return
        if quantity := parse_quantity(cell):
            self.quantities += count
            self.dates -= count if is_date else 0
            if len(self.units) < MAX_SPELLINGS:
                (self.units if quantity.unit else self.flags)[quantity.unit or quantity.flag] += count
        elif (minutes := parse_duration(word)) is not None:
            self.durations[min(abs(minutes) // 1, _MINUTES_IN_A_WEEK)] += count
        elif not is_date:
            if halves := parse_pair(word):
                first, second = (float(_AFTER_DIGITS.sub("", half) or 0) for half in halves)
                self.pairs[first, second] += count
            if len(self.suffixes) < _MOST_SUFFIXES and (quantity := parse_quantity(cell, any_unit=True)):
                self.suffixes[quantity.unit] += count

    def _count_plain_numbers(self, cells: Sequence[str]) -> list[str]:
        """Count the plain numbers in one sweep, and return the other cells."""
        others: list[str] = _NOT_PLAIN.findall("\0" + "\0".join(cells))
        self.numbers += len(cells) - len(others)
        return others


class TableProfile:
    """Collects the decimal marks of the columns to read, and the content of those whose type is unknown."""

    def __init__(self, read: Iterable[int], contents: Mapping[int, CellCounts] | None = None) -> None:
        self.contents = contents or {}
        self._marks = {position: DecimalMarks() for position in (*read, *self.contents)}

    def add(self, chunk: Chunk) -> None:
        for position, marks in self._marks.items():
            marks.add(chunk.columns[position])
        for position, content in self.contents.items():
            content.add(chunk.columns[position])

    def decimal_marks(
        self, table: Table, positions: Mapping[str, int], notes: ReadingNotes
    ) -> dict[int, str | None]:
        """Give each column its own mark, or else the one on which the others agree, or else None."""
        seen = {position: self._marks.get(position, DecimalMarks()) for position in positions.values()}
        shared = {mark for marks in seen.values() for mark in marks.certain}
        decided: dict[int, str | None] = {}
        for position, marks in seen.items():
            mark = _only_mark(table, marks.certain or shared)
            if mark == "," and "," in marks.uncertain and not marks.certain:
                title = shown(table.header[position])
                notes.note(f"{title} could be read two ways; its commas are decimal, as in other columns.")
            decided[position] = mark
        return decided

    def odd_marks(self, table: Table) -> dict[int, str]:
        """Find the columns whose decimal mark is not that of most others. A sheet's numbers have points."""
        only = {p: min(marks.certain) for p, marks in self._marks.items() if len(marks.certain) == 1}
        commas = sum(mark == "," for mark in only.values())
        odd = "," if 2 * commas <= len(only) else "" if table.is_sheet else "."
        return {position: mark for position, mark in only.items() if mark == odd}


def decimal_mark(table: Table, position: int) -> str | None:
    """Find the decimal mark of one column, from its own cells alone."""
    marks = DecimalMarks()
    for chunk in table.chunks(keep=True):
        marks.add(chunk.columns[position])
    return _only_mark(table, marks.certain)


def _only_mark(table: Table, marks: set[str]) -> str | None:
    # The numeric cells of a sheet always come with a point, whatever its text cells use.
    return None if len(marks) != 1 or (table.is_sheet and "." in marks) else min(marks)
