"""The sheets of an Excel workbook, as rows of text."""

import re
import zipfile
import zlib
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import IO, NamedTuple

from python_calamine import (
    CalamineError,
    CalamineSheet,
    CalamineWorkbook,
    PasswordError,
    SheetTypeEnum,
    SheetVisibleEnum,
)

from abslope.data.formats.source import MAX_LOADED_CELLS, Row, check_unpacked, typed_cell
from abslope.errors import InputError, LimitError

ZIP_SIGNATURE = b"PK\x03\x04"
OLE_SIGNATURE = b"\xd0\xcf\x11\xe0"
_LOCKED = "the workbook has a password; save a copy without one"
_CELL_PLACE = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]{1,9})([0-9]{1,12})["'](?![^<>]{0,80}/>)""")
_SHARED_TEXTS = "xl/sharedStrings.xml"
_SHARED_TEXT = re.compile(rb"<(?:\w+:)?si[\s/>]")
_SHARED_CELL = re.compile(rb"""t=["']s["'][^<>]{0,80}>\s*<(?:\w+:)?v>([0-9]{1,12})""")


class Sheet(NamedTuple):
    content: CalamineSheet
    header_row: int | None = None
    """Below it, a cell that is merged down a column counts in each of its rows."""

    def rows(self) -> Iterator[Row]:
        merges = self._merges()
        carried: dict[int, tuple[int, str]] = {}
        number = 0
        try:
            for number, typed in enumerate(self.content.iter_rows(), 1):
                cells = [cell if isinstance(cell, str) else typed_cell(cell) for cell in typed]
                for column, last in merges.get(number, ()):
                    if -len(cells) <= column < 0:
                        carried[column] = last, cells[column]
                for column, (last, text) in list(carried.items()):
                    cells[column] = cells[column] or text
                    if number == last:
                        del carried[column]
                yield number, cells
        except OverflowError:
            raise InputError(f"row {number + 1} holds an impossible date or duration") from None

    def _merges(self) -> dict[int, list[tuple[int, int]]]:
        """By first row: the column, counted from the right, and the last row."""
        merges: dict[int, list[tuple[int, int]]] = {}
        if self.header_row is not None and (end := self.content.end):
            for (top, left), (bottom, right) in self.content.merged_cell_ranges or ():
                if self.header_row <= top < bottom and left == right:
                    merges.setdefault(top + 1, []).append((left - end[1] - 1, bottom + 1))
        return merges


def read_sheets(path: Path, zipped: bool, hidden: bool = False) -> Iterator[Sheet]:
    """The sheets of an xlsx or xls workbook that hold anything, one at a time."""
    try:
        if zipped:
            _check_size(path)
        else:
            _check_old_workbook(path)
        with path.open("rb") as stream, CalamineWorkbook.from_filelike(stream) as workbook:
            for sheet in workbook.sheets_metadata:
                if sheet.typ == SheetTypeEnum.WorkSheet and (
                    hidden or sheet.visible == SheetVisibleEnum.Visible
                ):
                    content = workbook.get_sheet_by_name(sheet.name)
                    if content.height:
                        yield Sheet(content)
    except PasswordError:
        raise InputError(_LOCKED) from None
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        locked = "" if zipped else ", or has a password"
        raise InputError(f"the workbook is damaged or cut short{locked} ({error})") from error


def _check_old_workbook(path: Path) -> None:
    """Refuse locked workbooks and other Office documents, which share the container format of xls."""
    check_unpacked(path.stat().st_size)
    content = path.read_bytes()
    if "EncryptedPackage".encode("utf-16-le") in content:
        raise InputError(_LOCKED)
    if not any(name.encode("utf-16-le") in content for name in ("Workbook", "Book\0")):
        raise InputError(
            "this Office file holds no xls workbook, or not all of one; save the table as xlsx or CSV"
        )


def _check_size(path: Path) -> None:
    """Refuse an oversized sheet. It is read into a dense grid, so a small file could exhaust the memory."""
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError("this zip archive is not an xlsx workbook; save the table as xlsx or CSV")
        size = sum(member.file_size for member in archive.infolist())
        check_unpacked(size)
        lengths = _shared_text_lengths(archive)
        for member in archive.infolist():
            with archive.open(member) as stream:
                columns, rows, shared = _extent(stream, lengths)
            check_unpacked(size + shared)
            if columns * rows > MAX_LOADED_CELLS:
                raise LimitError(
                    f"a sheet reaches row {rows:,} and column {columns:,}, past the limit of "
                    f"{MAX_LOADED_CELLS:,} cells; delete stray cells or save it as CSV"
                )


def _shared_text_lengths(archive: zipfile.ZipFile) -> list[int]:
    """Measure the shared strings, which are stored once but copied into every cell that uses them."""
    if _SHARED_TEXTS not in archive.namelist():
        return []
    content = archive.read(_SHARED_TEXTS)
    starts = [match.start() for match in _SHARED_TEXT.finditer(content)]
    return [end - start for start, end in pairwise([*starts, len(content)])]


def _extent(stream: IO[bytes], lengths: list[int]) -> tuple[int, int, int]:
    """The last column and row in which a sheet's XML has content, and the bytes of shared text it uses."""
    letters: set[bytes] = set()
    rows, shared, tail = 0, 0, b""
    for block in iter(partial(stream.read, 1 << 20), b""):
        if places := _CELL_PLACE.findall(tail + block):
            columns, numbers = zip(*places, strict=True)
            letters.update(columns)
            rows = max(rows, *map(int, set(numbers)))
        shared += sum(lengths[i] for i in map(int, _SHARED_CELL.findall(block)) if i < len(lengths))
        tail = block[-64:]
    return max(map(_column_number, letters), default=0), rows, shared


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(letters.upper()[::-1]))
