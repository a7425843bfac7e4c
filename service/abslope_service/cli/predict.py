"""`abslope predict`: one answer for each row of a table."""

import sys
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from abslope.model.options import PredictOptions
from abslope_service.cli import options as shared
from abslope_service.console import SYNTHETIC_MARK, check_output, say, warn

if TYPE_CHECKING:
    from abslope.data.answers import TableAnswers

_DEFAULTS = PredictOptions()


def predict(
    model_file: Annotated[Path, Argument(metavar="MODEL", help="A model file from `abslope train`.")],
    file: shared.TableFile,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Where to write; by default standard output.")
    ] = None,
    keep: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="A column to copy to the output; repeatable.")
    ] = None,
    level: Annotated[float, Option(help="The probability that the interval covers.")] = _DEFAULTS.level,
    method: Annotated[
        str, Option(metavar="monte_carlo|exact", help="How to average over missing values.")
    ] = _DEFAULTS.method,
    samples: Annotated[int, Option(help="Monte Carlo draws for each row.")] = _DEFAULTS.samples,
    seed: shared.Seed = _DEFAULTS.seed,
    ignore: shared.Ignore = None,
    missing: shared.Missing = None,
    as_json: shared.AsJson = False,
) -> None:
    """Predict every row of a table, and write CSV in the same order."""
    from abslope.data.answers import InputBatches, TableAnswers
    from abslope.data.table import open_table
    from abslope.files import replacing
    from abslope.model.model import load_model
    from abslope.schema.names import NameIndex

    options = PredictOptions(method, samples, seed, level)
    if out is not None:
        check_output(out, file, model_file)
    model = load_model(model_file)
    answers = TableAnswers(model, options)
    if model.synthetic:
        say(SYNTHETIC_MARK)
    with open_table(file, NameIndex((model.schema.target, *model.schema.inputs))) as table:
        batches = InputBatches(table, model.schema, keep or (), ignore or (), missing or ())
        for notice in batches.notices:
            say(f"note: {notice}")
        with replacing(out) if out else nullcontext(sys.stdout.buffer) as stream:
            stream.writelines(answers.as_json(batches) if as_json else answers.as_csv(batches))
            stream.flush()
    for warning in _warnings(answers):
        warn(warning)
    say(
        f"Predicted {answers.rows - answers.unreadable:,} of {answers.rows:,} rows with model {model.version}"
    )


def _warnings(answers: "TableAnswers") -> Iterator[str]:
    from abslope.wording import counted

    if answers.unreadable:
        yield f"{counted(answers.unreadable, 'row')} could not be read. The first is {answers.first_error}"
    if answers.warned:
        yield f"{counted(answers.warned, 'row')} with a warning. The first is {answers.first_warning}"
