"""Dummy coding: each text or categorical column becomes a 0/1 term for every level but the first."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import narwhals as nw
import numpy as np

from abslope.arrays import Floats, Ints
from abslope.errors import InputError, LimitError
from abslope.wording import listed, quoted

MAX_LEVELS = 100
FEW_LEVELS = 10
"""A column with more labels than this is a category only if they repeat and are mostly words."""

Column: TypeAlias = "nw.Series[Any]"


@dataclass(frozen=True)
class DummyCoding:
    levels: tuple[tuple[str, ...], ...]
    """For each column of the frame, its labels with the reference first; none if it holds numbers."""

    @property
    def owners(self) -> Ints:
        """Return the index of the column that each term comes from."""
        return np.repeat(np.arange(len(self.levels)), [max(len(labels) - 1, 1) for labels in self.levels])

    def term_names(self, names: Sequence[str]) -> list[str]:
        return [
            term
            for name, labels in zip(names, self.levels, strict=True)
            for term in [f"{name}={label}" for label in labels[1:]] or [name]
        ]

    def encode(self, table: Any, names: Sequence[str]) -> tuple[Floats, list[str]]:
        """Return the design matrix, and a notice for each column whose unseen labels count as missing."""
        parts, notices = [], []
        for column, name, labels in zip(_columns(table), names, self.levels, strict=True):
            if not labels:
                parts.append(_numbers(column, name)[:, None])
                continue
            cells, places = _labels(column), {label: place for place, label in enumerate(labels)}
            if unknown := sorted(set(cells) - {*labels, ""}):
                notices.append(
                    f"The column {quoted(name)} has labels that the fit did not see, which count as missing: "
                    + listed(map(quoted, unknown))
                )
            place = np.array([places.get(cell, -1) for cell in cells], dtype=np.int64)[:, None]
            parts.append(np.where(place < 0, np.nan, place == np.arange(1, max(len(labels), 2))))
        return np.hstack(parts), notices


def find_coding(table: Any, names: Sequence[str]) -> DummyCoding:
    return DummyCoding(
        tuple(_levels(column, name) for column, name in zip(_columns(table), names, strict=True))
    )


def may_hold_labels(table: Any) -> bool:
    """Whether this is a DataFrame with a column of something other than numbers or booleans."""
    return nw.dependencies.is_into_dataframe(table) and not all(map(_is_numeric, _columns(table)))


def _columns(table: Any) -> Iterator[Column]:
    if nw.dependencies.is_pandas_like_dataframe(table):  # its titles may repeat, or not be text
        table = table.set_axis([str(position) for position in range(table.shape[1])], axis=1)
    if not nw.dependencies.is_into_dataframe(table):
        raise InputError("The fit had text or categorical columns, so X must be a DataFrame like that one")
    frame: nw.DataFrame[Any] = nw.from_native(table, eager_only=True)
    return frame.iter_columns()


def _is_numeric(column: Column) -> bool:
    return column.dtype.is_numeric() or column.dtype == nw.Boolean


def _levels(column: Column, name: str) -> tuple[str, ...]:
    if _is_numeric(column):
        return ()
    if column.dtype.is_temporal() or column.dtype.is_nested():
        message = f"The column {quoted(name)} is of the type {column.dtype}: make it a number, or drop it"
        raise InputError(message, field=name)
    cells = _labels(column)
    present = set(cells) - {""}
    words = sorted(label for label in present if _number(label) is None)
    declared = column.dtype in (nw.Categorical, nw.Enum)
    if not declared and not words:
        return ()
    if not declared and len(present) > max(FEW_LEVELS, 2 * len(words)):
        raise _no_number(name, words[0], cells.index(words[0]))
    if len(present) > min(MAX_LEVELS, max(FEW_LEVELS, (len(cells) - cells.count("")) // 2)):
        raise LimitError(
            f"The column {quoted(name)} has {len(present):,} different labels. The limit is {MAX_LEVELS}, "
            "with two rows a label on average: group them, or drop it if it is an id or free text",
            field=name,
        )
    stated = dict.fromkeys(map(_label, _stated_order(column)))
    return (*(label for label in stated if label in present), *sorted(present - stated.keys()))


def _stated_order(column: Column) -> Sequence[object]:
    """Return the declared order of the levels. A polars Categorical has only an accidental one."""
    if isinstance(column.dtype, nw.Enum):
        return column.dtype.categories
    if column.implementation.is_pandas_like():
        return list(getattr(column.to_native().dtype, "categories", ()))
    return ()


def _labels(column: Column) -> list[str]:
    """Return the cells as text, with the empty string for a missing value."""
    empty = column.is_null().to_list()
    return ["" if gap else _label(cell) for cell, gap in zip(column.to_list(), empty, strict=True)]


def _label(cell: object) -> str:
    """A missing value turns a column of integers into floats, so 2.0 is read as the label 2."""
    if isinstance(cell, float | np.floating):
        return "" if math.isnan(cell) else str(cell).removesuffix(".0")
    return str(cell).strip()


def _number(label: str) -> float | None:
    try:
        return (
            {"": math.nan, "True": 1.0, "False": 0.0}[label]
            if label in ("", "True", "False")
            else float(label)
        )
    except ValueError:
        return None


def _numbers(column: Column, name: str) -> Floats:
    if column.dtype.is_float() or column.dtype.is_integer():
        return np.asarray(column.cast(nw.Float64).to_numpy(), dtype=np.float64)
    cells = _labels(column)
    values = [_number(cell) for cell in cells]
    if None in values:
        raise _no_number(name, cells[values.index(None)], values.index(None))
    return np.array(values, dtype=np.float64)


def _no_number(name: str, cell: str, row: int) -> InputError:
    return InputError(
        f"The column {quoted(name)} holds numbers, but {quoted(cell)} at position {row}. Replace such cells "
        "with a number or a missing value",
        field=name,
        record=row,
    )
