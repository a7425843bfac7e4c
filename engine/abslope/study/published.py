"""Reading a table of others' results, to set beside a study's."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from abslope.competitors import METHOD_LABELS
from abslope.data.opening import open_table
from abslope.data.table import Table
from abslope.errors import InputError, LimitError
from abslope.schema.cells import MISSING_CODES
from abslope.schema.numerals import parse_number, tidy
from abslope.schema.variables import Variable
from abslope.study.settings import AXES, CHOICES, Setting
from abslope.study.summary import MeanWithError, SettingSummary
from abslope.study.trial import CRITERIA
from abslope.wording import quoted, shown

MAX_ROWS = 200_000
MAX_METHODS = 20
_REQUIRED = ("method", *(axis for axis in AXES if axis not in CHOICES))
_COLUMNS = ("method", *AXES, "replications", *CRITERIA, *(f"{name}_se" for name in CRITERIA))
_SHARES = ("missing", "power", "fdr", "power_se", "fdr_se")


def read_published(path: Path, notify: Callable[[str], None] = lambda notice: None) -> list[SettingSummary]:
    """Read a table with a row for each method and setting, in the columns of a study's summary.csv.

    It needs method, n, p, missing, rho, signal, k and at least one criterion. An absent mechanism,
    structure, effects or tails is the paper's. `notify` is called with each notice from reading.
    """
    found: dict[tuple[str, Setting], tuple[int, SettingSummary]] = {}
    with open_table(path, map(Variable, _COLUMNS)) as table:
        for number, cells in _rows(table):
            try:
                row = _read_row(cells)
            except InputError as error:
                raise InputError(f"row {number}: {error}") from None
            first, _ = found.setdefault((row.method, row.setting), (number, row))
            if first != number:
                raise InputError(f"rows {first} and {number} are for the same method and setting")
            if len(found) > MAX_ROWS:
                raise LimitError(f"the table is past the limit of {MAX_ROWS:,} rows")
        if not found:
            raise InputError("the table has no rows")
        if len({method for method, _ in found}) > MAX_METHODS:
            raise LimitError(f"the table is past the limit of {MAX_METHODS} methods")
    for notice in table.notices:
        notify(f"{path}: {notice}")
    return [row for _, row in found.values()]


def _rows(table: Table) -> Iterator[tuple[int, dict[str, str]]]:
    positions = _positions(table)
    for chunk in table.chunks():
        for index, number in enumerate(chunk.numbers):
            misfit = chunk.misfits.get(index)
            if misfit and misfit.kind == "damaged":
                raise InputError(f"row {number}: {misfit.reason}")
            cells = {name: chunk.columns[position][index].strip() for name, position in positions.items()}
            if any(cells.values()):
                yield number, cells


def _positions(table: Table) -> dict[str, int]:
    positions = {}
    for name in _COLUMNS:
        found = table.find(name)
        if len(found) > 1:
            raise table.named_twice(*found[:2])
        if found:
            positions[name] = found[0]
        elif name in _REQUIRED:
            raise table.lacks(name, f"a comparison needs {', '.join(_REQUIRED)}")
    if not positions.keys() & CRITERIA.keys():
        raise table.lacks("fdr", f"a comparison needs one of {', '.join(CRITERIA)}")
    return positions


def _read_row(cells: dict[str, str]) -> SettingSummary:
    values: dict[str, Any] = {
        name: _read_cell(name, text) for name, text in cells.items() if tidy(text) not in MISSING_CODES
    }
    for name in _REQUIRED:
        if name not in values:
            raise InputError(f"the column {quoted(name)} has no value")
    criteria = {
        name: MeanWithError(values[name], values.get(f"{name}_se")) for name in CRITERIA if name in values
    }
    setting = Setting(**{axis: values[axis] for axis in AXES if axis in values})
    return SettingSummary(values["method"], setting, values.get("replications"), criteria, published=True)


def _read_cell(name: str, text: str) -> object:
    word = tidy(text)
    if name == "method":
        return word if word in METHOD_LABELS else shown(" ".join(text.split()))
    if name in CHOICES:
        if word not in CHOICES[name]:
            raise InputError(f"{name} must be {' or '.join(CHOICES[name])}, not {quoted(text)}")
        return word
    number = parse_number(word.removesuffix("%").strip())
    if number is None or number.bound or not math.isfinite(number.value):
        raise InputError(f"{name} must be a number, not {quoted(text)}")
    if name == "replications" or AXES.get(name) is int:
        count = number.grouped or number.value  # only a count can be in the thousands
        if count < 0 or not count.is_integer() or word.endswith("%"):
            raise InputError(f"{name} must be a whole number, not {quoted(text)}")
        return int(count)
    value = round(number.value / 100 if word.endswith("%") else number.value, 12)
    low, high = -1 if name == "rho" else 0, 1 if name in (*_SHARES, "rho") else 10**6
    if not low <= value <= high:
        raise InputError(f"{name} must be from {low} to {high:,}, not {quoted(text)}")
    return value
