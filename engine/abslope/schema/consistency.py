"""Checks that a schema's relations fit its inputs, and drops those whose inputs are gone."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Protocol

from msgspec.structs import replace

from abslope.schema.cells import LARGEST
from abslope.schema.names import MAX_NAME_LENGTH, fold
from abslope.schema.variables import Derivation, Extreme, Group, Ordering, Pair, Schema, Variable
from abslope.wording import quoted

MAX_RELATIONS = 1000
MAX_CRITICAL_COMBINATIONS = 128
"""A record is answered once for each combination of its critical values, their steps and their levels."""


class Declared(Protocol):
    """The parts of a schema, which may still be incomplete."""

    @property
    def variables(self) -> Sequence[Variable]: ...
    @property
    def readings(self) -> Sequence[Variable]: ...
    @property
    def derivations(self) -> Sequence[Derivation]: ...
    @property
    def extremes(self) -> Sequence[Extreme]: ...
    @property
    def orderings(self) -> Sequence[Ordering]: ...
    @property
    def pairs(self) -> Sequence[Pair]: ...
    @property
    def groups(self) -> Sequence[Group]: ...


def relation_faults(declared: Declared) -> Iterator[str]:
    """Yield each thing that makes a relation, a pair or a slip unusable.

    A group may name inputs that are not declared, since a table's own columns may join the schema.
    """
    inputs = (*declared.variables, *declared.readings)
    numeric = {variable.name for variable in inputs if variable.kind == "number"}
    links = [(f"the extreme {quoted(e.name)}", (e.name, e.reading)) for e in declared.extremes]
    links += [
        (f"the extreme {quoted(e.name)}", (e.name, e.zero_with)) for e in declared.extremes if e.zero_with
    ]
    links += [(f"the ordering of {quoted(o.lower)}", (o.lower, o.upper)) for o in declared.orderings]
    links += [(f"the pair {quoted(pair.name)}", pair.parts) for pair in declared.pairs]
    if len(links) + sum(len(variable.slips) for variable in inputs) > MAX_RELATIONS:
        yield f"a schema may have at most {MAX_RELATIONS:,} extremes, orderings, pairs and slips"
    for place, names in links:
        yield from (
            f"{place}: {quoted(name)} is not a numeric input" for name in names if name not in numeric
        )
        if names[0] == names[1]:
            yield f"{place} needs two different inputs"
    for derivation in declared.derivations:
        if derivation.nonzero and derivation.formula != "ratio":
            yield f"derivation of {quoted(derivation.name)}: only a ratio can be nonzero"
    extremes = {extreme.name for extreme in declared.extremes}
    for extreme in declared.extremes:
        if extreme.reading in extremes:
            yield f"the extreme {quoted(extreme.name)}: its reading must not be an extreme itself"
    yield from _pair_faults(declared.pairs, inputs)
    for variable in inputs:
        yield from (f"variable {quoted(variable.name)}: {fault}" for fault in _variable_faults(variable))
    watchable = {variable.name for variable in inputs if not variable.gap_of}
    for variable in inputs:
        if variable.gap_of and (variable.gap_of not in watchable or variable in declared.readings):
            yield f"variable {quoted(variable.name)}: gap_of belongs to a variable, and names another input"
    choices = (2 + len(v.critical_steps) for v in inputs if v.critical_below is not None)
    if math.prod(choices) > MAX_CRITICAL_COMBINATIONS:
        yield (
            f"critical_below and critical_steps may give at most {MAX_CRITICAL_COMBINATIONS} combinations, "
            "such as 7 inputs without steps"
        )
    for name, count in Counter(name for group in declared.groups for name in group.inputs).items():
        if count > 1:
            yield f"{quoted(name)} is listed more than once in the groups"


def _pair_faults(pairs: Sequence[Pair], inputs: Sequence[Variable]) -> Iterator[str]:
    taken = {fold(name) for variable in inputs for name in (variable.name, *variable.aliases)}
    for pair in pairs:
        names = (pair.name, *pair.aliases)
        for name in names:
            if not fold(name) or len(name) > MAX_NAME_LENGTH:
                yield f"the pair {quoted(pair.name)}: a name must have 1 to {MAX_NAME_LENGTH} characters"
            elif fold(name) in taken:
                yield f"the pair {quoted(pair.name)}: the name {quoted(name)} is used twice"
        taken.update(map(fold, names))


def _variable_faults(variable: Variable) -> Iterator[str]:
    level = variable.critical_below
    levels = [
        x for x in (level, variable.worse_below, variable.worse_above, variable.point_mass) if x is not None
    ]
    if variable.kind != "number" and (variable.slips or variable.normal_range or levels):
        yield "only a number can have slips, a direction, a point mass or a normal range"
    if not all(-LARGEST <= slip.above < slip.up_to <= LARGEST and slip.unit for slip in variable.slips):
        yield "a slip needs a unit, and finite limits with above less than up_to"
    low = -LARGEST if variable.minimum is None else variable.minimum
    high = LARGEST if variable.maximum is None else variable.maximum
    if level is not None and not low < level <= high:
        yield "critical_below must lie in the plausible range"
    if not all(level is not None and low < step < level for step in variable.critical_steps):
        yield "critical_steps must lie in the plausible range, under critical_below"
    # These may lie outside the plausible range, since a schema that narrows the range inherits them.
    if not all(abs(value) <= LARGEST for value in levels):
        yield "worse_below, worse_above and point_mass must be finite"
    if len(both := variable.directions) == 2 and both[0][0] > both[1][0]:
        yield "worse_below and critical_below must not be above worse_above"
    if variable.reversible and variable.point_mass is None:
        yield "only a point_mass can be reversible"
    if (normal := variable.normal_range) and not -LARGEST <= normal[0] < normal[1] <= LARGEST:
        yield "normal_range must be two finite numbers, the lower one first"
    if variable.gap_of and variable.kind != "binary":
        yield "only a binary variable can have gap_of"


def restricted(schema: Schema) -> Schema:
    """Drop the relations, pairs and entries of groups that name an input which the schema lacks."""
    names = {variable.name for variable in schema.inputs}
    groups = (replace(g, inputs=tuple(name for name in g.inputs if name in names)) for g in schema.groups)
    return replace(
        schema,
        extremes=tuple(
            e if e.zero_with in names else replace(e, zero_with="")
            for e in schema.extremes
            if {e.name, e.reading} <= names
        ),
        orderings=tuple(o for o in schema.orderings if {o.lower, o.upper} <= names),
        pairs=tuple(pair for pair in schema.pairs if {*pair.parts} <= names),
        groups=tuple(group for group in groups if group.inputs),
    )
