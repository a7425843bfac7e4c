"""The formulas of derivations, each solved for each of its three terms. All work on numbers and on arrays."""

from collections.abc import Callable
from typing import Any, NamedTuple

from abslope.schema.variables import Formula


class Operation(NamedTuple):
    """A function of two values. `value` never raises, and means something only where `exists` holds."""

    value: Callable[[Any, Any], Any]
    exists: Callable[[Any, Any], Any] = lambda x, y: True


class Equation(NamedTuple):
    """A formula's result from its two inputs, and each input from the result and the other input."""

    result: Operation
    first: Operation
    second: Operation


def _quotient(a: Any, b: Any) -> Any:
    """Divide by 1 in the place of 0, so that a plain number raises no error where an array would not."""
    return a / (b + (b == 0))


EQUATIONS: dict[Formula, Equation] = {
    "ratio": Equation(
        result=Operation(_quotient, lambda a, b: b != 0),
        first=Operation(lambda ratio, b: ratio * b, lambda ratio, b: b != 0),
        second=Operation(lambda ratio, a: _quotient(a, ratio), lambda ratio, a: (ratio != 0) & (a != 0)),
    ),
    "mean_pressure": Equation(
        result=Operation(lambda a, b: (a + 2 * b) / 3, lambda a, b: b <= a),
        first=Operation(lambda mean, b: 3 * mean - 2 * b, lambda mean, b: b <= mean),
        second=Operation(lambda mean, a: (3 * mean - a) / 2, lambda mean, a: mean <= a),
    ),
    "difference": Equation(
        result=Operation(lambda a, b: a - b),
        first=Operation(lambda difference, b: difference + b),
        second=Operation(lambda difference, a: a - difference),
    ),
}
SAME = Operation(lambda x, _: x)
ZERO_WITH_IT = Operation(lambda x, _: x, lambda x, _: x == 0)
CAPPED = Operation(lambda x, cap: cap, lambda x, cap: x > cap)
RAISED = Operation(lambda x, floor: floor, lambda x, floor: x < floor)
BOUNDS = frozenset({ZERO_WITH_IT, CAPPED, RAISED})
"""These fill a gap only at the edge of what is possible, so no answer suggests them as a way to fill it."""
