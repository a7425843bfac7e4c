"""The options of a training job."""

from dataclasses import dataclass

from abslope.errors import InputError

METHODS = ("slobe", "saem", "posterior")
TRANSFORMS = ("auto", "none", "clip", "normal")
MAX_SEED = 2**32 - 1


@dataclass(frozen=True)
class TrainOptions:
    method: str = "slobe"
    q: float = 0.1
    seed: int = 0
    interactions: bool = False
    transform: str = "auto"
    max_iter: int | None = None
    """None leaves the cap on iterations to the method."""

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
