"""Variables that follow from what people measure: shock indices, mean pressures and differences."""

import math
from typing import Literal, NamedTuple

from abslope.schema.cells import Field
from abslope.schema.variables import Derivation, Schema


class Doubt(NamedTuple):
    name: str
    kind: Literal["contradicted", "underivable"]
    message: str


class Rule:
    """One derivation, applied to a row that holds one value per `Schema.inputs`."""

    def __init__(self, derivation: Derivation, schema: Schema) -> None:
        names = [variable.name for variable in schema.inputs]
        self.derivation = derivation
        self.position = names.index(derivation.name)
        self.first, self.second = (names.index(name) for name in derivation.inputs)
        self.column = sum(variable.width for variable in schema.variables[: self.position])
        self._field = Field(schema.variables[self.position])
        self._sources = " and ".join(derivation.inputs)

    def apply(self, given: float, a: float, b: float) -> float | Doubt | None:
        """The value to fill in, or a doubt to report, or nothing. A given value always stands."""
        derived = self._compute(a, b)
        name = self.derivation.name
        if math.isnan(given):
            if isinstance(derived, str):
                return Doubt(name, "underivable", f"{name} was not derived from {self._sources}: {derived}")
            return derived
        if isinstance(derived, str) or abs(given - derived) <= self.derivation.tolerance:
            return None
        message = f"{name} is given as {given:g} but {self._sources} give {derived:.3g}"
        return Doubt(name, "contradicted", f"{message}; the given value is used")

    def _compute(self, a: float, b: float) -> float | str:
        """The value, or the reason why there is none."""
        first, second = self.derivation.inputs
        if self.derivation.formula == "ratio":
            if b == 0:
                return f"{second} is zero"
            value = a / b
        elif self.derivation.formula == "mean_pressure":
            if b > a:
                return f"{second} is above {first}"
            value = (a + 2 * b) / 3
        else:
            value = a - b
        if not self._field.low <= value <= self._field.high:
            return f"{value:.3g} is outside the plausible range, {self._field.plausible_range}"
        return value


def rules_of(schema: Schema) -> list[Rule]:
    return [Rule(derivation, schema) for derivation in schema.derivations]
