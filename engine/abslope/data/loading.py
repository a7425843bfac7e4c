"""From a file to a table that is ready for training."""

import os
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
from msgspec.structs import replace

from abslope.arrays import Bools, Floats, Ints
from abslope.data.account import Account
from abslope.data.dataset import Dataset
from abslope.data.declaration import may_be_per_cubic_millimetre
from abslope.data.infer import refine
from abslope.data.layout import SYNTHETIC_COLUMN
from abslope.data.planning import Plan, SchemaSource, declare, expected_names, recognise
from abslope.data.reading import ColumnReader, Finding, TableReader
from abslope.data.table import Chunk, Table, open_table
from abslope.errors import InputError, LimitError
from abslope.schema.cells import Field, design_matrix, tidy
from abslope.schema.variables import Schema, Variable
from abslope.wording import counted, listed, quoted, shown

MAX_CELLS = 100_000_000
_LISTED_FAULTS = 5
_FEWEST_PER_CUBIC_MILLIMETRE = 1000
_MEDIAN_PER_CUBIC_MILLIMETRE = 5000


def load_dataset(
    path: str | os.PathLike[str],
    *,
    target: str | None = None,
    schema: SchemaSource = None,
    ignore: Iterable[str] = (),
    missing: Iterable[str] = (),
) -> Dataset:
    """Read a CSV or xlsx table for training.

    `schema` is "traumabase", the path of a schema file, or a `Schema`. Without one, a TraumaBase table is
    known by its columns and any other needs `target`. `missing` lists further codes for a missing value.
    """
    ignore, missing = _as_list(ignore), _as_list(missing)
    declared = declare(schema, target)
    with open_table(path, expected_names(declared, target)) as table:
        account = Account(table.notices)
        plan = Plan(table, declared or recognise(table, target, ignore), ignore, missing, account)
        synthetic = _first_pass(table, plan, account)
        settled = plan.schema()
        values, y, rows = _Loader(table, plan, settled, missing, account).load()
        settled, values = _refined(settled, values, set(plan.inferred), account)
    for variable in settled.variables:
        if variable.levels and variable.name in plan.inferred:
            account.say(_coding(variable))
    X = design_matrix(values, settled.variables)
    return Dataset(settled, X, y, rows, synthetic, account.notices, account.audit)


def _as_list(items: Iterable[object]) -> list[str]:
    return [items] if isinstance(items, str) else [str(item) for item in items]


def _first_pass(table: Table, plan: Plan, account: Account) -> bool:
    """Survey the columns, refuse damaged rows, and tell whether any row is marked synthetic."""
    synthetic, rows = False, 0
    mark = Field(Variable(SYNTHETIC_COLUMN, kind="binary"))
    for chunk in table.chunks():
        rows += len(chunk.numbers)
        if rows * len(table.header) > MAX_CELLS:
            raise LimitError(f"a training table may have at most {MAX_CELLS:,} cells")
        for index, misfit in chunk.misfits.items():
            if not misfit.is_remark:
                raise InputError(f"row {chunk.numbers[index]}: {misfit.reason}")
            account.note("remark", "", chunk.numbers[index])
        plan.survey.add(chunk)
        cells = {cell for position in plan.layout.marks for cell in chunk.columns[position]}
        synthetic = synthetic or any(mark.read_text(cell).value == 1 for cell in cells)
    if synthetic:
        account.say("The table is marked synthetic, and so is a model trained on it.")
    elif plan.layout.marks:
        account.leave_out([table.header[plan.layout.marks[0]]], "it marks no row as simulated")
    return synthetic


class _Loader:
    """The second pass: the values of the rows that have a usable target."""

    def __init__(
        self, table: Table, plan: Plan, schema: Schema, missing: Sequence[str], account: Account
    ) -> None:
        self._table, self._schema, self._account = table, schema, account
        positions = plan.layout.positions
        marks = plan.survey.decimal_marks(table, positions, account)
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
                self._account.say(
                    f"{shown(variable.name)}: {counted(number, 'value')} derived from readings."
                )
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
                self._account.note("untargeted", self._schema.target.name, chunk.numbers[index])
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
            self._account.note(finding.kind, finding.name, row, finding.message)
        elif len(self._faults) <= _LISTED_FAULTS:
            word = tidy(chunk.columns[finding.position][finding.row]) if finding.kind == "unreadable" else ""
            place = f"row {row}, column {quoted(self._table.header[finding.position])}"
            self._faults.setdefault((finding.position, word), f"{place}: {finding.message}")

    def _in_target_unit(self, y: Floats, rows: Ints) -> tuple[Floats, Bools]:
        target = Field(self._schema.target)
        plausible = np.ones(len(y), dtype=np.bool_)
        given = y
        if may_be_per_cubic_millimetre(target.variable) and np.median(y) > _MEDIAN_PER_CUBIC_MILLIMETRE:
            # A small count among counts per mm³ is in the other unit or a slip; it is never guessed.
            plausible = (y == 0) | (y >= _FEWEST_PER_CUBIC_MILLIMETRE)
            y = y / 1000
            self._account.say(f"{target.name} is given per mm³ and was converted to {target.variable.unit}.")
        plausible &= (y >= target.low) & (y <= target.high)
        if not plausible.any():
            raise InputError(
                f"no value of {target.name} lies in its plausible range, {target.plausible_range}"
            )
        for row, value in zip(rows[~plausible].tolist(), given[~plausible].tolist(), strict=True):
            self._account.note("bad target", target.variable.name, row, f"it is {value:.10g}")
        return y, plausible


def _refusal(faults: list[str]) -> str:
    more = "; and more" if len(faults) > _LISTED_FAULTS else ""
    return (
        f"{'; '.join(faults[:_LISTED_FAULTS])}{more}. Correct the cell, name a code for a missing value "
        "with --missing, or leave the column out with --ignore"
    )


def _refined(schema: Schema, values: Floats, inferred: set[str], account: Account) -> tuple[Schema, Floats]:
    kept: dict[int, Variable] = {}
    left_out = defaultdict(list)
    for column, variable in enumerate(schema.variables):
        outcome = refine(variable, values[:, column]) if variable.name in inferred else variable
        if isinstance(outcome, str):
            left_out[outcome].append(variable.name)
            continue
        kept[column] = outcome
        if gaps := int(np.isnan(values[:, column]).sum()):
            account.gaps[variable.name] = gaps
    for reason, names in left_out.items():
        account.leave_out(names, reason)
    if not kept:
        raise InputError(" ".join(["no column is left to predict from.", *account.audit]))
    return replace(schema, variables=tuple(kept.values())), values[:, list(kept)] if left_out else values


def _coding(variable: Variable) -> str:
    first, *others = map(quoted, variable.levels)
    if variable.kind == "binary":
        return f"{shown(variable.name)} is coded 0 for {first} and 1 for {others[0]}."
    return f"{shown(variable.name)} is a category: {listed(others)}, each against {first}."
