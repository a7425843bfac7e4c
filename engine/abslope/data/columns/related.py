"""Columns that follow from others: derived variables, and flags that say that a value is missing."""

import numpy as np
from msgspec.structs import replace

from abslope.arrays import Floats
from abslope.data.columns.levels import as_binary
from abslope.data.columns.matching import ColumnMatch
from abslope.data.declaration import Declaration
from abslope.data.notes import ReadingNotes
from abslope.data.rows.reading import RowValues
from abslope.errors import InputError
from abslope.schema.names import NameIndex
from abslope.schema.relations import Relations
from abslope.schema.rules import RuleSet, answering_rules
from abslope.schema.variables import Schema, Variable
from abslope.schema.warning_codes import CodedWarning
from abslope.wording import counted, listed, quoted, shown

_BLOCK_ROWS = 10_000


def apply_relations(
    schema: Schema, read: RowValues, notes: ReadingNotes | None, rule_set: RuleSet
) -> dict[str, Floats]:
    """Return the columns that the schema's relations change, by name, and count the contradictions."""
    names = {name for d in schema.derivations for name in (d.name, *d.inputs)}
    names |= {name for e in schema.extremes for name in (e.name, e.reading, e.zero_with)}
    names |= {name for o in schema.orderings for name in (o.lower, o.upper)}
    inputs = tuple(variable for variable in schema.inputs if variable.name in names or variable.slips)
    if not inputs:
        return {}
    relations = Relations(replace(schema, variables=inputs, readings=()), rule_set)
    blank = np.full(len(read.y), np.nan)
    given = [read.columns.get(variable.name, blank) for variable in inputs]
    candidates = {variable.name for variable in schema.variables}
    changed: dict[str, Floats] = {}
    for start in range(0, len(blank), _BLOCK_ROWS):
        block = slice(start, start + _BLOCK_ROWS)
        encoded = relations.encode(np.column_stack([column[block] for column in given]))
        for position in (
            () if encoded.derived is None else np.flatnonzero(encoded.derived.any(axis=0)).tolist()
        ):
            if (name := inputs[position].name) in candidates:
                if name not in changed:
                    changed[name] = given[position].copy()
                changed[name][block] = encoded.values[:, position]
        for index, warnings in encoded.warnings.items():
            for warning in warnings:
                if notes and isinstance(warning, CodedWarning):
                    notes.count(warning.code, warning.names[0], int(read.rows[start + index]), warning)
    for variable, before in zip(inputs, given, strict=True):
        if (
            notes
            and variable.name in changed
            and (filled := int(np.isnan(before).sum() - np.isnan(changed[variable.name]).sum()))
        ):
            notes.note(f"{shown(variable.name)}: {counted(filled, 'value')} derived from readings.")
    # A derived variable has a column even where no row allows it.
    return {d.name: blank for d in schema.derivations if d.name not in read.columns} | changed


def gap_flags(
    schema: Schema, declared: Declaration, match: ColumnMatch, read: RowValues, notes: ReadingNotes
) -> list[Variable]:
    """Make a missingness indicator for each input whose gap is a signal, and add its column to `read`."""
    choices, inputs = match.choices, NameIndex(schema.inputs)
    earlier = choices.learnt.variables if choices.learnt else ()
    flags = {flag.gap_of: flag for flag in (*earlier, *declared.variables) if flag.gap_of}
    flags = {v.name: flags[v.name] for v in schema.inputs if v.name in flags}
    halves = NameIndex(Variable(pair.parts[0], aliases=(pair.name, *pair.aliases)) for pair in schema.pairs)
    for name in choices.gap_is_signal:
        if (variable := inputs.find(name) or halves.find(name)) is None:
            raise InputError(
                f"--gap-is-signal names {quoted(name)}, which is no input of the model; "
                f"the inputs are {listed(shown(v.name) for v in schema.inputs)}",
                field="gap_is_signal",
            )
        description = f"Whether {variable.name} is not given"
        flags.setdefault(
            variable.name,
            as_binary(Variable(f"{variable.name} missing", "", description, gap_of=variable.name)),
        )
    if not flags:
        return []
    # A request sets the flag only where no relation fills the gap.
    columns = read.columns | apply_relations(schema, read, None, answering_rules)
    for name, flag in flags.items():
        empty = np.isnan(columns[name]) if name in columns else np.ones(len(read.y), dtype=np.bool_)
        read.columns[flag.name] = empty.astype(np.float64)
        notes.note(
            f"{shown(flag.name)} is 1 in the {counted(int(empty.sum()), 'row')} without {shown(name)}. "
            "The model will read a request without it in the same way."
        )
    return list(flags.values())
