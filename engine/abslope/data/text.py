"""Text files: their encoding, and the rows of delimited text."""

import codecs
import csv
from collections import deque
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from abslope.errors import InputError, LimitError

MAX_LINE_LENGTH = 4_000_000
_BLOCK = 1 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
WINDOWS = "windows-1252"


class BrokenRow(list[str]):
    """The cells of a line on which a quote opens and never closes."""


Row = tuple[int, list[str]]
"""The number of a row, as an editor or a spreadsheet shows it, and its cells."""


def detect_encoding(path: Path) -> str:
    """The encoding in which the whole file is text: the one it marks, else UTF-8, else Windows-1252."""
    with path.open("rb") as stream:
        start = stream.read(4096)
    line = 1
    for encoding in _candidates(start):
        line = _first_bad_line(path, encoding)
        if not line:
            return encoding
    raise InputError(
        f"line {line} is not text in UTF-8, UTF-16 or Windows-1252; the file is binary, damaged or cut short"
    )


def _candidates(start: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return (encoding,)
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return ("utf-16-be" if even > odd else "utf-16-le",)
    return ("utf-8", WINDOWS)


def _first_bad_line(path: Path, encoding: str) -> int:
    """0 if every line decodes and none holds a null character."""
    decoder = codecs.getincrementaldecoder(encoding)()
    line = 1
    with path.open("rb") as stream:
        while True:
            block = stream.read(_BLOCK)
            try:
                text = decoder.decode(block, final=not block)
            except UnicodeDecodeError as error:
                return line + error.object.count(b"\n", 0, error.start)
            if "\0" in text:
                return line + text.count("\n", 0, text.index("\0"))
            if not block:
                return 0
            line += text.count("\n")


class DelimitedText(NamedTuple):
    path: Path
    encoding: str
    delimiter: str

    def rows(self) -> Iterator[Row]:
        with self.path.open(encoding=self.encoding, newline="") as stream:
            lines = _Lines(iter(partial(stream.readline, MAX_LINE_LENGTH + 1), ""))
            for number, line in lines:
                if '"' in line:
                    yield number, self._quoted_row(line, lines)
                else:
                    yield number, line.rstrip("\r\n\x1a").split(self.delimiter)

    def _quoted_row(self, line: str, lines: "_Lines") -> list[str]:
        """A row that may span lines. A stray quote spoils its own line and swallows no other."""
        borrowed: list[tuple[int, str]] = []

        def continuation() -> Iterator[str]:
            yield line
            for later in lines:
                borrowed.append(later)
                yield later[1]

        try:
            return next(
                csv.reader(continuation(), delimiter=self.delimiter, skipinitialspace=True, strict=True)
            )
        except csv.Error:
            lines.put_back(borrowed)
        try:
            cells = next(
                csv.reader([line.rstrip("\r\n") + "\n"], delimiter=self.delimiter, skipinitialspace=True)
            )
            if not cells[-1].endswith("\n"):
                return cells
        except csv.Error:
            pass
        return BrokenRow(line.rstrip("\r\n").split(self.delimiter))


class _Lines:
    """Numbered lines, of which some may be put back."""

    def __init__(self, lines: Iterator[str]) -> None:
        self._lines = enumerate(lines, 1)
        self._waiting: deque[tuple[int, str]] = deque()

    def __iter__(self) -> "_Lines":
        return self

    def __next__(self) -> tuple[int, str]:
        if self._waiting:
            return self._waiting.popleft()
        number, line = next(self._lines)
        if len(line) > MAX_LINE_LENGTH:
            raise LimitError(f"line {number} is longer than the limit of {MAX_LINE_LENGTH:,} characters")
        return number, line

    def put_back(self, lines: list[tuple[int, str]]) -> None:
        self._waiting.extendleft(reversed(lines))
