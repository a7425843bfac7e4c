"""A schema's relations, compiled to an ordered list of rules.

A rule is written with operators that work alike on numbers and on arrays, so `relations.py` can run the same
list on one record and on the columns of a table.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from abslope.schema.arithmetic import (
    CAPPED,
    EQUATIONS,
    RAISED,
    SAME,
    ZERO_WITH_IT,
    Operation,
)
from abslope.schema.cells import Field
from abslope.schema.variables import Derivation, Extreme, Schema, Slip
from abslope.schema.warning_codes import CodedWarning


class Rule(NamedTuple):
    """One step, which may warn about the input `target`, set it, or both. Inputs are given by position.

    It is tried where the inputs `first` and `second`, which may be one input, are known. `applies` and
    `warning` take their two values and then the target's, which is NaN if it is missing.
    """

    target: int
    first: int
    second: int
    applies: Callable[[Any, Any, Any], Any]
    operation: Operation | None = None
    """It gives the target's new value."""
    warning: Callable[[float, float, float], CodedWarning] | None = None
    needs_gap: bool = False
    """Whether the rule is tried only where the target is missing."""
    as_given: tuple[int, ...] = ()
    """The rule applies only where these inputs hold the values that the caller gave."""


RuleSet = Callable[[Schema], list[Rule]]


def answering_rules(schema: Schema) -> list[Rule]:
    """Check the given values, then fill gaps: by derivations, their inverses, stand-ins and zeros."""
    rules = _Compiler(schema)
    # Inverses run twice, since one recovered value may give another: SBP from HR and SI, then DBP from MBP.
    return [
        *rules.slips(),
        *(rules.ordering(*pair) for pair in rules.ordered),
        *map(rules.bound, schema.extremes),
        *rules.derivations(hold_ratios=True),
        *rules.inverses(check=True),
        *rules.inverses(check=False),
        *map(rules.derived, schema.derivations),
        *rules.stand_ins(),
        *rules.zero_pressures(),
        *rules.zeroed_extremes(),
    ]


def training_rules(schema: Schema) -> list[Rule]:
    """Only derivations fill gaps, since a model should learn from what was measured."""
    rules = _Compiler(schema)
    return [*rules.checks(), *rules.derivations(hold_ratios=False)]


def format_1_rules(schema: Schema) -> list[Rule]:
    """The rules with which a model file of format 1 was released. Its readings fill no gap by themselves."""
    rules = _Compiler(schema)
    zeros = (rule for rule in rules.zero_pressures() if rule.target < len(schema.variables))
    return [*rules.checks(), *rules.derivations(hold_ratios=True), *zeros]


def ordered_inputs(schema: Schema) -> list[tuple[int, int]]:
    """The positions of each input that cannot be above another, and of that other."""
    pairs: list[tuple[str, str]] = []
    for derivation in schema.derivations:
        if derivation.formula == "mean_pressure":
            systolic, diastolic = derivation.inputs
            pairs += [(diastolic, systolic), (diastolic, derivation.name), (derivation.name, systolic)]
    pairs += [(ordering.lower, ordering.upper) for ordering in schema.orderings]
    at = schema.positions
    return [(at[lower], at[upper]) for lower, upper in dict.fromkeys(pairs)]


class _Compiler:
    """Each method gives the rules of one kind for a schema."""

    def __init__(self, schema: Schema) -> None:
        self._schema, self._at = schema, schema.positions
        self._fields = [Field(variable) for variable in schema.inputs]
        self.ordered = ordered_inputs(schema)

    def checks(self) -> Iterator[Rule]:
        """Warn of slips and contradictions, and change nothing."""
        yield from self.slips()
        extremes = [
            (self._at[e.name], self._at[e.reading])[:: 1 if e.side == "lowest" else -1]
            for e in self._schema.extremes
        ]
        yield from (self.ordering(*pair) for pair in dict.fromkeys([*self.ordered, *extremes]))

    def slips(self) -> Iterator[Rule]:
        for position, field in enumerate(self._fields):
            yield from (self._slip(position, slip) for slip in field.variable.slips)

    def _slip(self, position: int, slip: Slip) -> Rule:
        field, above, up_to = self._fields[position], slip.above, slip.up_to

        def warning(value: float, *_: float) -> CodedWarning:
            read_as = f"{value:g} {field.unit}".rstrip()
            text = f"of {value:g} looks like {slip.unit}; it was read as {read_as}, with no conversion"
            return self._warning(text, "unit_slip", position, value=value, unit=slip.unit)

        return Rule(position, position, position, lambda a, b, c: (above < a) & (a <= up_to), None, warning)

    def ordering(self, lower: int, upper: int) -> Rule:
        def warning(a: float, b: float, _: float) -> CodedWarning:
            text = (
                f"is above {self._fields[upper].name} ({a:g} against {b:g}), "
                "which is a contradiction; check both"
            )
            return self._warning(text, "out_of_order", lower, upper, lower=a, upper=b)

        return Rule(lower, lower, upper, lambda a, b, c: a > b, None, warning)

    def bound(self, extreme: Extreme) -> Rule:
        """A reading that is more extreme than the given extreme replaces it."""
        target, source, lowest = self._at[extreme.name], self._at[extreme.reading], extreme.side == "lowest"

        def warning(reading: float, _: float, given: float) -> CodedWarning:
            text = (
                f"is given as {given:g} but {self._fields[source].name} is {reading:g}, which is a "
                f"contradiction; {reading:g} is used as the {extreme.side} value, until one is corrected"
            )
            return self._warning(text, "overruled", target, source, value=given, reading=reading)

        return Rule(target, source, source, lambda a, b, c: a < c if lowest else a > c, SAME, warning)

    def derived(self, derivation: Derivation) -> Rule:
        first, second = (self._at[name] for name in derivation.inputs)
        operation = EQUATIONS[derivation.formula].result
        mass = 0.0 if derivation.nonzero else self._fields[first].variable.point_mass
        if derivation.formula == "ratio" and mass is not None:
            # A pulse of 0 would give a shock index of 0, which looks healthy, so the ratio stays missing.
            operation = operation._replace(exists=lambda a, b: (a != mass) & (b != 0))
        return self._fill(self._at[derivation.name], first, second, operation)

    def derivations(self, hold_ratios: bool) -> Iterator[Rule]:
        """Fill each derived input, or check the given one, which always stands."""
        for derivation in self._schema.derivations:
            fill = self.derived(derivation)
            variable, ways = self._fields[fill.target].variable, [fill]
            if hold_ratios and derivation.formula == "ratio":
                limits = ((variable.maximum, 1), (variable.minimum, -1))
                ways += [self._held(fill, limit, side) for limit, side in limits if limit is not None]
            yield from (self._contradiction(way, derivation.tolerance) for way in ways)
            yield from ways
            yield self._underivable(fill, derivation)

    def _held(self, ratio: Rule, limit: float, side: int) -> Rule:
        """A ratio past its range, such as a pulse over a pressure of 0, is held at the limit."""
        assert ratio.operation
        value, exists = ratio.operation
        name, second = self._fields[ratio.target].name, self._fields[ratio.second].name

        def beyond(a: Any, b: Any, _: Any) -> Any:
            return (exists(a, b) & (side * value(a, b) > side * limit)) | ((b == 0) & (side * a > 0))

        def warning(a: float, b: float, _: float) -> CodedWarning:
            text = f"{self._fields[ratio.first].name} over {second} is {a:g}/{b:g}"
            names = (self._fields[position].variable.name for position in ratio[:3])
            return CodedWarning(
                f"{text}, so {name} is held at its limit, {limit:g}", "ratio_held", names, value=limit
            )

        return ratio._replace(applies=beyond, operation=Operation(lambda a, b: limit), warning=warning)

    def _contradiction(self, way: Rule, tolerance: float) -> Rule:
        assert way.operation
        value, applies = way.operation.value, way.applies

        def differs(a: Any, b: Any, given: Any) -> Any:
            return (abs(given - value(a, b)) > tolerance) & applies(a, b, given)

        def warning(a: float, b: float, given: float) -> CodedWarning:
            derived = value(a, b)
            text = (
                f"is given as {given:g} but {self._sources(way)} give {derived:.3g}; the given value is used"
            )
            return self._warning(text, "contradicted", *way[:3], value=given, derived=derived)

        return Rule(*way[:3], differs, None, warning)

    def _underivable(self, fill: Rule, derivation: Derivation) -> Rule:
        """Say why a gap is left. A diastolic above its systolic has its own warning."""
        assert fill.operation
        (value, exists), is_ratio = fill.operation, derivation.formula == "ratio"

        def warning(a: float, b: float, _: float) -> CodedWarning:
            position, amount = (fill.first, a) if b else (fill.second, b)
            cause = f"{self._fields[position].name} is {f'{amount:g}' if amount else 'zero'}"
            if exists(a, b):
                limits = self._fields[fill.target].plausible_range
                cause = f"{value(a, b):.3g} is outside the plausible range, {limits}"
            text = f"was not derived from {self._sources(fill)}: {cause}"
            return self._warning(text, "underivable", *fill[:3])

        return Rule(*fill[:3], lambda a, b, c: exists(a, b) | is_ratio, None, warning, needs_gap=True)

    def inverses(self, check: bool) -> Iterator[Rule]:
        """Recover each input of a derivation. With `check`, warn where given values make it implausible."""
        for derivation in self._schema.derivations:
            (result, first, second), equation = self.derived(derivation)[:3], EQUATIONS[derivation.formula]
            for fill in (
                self._fill(second, result, first, equation.second),
                self._fill(first, result, second, equation.first),
            ):
                yield from (fill, self._incompatible(fill)) if check else (fill,)

    def _incompatible(self, fill: Rule) -> Rule:
        assert fill.operation
        (value, exists), field = fill.operation, self._fields[fill.target]

        def warning(a: float, b: float, _: float) -> CodedWarning:
            text = (
                f"{self._sources(fill)} would make {field.name} {value(a, b):.3g}, "
                f"outside the plausible range, {field.plausible_range}; check both"
            )
            names = (self._fields[position].variable.name for position in fill[:3])
            return CodedWarning(text, "incompatible", names, value=value(a, b))

        return Rule(*fill[:3], lambda a, b, c: exists(a, b), None, warning, True, as_given=fill[1:3])

    def stand_ins(self) -> Iterator[Rule]:
        """A reading stands in for a missing extreme, but never puts a diastolic above its systolic."""
        for extreme in self._schema.extremes:
            target, reading = self._at[extreme.name], self._at[extreme.reading]
            for lower, upper in self.ordered:
                if extreme.side == "lowest" and lower == target and upper != reading:
                    yield self._fill(target, reading, upper, CAPPED)
                elif extreme.side == "highest" and upper == target and lower != reading:
                    yield self._fill(target, reading, lower, RAISED)
            yield self._fill(target, reading, reading, SAME)

    def zero_pressures(self) -> Iterator[Rule]:
        """A systolic or mean pressure of zero makes the other two zero."""
        for derivation in self._schema.derivations:
            if derivation.formula == "mean_pressure":
                mean, systolic, diastolic = self.derived(derivation)[:3]
                for target, source in ((mean, systolic), (systolic, mean), (diastolic, mean)):
                    yield self._fill(target, source, source, ZERO_WITH_IT)

    def zeroed_extremes(self) -> Iterator[Rule]:
        for extreme in self._schema.extremes:
            if extreme.zero_with:
                yield from self._zeroed(self._at[extreme.name], self._at[extreme.zero_with])

    def _zeroed(self, target: int, cause: int) -> Iterator[Rule]:
        def warning(_: float, __: float, given: float) -> CodedWarning:
            text = (
                f"is given as {given:g} but {self._fields[cause].name} is 0, "
                "which is a contradiction; 0 is used, until one is corrected"
            )
            return self._warning(text, "zeroed", target, cause, value=given)

        zeroing = Rule(target, cause, cause, lambda a, b, c: (a == 0) & (c != 0), ZERO_WITH_IT)
        yield zeroing._replace(operation=None, warning=warning, as_given=(target,))
        yield zeroing

    def _fill(self, target: int, first: int, second: int, operation: Operation) -> Rule:
        """The rule that fills a gap by `operation`, where that has a plausible result."""
        (value, exists), low, high = operation, self._fields[target].low, self._fields[target].high

        def applies(a: Any, b: Any, _: Any) -> Any:
            return exists(a, b) & (low <= (result := value(a, b))) & (result <= high)

        return Rule(target, first, second, applies, operation, needs_gap=True)

    def _sources(self, rule: Rule) -> str:
        return f"{self._fields[rule.first].name} and {self._fields[rule.second].name}"

    def _warning(self, predicate: str, code: str, *positions: int, **values: float | str) -> CodedWarning:
        """A warning about the inputs at `positions`, whose sentence starts with the name of the first."""
        names = (self._fields[position].variable.name for position in positions)
        return CodedWarning(f"{self._fields[positions[0]].name} {predicate}", code, names, **values)
