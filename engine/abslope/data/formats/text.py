"""Text files: their encoding, and the rows of delimited text."""

import codecs
import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from abslope.data.formats.source import BrokenRow, Row
from abslope.errors import InputError, LimitError

MAX_LINE_LENGTH = 4_000_000
MAX_LINES_IN_ROW = 200
_BLOCK = 1 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
WINDOWS = "windows-1252"
SAS_ZERO = re.compile(r"\b5[.,](?:397\d*|398|40?)[eE]-79\b")
"""pandas reads the zero of a SAS file as this number, and writes it so."""


class NotTextError(InputError):
    """The file holds bytes that no text does."""


def detect_encoding(path: Path) -> str:
    """Find the encoding of the whole file: that of its byte order mark, else UTF-8, else Windows-1252."""
    with path.open("rb") as stream:
        start = stream.read(4096)
    encoding = _marked_encoding(start) or "utf-8"
    line = _first_bad_line(path, encoding)
    if line and encoding == "utf-8" and not _is_mostly_utf8(path):
        encoding = WINDOWS
        line = _first_bad_line(path, encoding)
    if line:
        expected = "UTF-8, UTF-16 or Windows-1252" if encoding == WINDOWS else "the file's encoding"
        raise NotTextError(f"line {line} is not text in {expected}; the file is binary, or cut short")
    return encoding


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_mostly_utf8(path: Path) -> bool:
    """Whether most accents are valid UTF-8, so that one stray byte does not make the file Windows-1252."""
    balance = 0
    with path.open(encoding="utf-8", errors="replace") as stream:
        while text := stream.read(_BLOCK):
            balance += len(text) - len(text.encode("ascii", "ignore")) - 2 * text.count("\ufffd")
    return balance >= 0


def _first_bad_line(path: Path, encoding: str) -> int:
    """Return the first line that does not decode or holds a null character, or 0 if there is none."""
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
    offset: int = 0
    first_line: int = 1
    """Reading starts at the byte `offset`, where the line of this number starts."""

    def rows(self) -> Iterator[Row]:
        with self.path.open(encoding=self.encoding, newline="") as stream:
            stream.seek(self.offset)
            lines = _Lines(iter(partial(stream.readline, MAX_LINE_LENGTH + 1), ""), self.first_line)
            delimiter = self.delimiter
            for number, line in lines:
                if "-79" in line:
                    line = SAS_ZERO.sub("0", line)
                if '"' in line:
                    yield number, self._quoted_row(line, lines)
                else:
                    yield number, line.rstrip("\r\n\x1a").split(delimiter)

    def starts_quoted(self, number: int) -> bool:
        with self.path.open(encoding=self.encoding, newline="") as stream:
            return next(islice(stream, number - 1, None), "").startswith('"')

    def _quoted_row(self, line: str, lines: "_Lines") -> list[str]:
        """Parse a row that may span lines. A stray quote spoils its own line and swallows no other."""
        borrowed: list[tuple[int, str]] = []

        def continuation() -> Iterator[str]:
            yield line
            for later in islice(lines, MAX_LINES_IN_ROW - 1):
                borrowed.append(later)
                yield later[1]

        cells = self._parse(continuation(), strict=True)
        if cells and not (borrowed and self._are_whole_rows([line, *(text for _, text in borrowed)], cells)):
            return cells
        lines.put_back(borrowed)
        bare = line.rstrip("\r\n")
        cells = self._parse([bare + "\n"], strict=False)
        return cells if cells and not cells[-1].endswith("\n") else BrokenRow(bare.split(self.delimiter))

    def _parse(self, lines: Iterable[str], strict: bool) -> list[str] | None:
        try:
            return next(csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True, strict=strict))
        except csv.Error:
            return None

    def _are_whole_rows(self, lines: list[str], cells: list[str]) -> bool:
        """Whether two stray quotes have joined lines that are each as wide as the result."""
        return len(cells) > 2 and all(line.count(self.delimiter) == len(cells) - 1 for line in lines)


class _Lines:
    """Numbered lines, of which some may be put back."""

    def __init__(self, lines: Iterator[str], first: int) -> None:
        self._lines = enumerate(lines, first)
        self._waiting: deque[tuple[int, str]] = deque()

    def __iter__(self) -> Iterator[tuple[int, str]]:
        """Each loop goes on from where the others have got to."""
        waiting = self._waiting
        while waiting:
            yield waiting.popleft()
        for numbered in self._lines:
            if len(numbered[1]) > MAX_LINE_LENGTH:
                raise LimitError(
                    f"line {numbered[0]} is longer than the limit of {MAX_LINE_LENGTH:,} characters"
                )
            yield numbered
            while waiting:
                yield waiting.popleft()

    def put_back(self, lines: list[tuple[int, str]]) -> None:
        self._waiting.extendleft(reversed(lines))
