"""The options of a prediction, and their limits."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real

from abslope.errors import InputError, LimitError

METHODS = ("monte_carlo", "exact")
MIN_SAMPLES = 2
MAX_SAMPLES = 100_000
MAX_SEED = 2**63 - 1
ON_ERROR = ("refuse", "record")
MAX_IGNORED = 20_000
MAX_ID_LENGTH = 256


@dataclass(frozen=True, slots=True)
class PredictOptions:
    """The options of `Model.predict`, as one value.

    Parameters
    ----------
    method : {"monte_carlo", "exact"}
        Draw the missing values, or integrate over them without a seed.
    samples : int
        The answer is about as precise as this many independent draws.
    seed : int
        Seeds the draws.
    level : float
        The share of patients that the interval holds.
    distribution : bool
        Also give the predicted density.
    explain : bool
        Also give `evidence` and `next`.
    on_error : {"refuse", "record"}
        Whether a bad record stops the call, or gets its error in the place of an answer.
    ignore : tuple of str
        Names in the records to pass over.
    """

    method: str = "monte_carlo"
    samples: int = 2000
    seed: int = 0
    level: float = 0.9
    distribution: bool = False
    explain: bool = False
    on_error: str = "refuse"
    ignore: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError('method must be "monte_carlo" or "exact"', field="method")
        _check_whole("samples", self.samples, MIN_SAMPLES, MAX_SAMPLES)
        _check_whole("seed", self.seed, 0, MAX_SEED)
        if not isinstance(self.level, Real) or not 0 < self.level < 1:
            raise InputError("level must be a number between 0 and 1, such as 0.9", field="level")
        for name in ("distribution", "explain"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be true or false", field=name)
        if self.on_error not in ON_ERROR:
            raise InputError('on_error must be "refuse" or "record"', field="on_error")
        if self.ignore != ():
            object.__setattr__(self, "ignore", _checked_names(self.ignore))


def checked_ids(ids: object, count: int) -> Sequence[str]:
    """`ids`, if they are one string for each of `count` records. No message quotes one."""
    if not isinstance(ids, list | tuple):
        raise InputError("ids must be a list of strings, one for each record", field="ids")
    if len(ids) != count:
        raise InputError(f"ids must hold one string for each record: {len(ids):,} for {count:,}", field="ids")
    for position, one in enumerate(ids):
        if not isinstance(one, str) or not 0 < len(one) <= MAX_ID_LENGTH:
            rule = f"an id must be a string of 1 to {MAX_ID_LENGTH} characters"
            raise InputError(rule, field="ids", record=position)
    return ids


def _checked_names(names: object) -> tuple[str, ...]:
    if not isinstance(names, list | tuple | set | frozenset) or not all(isinstance(n, str) for n in names):
        raise InputError('ignore must be a list of names, such as ["bed", "ward"]', field="ignore")
    if len(names) > MAX_IGNORED:
        raise LimitError(f"ignore may hold at most {MAX_IGNORED:,} names", field="ignore")
    return tuple(names)


def _check_whole(name: str, value: int, lowest: int, highest: int) -> None:
    rule = f"{name} must be a whole number from {lowest:,} to {highest:,}"
    if isinstance(value, bool) or not isinstance(value, Integral) or value < lowest:
        raise InputError(rule, field=name)
    if value > highest:
        raise LimitError(rule, field=name)
