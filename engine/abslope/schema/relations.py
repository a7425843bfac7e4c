"""What follows from the values that were given, and what contradicts them: one way for records and tables."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from abslope.arrays import Bools, Floats
from abslope.errors import InputError
from abslope.schema.arithmetic import (
    CAPPED,
    EQUATIONS,
    RAISED,
    RATIO_OF_NONZERO,
    SAME,
    ZERO_WITH_IT,
    Solution,
)
from abslope.schema.cells import Field, design_matrix
from abslope.schema.variables import Derivation, Extreme, Schema, Slip
from abslope.schema.warning_codes import CodedWarning

MISSING, GIVEN, FIRST_FILL = range(3)
Origins = NDArray[np.unsignedinteger[Any]]
Operation = Callable[[Any, Any], Any]
_FEWEST_FOR_ARRAYS = 48


@dataclass(slots=True)
class Encoded:
    values: Floats
    """One row per record and one column per `Schema.columns`, in the user's units; NaN is missing."""
    derived: Bools | None = None
    """Which values came from a relation; None where none did."""
    warnings: dict[int, list[str]] = field(default_factory=dict)
    """By row."""
    readings: Floats | None = None
    """One column per `Schema.readings`, with all that could be recovered; None where none is known."""
    errors: dict[int, InputError] = field(default_factory=dict)
    """The records that could not be read, by row. Their values are all missing."""
    given: Floats | None = None
    """One column per `Schema.inputs`, as it was read. A category is the position of its level."""
    origins: Origins | None = None
    """Likewise, each value's source: `MISSING`, `GIVEN`, or `FIRST_FILL` plus a place in the fills."""


class Fill(NamedTuple):
    """How a missing input follows from two others, or from one that is named twice. All are positions."""

    target: int
    first: int
    second: int
    solution: Solution


class Relations:
    """A schema's relations, applied to rows that hold one value per `Schema.inputs`.

    Given values are checked first. Then gaps are filled, in this order: by the derivations, by their
    inverses, by readings that stand in for extremes, and by pressures of zero. The last come last so that
    the variables of a table without readings stay as they are.

    With `released`, as for a model file of format 1, only the derivations fill gaps. If it is `answering`,
    the worst readings still count: a ratio past its range is held at the limit, and a pressure of zero fills
    in its variables.
    """

    def __init__(self, schema: Schema, *, released: bool = False, answering: bool = False) -> None:
        self.schema, self.released = schema, released
        self._holds_ratios = answering or not released
        self._inputs = schema.inputs
        self._fields = [Field(variable) for variable in self._inputs]
        self._ranges = [(field.low, field.high) for field in self._fields]
        self._at = at = {variable.name: position for position, variable in enumerate(self._inputs)}
        self._widths = [variable.width for variable in schema.variables]
        self._has_categories = any(variable.kind == "category" for variable in schema.variables)

        self._slips = [(at[v.name], s.above, s.up_to, s) for v in self._inputs for s in v.slips]
        self.orderings = list(dict.fromkeys((at[low], at[high]) for low, high in self._ordered_names()))
        forward = list(map(self._derivation_fill, schema.derivations))
        inverses, stand_ins, zeros = (
            list(fills) for fills in (self._inverses(), self._stand_ins(), self._zeros())
        )
        # Twice, since one recovered value may give another: SBP from HR and SI, then DBP from MBP.
        later = inverses + inverses + forward + stand_ins + zeros
        if released:
            later = [fill for fill in zeros if answering and fill.target < len(self._widths)]
        # Not in training, whose tables stay as they are.
        self._zeroings = [
            Fill(at[e.name], at[e.zero_with], at[e.zero_with], ZERO_WITH_IT)
            for e in schema.extremes
            if e.zero_with and answering and not released
        ]
        self.fills = forward + later + self._zeroings
        """Every way to fill a gap, in the order in which they are tried."""
        self.origin_type = np.min_scalar_type(FIRST_FILL + len(self.fills))
        self._origin = {fill: FIRST_FILL + place for place, fill in enumerate(self.fills)}
        self._later_fills = later
        self._derivations = list(zip(forward, schema.derivations, strict=True))
        # Every record of a request passes through these, and a plain tuple unpacks fastest.
        self._derivation_steps = [(*self._step(fill), derivation) for fill, derivation in self._derivations]
        # Only the first round of inverses starts from given values, and so can find them at odds.
        self._checking = 0 if released else len(inverses)
        self._later_steps = [
            (*fill[:3], (*self._step(fill)[3:], place < self._checking)) for place, fill in enumerate(later)
        ]
        self._recoveries = [f for f in inverses + inverses + zeros if f.target >= len(self._widths)]
        bounds = [] if released else [(*_in_order(extreme), extreme) for extreme in schema.extremes]
        self._bounds = [(at[lower], at[upper], extreme) for lower, upper, extreme in bounds]
        self.flags = [(at[v.name], at[v.gap_of]) for v in schema.variables if v.gap_of]
        """The position of each flag of a gap, and of the input that it watches."""

    def _step(self, fill: Fill) -> tuple[int, int, int, Operation, Operation, float, float, int]:
        value, exists = fill.solution
        low, high = self._ranges[fill.target]
        return fill.target, fill.first, fill.second, value, exists, low, high, self._origin[fill]

    def encode(self, given: Floats, warnings: dict[int, list[str]] | None = None) -> Encoded:
        """Apply the relations to a matrix. Their warnings are added to those of reading its cells."""
        warnings = {} if warnings is None else warnings
        if len(given) < _FEWEST_FOR_ARRAYS:
            return self.encode_rows(given.tolist(), warnings)
        inputs, origins = given.copy(order="F"), (given == given).astype(self.origin_type, order="F")
        remarkable = self._apply_to_columns(inputs, origins).nonzero()[0]
        inputs, origins = np.ascontiguousarray(inputs), np.ascontiguousarray(origins)
        if len(remarkable):
            rows = given[remarkable].tolist()
            _, inputs[remarkable], origins[remarkable], _ = self._apply_to_rows(
                rows, remarkable.tolist(), warnings
            )
        return self._encoded(given, inputs, origins, warnings, filled=True)

    def encode_rows(self, rows: list[list[float]], warnings: dict[int, list[str]]) -> Encoded:
        """As `encode`, for rows as lists, which it changes."""
        given, inputs, origins, filled = self._apply_to_rows(rows, range(len(rows)), warnings)
        return self._encoded(given, inputs, origins, warnings, filled)

    def adopt(self, encoded: Encoded) -> Encoded:
        """Complete an `Encoded` that was made from a design matrix. Its `values` stay as they are."""
        given = np.full((len(encoded.values), len(self._inputs)), np.nan)
        count = len(self._widths)
        given[:, :count] = self._by_variable(encoded.values)
        given[:, [flag for flag, _ in self.flags]] = np.nan
        if encoded.readings is not None:
            given[:, count:] = encoded.readings
        inputs, origins = given.copy(), (given == given).astype(self.origin_type)
        if not self.released:
            for fill in self._recoveries:
                self._fill_column(inputs, origins, fill)
        readings = inputs[:, count:] if self.schema.readings else None
        return replace(encoded, readings=readings, given=given, origins=origins)

    def _by_variable(self, values: Floats) -> Floats:
        if not self._has_categories:
            return values
        blocks = np.split(values, np.cumsum(self._widths)[:-1], axis=1)
        return np.column_stack([block @ np.arange(1.0, block.shape[1] + 1) for block in blocks])

    def _encoded(
        self, given: Floats, inputs: Floats, origins: Origins, warnings: dict[int, list[str]], filled: bool
    ) -> Encoded:
        count = len(self._widths)
        values = inputs[:, :count]
        derived = origins[:, :count] >= FIRST_FILL if filled or self.flags else None
        if derived is not None and self.flags:
            derived[:, [flag for flag, _ in self.flags]] = True
        if self._has_categories:
            values = design_matrix(values, self.schema.variables)
            derived = None if derived is None else np.repeat(derived, self._widths, axis=1)
        readings = inputs[:, count:] if self.schema.readings else None
        return Encoded(np.ascontiguousarray(values), derived, warnings, readings, {}, given, origins)

    def _apply_to_rows(
        self, rows: list[list[float]], indices: Iterable[int], warnings: dict[int, list[str]]
    ) -> tuple[Floats, Floats, Origins, bool]:
        """The rows as they were and as they become, their origins, and whether any gap was filled."""
        width = len(self._inputs)
        flat: list[float] = []
        filled: dict[int, int] = {}
        for place, (index, row) in enumerate(zip(indices, rows, strict=True)):
            flat += row
            if cautions := self._apply(row, filled, place * width):
                warnings.setdefault(index, []).extend(cautions)
            flat += row
        both = np.fromiter(flat, np.float64, len(flat)).reshape(-1, 2, width)
        given = both[:, 0]
        origins = (given == given).astype(self.origin_type)
        if filled:
            origins.put(list(filled), list(filled.values()))
        return given, both[:, 1], origins, bool(filled)

    def _apply(self, row: list[float], filled: dict[int, int], offset: int) -> list[str]:
        """One row, in place. `filled` gains the origin of each value that is set, at `offset` + its position.

        A comparison with NaN is false, and `x == x` asks whether x is known.
        """
        cautions: list[str] = []
        for position, above, up_to, slip in self._slips:
            if above < row[position] <= up_to:
                cautions.append(self._slipped(position, row[position], slip))
        for lower, upper in self.orderings:
            if row[lower] > row[upper]:
                cautions.append(self._out_of_order(row, lower, upper))
        for lower, upper, extreme in self._bounds:
            if row[lower] > row[upper]:
                target, source = self._at[extreme.name], self._at[extreme.reading]
                cautions.append(self._overruled(extreme, row[target], row[source]))
                row[target] = row[source]
                filled[offset + target] = self._origin[Fill(target, source, source, SAME)]
        for target, first, second, solve, exists, low, high, origin, derivation in self._derivation_steps:
            if (b := row[second]) == b and (a := row[first]) == a:
                gap = row[target] != row[target]
                value = solve(a, b) if exists(a, b) else math.nan
                if gap and low <= value <= high:
                    row[target] = value
                elif caution := self._check_derived(row, target, value, derivation):
                    cautions.append(caution)
                if gap and row[target] == row[target]:
                    filled[offset + target] = origin
        for target, first, second, step in self._later_steps:
            if (b := row[second]) == b and (known := row[target]) != known and (a := row[first]) == a:
                solve, exists, low, high, origin, checks = step
                if not exists(a, b):
                    continue
                if low <= (value := solve(a, b)) <= high:
                    row[target], filled[offset + target] = value, origin
                elif checks and offset + first not in filled and offset + second not in filled:
                    cautions.append(self._incompatible(target, first, second, value))
        for fill in self._zeroings:
            if row[fill.first] == 0 and (given := row[fill.target]) != 0:
                if given == given and offset + fill.target not in filled:
                    cautions.append(self._zeroed(fill, given))
                row[fill.target], filled[offset + fill.target] = 0.0, self._origin[fill]
        for flag, watched in self.flags:
            row[flag] = float(row[watched] != row[watched])
            if row[flag]:
                text = f"{self._fields[watched].name} is not given, and this model reads that as a signal."
                cautions.append(CodedWarning(text, "gap_is_signal", [self._inputs[watched].name]))
        return cautions

    def _apply_to_columns(self, inputs: Floats, origins: Origins) -> Bools:
        """The ordinary rows, in place. It returns the others, which `_apply` must do afresh."""
        remarkable = np.zeros(len(inputs), dtype=np.bool_)
        for position, above, up_to, _ in self._slips:
            remarkable |= (above < inputs[:, position]) & (inputs[:, position] <= up_to)
        for lower, upper in self.orderings + [bound[:2] for bound in self._bounds]:
            remarkable |= inputs[:, lower] > inputs[:, upper]
        for fill, derivation in self._derivations:
            self._fill_column(inputs, origins, fill)
            a, b = inputs[:, fill.first], inputs[:, fill.second]
            agrees = np.abs(inputs[:, fill.target] - self._solve(fill, a, b)) <= derivation.tolerance
            remarkable |= ~(agrees | np.isnan(a) | np.isnan(b))
        for place, fill in enumerate(self._later_fills):
            self._fill_column(inputs, origins, fill)
            if place < self._checking:
                given = (origins[:, fill.first] == GIVEN) & (origins[:, fill.second] == GIVEN)
                remarkable |= given & (origins[:, fill.target] == MISSING)
        for fill in self._zeroings:
            remarkable |= (inputs[:, fill.first] == 0) & (inputs[:, fill.target] != 0)
        for flag, watched in self.flags:
            inputs[:, flag] = gap = np.isnan(inputs[:, watched])
            remarkable |= gap
        return remarkable

    def _fill_column(self, inputs: Floats, origins: Origins, fill: Fill) -> None:
        target, first, second, _ = fill
        rows = (
            np.minimum(origins[:, first], origins[:, second]) * (origins[:, target] == MISSING)
        ).nonzero()[0]
        if len(rows):
            inputs[rows, target] = value = self._solve(fill, inputs[rows, first], inputs[rows, second])
            origins[rows[value == value], target] = self._origin[fill]

    def _solve(self, fill: Fill, a: Floats, b: Floats) -> Floats:
        """NaN where there is no plausible solution."""
        low, high = self._ranges[fill.target]
        with np.errstate(all="ignore"):
            value = fill.solution.value(a, b)
        return np.where(fill.solution.exists(a, b) & (low <= value) & (value <= high), value, np.nan)

    def _check_derived(
        self, row: list[float], target: int, value: float, derivation: Derivation
    ) -> CodedWarning | None:
        """Hold a derived `value` against the given one, which always stands, and against the range."""
        low, high = self._ranges[target]
        given = row[target]
        if low <= value <= high:
            far = abs(given - value) > derivation.tolerance
            return self._contradicted(derivation, given, value) if far else None
        a, b = (row[self._at[name]] for name in derivation.inputs)
        first, second = (self._fields[self._at[name]].name for name in derivation.inputs)
        field, names = self._fields[target], (derivation.name, *derivation.inputs)
        if value == value:
            cause = f"{value:.3g} is outside the plausible range, {field.plausible_range}"
        elif derivation.formula == "ratio":
            cause, value = f"{first if b else second} is zero", a * math.inf
        else:
            return None  # the ordering of the two pressures has its own warning
        limit = field.variable.maximum if value > high else field.variable.minimum if value < low else None
        if not self._holds_ratios or derivation.formula != "ratio" or limit is None:
            text = f"{field.name} was not derived from {first} and {second}: {cause}"
            return CodedWarning(text, "underivable", names) if given != given else None
        if given == given:
            far = abs(given - limit) > derivation.tolerance
            return self._contradicted(derivation, given, limit) if far else None
        row[target] = limit
        text = f"{first} over {second} is {a:g}/{b:g}, so {field.name} is held at its limit, {limit:g}"
        return CodedWarning(text, "ratio_held", names, value=limit)

    def _contradicted(self, derivation: Derivation, given: float, derived: float) -> CodedWarning:
        names = (derivation.name, *derivation.inputs)
        name, first, second = (self._fields[self._at[each]].name for each in names)
        text = f"{name} is given as {given:g} but {first} and {second} give {derived:.3g}"
        return CodedWarning(
            f"{text}; the given value is used", "contradicted", names, value=given, derived=derived
        )

    def _incompatible(self, target: int, first: int, second: int, value: float) -> CodedWarning:
        field = self._fields[target]
        text = (
            f"{self._fields[first].name} and {self._fields[second].name} would make {field.name} "
            f"{value:.3g}, outside the plausible range, {field.plausible_range}; check both"
        )
        return CodedWarning(
            text, "incompatible", (self._inputs[p].name for p in (target, first, second)), value=value
        )

    def _slipped(self, position: int, value: float, slip: Slip) -> CodedWarning:
        variable = self._inputs[position]
        read_as = f"{value:g} {variable.unit}".rstrip()
        text = (
            f"{self._fields[position].name} of {value:g} looks like {slip.unit}; "
            f"it was read as {read_as}, with no conversion"
        )
        return CodedWarning(text, "unit_slip", [variable.name], value=value, unit=slip.unit)

    def _out_of_order(self, row: list[float], lower: int, upper: int) -> CodedWarning:
        text = (
            f"{self._fields[lower].name} is above {self._fields[upper].name} "
            f"({row[lower]:g} against {row[upper]:g}), which is a contradiction; check both"
        )
        names = (self._inputs[lower].name, self._inputs[upper].name)
        return CodedWarning(text, "out_of_order", names, lower=row[lower], upper=row[upper])

    def _overruled(self, extreme: Extreme, given: float, reading: float) -> CodedWarning:
        target, source = self._at[extreme.name], self._at[extreme.reading]
        text = (
            f"{self._fields[target].name} is given as {given:g} but {self._fields[source].name} is "
            f"{reading:g}, which is a contradiction; {reading:g} is used as the {extreme.side} value, "
            "until one is corrected"
        )
        return CodedWarning(text, "overruled", (extreme.name, extreme.reading), value=given, reading=reading)

    def _zeroed(self, fill: Fill, given: float) -> CodedWarning:
        name, cause = (self._fields[position].name for position in fill[:2])
        text = (
            f"{name} is given as {given:g} but {cause} is 0, "
            "which is a contradiction; 0 is used, until one is corrected"
        )
        return CodedWarning(
            text, "zeroed", (self._inputs[position].name for position in fill[:2]), value=given
        )

    def _ordered_names(self) -> Iterator[tuple[str, str]]:
        for derivation in self.schema.derivations:
            if derivation.formula == "mean_pressure":
                systolic, diastolic = derivation.inputs
                yield from ((diastolic, systolic), (diastolic, derivation.name), (derivation.name, systolic))
        yield from ((ordering.lower, ordering.upper) for ordering in self.schema.orderings)
        if self.released:
            yield from map(_in_order, self.schema.extremes)

    def _derivation_fill(self, derivation: Derivation) -> Fill:
        first, second = (self._at[name] for name in derivation.inputs)
        solution = RATIO_OF_NONZERO if derivation.nonzero else EQUATIONS[derivation.formula].result
        return Fill(self._at[derivation.name], first, second, solution)

    def _inverses(self) -> Iterator[Fill]:
        for derivation in self.schema.derivations:
            result, first, second, _ = self._derivation_fill(derivation)
            yield Fill(second, result, first, EQUATIONS[derivation.formula].second)
            yield Fill(first, result, second, EQUATIONS[derivation.formula].first)

    def _stand_ins(self) -> Iterator[Fill]:
        """A reading stands in only as far as the orderings let it: no diastolic above its systolic."""
        for extreme in self.schema.extremes:
            target, reading = self._at[extreme.name], self._at[extreme.reading]
            for lower, upper in self.orderings:
                if extreme.side == "lowest" and lower == target and upper != reading:
                    yield Fill(target, reading, upper, CAPPED)
                elif extreme.side == "highest" and upper == target and lower != reading:
                    yield Fill(target, reading, lower, RAISED)
            yield Fill(target, reading, reading, SAME)

    def _zeros(self) -> Iterator[Fill]:
        for derivation in self.schema.derivations:
            if derivation.formula == "mean_pressure":
                mean, systolic, diastolic, _ = self._derivation_fill(derivation)
                yield Fill(mean, systolic, systolic, ZERO_WITH_IT)
                yield Fill(systolic, mean, mean, ZERO_WITH_IT)
                yield Fill(diastolic, mean, mean, ZERO_WITH_IT)


def _in_order(extreme: Extreme) -> tuple[str, str]:
    """The lower of the two names, then the upper."""
    return (extreme.name, extreme.reading) if extreme.side == "lowest" else (extreme.reading, extreme.name)


def recovered_readings(schema: Schema, X: Floats, readings: Floats | None = None) -> Floats:
    """One column per `schema.readings`: those given, and all that the derivations let us recover from `X`."""
    recovered = Relations(schema).adopt(Encoded(X, readings=readings)).readings
    return np.empty((len(X), 0)) if recovered is None else recovered
