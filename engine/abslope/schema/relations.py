"""Runs a schema's rules on records: what follows from the given values, and what contradicts them."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from abslope.arrays import Bools, Floats
from abslope.errors import InputError
from abslope.schema.cells import design_matrix
from abslope.schema.rules import Rule, RuleSet, answering_rules, format_1_rules, training_rules
from abslope.schema.variables import Schema
from abslope.schema.warning_codes import CodedWarning
from abslope.wording import shown

MISSING, GIVEN, FIRST_FILL = range(3)
Origins = NDArray[np.unsignedinteger[Any]]
Warnings = dict[int, list[str]]
_FEWEST_FOR_ARRAYS = 48
_PLANNED_INPUTS = 100_000
"""The cache of plans is dropped when it holds this many inputs in all."""


@dataclass(slots=True)
class Encoded:
    """Records that have been read and completed, as a model takes them."""

    values: Floats
    """One row per record and one column per `Schema.columns`, in the user's units; NaN is missing."""
    derived: Bools | None = None
    """Which values came from a relation; None where none did."""
    warnings: Warnings = field(default_factory=dict)
    """The warnings of each row that has any."""
    readings: Floats | None = None
    """One column per `Schema.readings`, with all that could be recovered; None where none is known."""
    errors: dict[int, InputError] = field(default_factory=dict)
    """The records that could not be read, by row. Their values are all missing."""
    given: Floats | None = None
    """One column per `Schema.inputs`, as it was read. A category is the position of its level."""
    origins: Origins | None = None
    """The source of each input's value: `MISSING`, `GIVEN`, or `FIRST_FILL` plus a place in the fills."""
    inputs: Floats | None = None
    """The same columns as `given`, with all that the rules filled in or replaced."""


class Relations:
    """Applies a set of rules to rows that hold one value per `Schema.inputs`."""

    def __init__(
        self, schema: Schema, rule_set: RuleSet = answering_rules, *, released: bool = False
    ) -> None:
        self.schema, self.rule_set, self.released = schema, rule_set, rule_set is format_1_rules
        rules = (training_rules if released else rule_set)(schema)
        self.fills = sorted((rule for rule in rules if rule.operation), key=lambda rule: not rule.needs_gap)
        """The rules that set a value, those that fill a gap first."""
        self.origin_type = np.min_scalar_type(FIRST_FILL + len(self.fills))
        origins = {id(rule): FIRST_FILL + place for place, rule in enumerate(self.fills)}
        self._steps = [(rule, origins.get(id(rule), MISSING)) for rule in rules]
        self._plans: dict[bytes, list[tuple[Any, ...]]] = {}
        self._names, at = [variable.name for variable in schema.inputs], schema.positions
        self._widths = [variable.width for variable in schema.variables]
        self._has_categories = any(variable.kind == "category" for variable in schema.variables)
        self.flags = [(at[v.name], at[v.gap_of]) for v in schema.variables if v.gap_of]
        """The position of each flag of a gap, and of the input that it watches."""

    def encode(self, given: Floats, warnings: Warnings | None = None) -> Encoded:
        """Apply the rules to a matrix. Their warnings are added to those of reading its cells."""
        warnings = {} if warnings is None else warnings
        inputs, origins = given.copy(), (given == given).astype(self.origin_type)
        if len(given) < _FEWEST_FOR_ARRAYS:
            filled = self._run_on_rows(inputs, origins, warnings)
        else:
            inputs, origins = _run_on_columns(self._steps, inputs, origins, warnings)
            filled = True
        count = len(self._widths)
        values = inputs[:, :count]
        derived = origins[:, :count] >= FIRST_FILL if filled or self.flags else None
        for flag, watched in self.flags:
            assert derived is not None
            inputs[:, flag], derived[:, flag] = np.isnan(inputs[:, watched]), True
            text = f"{shown(self._names[watched])} is not given, and this model reads that as a signal."
            for row in inputs[:, flag].nonzero()[0].tolist():
                warnings.setdefault(row, []).append(
                    CodedWarning(text, "gap_is_signal", [self._names[watched]])
                )
        if self._has_categories:
            values = design_matrix(values, self.schema.variables)
            derived = None if derived is None else np.repeat(derived, self._widths, axis=1)
        readings = inputs[:, count:] if self.schema.readings else None
        return Encoded(np.ascontiguousarray(values), derived, warnings, readings, {}, given, origins, inputs)

    def adopt(self, encoded: Encoded) -> Encoded:
        """Add the readings that follow to an `Encoded` made from a design matrix, whose `values` stay."""
        count = len(self._widths)
        given = np.full((len(encoded.values), len(self._names)), np.nan)
        given[:, :count] = self._by_variable(encoded.values)
        given[:, [flag for flag, _ in self.flags]] = np.nan
        if encoded.readings is not None:
            given[:, count:] = encoded.readings
        steps = [(r, origin) for r, origin in self._steps if r.target >= count and r.needs_gap and origin]
        inputs, origins = _run_on_columns(steps, given, (given == given).astype(self.origin_type), {})
        # A table's column also holds the values that reading derived, which no caller gave.
        results = {self.schema.positions[derivation.name] for derivation in self.schema.derivations}
        for rule, origin in self._steps:
            if rule.operation and rule.needs_gap and rule.target in results and rule.first != rule.second:
                derived = rule.operation.value(given[:, rule.first], given[:, rule.second])
                rows = abs(derived - given[:, rule.target]) < 1e-9
                given[rows, rule.target], origins[rows, rule.target] = np.nan, origin
        readings = inputs[:, count:] if self.schema.readings else None
        return replace(encoded, readings=readings, given=given, origins=origins, inputs=inputs)

    def _by_variable(self, values: Floats) -> Floats:
        if not self._has_categories:
            return values
        blocks = np.split(values, np.cumsum(self._widths)[:-1], axis=1)
        return np.column_stack([block @ np.arange(1.0, block.shape[1] + 1) for block in blocks])

    def _run_on_rows(self, inputs: Floats, origins: Origins, warnings: Warnings) -> bool:
        """Run the rules in place on plain numbers, which is quicker for few rows. Say if any set a value."""
        filled = False
        for index, row in enumerate(inputs.tolist()):
            key = origins[index].tobytes()
            if (plan := self._plans.get(key)) is None:
                plan = self._plan(key)
            for target, first, second, needs_gap, applies, rule, origin in plan:
                a, b, current = row[first], row[second], row[target]
                # Only NaN differs from itself.
                if (needs_gap and current == current) or a != a or b != b or not applies(a, b, current):
                    continue
                if rule.as_given and any(origins[index, position] != GIVEN for position in rule.as_given):
                    continue
                if rule.warning:
                    warnings.setdefault(index, []).append(rule.warning(a, b, current))
                if rule.operation:
                    inputs[index, target] = row[target] = rule.operation.value(a, b)
                    origins[index, target], filled = origin, True
        return filled

    def _plan(self, key: bytes) -> list[tuple[Any, ...]]:
        """List the steps that can apply to a row with these origins. Most need an input that it lacks."""
        given = set(np.frombuffer(key, self.origin_type).nonzero()[0].tolist())
        possible, plan = set(given), []
        for rule, origin in self._steps:
            reachable = rule.first in possible and rule.second in possible and given.issuperset(rule.as_given)
            if reachable and not (rule.needs_gap and rule.target in given):
                plan.append((*rule[:3], rule.needs_gap, rule.applies, rule, origin))
                possible.update([rule.target] if origin else ())
        if len(self._plans) * len(key) > _PLANNED_INPUTS:
            self._plans = {}  # Threads share the cache, so a full one is replaced and not emptied.
        self._plans[key] = plan
        return plan


@np.errstate(all="ignore")
def _run_on_columns(
    steps: list[tuple[Rule, int]], given: Floats, sources: Origins, warnings: Warnings
) -> tuple[Floats, Origins]:
    """Run the rules on whole columns, and return the values and their origins."""
    inputs, origins = given.T.copy(), sources.T.copy()
    known = origins != MISSING
    somewhere = known.any(axis=1).tolist()
    for rule, origin in steps:
        target, first, second = rule[:3]
        if not (somewhere[first] and somewhere[second]):
            continue
        tried = known[first] & known[second]
        if rule.needs_gap:
            tried &= ~known[target]
        for position in rule.as_given:
            tried &= origins[position] == GIVEN
        if not tried.any():
            continue
        rows = (tried & rule.applies(inputs[first], inputs[second], inputs[target])).nonzero()[0]
        if not len(rows):
            continue
        a, b = inputs[first, rows], inputs[second, rows]
        if rule.warning:
            found = map(rule.warning, a.tolist(), b.tolist(), inputs[target, rows].tolist())
            for row, warning in zip(rows.tolist(), found, strict=True):
                warnings.setdefault(row, []).append(warning)
        if rule.operation:
            inputs[target, rows], origins[target, rows] = rule.operation.value(a, b), origin
            known[target, rows] = somewhere[target] = True
    return inputs.T.copy(), origins.T.copy()


def recovered_readings(schema: Schema, X: Floats, readings: Floats | None = None) -> Floats:
    """One column per `schema.readings`: those given, and all that the derivations let us recover from `X`."""
    recovered = Relations(schema).adopt(Encoded(X, readings=readings)).readings
    return np.empty((len(X), 0)) if recovered is None else recovered
