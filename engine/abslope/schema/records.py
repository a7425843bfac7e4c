"""Reads records, as JSON or Python callers give them, into the model's columns."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from itertools import chain
from operator import itemgetter
from typing import Any

import msgspec
import numpy as np

from abslope.arrays import Floats
from abslope.checkpoint import checkpoint
from abslope.errors import InputError
from abslope.schema.cells import FAULTS, Field, split_pair
from abslope.schema.names import MAX_NAME_LENGTH, NameIndex, fold
from abslope.schema.numerals import parse_quantity_in
from abslope.schema.relations import Encoded, Relations
from abslope.schema.rules import RuleSet, answering_rules
from abslope.schema.variables import Schema, Variable
from abslope.schema.warning_codes import WARNING_CODES, CodedWarning, RecordError
from abslope.wording import quoted, shown

__all__ = ["Encoded", "RecordReader", "cell_warning"]

_FEWEST_FOR_ARRAYS = 100
_NUMBERS = list[float | None]  # to msgspec, neither True nor "1" is a number
# Looking for a likely name is slow, and a batch may hold a different unknown name in each record.
_SUGGESTIONS_A_CALL = 20


class RecordReader:
    """Checks records against a schema. Threads may share it."""

    def __init__(self, schema: Schema, rule_set: RuleSet = answering_rules) -> None:
        self.schema = schema
        self.relations = Relations(schema, rule_set)
        self._fields = [Field(variable) for variable in schema.inputs]
        self._positions = schema.positions
        self._names = NameIndex(variable for variable in schema.inputs if not variable.gap_of)
        self._not_inputs = NameIndex([schema.target, *(v for v in schema.inputs if v.gap_of)])
        self._pairs = NameIndex(Variable(pair.name, aliases=pair.aliases) for pair in schema.pairs)
        self._halves = {pair.name: [self._positions[part] for part in pair.parts] for pair in schema.pairs}
        self._ranges = {
            field.variable.name: (position, *_unchecked_range(field))
            for position, field in enumerate(self._fields)
            if not field.variable.gap_of
        }
        self._zero_or_one = frozenset(
            field.variable.name
            for field in self._fields
            if field.variable.kind == "binary" and all(field.read(x)[:2] == (x, "") for x in (0, 1))
        )
        self._blank = [math.nan] * len(self._fields)

    def resolve(self, name: str) -> Variable:
        """The input that a name or alias stands for, in any letter case."""
        variable = self._names.find(name) if isinstance(name, str) else None
        if variable is None:
            raise self._no_input(name, self._names.likely)
        return variable

    def read(
        self, records: Sequence[Mapping[str, object]], *, ignore: Sequence[str] = (), on_error: str = "refuse"
    ) -> Encoded:
        """Read the records, and raise RecordError, with the record and the field, at the first bad value.

        With `on_error="record"` such a record is left empty, and its error goes to `Encoded.errors`.
        """
        if not ignore:
            return self._read(records, on_error)
        kept, passed_over = self._without(records, ignore)
        encoded = self._read(kept, on_error)
        assert encoded.given is not None
        for row, position in passed_over:
            if math.isnan(encoded.given[row, position]):
                field = self._fields[position]
                text = f"{field.name} has no effect: it is named in ignore, though the model could use it."
                encoded.warnings.setdefault(row, []).append(
                    CodedWarning(text, "ignored", [field.variable.name])
                )
        return encoded

    def _read(self, records: Sequence[Mapping[str, object]], on_error: str) -> Encoded:
        if len(records) >= _FEWEST_FOR_ARRAYS and (uniform := self._uniform_values(records)) is not None:
            return self.relations.encode(uniform)
        rows: list[list[float]] = []
        warnings: dict[int, list[str]] = {}
        errors: dict[int, InputError] = {}
        suggestions: dict[str, Variable | None] = {}
        confirmed: dict[int, set[str]] = {}
        for index, record in enumerate(records):
            row = self._plain_row(record)
            if row is None:
                checkpoint()
                try:
                    row, found, confirmed[index] = self._checked_row(record, suggestions)
                except RecordError as error:
                    error.record = index
                    if on_error == "refuse":
                        raise
                    errors[index] = error.with_traceback(None)
                    row, found = self._blank.copy(), []
                if found:
                    warnings[index] = found
            rows.append(row)
        given = np.fromiter(chain.from_iterable(rows), np.float64).reshape(len(rows), len(self._blank))
        encoded = self.relations.encode(given, warnings)
        encoded.errors = errors
        for index, names in confirmed.items():
            if names and (kept := [text for text in warnings.pop(index, ()) if not _is_slip(text, names)]):
                warnings[index] = kept
        return encoded

    def _without(
        self, records: Sequence[Any], ignore: Sequence[str]
    ) -> tuple[list[Any], list[tuple[int, int]]]:
        """Return the records without the ignored names, and the row and position of each value so lost."""
        folded = {fold(name) for name in ignore if len(name) <= 2 * MAX_NAME_LENGTH}

        @cache
        def ignored(name: object) -> bool:
            return isinstance(name, str) and len(name) <= 2 * MAX_NAME_LENGTH and fold(name) in folded

        positions_of = cache(self._positions_of)
        kept, passed_over = list(records), set()
        for row, record in enumerate(kept):
            checkpoint()
            if isinstance(record, Mapping) and (names := list(filter(ignored, record))):
                kept[row] = {name: value for name, value in record.items() if not ignored(name)}
                for name in names:
                    positions = positions_of(name)
                    for position, part in zip(positions, _parts(record[name], positions), strict=False):
                        value, code, _ = self._fields[position].read(part)
                        if value == value or code in FAULTS:
                            passed_over.add((row, position))
        return kept, sorted(passed_over)

    def _positions_of(self, name: str) -> Sequence[int]:
        """Return the position of the input that a name stands for, or those of the two in a pair."""
        if variable := self._names.find(name):
            return [self._positions[variable.name]]
        return self._halves[pair.name] if (pair := self._pairs.find(name)) else ()

    def _uniform_values(self, records: Sequence[Mapping[str, object]]) -> Floats | None:
        """Check a batch of plain records with the same names as one array. Return None for any other."""
        if set(map(type, records)) != {dict}:
            return None
        names = list(records[0])
        if len(names) < 2 or set(map(len, records)) != {len(names)}:
            return None
        try:
            positions, low, high = zip(*map(self._ranges.__getitem__, names), strict=True)
            cells = msgspec.convert(list(chain.from_iterable(map(itemgetter(*names), records))), _NUMBERS)
            given = np.fromiter(cells, np.float64, len(cells)).reshape(-1, len(names))
        except (KeyError, ValueError, msgspec.ValidationError):
            return None
        flags = np.array([name in self._zero_or_one for name in names])
        if (((given < low) | (given > high)) & ~(flags & ((given == 0) | (given == 1)))).any():
            return None
        values = np.full((len(records), len(self._fields)), np.nan)
        values[:, positions] = given
        return values

    def _plain_row(self, record: Mapping[str, Any]) -> list[float] | None:
        """Read quickly a record of exact names with nulls or numbers in range. Return None for any other."""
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

    def _checked_row(
        self, record: object, suggestions: dict[str, Variable | None]
    ) -> tuple[list[float], list[str], set[str]]:
        """Return a record's values, its warnings, and the inputs that came with a unit and so are no slip."""
        if not isinstance(record, Mapping):
            raise RecordError("a record must be an object of variable names and values", "not_a_record")
        row = self._blank.copy()
        names: dict[int, str] = {}
        found: dict[int, str] = {}
        confirmed: set[str] = set()
        for position, name, value in self.cells(record, suggestions):
            field = self._fields[position]
            if position in names:
                message = f"{field.name} is given twice, as {quoted(names[position])} and {quoted(name)}"
                raise RecordError(message, "given_twice", field=shown(name))
            names[position] = name
            row[position], code, message = field.read(value)
            if code in FAULTS:
                raise RecordError(message, code, field=shown(name))
            if message:
                found[position] = cell_warning(field.variable, row[position], code, message)
            written = field.variable.slips and isinstance(value, str) and parse_quantity_in(value, field.unit)
            if written and written.unit:
                confirmed.add(field.variable.name)
        return row, [found[position] for position in sorted(found)], confirmed

    def cells(
        self, record: Mapping[Any, object], suggestions: dict[str, Variable | None]
    ) -> Iterator[tuple[int, str, object]]:
        """Yield each value with its input's position and the name that it came under."""

        def likely(name: str) -> Variable | None:
            if name not in suggestions and len(suggestions) < _SUGGESTIONS_A_CALL:
                suggestions[name] = self._names.likely(name)
            return suggestions.get(name)

        for name, value in record.items():
            positions = self._positions_of(name) if isinstance(name, str) else ()
            if not positions:
                raise self._no_input(name, likely)
            for position, part in zip(positions, _parts(value, positions), strict=True):
                yield position, name, part

    def _no_input(self, name: object, likely: Callable[[str], Variable | None]) -> RecordError:
        if not isinstance(name, str):
            kind = shown(type(name).__name__)
            return RecordError(f"a variable's name must be text, not a {kind}", "unknown_name")
        if other := self._not_inputs.find(name):
            role = (
                f"set by the model from {shown(other.gap_of)}" if other.gap_of else "what the model predicts"
            )
            message = f"{shown(name)} is {role}, not an input; leave it out"
            return RecordError(message, "not_an_input", field=shown(name))
        if pair := self._pairs.find(name):
            first, second = (self._fields[position].name for position in self._halves[pair.name])
            hint = f"give {first} and {second} apart here"
        elif closest := likely(name):
            hint = f"the nearest known name is {quoted(closest.name)}"
        else:
            hint = "the model has no such input: leave it out, or name it in ignore"
        return RecordError(f"unknown variable {quoted(name)}; {hint}", "unknown_name", field=shown(name))


def _is_slip(warning: str, names: set[str]) -> bool:
    return isinstance(warning, CodedWarning) and warning.code == "unit_slip" and warning.names[0] in names


def _parts(value: object, positions: Sequence[int]) -> tuple[object, ...]:
    return split_pair(value) if len(positions) == 2 else (value,)


def cell_warning(variable: Variable, value: float, code: str, message: str) -> CodedWarning:
    """Turn what `Field.read` said about a cell, which it read as `value`, into a coded warning."""
    values: dict[str, float | str] = {}
    if not math.isnan(value):
        values = {"level": variable.levels[int(value)]} if variable.levels else {"value": value}
    return CodedWarning(message, code if code in WARNING_CODES else "other", [variable.name], **values)


cell_caution = cell_warning


def _unchecked_range(field: Field) -> tuple[float, float]:
    """Return the range of numbers that need no further check. It is empty if labels or codes may be in it."""
    if field.variable.kind != "number" or any(
        field.low <= code <= field.high for code in field.codes.numbers
    ):
        return math.inf, -math.inf
    return field.low, field.high
