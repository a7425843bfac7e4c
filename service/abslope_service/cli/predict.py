"""`abslope predict`: one answer for each row of a table."""

import sys
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from abslope.model.options import PredictOptions
from abslope_service.cli import options as shared
from abslope_service.cli.reading import TableFiles, TableReading, say_notices
from abslope_service.console import SYNTHETIC_MARK, check_output, say, warn

if TYPE_CHECKING:
    from abslope.data.answers import TableAnswers

_DEFAULTS = PredictOptions()


@shared.with_groups
def predict(
    model_file: Annotated[
        Path, Argument(metavar="MODEL", help="A model file from `abslope train`, or demo.")
    ],
    files: TableFiles,
    reading: TableReading,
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
    as_json: shared.AsJson = False,
    ids: Annotated[
        str | None, Option("--ids", "--id", metavar="COLUMN", help="A column that each answer repeats as id.")
    ] = None,
    on_error: Annotated[
        str, Option(metavar="record|refuse", help="Whether a bad row gets its error in place, or stops all.")
    ] = "record",
    explain: Annotated[
        bool, Option("--explain", help="Add what each value did, and what a missing one would tell.")
    ] = False,
) -> None:
    """Predict every row of a table, and write CSV in the same order."""
    from abslope.data.answers import InputBatches, TableAnswers
    from abslope.data.loading import open_for_model
    from abslope.demo import load_model_or_demo
    from abslope.files import replacing

    options = PredictOptions(method, samples, seed, level, explain=explain, on_error=on_error)
    choices = reading.choices()
    if out is not None:
        check_output(out, *reading.inputs(files), model_file)
    model = load_model_or_demo(model_file)
    answers = TableAnswers(model, options)
    if model.synthetic:
        say(SYNTHETIC_MARK)
    with open_for_model(files, model.schema, choices, reading.schema) as table:
        batches = InputBatches(table, model, choices, keep or (), ids)
        say_notices(batches.notices, batches.warnings)
        if on_error == "refuse":  # before anything is written, since a pipe cannot be taken back
            for batch in batches:
                batches.refuse_errors(batch)
        with replacing(out) if out else nullcontext(sys.stdout.buffer) as stream:
            stream.writelines(answers.as_json(batches) if as_json else answers.as_csv(batches))
            stream.flush()
    if answers.remarks:
        examples = " | ".join(answers.remarks.values())
        say(f"note: Routine remarks in {answers.remarked:,} of the rows, such as: {examples}")
    for warning in _warnings(answers):
        warn(warning)
    say(
        f"Predicted {answers.rows - answers.unreadable:,} of {answers.rows:,} rows with model {model.version}"
    )


def _warnings(answers: "TableAnswers") -> Iterator[str]:
    from abslope.wording import counted, listed, shown

    if answers.unreadable:
        yield f"{counted(answers.unreadable, 'row')} could not be read. The first is {answers.first_error}"
    if answers.warned:
        yield f"{counted(answers.warned, 'row')} with a warning. The first is {answers.first_warning}"
    if answers.unused:
        names = listed(
            f"{shown(name)} in {counted(rows, 'row')}" for name, rows in answers.unused.most_common()
        )
        yield f"Some values could not count, and their rows say why: {names}."
