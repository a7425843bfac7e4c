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
    from abslope.evaluation.notation import number, one_decimal, percent, risk_rows, with_span

    error = partial(number, scale=result.rmse)
    show()
    show_table(
        ("Interval", "Coverage", "Mean width"),
        [(f"{c.level:.0%}", with_span(c.observed, percent), error(c.mean_width)) for c in result.coverage],
    )
    if result.risks:
        show()
        show_table(
            ("Risk", *(f"Below {risk.threshold:g}" for risk in result.risks)),
            [(name, *(with_span(each, form) for each in row)) for name, form, row in risk_rows(result)],
        )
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
