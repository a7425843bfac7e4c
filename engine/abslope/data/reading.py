"""From a table's cells to a schema's values: one reader for training, evaluation and prediction."""

import math
from collections.abc import Mapping, Sequence
from itertools import compress, count
from typing import NamedTuple

import numpy as np

from abslope.arrays import Bools, Floats
from abslope.data.table import Chunk
from abslope.model.derive import Doubt, rules_of
from abslope.model.fields import Cell, Field
from abslope.model.schema import Schema

_REMEMBERED_CELLS = 100_000


class Finding(NamedTuple):
    row: int
    """The row's position in its chunk."""
    position: int
    """The column in the file; -1 for a doubt about a derivation."""
    name: str
    kind: str
    message: str


class ColumnReader(dict[str, float]):
    """Reads one column. Measurements repeat, so it remembers the value of each spelling, up to `memory`."""

    def __init__(self, field: Field, position: int, memory: int = _REMEMBERED_CELLS) -> None:
        self.position = position
        self._field, self._memory = field, memory
        self._numeric, self._comma = field.variable.kind == "number", field.decimal_mark == ","
        self._remarkable: dict[str, Cell] = {}

    def read(self, chunk: Chunk, findings: list[Finding]) -> Floats:
        cells = chunk.columns[self.position]
        values = np.fromiter(map(self.__getitem__, cells), np.float64, len(cells))
        if self._remarkable:
            for row in compress(count(), map(self._remarkable.__contains__, cells)):
                _, remark, message = self._remarkable[cells[row]]
                findings.append(Finding(row, self.position, self._field.variable.name, remark, message))
        if len(self) > self._memory or self._remarkable:
            self.clear()
            self._remarkable.clear()
        return values

    def __missing__(self, text: str) -> float:
        field = self._field
        try:  # a plain, plausible number needs no closer look
            value = float(text.replace(".", "?").replace(",", ".") if self._comma else text)
        except ValueError:
            value = math.nan
        if (
            not (self._numeric and field.low <= value <= field.high)
            or "_" in text
            or value in field.codes.numbers
        ):
            cell = field.read_text(text)
            value = cell.value
            if cell.remark:
                self._remarkable[text] = cell
        self[text] = value
        return value


class TableReader:
    def __init__(
        self,
        schema: Schema,
        positions: Mapping[str, int],
        marks: Mapping[int, str | None],
        missing: Sequence[str],
    ) -> None:
        self._schema = schema
        self._rules = rules_of(schema)
        self._columns: dict[int, ColumnReader] = {}
        for column, variable in enumerate(schema.inputs):
            if (position := positions.get(variable.name)) is not None:
                field = Field(variable, missing, marks[position])
                self._columns[column] = ColumnReader(field, position, _REMEMBERED_CELLS // len(positions))

    def read(self, chunk: Chunk, findings: list[Finding]) -> tuple[Floats, Bools]:
        """One column per `Schema.variables`, and which of the values were derived."""
        values = np.full((len(chunk.numbers), len(self._schema.inputs)), np.nan)
        for column, reader in self._columns.items():
            values[:, column] = reader.read(chunk, findings)
        derived = np.zeros(values.shape, dtype=np.bool_)
        for rule in self._rules:
            operands = values[:, [rule.position, rule.first, rule.second]]
            ready = np.flatnonzero(~np.isnan(operands[:, 1:]).any(axis=1))
            for index, (given, a, b) in zip(ready.tolist(), operands[ready].tolist(), strict=True):
                outcome = rule.apply(given, a, b)
                if isinstance(outcome, Doubt):
                    findings.append(Finding(index, -1, *outcome))
                elif outcome is not None:
                    values[index, rule.position] = outcome
                    derived[index, rule.position] = True
        width = len(self._schema.variables)
        return values[:, :width], derived[:, :width]
