"""Turns a table's cells into values, in one way for training, evaluation and prediction."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import compress, count
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from abslope.arrays import Floats
from abslope.data.columns.levels import with_labels
from abslope.data.columns.matching import ColumnMatch
from abslope.data.declaration import Declaration, check
from abslope.data.notes import ReadingNotes, option
from abslope.data.table import Chunk
from abslope.errors import InputError
from abslope.schema.analytes import conversion_for, usual_unit
from abslope.schema.cells import Cell, Field
from abslope.schema.units import Conversion
from abslope.schema.variables import Variable
from abslope.wording import quoted, shown

_REMEMBERED_CELLS = 100_000
_USUAL_GAPS = dict.fromkeys(("", "NA", "ND"), "nan")


class FlaggedCell(NamedTuple):
    row: int
    """The row's position in its chunk."""
    position: int
    """The column in the file."""
    variable: Variable
    cell: Cell


class ColumnReader(dict[str, float]):
    """Reads one column, remembering the value of each spelling, up to `memory` of them.

    A numeric column that outgrows the memory hardly repeats itself, and is read in bulk from then on.
    """

    def __init__(self, field: Field, position: int, memory: int = _REMEMBERED_CELLS) -> None:
        self.field, self.position, self._memory = field, position, memory
        self.change: UnitChange | None = None
        self.coded: Counter[str] = Counter()
        """The words and numbers that stood for a missing value, where `read` was asked to count them."""
        self._numeric = field.variable.kind == "number"
        self._flagged: dict[str, Cell] = {}
        self._codes: dict[str, Cell] = {}
        self._in_bulk = False

    def read(self, chunk: Chunk, flagged: list[FlaggedCell], coded: list[bool] | bool = False) -> Floats:
        """Read a chunk. Missing-value codes are counted in the rows that `coded` marks, or else flagged."""
        cells = chunk.columns[self.position]
        values = self._bulk(cells) if self._numeric and (self._in_bulk or len(cells) > self._memory) else None
        if values is None:
            values = np.fromiter(map(self.__getitem__, cells), np.float64, len(cells))
        to_flag = self._flagged
        if self._codes and coded:
            self.coded.update(
                filter(self._codes.__contains__, cells if coded is True else compress(cells, coded))
            )
        elif self._codes:
            to_flag = to_flag | {text: cell for text, cell in self._codes.items() if cell.message}
        if to_flag:
            for row in compress(count(), map(to_flag.__contains__, cells)):
                flagged.append(FlaggedCell(row, self.position, self.field.variable, to_flag[cells[row]]))
        if len(self) > self._memory:
            self._in_bulk = True
            for memory in (self, self._flagged, self._codes):
                memory.clear()
        return values

    def converted(self, values: Floats) -> Floats:
        """Bring what `read` gave from the column's unit to the variable's."""
        return self.change.conversion.of_column(values) if self.change else values

    def _bulk(self, cells: tuple[str, ...]) -> Floats | None:
        """Parse all cells at once, or return None unless each is a plain number or a usual gap."""
        texts = self._for_float("\0".join(cells)).split("\0")
        try:
            values = np.array(list(map(float, map(_USUAL_GAPS.get, texts, texts))))
        except ValueError:
            return None
        field = self.field
        if len(values) != len(cells):
            return None
        plain = (values >= field.low) & (values <= field.high)
        if field.codes.numbers:
            plain &= ~np.isin(values, list(field.codes.numbers))
        for row in np.flatnonzero(~plain).tolist():
            values[row] = self[cells[row]]
        return values

    def _for_float(self, text: str) -> str:
        """Rewrite text so that `float` either reads it as the field would, or refuses it."""
        text = text.replace("_", "?")
        return text.replace(".", "?").replace(",", ".") if self.field.decimal_mark == "," else text

    def __missing__(self, text: str) -> float:
        field = self.field
        try:  # a plain, plausible number needs no closer look
            value = float(self._for_float(text)) if self._numeric else math.nan
        except ValueError:
            value = math.nan
        if not field.low <= value <= field.high or value in field.codes.numbers:
            cell = field.read_text(text)
            value = cell.value
            if cell.code:
                (self._codes if cell.code == "coded" else self._flagged)[text] = cell
        self[text] = value
        return value


def column_readers(
    inputs: Iterable[Variable], match: ColumnMatch, marks: Mapping[int, str | None], notes: ReadingNotes
) -> dict[str, ColumnReader]:
    """Make a reader for each input that has a column, by name."""
    readers = {}
    for variable in inputs:
        if (position := match.positions.get(variable.name)) is not None:
            written, change = as_written(variable, match, notes)
            field = Field(written, match.codes(variable), marks[position], adopts_unit=True)
            readers[variable.name] = ColumnReader(field, position, _REMEMBERED_CELLS // len(match.positions))
            readers[variable.name].change = change
    return readers


class UnitChange(NamedTuple):
    unit: str
    """The unit that the variable has."""
    conversion: Conversion


def as_written(
    variable: Variable, match: ColumnMatch, notes: ReadingNotes
) -> tuple[Variable, UnitChange | None]:
    """Describe a variable as its column has it, in that unit and with those labels, and give the way back.

    A column is checked before it is converted, so that a code such as 999 still looks like one.
    """
    position = match.positions[variable.name]
    if position in match.levels:
        if variable.kind == "number":
            raise InputError(f"{quoted(variable.name)} is a number, and has no levels", field="levels")
        variable = with_labels(variable, match.levels[position])
        check(Declaration(variables=(replace(variable, gap_of=""),)))
    title, given = (
        shown(match.table.title(match.origin(position))),
        match.table.units.get(match.origin(position)),
    )
    if not given or variable.kind != "number":
        return variable, None
    usual = match.choices.usual.get(variable.name)
    wanted = variable.unit or (usual_unit(variable, usual.median) if usual else None)
    if not wanted:
        if usual:
            notes.note(
                f"{title} was not converted from {shown(given)}: the model does not know its own unit."
            )
        return replace(variable, unit=given), None
    forward, back = conversion_for(variable, given, wanted), conversion_for(variable, wanted, given)
    if forward is None or back is None:
        raise InputError(
            f"the column {quoted(title)} is in {shown(given)}, which cannot be converted to {shown(wanted)}; "
            f"state its true unit with {option('--unit', f'{title}=UNIT')}, or leave it out with --ignore",
            field=title,
        )
    if forward == Conversion():
        return replace(variable, unit=wanted), None
    inferred = "" if variable.unit else ", the unit that the model's values show"
    notes.note(f"{title} was converted from {shown(given)} to {shown(wanted)}{inferred}.")
    low, high = (None if end is None else back(end) for end in (variable.minimum, variable.maximum))
    return replace(variable, unit=given, minimum=low, maximum=high), UnitChange(wanted, forward)
