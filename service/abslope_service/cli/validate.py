"""`abslope validate`: a saved model scored on another table."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from abslope_service.cli import options as shared
from abslope_service.cli.reading import Missing, Patient, Sheets
from abslope_service.cli.verdict import Known, Report, Subgroup, show_reliability, show_verdict
from abslope_service.console import SYNTHETIC_MARK, check_output, say, show, show_json, warn

if TYPE_CHECKING:
    from abslope.evaluation.validation import ExternalValidation


def validate(
    model: Annotated[Path, Argument(metavar="MODEL", help="A model file, or a store for its live version.")],
    file: Annotated[Path, Argument(metavar="FILE", help="A table of other patients, with the true values.")],
    by: Annotated[
        list[str] | None,
        Option(metavar="COLUMN", help="Also score each centre or year; repeatable."),
    ] = None,
    report: Report = None,
    target: Annotated[
        str | None, Option(metavar="NAME", help="The column of true values, if its name is not the model's.")
    ] = None,
    ignore: shared.Ignore = None,
    missing: Missing = None,
    patient: Patient = None,
    sheet: Sheets = None,
    subgroup: Subgroup = None,
    known: Known = None,
    as_json: shared.AsJson = False,
) -> None:
    """Score a saved model on another table, without refitting it."""
    from abslope.evaluation import validation

    if report:
        check_output(report, model, file)
    result = validation.validate(
        model,
        file,
        by=by,
        subgroups=subgroup or (),
        known=known or (),
        progress=say,
        target=target,
        ignore=ignore or (),
        missing=missing or (),
        patient=patient,
        sheet=sheet or (),
    )
    try:
        if report:
            from abslope.evaluation.report.page import write_report

            write_report(result, report, source=file.name)
            say(f"Wrote the report to {report}")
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
