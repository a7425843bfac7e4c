"""Two schemas compared: what would change for callers, and how one reads the rows of the other."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from abslope.arrays import Floats
from abslope.data.dataset import Dataset
from abslope.schema.cells import Field, design_matrix
from abslope.schema.names import NameIndex
from abslope.schema.relations import Encoded, Relations
from abslope.schema.variables import Schema, Variable
from abslope.wording import listed, quoted


def counterpart(variable: Variable, among: NameIndex) -> Variable | None:
    """Find the variable that answers to this variable's name, or else to one of its aliases."""
    return next(filter(None, map(among.find, (variable.name, *variable.aliases))), None)


def level_codes(source: Variable, reader: Variable) -> dict[str, float]:
    """The number that `reader` makes of each label of `source`; NaN for one that it refuses."""
    field = Field(reader)
    return {label: field.read(label).value for label in source.levels or ("0", "1")}


def target_change(old: Schema, new: Schema) -> str | None:
    if counterpart(old.target, NameIndex([new.target])) is None:
        return f"the target changes from {old.target.name} to {new.target.name}"
    return _unit_change(old.target, new.target)


def unit_changes(old: Schema, new: Schema) -> list[str]:
    names = NameIndex(new.inputs)
    pairs = ((variable, counterpart(variable, names)) for variable in old.inputs)
    return [change for before, after in pairs if after and (change := _unit_change(before, after))]


def interface_changes(old: Schema, new: Schema) -> list[str]:
    """Every way in which a request that works now would be refused or read differently."""
    changes = [change] if (change := target_change(old, new)) else []
    names = NameIndex(new.inputs)
    pairs = [(variable, counterpart(variable, names)) for variable in old.inputs]
    if gone := [variable.name for variable, successor in pairs if successor is None]:
        changes.append(f"inputs that callers may send would no longer be accepted: {listed(gone)}")
    for variable, successor in pairs:
        if successor is not None:
            changes += _input_changes(variable, successor)
    if gone := [f"{threshold:g}" for threshold in old.thresholds if threshold not in new.thresholds]:
        changes.append(f"answers would no longer give the risk below {listed(gone)}")
    return changes


def _input_changes(old: Variable, new: Variable) -> Iterator[str]:
    names = NameIndex([new])
    if gone := [name for name in (old.name, *old.aliases) if names.find(name) is None]:
        yield f"{old.name} would no longer be accepted as {listed(gone)}"
    if change := _unit_change(old, new):
        yield change
    if gone := [quoted(code) for code in old.missing if not math.isnan(Field(new).read(code).value)]:
        yield f"{old.name} would read {listed(gone)} as a value, where it now means missing"
    if old.loinc and (old.loinc, old.moment) != (new.loinc, new.moment):
        yield f"{old.name} would no longer be read from LOINC code {old.loinc} ({old.moment})"
    if old.kind != "number":
        if gone := [quoted(label) for label, code in level_codes(old, new).items() if math.isnan(code)]:
            yield f"{old.name} would no longer accept {listed(gone)}"
        elif new.kind == "binary" and old.levels[::-1] == new.levels != ():
            yield f"the codes 0 and 1 of {old.name} would swap their meanings"
    elif new.kind != "number":
        yield f"{old.name} would no longer accept any number, only its levels"


def _unit_change(old: Variable, new: Variable) -> str | None:
    if old.unit and new.unit and old.unit != new.unit:
        return f"the unit of {old.name} changes from {old.unit} to {new.unit}"
    return None


def as_read_by(schema: Schema, dataset: Dataset) -> Dataset:
    """Put the rows of `dataset` in the columns of another schema. What that one cannot read is missing."""
    own, rows, count = dataset.schema, len(dataset.y), len(schema.variables)
    # What is a variable in one schema may be a reading in the other.
    readings = () if dataset.readings is None else own.readings
    cells = dataset.X if dataset.readings is None else np.hstack([dataset.X, dataset.readings])
    owners = np.array([column.variable.name for column in own.columns] + [r.name for r in readings])
    names, values = NameIndex(own.variables + readings), np.full((rows, len(schema.inputs)), np.nan)
    for position, variable in enumerate(schema.inputs):
        if source := counterpart(variable, names):
            values[:, position] = _translated(cells[:, owners == source.name], source, variable)
    known = None if np.isnan(values[:, count:]).all() else values[:, count:]
    return replace(
        dataset, schema=schema, X=design_matrix(values[:, :count], schema.variables), readings=known
    )


def as_completed_by(schema: Schema, dataset: Dataset) -> Dataset:
    """Do as `as_read_by`, and derive by the schema's relations what the table lacks."""
    table, relations = as_read_by(schema, dataset), Relations(schema)
    given = relations.adopt(Encoded(table.X, readings=table.readings)).given
    assert given is not None
    return replace(table, X=np.where(np.isnan(table.X), relations.encode(given).values, table.X))


def _translated(columns: Floats, source: Variable, wanted: Variable) -> Floats:
    """One number per row: the value itself, or the place of its level among those of `wanted`."""
    codes: Floats = columns @ np.arange(1.0, columns.shape[1] + 1)
    if source.kind == "number":
        field = Field(wanted)
        return codes if wanted.kind == "number" else np.array([field.read(code).value for code in codes])
    lookup = np.array([*level_codes(source, wanted).values(), np.nan])
    return lookup[np.nan_to_num(codes, nan=-1).astype(np.int64)]
