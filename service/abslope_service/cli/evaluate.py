"""`abslope evaluate`: the paper's analysis of a table, for the terminal, as JSON or as an HTML report."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Annotated

from typer import Option

from abslope.errors import InputError
from abslope.wording import counted
from abslope_service.cli import options as shared
from abslope_service.cli.reading import Reading, TableFiles, say_notices
from abslope_service.cli.verdict import (
    Known,
    Report,
    Subgroup,
    save_report,
    show_reliability,
    show_verdict,
    show_wrapped,
)
from abslope_service.console import SYNTHETIC_MARK, check_output, say, show, show_json, show_table, warn

if TYPE_CHECKING:
    from abslope.evaluation.results import Evaluation

Splits = Annotated[int, Option(help="The number of 80/20 splits.")]
SplitBy = Annotated[
    list[str] | None,
    Option(metavar="COLUMN", help="Leave out one centre or period at a time, not random fifths."),
]
Competitors = Annotated[
    list[str] | None,
    Option(
        metavar="NAME,...|none",
        help="By default slope, lasso, adaptive_lasso, ssl, bic, forest and boosting, as the table's size "
        "allows. Also: nclasso, slobe, saem, posterior.",
    ),
]
CompareInteractions = Annotated[
    bool | None,
    Option(
        "--compare-interactions/--no-compare-interactions",
        help="Run the linear methods both with and without interactions; by default as the size allows.",
        show_default=False,
    ),
]


@shared.with_groups
def evaluate(
    files: TableFiles,
    reading: Reading,
    training: shared.Training,
    report: Report = None,
    splits: Splits = 10,
    split_by: SplitBy = None,
    competitors: Competitors = None,
    compare_interactions: CompareInteractions = None,
    subgroup: Subgroup = None,
    known: Known = None,
    jobs: shared.Jobs = None,
    scheduler: shared.Scheduler = None,
    as_json: shared.AsJson = False,
) -> None:
    """Measure the model on rows left out of training, beside its competitors."""
    from abslope_service.cli.progress import fit_progress, split_list

    if report:
        check_output(report, *reading.inputs(files))
        shared.spare_sources(report, training)
    column = split_by[0] if split_by else None
    if len(set(split_by or ())) > 1:
        raise InputError("--split-by takes one column; score the others with --subgroup", field="split_by")

    from abslope.data.columns.groups import DEMOGRAPHICS
    from abslope.evaluation.conclusions import training_notices
    from abslope.evaluation.plan import EvaluationOptions, make_plan
    from abslope.evaluation.run import run_evaluation
    from abslope.model.notice_codes import REMARKS

    names = tuple(name for name in split_list(competitors) if name != "none") if competitors else None
    dataset = reading.load(files, column, sources=training.sources, aside=subgroup or DEMOGRAPHICS)
    options = EvaluationOptions(
        splits, names, compare_interactions, tuple(subgroup or ()), column, tuple(known or ())
    )
    plan = make_plan(dataset, training, options)
    say(f"Evaluating {plan.model.label} on {len(plan.scored.y):,} rows, in {plan.size:,} fits")
    with fit_progress(plan.size) as progress:
        result = run_evaluation(plan, progress=progress, n_jobs=jobs, scheduler=scheduler)
    notices = training_notices(result)
    say_notices(notices, [text for text, code in notices.items() if code not in REMARKS])
    try:
        save_report(result, report, files)
    finally:  # a full disk must not cost the results
        (_show_document if as_json else _show_text)(result)


def _show_document(result: Evaluation) -> None:
    from msgspec.structs import asdict

    from abslope.evaluation.verdict import judge

    if result.synthetic:
        warn(SYNTHETIC_MARK)
    show_json(
        {"verdict": judge(result)} | {key: value for key, value in asdict(result).items() if key != "schema"}
    )


def _show_text(result: Evaluation) -> None:
    from abslope.evaluation.verdict import judge

    show_verdict(judge(result), result.synthetic)
    _show_errors(result)
    _show_selections(result, result.model.training.interactions)
    _show_selections(result, not result.model.training.interactions)
    show_reliability(result)
    if result.left_out:
        show()
    for sentence in result.left_out:
        show_wrapped(f"Left out: {sentence}")
    if result.synthetic:  # the first line has scrolled away by now
        show(f"\n{SYNTHETIC_MARK}")


def _show_errors(result: Evaluation) -> None:
    from abslope.evaluation.notation import number, relative, with_span

    model = result.methods[0]
    error = partial(number, scale=model.rmse.value)
    rows = [
        (
            method.label,
            with_span(method.rmse, error),
            "this model" if method is model else with_span(method.rmse_difference, partial(error, sign="+")),
            relative(method.relative_error),
            "" if method.mean_selected is None else f"{method.mean_selected:.1f}",
        )
        for method in sorted(result.methods, key=lambda method: method.rmse.value)
    ]
    show(f"\nPrediction error over {counted(result.splits, 'split')}, with 95% confidence intervals")
    show_table(("Method", "RMSE", "Minus this model's", "Relative error", "Terms"), rows)


def _show_selections(result: Evaluation, interactions: bool) -> None:
    from abslope.evaluation.notation import signed_count
    from abslope.evaluation.results import selection_table

    table = selection_table(result, interactions)
    if not table.methods:
        return
    form = "with" if interactions else "without"
    show(f"\nTimes selected out of {result.splits}, and sign of the effect, {form} interactions")
    tallies = [method.selection or {} for method in table.methods]
    rows = [(term, *(signed_count(tally.get(term)).ljust(3) for tally in tallies)) for term in table.terms]
    show_table(
        ("Term", *(method.name + ("/flexible" if method.flexible else "") for method in table.methods)), rows
    )
    if table.omitted:
        show(f"Not shown: {table.omitted:,} more, selected at least once; --json lists them.")
