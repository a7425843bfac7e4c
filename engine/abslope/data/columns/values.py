"""From a table's cells to a schema's values: one reader for training, evaluation and prediction."""

import math
from collections.abc import Mapping, Sequence
from itertools import compress, count
from typing import NamedTuple

import numpy as np

from abslope.arrays import Bools, Floats
from abslope.data.table import Chunk
from abslope.schema.cells import Cell, Field
from abslope.schema.derivations import Doubt, rules_of
from abslope.schema.variables import Schema

_REMEMBERED_CELLS = 100_000
_USUAL_GAPS = dict.fromkeys(("", "NA", "ND"), "nan")


class Finding(NamedTuple):
    row: int
    """The row's position in its chunk."""
    position: int
    """The column in the file; -1 for a doubt about a derivation."""
    name: str
    kind: str
    message: str


class ColumnReader(dict[str, float]):
    """Reads one column, remembering the value of each spelling, up to `memory` of them.

    A numeric column that outgrows the memory hardly repeats itself, and is read in bulk from then on.
    """

    def __init__(self, field: Field, position: int, memory: int = _REMEMBERED_CELLS) -> None:
        self.position = position
        self._field, self._memory = field, memory
        self._numeric = field.variable.kind == "number"
        self._remarkable: dict[str, Cell] = {}
        self._in_bulk = False

    def read(self, chunk: Chunk, findings: list[Finding]) -> Floats:
        cells = chunk.columns[self.position]
        values = self._bulk(cells) if self._numeric and (self._in_bulk or len(cells) > self._memory) else None
        if values is None:
            values = np.fromiter(map(self.__getitem__, cells), np.float64, len(cells))
        if self._remarkable:
            for row in compress(count(), map(self._remarkable.__contains__, cells)):
                _, remark, message = self._remarkable[cells[row]]
                findings.append(Finding(row, self.position, self._field.variable.name, remark, message))
        self._in_bulk |= len(self) > self._memory
        if len(self) > self._memory or self._remarkable:
            self.clear()
            self._remarkable.clear()
        return values

    def _bulk(self, cells: tuple[str, ...]) -> Floats | None:
        """None unless every cell is a plain number or a usual gap."""
        texts = self._for_float("\0".join(cells)).split("\0")
        try:
            values = np.array(list(map(float, map(_USUAL_GAPS.get, texts, texts))))
        except ValueError:
            return None
        field = self._field
        if len(values) != len(cells) or field.codes.numbers:
            return None
        for row in np.flatnonzero(~((values >= field.low) & (values <= field.high))).tolist():
            values[row] = self[cells[row]]
        return values

    def _for_float(self, text: str) -> str:
        """Text that `float` reads as the field would, or not at all."""
        text = text.replace("_", "?")
        return text.replace(".", "?").replace(",", ".") if self._field.decimal_mark == "," else text

    def __missing__(self, text: str) -> float:
        field = self._field
        try:  # a plain, plausible number needs no closer look
            value = float(self._for_float(text)) if self._numeric else math.nan
        except ValueError:
            value = math.nan
        if not field.low <= value <= field.high or value in field.codes.numbers:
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
