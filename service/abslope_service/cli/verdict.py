"""What `abslope evaluate` and `abslope validate` share: some options, and the verdict on a terminal."""

import textwrap
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from abslope.wording import listed
from abslope_service.console import SYNTHETIC_MARK, say, show, show_table

if TYPE_CHECKING:
    from abslope.evaluation.results import Assessment, Evaluation
    from abslope.evaluation.validation import ExternalValidation
    from abslope.evaluation.verdict import Verdict

LINE_WIDTH = 100

Report = Annotated[Path | None, Option(metavar="FILE.html", help="Also write a report for a clinical lead.")]
Subgroup = Annotated[
    list[str] | None, Option(metavar="COLUMN", help="Score by this column, not age and sex; repeatable.")
]
Known = Annotated[
    list[str] | None,
    Option(metavar="COLUMN", help="Also score with only this input known, as early on; repeatable."),
]


def save_report(result: "Evaluation | ExternalValidation", path: Path | None, files: list[str]) -> None:
    if path:
        from abslope.data.opening import source_name
        from abslope.evaluation.report.page import write_report

        # A report is passed around, so it names neither the folders nor the database's host.
        write_report(result, path, source=listed((Path(source_name(each)).name for each in files), 3))
        say(f"Wrote the report to {path}")


def show_wrapped(text: str) -> None:
    show(textwrap.fill(text, LINE_WIDTH, subsequent_indent="  ", break_on_hyphens=False))


def show_verdict(verdict: "Verdict", synthetic: bool) -> None:
    if synthetic:
        show(SYNTHETIC_MARK)
    show(verdict.headline)
    for conclusions in (verdict.summary, verdict.findings):
        show("\nIn detail" if conclusions is verdict.findings else "")
        for conclusion in conclusions:
            show_wrapped(f"{conclusion.topic}: {conclusion.text}")


def show_reliability(result: "Assessment") -> None:
    from abslope.evaluation.notation import (
        four_decimals,
        number,
        one_decimal,
        percent,
        two_decimals,
        with_span,
    )

    error = partial(number, scale=result.rmse)
    show()
    show_table(
        ("Interval", "Coverage", "Mean width"),
        [(f"{c.level:.0%}", with_span(c.observed, percent), error(c.mean_width)) for c in result.coverage],
    )
    columns = [
        {
            "Patients below": f"{risk.events:,}",
            "Expected below": f"{risk.mean_risk * result.tested:,.1f}",
            "Observed rate": with_span(risk.observed_rate, percent),
            "Mean risk": percent(risk.mean_risk),
            "Expected over observed": with_span(risk.risk_ratio, two_decimals),
            "AUC": with_span(risk.auc, two_decimals),
            "Skill": with_span(risk.skill, one_decimal),
            "Calibration slope": with_span(risk.slope, two_decimals),
            "Calibration intercept": with_span(risk.intercept, two_decimals),
            "Brier score": with_span(risk.brier, four_decimals),
            "Brier of base rate": four_decimals(risk.brier_of_base_rate),
        }
        for risk in result.risks
    ]
    if columns:
        show()
        header = ("Risk", *(f"Below {risk.threshold:g}" for risk in result.risks))
        # A sum of risks counts rows, and cannot stand beside a count of patients who have several.
        names = [name for name in columns[0] if name != "Expected below" or not result.table.repeats_patients]
        show_table(header, [(name, *(column[name] for column in columns)) for name in names])
    show()
    show_table(
        ("Known", "RMSE", "Inside the 90% interval", "Skill"),
        [
            (view.label, error(view.rmse.value), percent(view.coverage.value), one_decimal(view.skill))
            for view in result.few_known
        ],
    )
    signed = partial(error, sign="+")
    for division in (*result.by, *result.subgroups[:-1]):
        rows = [
            (
                group.label,
                f"{group.patients:,}",
                with_span(group.rmse, error),
                with_span(group.bias, signed),
                with_span(group.coverage, percent),
            )
            for group in division.groups
        ]
        show()
        show_table((division.by, "Patients", "RMSE", "Bias", "Inside the 90% interval"), rows)
