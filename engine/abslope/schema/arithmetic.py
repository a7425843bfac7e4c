"""Each formula of a derivation, solved for each of its three terms. All work on numbers and on arrays."""

from collections.abc import Callable
from typing import Any, NamedTuple

from abslope.schema.variables import Formula


class Solution(NamedTuple):
    value: Callable[[Any, Any], Any]
    exists: Callable[[Any, Any], Any] = lambda x, y: True


class Equation(NamedTuple):
    result: Solution
    """From the first and the second input."""
    first: Solution
    """From the result and the second input."""
    second: Solution
    """From the result and the first input."""


EQUATIONS: dict[Formula, Equation] = {
    "ratio": Equation(
        result=Solution(lambda a, b: a / b, lambda a, b: b != 0),
        first=Solution(lambda ratio, b: ratio * b, lambda ratio, b: b != 0),
        second=Solution(lambda ratio, a: a / ratio, lambda ratio, a: (ratio != 0) & (a != 0)),
    ),
    "mean_pressure": Equation(
        result=Solution(lambda a, b: (a + 2 * b) / 3, lambda a, b: b <= a),
        first=Solution(lambda mean, b: 3 * mean - 2 * b, lambda mean, b: b <= mean),
        second=Solution(lambda mean, a: (3 * mean - a) / 2, lambda mean, a: mean <= a),
    ),
    "difference": Equation(
        result=Solution(lambda a, b: a - b),
        first=Solution(lambda difference, b: difference + b),
        second=Solution(lambda difference, a: a - difference),
    ),
}
RATIO_OF_NONZERO = Solution(lambda a, b: a / b, lambda a, b: (a != 0) & (b != 0))
SAME = Solution(lambda x, _: x)
ZERO_WITH_IT = Solution(lambda x, _: x, lambda x, _: x == 0)
CAPPED = Solution(lambda x, cap: cap, lambda x, cap: x > cap)
RAISED = Solution(lambda x, floor: floor, lambda x, floor: x < floor)
BOUNDS = frozenset({ZERO_WITH_IT, CAPPED, RAISED})
"""These fill a gap only at the edge of what is possible, so nobody is told to count on them."""
