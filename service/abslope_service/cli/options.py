"""Options that several commands share."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from abslope.errors import InputError
from abslope.training.options import TrainOptions

Method = Annotated[str, Option(metavar="slobe|saem|posterior", help="The fitting algorithm.")]
FalseDiscoveryRate = Annotated[float, Option("--q", help="The false discovery rate to aim for.")]
Seed = Annotated[int, Option(help="The seed of all random draws.")]
Interactions = Annotated[bool, Option("--interactions", help="Add products and squares of the variables.")]
Transform = Annotated[
    str, Option(metavar="auto|none|clip|normal", help="How to tame skewed variables; auto cross-validates.")
]
Form = Annotated[
    str,
    Option(
        metavar="auto|linear|flexible", help="The paper's straight line, or curves; auto cross-validates."
    ),
]
Always = Annotated[
    list[str] | None,
    Option(metavar="COLUMN", help="A variable to keep in the model, unpenalised; repeatable."),
]
Sources = Annotated[
    list[str] | None,
    Option("--from", metavar="MODEL", help="A model file to start from, or demo; repeat it to pool several."),
]
MaxIter = Annotated[int | None, Option(help="The cap on iterations of the fit.")]
Ignore = Annotated[list[str] | None, Option(metavar="COLUMN", help="A column to leave out; repeatable.")]
Jobs = Annotated[int | None, Option(min=1, help="Parallel workers; by default one per available CPU.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run on the Dask scheduler at this address.")
]
AsJson = Annotated[bool, Option("--json", help="Print the result as JSON.")]


@dataclass(frozen=True)
class OptionGroup:
    """Marks a parameter of a command that `build` makes from several options: its own parameters."""

    build: Callable[..., object]


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the options of each group in the place of its parameter."""
    groups: dict[str, tuple[OptionGroup, list[str]]] = {}
    offered: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command, eval_str=True).parameters.items():
        members = [parameter]
        for mark in getattr(parameter.annotation, "__metadata__", ()):
            if isinstance(mark, OptionGroup):
                members = list(inspect.signature(mark.build, eval_str=True).parameters.values())
                groups[name] = mark, [member.name for member in members]
        offered += [member.replace(kind=member.KEYWORD_ONLY) for member in members]

    @wraps(command)
    def run(**given: Any) -> None:
        built = {
            name: group.build(**{member: given.pop(member) for member in members})
            for name, (group, members) in groups.items()
        }
        command(**given, **built)

    vars(run)["__signature__"] = inspect.Signature(offered)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in offered}
    return run


def _training_options(
    sources: Sources = None,
    form: Form = TrainOptions.form,
    method: Method = TrainOptions.method,
    q: FalseDiscoveryRate = TrainOptions.q,
    seed: Seed = TrainOptions.seed,
    interactions: Interactions = False,
    transform: Transform = TrainOptions.transform,
    always: Always = None,
    max_iter: MaxIter = None,
) -> TrainOptions:
    named: Any = sources or ()
    return TrainOptions(method, q, seed, interactions, transform, max_iter, form, tuple(always or ()), named)


Training = Annotated[TrainOptions, OptionGroup(_training_options)]


def spare_sources(path: Path, options: TrainOptions) -> None:
    """Refuse to write over a source, which may be the only copy of another hospital's model."""
    if options.sources and path.is_file() and path.read_bytes() in [m.to_bytes() for m in options.sources]:
        raise InputError(f"cannot write {path}: it would replace a model given to --from")
