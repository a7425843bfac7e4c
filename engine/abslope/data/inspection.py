"""How each column of a table is read, without training on it."""

from dataclasses import replace

import numpy as np
from msgspec import Struct

from abslope.data.assembly import ReadTable, read_for_training
from abslope.data.choices import ReadingChoices
from abslope.data.columns.comparison import TableComparison
from abslope.data.columns.infer_schema import NoTargetError, SchemaSource, declare, expected_names, recognise
from abslope.data.columns.target import counts_platelets
from abslope.data.declaration import Declaration
from abslope.data.formats.frame import TableLike
from abslope.data.header import is_empty
from abslope.data.notes import option
from abslope.data.opening import open_table
from abslope.data.table import Chunk, Table
from abslope.errors import InputError
from abslope.schema.variables import Schema, Variable
from abslope.wording import quoted

_STAND_IN = "(no target)"


class ColumnReport(Struct):
    column: str
    """Its title in the table; empty for a variable that follows from others."""
    role: str
    """One of "target", "variable", "reading", "patient" and "left out"."""
    name: str = ""
    """What the model calls it."""
    kind: str = ""
    unit: str = ""
    levels: tuple[str, ...] = ()
    codes: tuple[str, ...] = ()
    """Its codes for a missing value, beyond the standard ones."""
    gaps: int | None = None
    reason: str = ""
    """Why it is left out."""
    doubts: tuple[str, ...] = ()


class Inspection(Struct):
    rows: int
    patients: int
    columns: list[ColumnReport]
    notices: list[str]
    doubts: list[str]
    """All warnings, including those that concern no single column."""
    schema: Schema | None
    """None if no target is known."""
    comparison: TableComparison | None = None


def inspect_table(path: TableLike, schema: SchemaSource, choices: ReadingChoices) -> Inspection:
    """Read a table as training would, except that an unreadable cell gives a warning and no error."""
    choices = replace(choices, lenient=True)
    declared = declare(schema, choices)
    with open_table(path, expected_names(declared, choices), choices, declared) as table:
        try:
            declared = declared or recognise(table, choices)
        except NoTargetError:
            declared = _without_a_named_target(table, choices)
        return _inspection(read_for_training(table, declared, choices))


def _without_a_named_target(table: Table, choices: ReadingChoices) -> Declaration:
    if next(table.chunks(), None) is None:
        raise InputError("the table has no rows")
    counts = [title for title in table.header if counts_platelets(Variable(title))]
    if len(counts) == 1:
        table.notices.append(
            f"{quoted(counts[0])} is taken for the target; training needs {option('--target', counts[0])}"
        )
        return recognise(table, replace(choices, target=counts[0]))

    def mark_filled_rows(chunk: Chunk) -> None:
        chunk.columns.append(
            tuple("" if is_empty(cells) else "0" for cells in zip(*chunk.columns, strict=True))
        )

    table.header.append(_STAND_IN)
    table.edits.append(mark_filled_rows)
    table.notices.append("Name the column to predict with --target, to check the others against it.")
    return Declaration(Variable(_STAND_IN), unlisted="use")


def _inspection(read: ReadTable) -> Inspection:
    dataset, match, notes, patient = read
    schema, header = dataset.schema, match.table.header
    doubts: dict[str, tuple[str, ...]] = {}
    for name, sentence in notes.column_warnings:
        doubts[name] = (*doubts.get(name, ()), sentence)
    roles = {"target": (schema.target,), "variable": schema.variables, "reading": schema.readings}
    placed: list[tuple[int, ColumnReport]] = []
    for role, variables in roles.items():
        for v in variables:
            position = match.positions.get(v.name, len(header))
            position = match.origin(position)
            title = match.table.title(position) if position < len(header) else ""
            if title != _STAND_IN and (title or role == "variable"):
                gaps = notes.counted("untargeted", v.name) if role == "target" else notes.gaps[v.name]
                about = (v.name, v.kind, v.unit, v.levels, v.missing, gaps)
                placed.append((position, ColumnReport(title, role, *about, doubts=doubts.get(v.name, ()))))
    accounted = {position for position, _ in placed} | match.split_from.keys()
    for position, title in enumerate(header):
        if position not in accounted and title != _STAND_IN:
            reason = "a copy of another column" if position in match.copies else notes.left_out.get(title, "")
            reason = reason or ("it marks simulated rows" if position in match.synthetic_marks else "")
            role = "patient" if title == patient else "left out"
            own = doubts.get(title, ()) if title else ()
            placed.append((position, ColumnReport(title or "(unnamed)", role, reason=reason, doubts=own)))
    rows = len(dataset.y)
    return Inspection(
        rows,
        rows if dataset.patients is None else len(np.unique(dataset.patients)),
        [report for _, report in sorted(placed, key=lambda entry: entry[0])],
        [notice for notice in dataset.notices if notice not in dataset.doubts],
        list(dataset.doubts),
        None if schema.target.name == _STAND_IN else schema,
        dataset.comparison,
    )
