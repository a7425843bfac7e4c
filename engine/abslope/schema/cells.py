"""Reads one variable's values, from a table's cell or a record, as numbers and design columns."""

import math
import re
import sys
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Literal, NamedTuple

import numpy as np

from abslope.arrays import Floats
from abslope.schema.analytes import conversion_for, has_wrong_unit
from abslope.schema.labels import MISSING_CODES as MISSING_CODES
from abslope.schema.labels import PLAIN_GAPS, YES_NO, label_key, opposites_in, says_missing, yes_among
from abslope.schema.numerals import (
    Number,
    format_number,
    parse_number,
    parse_pair,
    parse_quantity_in,
    tidy,
)
from abslope.schema.units import convert, is_time, parse_duration
from abslope.schema.variables import Variable
from abslope.wording import listed, quoted, shown

_LONE = " alone"
"""This suffix marks a single number given for a pair, so that it is read as neither half."""

_OPEN_ENDED = re.compile(r"([0-9]{2,3}) ?\+")
LARGEST = 1e30
"""No measurement is larger, and products of such values stay finite."""
MAX_CELL_LENGTH = 1000
_LONGEST_PLAIN_DURATION = 240
"""A duration of more minutes than this, written as hours and minutes, may be a time of day."""

CellCode = Literal[
    "", "bare", "bound", "coded", "converted", "duration", "flagged", "pooled", "thousands", "unit",
    "unreadable", "ambiguous", "implausible",
]  # fmt: skip
FAULTS = frozenset({"unreadable", "ambiguous", "implausible"})


def split_pair(value: object) -> tuple[object, object]:
    """Split a cell such as 120/80 between its two variables. Any fault is found when the halves are read."""
    if _is_null(value) or (isinstance(value, float) and math.isnan(value)):
        return None, None
    if isinstance(value, float | int) and not isinstance(value, bool) and abs(value) < LARGEST:
        value = format_number(float(value))
    if not isinstance(value, str):
        return value, value
    word = tidy(value[:MAX_CELL_LENGTH])
    if word == "0":  # no pressure at all
        return word, word
    lone = f"{word}{_LONE}" if parse_number(word) else value
    return parse_pair(word) or (lone, lone)


class MissingCodes:
    """The standard codes for a missing value, and a user's own. A number matches however it is spelt."""

    def __init__(self, codes: Iterable[str] = ()) -> None:
        self.own = own = {tidy(code) for code in codes}
        numbers = [parse_number(code) for code in own]
        self.numbers = frozenset(number.value for number in numbers if number and not number.bound)

    def __contains__(self, word: str) -> bool:
        return word in self.own or says_missing(word)


class Cell(NamedTuple):
    value: float
    """It is NaN if the cell is missing or refused, and a category's value is the position of its level."""
    code: CellCode = ""
    message: str = ""
    """Why the value is refused, or what the user should know about it."""

    @property
    def remark(self) -> CellCode:
        return self.code


_MISSING = Cell(math.nan)
_CODED = Cell(math.nan, "coded")


class Field:
    """Reads the values of one variable.

    `decimal_mark` settles numbers such as 1,250. Left at None, 1.250 is a decimal and 1,250 is refused.
    With `adopts_unit`, a variable without a unit takes the first that a cell states, and holds others to it.
    """

    def __init__(
        self,
        variable: Variable,
        missing: Iterable[str] = (),
        decimal_mark: str | None = None,
        adopts_unit: bool = False,
    ) -> None:
        self.variable = variable
        self.name = shown(variable.name)
        self.low = -LARGEST if variable.minimum is None else variable.minimum
        self.high = LARGEST if variable.maximum is None else variable.maximum
        self.codes = MissingCodes((*variable.missing, *missing))
        self.decimal_mark = decimal_mark
        self.unit, self._adopts_unit = variable.unit, adopts_unit
        self._labels = {tidy(level): float(position) for position, level in enumerate(variable.levels)}
        self._spellings, self._yes = _spellings(variable)
        for spelling, level in variable.spellings:
            if tidy(level) in self._labels and parse_number(tidy(spelling)) is None:
                self._labels.setdefault(tidy(spelling), self._labels[tidy(level)])

    def read(self, value: object) -> Cell:
        """Read a value from JSON or from a Python caller."""
        if isinstance(value, str):
            return self.read_text(value)
        if isinstance(value, bool | np.bool_):
            word = str(value).lower()
            return Cell(self._spellings[word]) if word in self._spellings else self._unreadable(word)
        if isinstance(value, float | int | Real | Decimal) and not isinstance(value, np.timedelta64):
            try:
                return self.read_number(float(value))
            except (OverflowError, ValueError):
                return self.read_number(math.inf)
        if _is_null(value):
            return _MISSING
        kind = "an object" if isinstance(value, dict) else f"a {shown(type(value).__name__)}"
        return self._unreadable(kind)

    def read_text(self, text: str) -> Cell:
        if len(text) > MAX_CELL_LENGTH:
            return self._unreadable(quoted(text))
        word = tidy(text)
        if word in self._labels:
            return Cell(self._labels[word])
        if word in PLAIN_GAPS:
            return _MISSING
        number = parse_number(word)
        if number and not (number.bound and (self.variable.kind != "number" or word in self.codes.own)):
            return self._read_spelt(number, text.strip())
        if word in self.codes:
            return _CODED
        if self.variable.kind == "number":
            return self._read_quantity(text.strip(), word)
        position = self._spellings.get(label_key(word))
        return self._unlisted(quoted(text.strip())) if position is None else Cell(position)

    def read_number(self, value: float) -> Cell:
        if math.isnan(value):
            return _MISSING
        if value in self.codes.numbers:
            return Cell(math.nan, "coded", f"{self.name}: {value:.10g} is a code for a missing value")
        if self.variable.kind == "number":
            return Cell(value) if self.low <= value <= self.high else self._implausible(value)
        label = format_number(value)
        if label in self._labels:
            return Cell(self._labels[label])
        if label in self._spellings:
            return self._bare(value, self._spellings[label])
        numbered = any(
            zero_or_one in known for zero_or_one in "01" for known in (self._labels, self._spellings)
        )
        if self.variable.kind == "binary" and value in (0, 1) and not numbered:
            return self._bare(value, value)
        if not math.isfinite(value):
            return self._unreadable(label)
        cell = self._unlisted(label)
        return cell._replace(code="implausible") if cell.code == "unreadable" else cell

    @property
    def plausible_range(self) -> str:
        low, high = format_number(self.low), format_number(self.high)
        if self.variable.maximum is None and self.variable.minimum is not None:
            return f"{low} {self.variable.unit}".strip() + " or more"
        return f"{low} to {high} {self.variable.unit}".strip()

    def _bare(self, value: float, position: float) -> Cell:
        """Read a number as a label, and tell the caller which, unless it is 1 for yes or 0 for no."""
        if value == (position == self._yes) and self._yes is not None:
            return Cell(position)
        label = quoted(self.variable.levels[int(position)])
        return Cell(position, "bare", f"{self.name}: {value:g} was read as {label}")

    def _read_quantity(self, text: str, word: str) -> Cell:
        if word.endswith(_LONE):
            word = word.removesuffix(_LONE)
            if (lone := self.read_text(word)).code == "coded":
                return lone
            message = f"{self.name} comes from two numbers such as 120/80, not from {quoted(word)} alone"
            return Cell(math.nan, "unreadable", message)
        if open_ended := _OPEN_ENDED.fullmatch(word):  # an age of 90+
            return self._read_spelt(Number(float(open_ended[1]), "", None, True), text)
        quantity = parse_quantity_in(text, self.unit)
        is_timed = is_time(self.unit) and (quantity is None or quantity.unit == "m")  # minutes, not metres
        if is_timed and (minutes := parse_duration(word, self.variable.name)) is not None:
            return self._read_duration(minutes, text)
        if quantity is None:
            return self._unreadable(quoted(text))
        number, unit, flag = quantity
        adopted = bool(unit) and not self.variable.unit
        if adopted and self._adopts_unit:
            self.unit = self.unit or unit
        if unit and conversion_for(self.variable, unit, self.unit) is None:
            why = f"is not in {shown(self.unit)}" if self.unit else "has a unit, and the model knows of none"
            return Cell(math.nan, "unreadable", f"{self.name} must be a number: {quoted(text)} {why}")
        cell = self._read_spelt(number, text, unit)
        if cell.code or not (flag or adopted):
            return cell
        message = f"{self.name}: {quoted(text)} was read as {format_number(cell.value)}"
        if adopted:
            return Cell(cell.value, "unit", f"{message}; check the unit, as the schema states none")
        return Cell(cell.value, "flagged", message)

    def _read_duration(self, minutes: float, text: str) -> Cell:
        cell = self.read_number(convert(minutes, "min", self.unit) or 0.0)
        if cell.code or minutes <= _LONGEST_PLAIN_DURATION or minutes >= 1440:
            return cell
        message = f"{self.name}: {quoted(text)} was read as a duration of {minutes:g} min, not a time of day"
        return Cell(cell.value, "duration", message)

    def _read_spelt(self, number: Number, text: str, unit: str = "") -> Cell:
        value = number.value
        mark = "." if self.decimal_mark is None and number.mark == "." else self.decimal_mark
        if number.grouped is not None and number.mark != mark:
            if mark is None:
                readings = f"{format_number(value)} or {format_number(number.grouped)}"
                message = f"{self.name}: {quoted(text)} could be {readings}; write it one of these ways"
                return Cell(math.nan, "ambiguous", message)
            value = number.grouped
        code: CellCode = "bound" if number.bound else "" if value == number.value else "thousands"
        if unit and value not in self.codes.numbers:
            if has_wrong_unit(self.variable, value, unit):
                message = f"{self.name}: {quoted(text)} is implausible; its unit may be wrong"
                return Cell(math.nan, "implausible", message)
            change = conversion_for(self.variable, unit, self.unit)
            if change and change(value) != value:
                value, code = change(value), code or "converted"
        cell = self.read_number(value)
        if cell.code or not code:
            return cell
        amount = f"{format_number(value)} {self.unit if unit else ''}".rstrip()
        return Cell(cell.value, code, f"{self.name}: {quoted(text)} was read as {amount}")

    def _unlisted(self, label: str) -> Cell:
        if not self.variable.pooled:
            return self._unreadable(label)
        levels = self.variable.levels
        message = f"{self.name}: {label} is not a listed level and was read as {quoted(levels[-1])}"
        return Cell(len(levels) - 1.0, "pooled", message)

    def _unreadable(self, what: str) -> Cell:
        if self.variable.kind == "number":
            expected = "a number"
        elif self.variable.levels:
            expected = f"one of {listed(map(quoted, self.variable.levels), 10)}"
        else:
            expected = "0 or 1 (or no or yes)"
        return Cell(math.nan, "unreadable", f"{self.name} must be {expected}, not {what}")

    def _implausible(self, value: float) -> Cell:
        if abs(value) > LARGEST:
            message = f"{self.name} must be a finite number no larger than {LARGEST:g}"
        else:
            message = f"{self.name}: {value:.10g} is outside the plausible range, {self.plausible_range}"
        return Cell(math.nan, "implausible", message)


def _spellings(variable: Variable) -> tuple[dict[str, float], int | None]:
    """Return the level that each spelling stands for, by its key, and the level that means yes."""
    if variable.kind == "number":
        return {}, None
    keys = [label_key(tidy(level)) for level in variable.levels or ("no", "yes")]
    yes = yes_among(keys) if variable.kind == "binary" else None
    spellings: dict[str, float] = {}
    if yes is not None:
        spellings = dict.fromkeys(YES_NO.first, 1.0 - yes) | dict.fromkeys(YES_NO.second, float(yes))
    if pair := opposites_in(keys):
        for position, key in reversed(list(enumerate(keys))):
            if (side := pair.side(key)) is not None:
                spellings |= dict.fromkeys(pair.second if side else pair.first, float(position))
    spellings |= {key: float(position) for position, key in enumerate(keys)}
    positions = {level: float(position) for position, level in enumerate(variable.levels)}
    own = {
        label_key(tidy(text)): positions[level] for text, level in variable.spellings if level in positions
    }
    return spellings | own, yes


def _is_null(value: object) -> bool:
    pandas = sys.modules.get("pandas")  # its nulls can only come from a caller that has loaded it
    return value is None or value is np.ma.masked or (pandas is not None and value is pandas.NA)


def design_matrix(values: Floats, variables: tuple[Variable, ...]) -> Floats:
    """Turn one column per input into one per `Schema.columns`: dummy-code categories and drop readings."""
    blocks = []
    for position, variable in enumerate(variables):
        block = values[:, position : position + 1]
        if variable.kind == "category":
            block = np.where(np.isnan(block), np.nan, block == np.arange(1, len(variable.levels)))
        blocks.append(block)
    return np.hstack(blocks)
