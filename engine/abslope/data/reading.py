"""From a table's cells to a schema's values: one reader for training, evaluation and prediction."""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import compress, count
from typing import NamedTuple

import numpy as np

from abslope.arrays import Bools, Floats
from abslope.data.table import Chunk
from abslope.model.derive import Doubt, rules_of
from abslope.model.fields import Cell, Field
from abslope.model.schema import Schema


class Finding(NamedTuple):
    row: int
    """The row's position in its chunk."""
    position: int
    """The column in the file; -1 for a doubt about a derivation."""
    name: str
    kind: str
    message: str


def read_column(reader: Field, chunk: Chunk, position: int, findings: list[Finding]) -> Floats:
    """A column's values. Each distinct cell is read once, and plain numbers by the shortest way."""
    cells = chunk.columns[position]
    values = dict.fromkeys(cells, math.nan)
    remarkable: dict[str, Cell] = {}
    for text in _fill_plain(reader, values):
        cell = reader.read_text(text)
        values[text] = cell.value
        if cell.remark:
            remarkable[text] = cell
    if remarkable:
        for index in compress(count(), map(remarkable.__contains__, cells)):
            _, remark, message = remarkable[cells[index]]
            findings.append(Finding(index, position, reader.variable.name, remark, message))
    return np.fromiter(map(values.__getitem__, cells), np.float64, len(cells))


def _fill_plain(reader: Field, values: dict[str, float]) -> Sequence[str]:
    """Fill in the plain, plausible numbers, and return the cells that need a closer look."""
    if reader.variable.kind != "number":
        return list(values)
    low, high, codes, comma = reader.low, reader.high, reader.codes.numbers, reader.decimal_mark == ","
    rest = []
    for text in values:
        try:
            value = float(text.replace(".", "?").replace(",", ".") if comma else text)
        except ValueError:
            value = math.nan
        if low <= value <= high and "_" not in text and value not in codes:
            values[text] = value
        else:
            rest.append(text)
    return rest


class TableReader:
    def __init__(
        self,
        schema: Schema,
        positions: Mapping[str, int],
        marks: Mapping[int, str | None],
        missing: Iterable[str],
    ) -> None:
        self._schema = schema
        self._rules = rules_of(schema)
        self._columns = [
            (column, positions[variable.name], Field(variable, missing, marks[positions[variable.name]]))
            for column, variable in enumerate(schema.inputs)
            if variable.name in positions
        ]

    def read(self, chunk: Chunk, findings: list[Finding]) -> tuple[Floats, Bools]:
        """One column per `Schema.variables`, and which of the values were derived."""
        values = np.full((len(chunk.numbers), len(self._schema.inputs)), np.nan)
        for column, position, reader in self._columns:
            values[:, column] = read_column(reader, chunk, position, findings)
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
