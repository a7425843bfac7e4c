"""The options of a training job."""

import os
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from abslope.errors import InputError, LimitError

if TYPE_CHECKING:
    from abslope.model.document import TrainingSummary
    from abslope.model.model import Model

METHODS = ("slobe", "saem", "posterior")
TRANSFORMS = ("auto", "none", "clip", "normal")
FORMS = ("auto", "linear", "flexible")
MAX_SOURCES = 20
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
    sources : sequence of Model
        Models of the same target to start from, such as other hospitals'. Their order does not matter. A path
        stands for a model file, and "demo" for the demonstration model.
    """

    method: str = "slobe"
    q: float = 0.1
    seed: int = 0
    interactions: bool = False
    transform: str = "auto"
    max_iter: int | None = None
    form: str = "auto"
    always: tuple[str, ...] = ()
    sources: tuple["Model", ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "always", (self.always,) if isinstance(self.always, str) else tuple(self.always or ())
        )
        object.__setattr__(self, "sources", _opened(self.sources) if self.sources else ())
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
        """Give the same options, with what training chose for a model: its form, transform and sources."""
        if summary.borrowing and summary.borrowing.method != "alone":
            return self
        transform = summary.transform if summary.form == "linear" else "auto"
        return replace(self, form=summary.form, transform=transform, sources=())


def _opened(sources: Any) -> tuple["Model", ...]:
    """Open each source once, and put them in the order of their versions."""
    from abslope.demo import load_model_or_demo
    from abslope.model.model import Model

    models = {}
    for source in [sources] if isinstance(sources, Model | str | os.PathLike) else sources:
        if not isinstance(source, Model | str | os.PathLike):
            raise InputError(
                'each of sources must be a Model, the path of a model file or "demo"', field="sources"
            )
        model = source if isinstance(source, Model) else load_model_or_demo(source)
        models[model.version] = model
    if len(models) > MAX_SOURCES:
        raise LimitError(f"a model can start from at most {MAX_SOURCES} sources", field="sources")
    return tuple(models[version] for version in sorted(models))
