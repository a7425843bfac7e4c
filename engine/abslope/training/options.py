"""The options of a training job."""

from dataclasses import dataclass

from abslope.errors import InputError

METHODS = ("slobe", "saem", "posterior")
TRANSFORMS = ("auto", "none", "clip", "normal")
MAX_SEED = 2**32 - 1


@dataclass(frozen=True)
class TrainOptions:
    """How a model is trained.

    Parameters
    ----------
    method : {"slobe", "saem", "posterior"}
        The algorithm that selects the variables.
    q : float
        The false discovery rate to aim for.
    seed : int
        Seeds the folds and every random draw.
    interactions : bool
        Add products and squares of the variables.
    transform : {"auto", "none", "clip", "normal"}
        How to tame skewed variables; "auto" cross-validates.
    max_iter : int, optional
        The cap on iterations; None leaves it to the method.
    """

    method: str = "slobe"
    q: float = 0.1
    seed: int = 0
    interactions: bool = False
    transform: str = "auto"
    max_iter: int | None = None

    def __post_init__(self) -> None:
        for name, choices in (("method", METHODS), ("transform", TRANSFORMS)):
            if getattr(self, name) not in choices:
                raise InputError(
                    f"{name} must be one of {', '.join(choices)}, not {getattr(self, name)!r}", field=name
                )
        if not 0 < self.q < 1:
            raise InputError(f"q must lie between 0 and 1, not {self.q}", field="q")
        if not 0 <= self.seed <= MAX_SEED:
            raise InputError(f"seed must be a whole number from 0 to {MAX_SEED:,}", field="seed")
        if self.max_iter is not None and self.max_iter < 1:
            raise InputError("max_iter must be at least 1", field="max_iter")
