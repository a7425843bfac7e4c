"""From a file or a frame to a table that is ready for training."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
from msgspec.structs import replace

from abslope.arrays import Bools, Floats, Ints
from abslope.data.columns.draft import SchemaDraft, SchemaSource, declare, expected_names, recognise
from abslope.data.columns.inference import refine
from abslope.data.columns.matching import SYNTHETIC_COLUMN
from abslope.data.columns.values import ColumnReader, Finding, TableReader
from abslope.data.dataset import Dataset
from abslope.data.declaration import may_be_per_cubic_millimetre
from abslope.data.formats.frame import FrameRows, TableLike
from abslope.data.notes import ReadingNotes
from abslope.data.table import Chunk, Table, open_table
from abslope.errors import InputError, LimitError
from abslope.schema.cells import Field, design_matrix, tidy
from abslope.schema.consistency import restricted
from abslope.schema.variables import Schema, Variable
from abslope.wording import counted, listed, quoted, shown

MAX_CELLS = 100_000_000
_LISTED_FAULTS = 5
_FEWEST_PER_CUBIC_MILLIMETRE = 1000
_MEDIAN_PER_CUBIC_MILLIMETRE = 5000


def load_dataset(
    path: TableLike,
    *,
    target: str | None = None,
    schema: SchemaSource = None,
    ignore: Iterable[str] = (),
    missing: Iterable[str] = (),
) -> Dataset:
    """Read a table for training, from a file or from a DataFrame.

    Parameters
    ----------
    path : path or DataFrame
        A CSV or xlsx file, or a pandas or polars frame, with one row per patient. A frame is read by the
        rules of a file; its index is no variable.
    target : str, optional
        The column to predict. A TraumaBase table, or a schema that names its target, needs none.
    schema : "traumabase", path or Schema, optional
        Names, aliases, units, plausible ranges and thresholds. Without one, a TraumaBase table is known by
        its columns, and the variables of any other follow from its cells.
    ignore : list of str, optional
        Columns to leave out.
    missing : list of str, optional
        Further codes for a missing value.

    Returns
    -------
    Dataset
        The rows that have a target. Its `notices` say what reading did to them.

    Raises
    ------
    InputError
        Where a cell or a column cannot be read with certainty. The message names the column and the row.

    Examples
    --------
    >>> import pandas as pd
    >>> frame = pd.DataFrame({"Platelets": [210, 95, None], "Lactate": ["1,2", "ND", "3,0"]})
    >>> dataset = load_dataset(frame, target="Platelets")
    >>> dataset
    <Dataset of Platelets: 2 rows, 1 variable, 50% missing>
    >>> dataset.notices[0]
    '1 row without Platelets left out. Row 2.'
    """
    ignore, missing = as_list(ignore), as_list(missing)
    declared = declare(schema, target)
    with open_table(path, expected_names(declared, target)) as table:
        notes = ReadingNotes(table.notices, table.row_name)
        draft = SchemaDraft(table, declared or recognise(table, target, ignore), ignore, missing, notes)
        synthetic = _first_pass(table, draft, notes)
        settled = draft.schema()
        values, y, rows = _Loader(table, draft, settled, missing, notes).load()
        settled, values = _refined(settled, values, set(draft.inferred), notes)
        if isinstance(table.source, FrameRows):
            rows = table.source.numbers(rows)
    for variable in settled.variables:
        if variable.levels and variable.name in draft.inferred:
            notes.say(_coding(variable))
    settled = restricted(settled)
    X = design_matrix(values, settled.variables)
    return Dataset(settled, X, y, rows, synthetic, notes.notices, notes.audit)


def as_list(items: Iterable[object]) -> list[str]:
    return [items] if isinstance(items, str) else [str(item) for item in items]


def _first_pass(table: Table, draft: SchemaDraft, notes: ReadingNotes) -> bool:
    """Survey the columns, refuse damaged rows, and tell whether any row is marked synthetic."""
    synthetic, rows = False, 0
    mark = Field(Variable(SYNTHETIC_COLUMN, kind="binary"))
    for chunk in table.chunks():
        rows += len(chunk.numbers)
        if rows * len(table.header) > MAX_CELLS:
            raise LimitError(f"a training table may have at most {MAX_CELLS:,} cells")
        for index, misfit in chunk.misfits.items():
            if not misfit.is_remark:
                raise InputError(f"row {table.row_name(chunk.numbers[index])}: {misfit.reason}")
            notes.count("remark", "", chunk.numbers[index])
        draft.survey.add(chunk)
        cells = {cell for position in draft.match.synthetic_marks for cell in chunk.columns[position]}
        synthetic = synthetic or any(mark.read_text(cell).value == 1 for cell in cells)
    if synthetic:
        notes.say("The table is marked synthetic, and so is a model trained on it.")
    elif draft.match.synthetic_marks:
        notes.leave_out([table.header[draft.match.synthetic_marks[0]]], "it marks no row as simulated")
    return synthetic


class _Loader:
    """The second pass: the values of the rows that have a usable target."""

    def __init__(
        self, table: Table, draft: SchemaDraft, schema: Schema, missing: Sequence[str], notes: ReadingNotes
    ) -> None:
        self._table, self._schema, self._notes = table, schema, notes
        positions = draft.match.positions
        marks = draft.survey.decimal_marks(table, positions, notes)
        self._reader = TableReader(schema, positions, marks, missing)
        position = positions[schema.target.name]
        # The range is applied later, once the whole column has shown its unit.
        unbounded = replace(schema.target, minimum=None, maximum=None)
        self._target = ColumnReader(Field(unbounded, missing, marks[position]), position)
        self._derived = np.zeros(len(schema.variables), dtype=np.int64)
        self._faults: dict[tuple[int, str], str] = {}

    def load(self) -> tuple[Floats, Floats, Ints]:
        parts = [self._read(chunk) for chunk in self._table.chunks()]
        if self._faults:
            raise InputError(_refusal(list(self._faults.values())))
        if not sum(len(y) for _, y, _ in parts):
            raise InputError(f"no row has a value for the target, {quoted(self._schema.target.name)}")
        values, y, rows = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        for variable, number in zip(self._schema.variables, self._derived.tolist(), strict=True):
            if number:
                self._notes.say(f"{shown(variable.name)}: {counted(number, 'value')} derived from readings.")
        y, plausible = self._in_target_unit(y, rows)
        if not plausible.all():
            values, y, rows = values[plausible], y[plausible], rows[plausible]
        return values, y, rows

    def _read(self, chunk: Chunk) -> tuple[Floats, Floats, Ints]:
        findings: list[Finding] = []
        y = self._target.read(chunk, findings)
        values, derived = self._reader.read(chunk, findings)
        kept = ~np.isnan(y)
        for index in np.flatnonzero(~kept).tolist():
            if index not in chunk.misfits and any(column[index].strip() for column in chunk.columns):
                self._notes.count("untargeted", self._schema.target.name, chunk.numbers[index])
        for finding in findings:
            # A word in the target's column with nothing beside it is a footnote, not a patient.
            about_target = finding.position == self._target.position
            if kept[finding.row] or (about_target and not np.isnan(values[finding.row]).all()):
                self._record(finding, chunk)
        self._derived += derived[kept].sum(axis=0)
        return values[kept], y[kept], np.array(chunk.numbers, dtype=np.int64)[kept]

    def _record(self, finding: Finding, chunk: Chunk) -> None:
        row = chunk.numbers[finding.row]
        if finding.kind not in ("unreadable", "ambiguous"):
            self._notes.count(finding.kind, finding.name, row, finding.message)
        elif len(self._faults) <= _LISTED_FAULTS:
            word = tidy(chunk.columns[finding.position][finding.row]) if finding.kind == "unreadable" else ""
            place = f"row {self._table.row_name(row)}, column {quoted(self._table.header[finding.position])}"
            self._faults.setdefault((finding.position, word), f"{place}: {finding.message}")

    def _in_target_unit(self, y: Floats, rows: Ints) -> tuple[Floats, Bools]:
        target = Field(self._schema.target)
        plausible = np.ones(len(y), dtype=np.bool_)
        given = y
        if may_be_per_cubic_millimetre(target.variable) and np.median(y) > _MEDIAN_PER_CUBIC_MILLIMETRE:
            # A small count among counts per mm³ is in the other unit or a slip; it is never guessed.
            plausible = (y == 0) | (y >= _FEWEST_PER_CUBIC_MILLIMETRE)
            y = y / 1000
            self._notes.say(f"{target.name} is given per mm³ and was converted to {target.variable.unit}.")
        plausible &= (y >= target.low) & (y <= target.high)
        if not plausible.any():
            raise InputError(
                f"no value of {target.name} lies in its plausible range, {target.plausible_range}"
            )
        for row, value in zip(rows[~plausible].tolist(), given[~plausible].tolist(), strict=True):
            self._notes.count("bad target", target.variable.name, row, f"it is {value:.10g}")
        return y, plausible


def _refusal(faults: list[str]) -> str:
    more = "; and more" if len(faults) > _LISTED_FAULTS else ""
    return (
        f"{'; '.join(faults[:_LISTED_FAULTS])}{more}. Correct the cell, name a code for a missing value "
        "with --missing, or leave the column out with --ignore"
    )


def _refined(
    schema: Schema, values: Floats, inferred: set[str], notes: ReadingNotes
) -> tuple[Schema, Floats]:
    kept: dict[int, Variable] = {}
    left_out = defaultdict(list)
    for column, variable in enumerate(schema.variables):
        outcome = refine(variable, values[:, column]) if variable.name in inferred else variable
        if isinstance(outcome, str):
            left_out[outcome].append(variable.name)
            continue
        kept[column] = outcome
        if gaps := int(np.isnan(values[:, column]).sum()):
            notes.gaps[variable.name] = gaps
    for reason, names in left_out.items():
        notes.leave_out(names, reason)
    if not kept:
        raise InputError(" ".join(["no column is left to predict from.", *notes.audit]))
    return replace(schema, variables=tuple(kept.values())), values[:, list(kept)] if left_out else values


def _coding(variable: Variable) -> str:
    first, *others = map(quoted, variable.levels)
    if variable.kind == "binary":
        return f"{shown(variable.name)} is coded 0 for {first} and 1 for {others[0]}."
    return f"{shown(variable.name)} is a category: {listed(others)}, each against {first}."
