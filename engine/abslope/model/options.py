"""The options of a prediction, and their limits."""

from dataclasses import dataclass
from numbers import Integral, Real

from abslope.errors import InputError, LimitError

METHODS = ("monte_carlo", "exact")
MIN_SAMPLES = 2
MAX_SAMPLES = 100_000
MAX_SEED = 2**63 - 1


@dataclass(frozen=True, slots=True)
class PredictOptions:
    """The options of `Model.predict`, as one value.

    Parameters
    ----------
    method : {"monte_carlo", "exact"}
        Draw the missing values, or integrate over them without a seed.
    samples : int
        The number of draws.
    seed : int
        Seeds the draws.
    level : float
        The share of patients that the interval holds.
    distribution : bool
        Also give the predicted density.
    """

    method: str = "monte_carlo"
    samples: int = 2000
    seed: int = 0
    level: float = 0.9
    distribution: bool = False

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError('method must be "monte_carlo" or "exact"', field="method")
        _check_whole("samples", self.samples, MIN_SAMPLES, MAX_SAMPLES)
        _check_whole("seed", self.seed, 0, MAX_SEED)
        if not isinstance(self.level, Real) or not 0 < self.level < 1:
            raise InputError("level must be a number between 0 and 1, such as 0.9", field="level")
        if not isinstance(self.distribution, bool):
            raise InputError("distribution must be true or false", field="distribution")


def _check_whole(name: str, value: int, lowest: int, highest: int) -> None:
    rule = f"{name} must be a whole number from {lowest:,} to {highest:,}"
    if isinstance(value, bool) or not isinstance(value, Integral) or value < lowest:
        raise InputError(rule, field=name)
    if value > highest:
        raise LimitError(rule, field=name)
