"""From records, as JSON or Python callers give them, to the model's columns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from operator import itemgetter
from typing import Any

import msgspec
import numpy as np

from abslope.arrays import Bools, Floats
from abslope.errors import InputError
from abslope.schema.cells import FAULTS, Field, design_matrix
from abslope.schema.derivations import Doubt, rules_of
from abslope.schema.names import NameIndex
from abslope.schema.variables import Schema, Variable
from abslope.wording import quoted, shown

_FEWEST_FOR_ARRAYS = 100
_NUMBERS = list[float | None]  # to msgspec, neither True nor "1" is a number


@dataclass(slots=True)
class Encoded:
    values: Floats
    """One row per record and one column per `Schema.columns`, in the user's units; NaN is missing."""
    derived: Bools | None = None
    """Which values came from a derivation; None where none did."""
    warnings: dict[int, list[str]] = field(default_factory=dict)
    """By row."""
    readings: Floats | None = None
    """One column per `Schema.readings`, with all that could be recovered; None where none is known."""
    errors: dict[int, InputError] = field(default_factory=dict)
    """The records that could not be read, by row. Their values are all missing."""


class RecordReader:
    """Checks records against a schema. It keeps nothing between calls, so threads may share it."""

    def __init__(self, schema: Schema) -> None:
        self.schema = schema
        self._names = NameIndex(schema.inputs)
        self._target = NameIndex([schema.target])
        self._fields = [Field(variable) for variable in schema.inputs]
        self._positions = {variable.name: position for position, variable in enumerate(schema.inputs)}
        self._ranges = {
            field.variable.name: (position, *_unchecked_range(field))
            for position, field in enumerate(self._fields)
        }
        self._zero_or_one = frozenset(
            field.variable.name
            for field in self._fields
            if field.variable.kind == "binary" and all(field.read(x).value == x for x in (0, 1))
        )
        self._blank = [math.nan] * len(self._fields)
        self._rules = rules_of(schema)
        self._has_categories = any(variable.kind == "category" for variable in schema.variables)

    def resolve(self, name: str) -> Variable:
        """The input that a name or alias stands for, in any letter case."""
        if not isinstance(name, str):
            raise InputError(f"a variable's name must be text, not a {shown(type(name).__name__)}")
        variable = self._names.find(name)
        if variable is not None:
            return variable
        if self._target.find(name):
            message = f"{shown(name)} is what the model predicts, not an input; leave it out"
        else:
            closest, _ = self._names.nearest(name)
            message = f"unknown variable {quoted(name)}; the nearest known name is {quoted(closest.name)}"
        raise InputError(message, field=shown(name))

    def read(self, records: Sequence[Mapping[str, object]]) -> Encoded:
        """Raises InputError, with the record and the field, at the first value that cannot be used."""
        if len(records) >= _FEWEST_FOR_ARRAYS and (uniform := self._uniform_values(records)) is not None:
            return Encoded(uniform)
        flat: list[float] = []
        warnings: dict[int, list[str]] = {}
        derived: list[tuple[int, int]] = []
        count = len(self.schema.variables)
        for index, record in enumerate(records):
            row = self._plain_row(record)
            if row is None:
                row = self._checked_row(record, index, warnings)
            for rule in self._rules:
                b = row[rule.second]
                if b == b and (a := row[rule.first]) == a:  # neither is NaN
                    outcome = rule.apply(row[rule.position], a, b)
                    if isinstance(outcome, Doubt):
                        warnings.setdefault(index, []).append(outcome.message)
                    elif outcome is not None:
                        row[rule.position] = outcome
                        derived.append((index, rule.column))
            flat += row[:count]
        values = np.fromiter(flat, np.float64, len(flat)).reshape(-1, count)
        if self._has_categories:
            values = design_matrix(values, self.schema.variables)
        encoded = Encoded(values, None, warnings)
        if derived:
            encoded.derived = np.zeros(values.shape, dtype=np.bool_)
            for place in derived:
                encoded.derived[place] = True
        return encoded

    def _uniform_values(self, records: Sequence[Mapping[str, object]]) -> Floats | None:
        """A batch of plain records with the same names and nothing to derive, checked as one array."""
        if self._has_categories or set(map(type, records)) != {dict}:
            return None
        names = list(records[0])
        if len(names) < 2 or set(map(len, records)) != {len(names)}:
            return None
        try:
            positions, low, high = zip(*map(self._ranges.__getitem__, names), strict=True)
            if any(rule.first in positions and rule.second in positions for rule in self._rules):
                return None
            cells = msgspec.convert(list(chain.from_iterable(map(itemgetter(*names), records))), _NUMBERS)
            given = np.fromiter(cells, np.float64, len(cells)).reshape(-1, len(names))
        except (KeyError, ValueError, msgspec.ValidationError):
            return None
        flags = np.array([name in self._zero_or_one for name in names])
        if (((given < low) | (given > high)) & ~(flags & ((given == 0) | (given == 1)))).any():
            return None
        values = np.full((len(records), len(self._fields)), np.nan)
        values[:, positions] = given
        return np.ascontiguousarray(values[:, : len(self.schema.variables)])

    def _plain_row(self, record: Mapping[str, Any]) -> list[float] | None:
        """The usual case, quickly: exact names, and numbers in range or nulls. None for anything else."""
        if type(record) is not dict:
            return None
        row = self._blank.copy()
        ranges = self._ranges
        try:
            for name, value in record.items():
                position, low, high = ranges[name]
                kind = type(value)
                if kind is float or kind is int:
                    if low <= value <= high or (name in self._zero_or_one and value in (0, 1)):
                        row[position] = value
                    elif value == value:
                        return None
                elif value is not None:
                    return None
        except KeyError:
            return None
        return row

    def _checked_row(self, record: object, index: int, warnings: dict[int, list[str]]) -> list[float]:
        if not isinstance(record, Mapping):
            raise InputError("a record must be an object of variable names and values", record=index)
        row = self._blank.copy()
        names: dict[int, str] = {}
        remarks: dict[int, str] = {}
        for name, value in record.items():
            try:
                position = self._positions[self.resolve(name).name]
            except InputError as error:
                error.record = index
                raise
            field = self._fields[position]
            if position in names:
                message = f"{field.name} is given twice, as {quoted(names[position])} and {quoted(name)}"
                raise InputError(message, field=shown(name), record=index)
            names[position] = name
            row[position], remark, message = field.read(value)
            if remark in FAULTS:
                raise InputError(message, field=shown(name), record=index)
            if message:
                remarks[position] = message
        if remarks:
            warnings[index] = [remarks[position] for position in sorted(remarks)]
        return row


def _unchecked_range(field: Field) -> tuple[float, float]:
    """The numbers that need no further look; none where labels or missing codes may claim them."""
    if field.variable.kind != "number" or any(
        field.low <= code <= field.high for code in field.codes.numbers
    ):
        return math.inf, -math.inf
    return field.low, field.high
