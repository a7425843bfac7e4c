"""Writing CSV that a spreadsheet opens safely and that reads back to the same numbers."""

import re
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import msgspec
import numpy as np

from abslope.arrays import Floats
from abslope.data.columns.matching import SYNTHETIC_COLUMN
from abslope.data.dataset import Dataset
from abslope.data.formats.text import MAX_LINE_LENGTH
from abslope.schema.numerals import parse_number, tidy

_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@＝＋－＠]")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')
_BLOCK_ROWS = 10_000


def text_cell(text: str) -> str:
    """Escape a cell, with an apostrophe before anything that a spreadsheet would run as a formula."""
    if _FORMULA.match(text) and parse_number(tidy(text)) is None:
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def text_line(cells: Iterable[str]) -> str:
    return ",".join(map(text_cell, cells)) + "\n"


def number_lines(matrix: Floats) -> list[str]:
    """Format each row as CSV cells, spelt as the HTTP API spells numbers; NaN is an empty cell."""
    return msgspec.json.encode(matrix.tolist()).decode().replace("null", "")[2:-2].split("],[")


def cohort_csv(dataset: Dataset) -> Iterator[bytes]:
    """Write a synthetic dataset. Its last column marks every row, so that the mark survives a spreadsheet."""
    schema = dataset.schema
    yield text_line(
        [schema.target.name, *(column.name for column in schema.columns), SYNTHETIC_COLUMN]
    ).encode()
    for start in range(0, len(dataset.y), _BLOCK_ROWS):
        block = slice(start, start + _BLOCK_ROWS)
        lines = number_lines(np.column_stack([dataset.y[block], dataset.X[block]]))
        yield "".join(f"{line},1\n" for line in lines).replace(".0,", ",").encode()


def is_cohort(path: Path) -> bool:
    """Whether a file is empty, or a table like `cohort_csv`'s in which every row is marked synthetic."""
    with path.open("rb") as stream:
        lines = filter(None, map(bytes.strip, iter(partial(stream.readline, MAX_LINE_LENGTH), b"")))
        header = next(lines, None)
        if header is None:
            return True
        marked = re.fullmatch(rb'[^\r]*([,;\t])"?%b"?' % SYNTHETIC_COLUMN.encode(), header)
        return marked is not None and all(
            line.endswith(marked[1] + b"1") and b"\r" not in line for line in lines
        )
