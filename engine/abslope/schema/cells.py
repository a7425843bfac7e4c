"""One variable's values: from a cell or a record's value to a number, and from there to its columns."""

import math
import re
import sys
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Literal, NamedTuple

import numpy as np

from abslope.arrays import Floats
from abslope.schema.variables import Variable
from abslope.wording import listed, quoted, shown

MISSING_CODES = frozenset(
    {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "\\n", ".", "?", "nd", "nr", "nf", "imp"}
)
MAX_NUMBER_LENGTH = 100

_SIGNS = str.maketrans(dict.fromkeys("−‐‑‒–", "-") | {"’": "'"} | dict.fromkeys("\u200b\u200e\u200f\ufeff"))
_NUMBER = re.compile(
    r"""(?P<bound>[<>]=?|[≤≥])? \ * (?P<sign>[+-]?) \ ? (?=[.,]?[0-9])
        (?P<whole> [0-9]* | [1-9][0-9]{0,2} (?P<group>[ '.,]) [0-9]{3} (?:(?P=group)[0-9]{3})* )
        (?: (?P<mark>[.,]) (?P<fraction>[0-9]*) )? (?P<exponent>e[+-]?[0-9]+)?""",
    re.VERBOSE,
)
_OTHER_MARK = {".": ",", ",": "."}
LARGEST = 1e30
"""No measurement is larger, and products of such values stay finite."""
MAX_CELL_LENGTH = 1000
YES_NO = dict.fromkeys(("no", "non", "n", "false", "faux"), 0.0) | dict.fromkeys(
    ("yes", "oui", "y", "o", "true", "vrai"), 1.0
)
Remark = Literal["", "bound", "pooled", "thousands", "unreadable", "ambiguous", "implausible"]
FAULTS = frozenset({"unreadable", "ambiguous", "implausible"})


class Number(NamedTuple):
    value: float
    """With a lone point or comma taken as the decimal mark."""
    mark: str
    """The decimal mark that the spelling shows or implies, if any."""
    grouped: float | None
    """The other reading, where the mark could as well separate thousands, as in 1,250."""
    bound: bool
    """Whether it was written as a limit, such as <0.5."""


def tidy(text: str) -> str:
    """A cell without case, padding or typographic variants of spaces, signs and digits."""
    if not text.isascii():
        # NFKC would turn 10² into 102, so only spaces and full-width forms are narrowed.
        text = "".join(
            unicodedata.normalize("NFKC", c) if c.isspace() or "\uff01" <= c <= "\uff5e" else c
            for c in unicodedata.normalize("NFC", text).translate(_SIGNS)
        )
    return " ".join(text.casefold().split())


def parse_number(text: str) -> Number | None:
    """The number that a tidied cell holds, if it holds one."""
    match = _NUMBER.fullmatch(text) if len(text) <= MAX_NUMBER_LENGTH else None
    if match is None:
        return None
    bound, sign, whole, group, mark, fraction, exponent = match.groups("")
    if group and group == mark:
        return None
    value = float(f"{sign}{whole.replace(group, '')}.{fraction}{exponent}")
    two_ways = len(fraction) == 3 and 1 <= len(whole) <= 3 and whole[0] != "0" and not exponent
    grouped = float(sign + whole + fraction) if two_ways else None
    return Number(value, mark or _OTHER_MARK.get(group, ""), grouped, bool(bound))


def format_number(value: float) -> str:
    """The shortest text that reads back as `value`."""
    return repr(float(value)).removesuffix(".0")


class MissingCodes:
    """The standard codes and a user's own; a numeric code matches however the number is spelt."""

    def __init__(self, codes: Iterable[str] = ()) -> None:
        own = {tidy(code) for code in codes}
        numbers = [parse_number(code) for code in own]
        self.words = MISSING_CODES | own
        self.numbers = frozenset(number.value for number in numbers if number and not number.bound)


class Cell(NamedTuple):
    value: float
    """NaN if missing or at fault; for a category, the position of the level."""
    remark: Remark = ""
    message: str = ""
    """Why the value is refused, or what the user should know about it."""


_MISSING = Cell(math.nan)


class Field:
    """Reads the values of one variable.

    `decimal_mark` settles numbers such as 1,250. Left at None, 1.250 is a decimal and 1,250 is refused.
    """

    def __init__(
        self, variable: Variable, missing: Iterable[str] = (), decimal_mark: str | None = None
    ) -> None:
        self.variable = variable
        self.name = shown(variable.name)
        self.low = -LARGEST if variable.minimum is None else variable.minimum
        self.high = LARGEST if variable.maximum is None else variable.maximum
        self.codes = MissingCodes((*variable.missing, *missing))
        self.decimal_mark = decimal_mark
        self._labels = {tidy(level): float(position) for position, level in enumerate(variable.levels)}
        if variable.kind == "binary" and all(label in YES_NO for label in self._labels):
            self._labels = YES_NO | self._labels
        self._takes_booleans = variable.kind == "binary" and "true" in self._labels

    def read(self, value: object) -> Cell:
        """A value from JSON or from a Python caller."""
        if isinstance(value, str):
            return self.read_text(value)
        if isinstance(value, bool | np.bool_):
            return Cell(float(value)) if self._takes_booleans else self._unreadable(str(value).lower())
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
        if word in self.codes.words:
            return _MISSING
        number = parse_number(word)
        if number is None or (number.bound and self.variable.kind != "number"):
            return self._unlisted(quoted(text.strip()))
        return self._read_spelt(number, text.strip())

    def read_number(self, value: float) -> Cell:
        if math.isnan(value) or value in self.codes.numbers:
            return _MISSING
        if self.variable.kind == "number":
            return Cell(value) if self.low <= value <= self.high else self._implausible(value)
        label = format_number(value)
        if label in self._labels:
            return Cell(self._labels[label])
        if self.variable.kind == "binary" and value in (0, 1) and not self._labels.keys() & {"0", "1"}:
            return Cell(value)
        if not math.isfinite(value):
            return self._unreadable(label)
        cell = self._unlisted(label)
        return cell._replace(remark="implausible") if cell.remark == "unreadable" else cell

    @property
    def plausible_range(self) -> str:
        low, high = format_number(self.low), format_number(self.high)
        if self.variable.maximum is None and self.variable.minimum is not None:
            return f"{low} {self.variable.unit}".strip() + " or more"
        return f"{low} to {high} {self.variable.unit}".strip()

    def _read_spelt(self, number: Number, text: str) -> Cell:
        value = number.value
        mark = "." if self.decimal_mark is None and number.mark == "." else self.decimal_mark
        if number.grouped is not None and number.mark != mark:
            if mark is None:
                readings = f"{format_number(value)} or {format_number(number.grouped)}"
                message = f"{self.name}: {quoted(text)} could be {readings}; write it one of these ways"
                return Cell(math.nan, "ambiguous", message)
            value = number.grouped
        cell = self.read_number(value)
        if cell.remark or cell is _MISSING or (value == number.value and not number.bound):
            return cell
        message = f"{self.name}: {quoted(text)} was read as {format_number(value)}"
        return Cell(cell.value, "bound" if number.bound else "thousands", message)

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


def _is_null(value: object) -> bool:
    pandas = sys.modules.get("pandas")  # its nulls can only come from a caller that has loaded it
    return value is None or value is np.ma.masked or (pandas is not None and value is pandas.NA)


def design_matrix(values: Floats, variables: tuple[Variable, ...]) -> Floats:
    """From one column per input to one per `Schema.columns`: categories dummy-coded, readings dropped."""
    blocks = []
    for position, variable in enumerate(variables):
        block = values[:, position : position + 1]
        if variable.kind == "category":
            block = np.where(np.isnan(block), np.nan, block == np.arange(1, len(variable.levels)))
        blocks.append(block)
    return np.hstack(blocks)
