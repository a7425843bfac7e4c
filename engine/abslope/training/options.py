"""The options of a training job."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from abslope.errors import InputError

if TYPE_CHECKING:
    from abslope.model.document import TrainingSummary

METHODS = ("slobe", "saem", "posterior")
TRANSFORMS = ("auto", "none", "clip", "normal")
FORMS = ("auto", "linear", "flexible")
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
    form : {"auto", "linear", "flexible"}
        The paper's straight line, or curves over a mixture of kinds of patient; "auto" cross-validates.
        `interactions`, or a `transform` other than "auto", means "linear".
    always : sequence of str
        Variables that stay in the model, unpenalised and outside the count of discoveries.
    """

    method: str = "slobe"
    q: float = 0.1
    seed: int = 0
    interactions: bool = False
    transform: str = "auto"
    max_iter: int | None = None
    form: str = "auto"
    always: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "always", (self.always,) if isinstance(self.always, str) else tuple(self.always or ())
        )
        for name, choices in (("method", METHODS), ("transform", TRANSFORMS), ("form", FORMS)):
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
        if self.form == "flexible" and self.asks_for_a_line:
            raise InputError(
                "the flexible form finds its own curves and interactions, so it takes neither "
                "interactions nor a transform",
                field="form",
            )

    @property
    def asks_for_a_line(self) -> bool:
        return self.form == "linear" or self.interactions or self.transform != "auto"

    def as_chosen(self, summary: "TrainingSummary") -> "TrainOptions":
        """The same options, with the form and the transform that training chose for a model."""
        return replace(
            self, form=summary.form, transform=summary.transform if summary.form == "linear" else "auto"
        )
