"""Splits a large text file into columns of bytes with numpy, several times faster than row by row.

Only plain lines are read so. From the first block that has any other, the table's own reader goes on.
"""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from abslope.arrays import Ints
from abslope.data.formats.text import SAS_ZERO, WINDOWS, DelimitedText
from abslope.data.table import Table

BLOCK_BYTES = 1 << 21
_LONGEST_CELL = 1000
_MASKS = np.array([(1 << 8 * size) - 1 for size in range(9)], "<u8")
_QUOTE, _RETURN, _NEWLINE, _SPACE = b'"\r\n '
Cells = Sequence[str] | NDArray[np.bytes_]


class Block:
    """Whole lines, with where each cell starts and ends. A column is cut out when it is asked for."""

    def __init__(self, content: bytes, starts: Ints, ends: Ints) -> None:
        self._content, self.starts, self.ends = content + bytes(_LONGEST_CELL + 8), starts, ends

    def __getitem__(self, position: int) -> NDArray[np.bytes_]:
        starts, lengths = self.starts[:, position], self.ends[:, position] - self.starts[:, position]
        places = np.arange(0, max(lengths.max(initial=0), 1), 8)
        kind = np.dtype(f"S{8 * len(places)}")
        # A view with a cell at every byte. What follows each cell's end is then masked, 8 bytes at a time.
        cells = np.ndarray(len(self._content) - _LONGEST_CELL, kind, self._content, strides=(1,))[starts]
        words = cells.view("<u8").reshape(-1, len(places))
        words &= _MASKS.take(lengths[:, None] - places, mode="clip")
        return cells


def factorise(cells: Cells, encoding: str) -> tuple[Sequence[str], Ints | slice]:
    """Return texts, and for each cell its place among them."""
    if not isinstance(cells, np.ndarray):
        return cells, slice(None)
    words = cells.view("<u8").reshape(len(cells), -1)
    hashes = words @ np.uint64(0x9E3779B97F4A7C15) ** np.arange(words.shape[1], dtype=np.uint64)
    ordered = np.sort(hashes)
    distinct = ordered[np.r_[True, ordered[1:] != ordered[:-1]]]
    places, firsts = distinct.searchsorted(hashes), np.empty(len(distinct), np.int64)
    firsts[places] = np.arange(len(cells))
    if words.shape[1] > 1 and (words[firsts[places]] != words).any():  # Two texts share a hash.
        _, firsts, places = np.unique(cells, return_index=True, return_inverse=True)
    text = b"\n".join(cells[firsts].tolist()).decode(encoding)
    return (SAS_ZERO.sub("0", text) if "-79" in text else text).split("\n"), places


def blocks_of(table: Table) -> Iterator[tuple[Ints, Block | Sequence[Cells]]]:
    """Yield the numbers and the columns of the table's rows, and refuse a damaged one."""
    source = table.source
    if isinstance(source, DelimitedText) and source.encoding in ("utf-8", "utf-8-sig", WINDOWS):
        encoding, title = encoding_of(table), max(map(table.title, range(len(table.header))), key=len)
        with source.path.open("rb") as stream:
            head, number = b"".join(islice(stream, table.header_row)), table.header_row + 1
            offset, is_plain = (
                len(head),
                head.count(b'"') % 2 == 0 and head.count(b"\r") == head.count(b"\r\n"),
            )
            while (
                is_plain
                and len(content := stream.read(BLOCK_BYTES) + stream.readline(BLOCK_BYTES)) > BLOCK_BYTES
            ):
                block = _split(content, ord(source.delimiter), len(table.header))
                if (
                    block is None or title.encode(encoding, "ignore") in content
                ):  # The header may be repeated.
                    break
                numbers = np.arange(number, number := number + len(block.starts))
                offset += len(content)
                for position, wanted in table.filters:
                    kept = np.isin(block[position], [cell.encode(encoding) for cell in wanted])
                    numbers, block.starts, block.ends = numbers[kept], block.starts[kept], block.ends[kept]
                if len(numbers):
                    yield numbers, block
        table = table.from_line(offset, number) if offset > len(head) else table
    for chunk in table.chunks():
        table.refuse_damage(chunk)
        yield np.array(chunk.numbers), chunk.columns


def encoding_of(table: Table) -> str:
    return (
        WINDOWS if isinstance(table.source, DelimitedText) and table.source.encoding == WINDOWS else "utf-8"
    )


def _split(content: bytes, delimiter: int, width: int) -> Block | None:
    """Find the cells, if each line has `width` of them and quotes stand only around whole cells."""
    text = np.frombuffer(content, np.uint8)
    newlines = text == _NEWLINE
    marks = newlines | (text == delimiter)
    quotes = np.count_nonzero(text == _QUOTE) if _QUOTE in content else 0
    ends: Ints = np.flatnonzero(marks & ~np.logical_xor.accumulate(text == _QUOTE) if quotes else marks)
    if (
        not newlines[-1]
        or len(ends) != width * np.count_nonzero(newlines)
        or not newlines[ends[width - 1 :: width]].all()
    ):
        return None
    starts, ends = np.r_[0, ends[:-1] + 1].reshape(-1, width), ends.reshape(-1, width)
    if _RETURN in content:
        ends[:, -1] -= (returns := text[ends[:, -1] - 1] == _RETURN)
        if returns.sum() != content.count(b"\r"):
            return None
    if quotes:
        quoted = (text[starts] == _QUOTE) & (text[ends - 1] == _QUOTE) & (ends - starts > 1)
        if 2 * quoted.sum() != quotes or (text[starts] == _SPACE).any():
            return None
        starts, ends = starts + quoted, ends - quoted
    return Block(content, starts, ends) if (ends - starts).max() <= _LONGEST_CELL else None
