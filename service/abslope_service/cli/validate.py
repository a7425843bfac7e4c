"""`abslope validate`: a saved model scored on another table."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from abslope_service.cli import options as shared
from abslope_service.cli.reading import TableFiles, TableReading
from abslope_service.cli.verdict import Known, Report, Subgroup, save_report, show_reliability, show_verdict
from abslope_service.console import SYNTHETIC_MARK, check_output, say, show, show_json, warn

if TYPE_CHECKING:
    from abslope.evaluation.validation import ExternalValidation


@shared.with_groups
def validate(
    model: Annotated[Path, Argument(metavar="MODEL", help="A model file, or a store for its live version.")],
    files: TableFiles,
    reading: TableReading,
    by: Annotated[
        list[str] | None,
        Option(metavar="COLUMN", help="Also score each centre or year; repeatable."),
    ] = None,
    report: Report = None,
    target: Annotated[
        str | None, Option(metavar="NAME", help="The column of true values, if its name is not the model's.")
    ] = None,
    subgroup: Subgroup = None,
    known: Known = None,
    as_json: shared.AsJson = False,
) -> None:
    """Score a saved model on a table with the true values, without refitting it."""
    from abslope.evaluation import validation

    if report:
        check_output(report, model, *reading.inputs(files))
    keywords = reading.keywords() | {"target": target}
    result = validation.validate(
        model, files, by=by, subgroups=subgroup or (), known=known or (), progress=say, **keywords
    )
    try:
        save_report(result, report, files)
    finally:  # a full disk must not cost the results
        _show(result, as_json)


def _show(result: "ExternalValidation", as_json: bool) -> None:
    if result.synthetic and not result.model.synthetic:
        warn("SYNTHETIC DATA: these patients are simulated, and say nothing of real ones.")
    if as_json:
        show_json(result)
    else:
        show_verdict(result.verdict, result.model.synthetic)
        show_reliability(result.details)
    if result.model.synthetic:
        (warn if as_json else show)(SYNTHETIC_MARK)
