"""A study's CSV files. Only timing.csv differs from one run of the same study to the next."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from statistics import fmean, median

from msgspec import structs

from abslope.data.writing import text_line
from abslope.files import replacing
from abslope.schema.numerals import format_number
from abslope.study.settings import AXES
from abslope.study.summary import MeanWithError, MethodSummary, SettingSummary, group_by
from abslope.study.trial import CRITERIA, FinishedRun

TABLES = ("summary.csv", "runs.csv", "timing.csv", "comparison.csv")
Row = dict[str, object]


def run_rows(outcomes: Iterable[FinishedRun]) -> Iterable[Row]:
    for outcome in outcomes:
        run = outcome.run
        identity = {"method": run.method, **structs.asdict(run.setting), "replication": run.replication}
        yield identity | structs.asdict(outcome.score)


def summary_row(summary: SettingSummary) -> Row:
    """The row has the columns that `--compare` reads, so that one study can be set beside another."""
    return {
        "method": summary.method,
        **structs.asdict(summary.setting),
        "replications": summary.replications,
        **_criteria_columns(summary.criteria),
        "mean_selected": summary.mean_selected,
        "median_sigma": summary.median_sigma,
        "unconverged": summary.unconverged,
    }


def overall_row(row: MethodSummary) -> Row:
    fields = structs.asdict(row)
    return fields | _criteria_columns(fields.pop("criteria"))


def comparison_rows(ours: Iterable[SettingSummary], published: Iterable[SettingSummary]) -> list[Row]:
    by_setting = group_by(published, lambda row: row.setting)
    return [
        summary_row(row)
        | {"published_method": theirs.method}
        | _criteria_columns(theirs.criteria, "published_")
        for row in ours
        for theirs in by_setting.get(row.setting, [])
    ]


def timing_rows(outcomes: Iterable[FinishedRun]) -> Iterable[Row]:
    """Yield the CPU seconds per fit. The mean includes each worker's compilation; the median does not."""
    groups = group_by(outcomes, lambda one: (one.run.method, one.run.setting.n, one.run.setting.p))
    for (method, n, p), members in groups.items():
        seconds = [outcome.seconds for outcome in members]
        spread = {"min": min(seconds), "median": median(seconds), "mean": fmean(seconds), "max": max(seconds)}
        yield {"method": method, "n": n, "p": p, "fits": len(seconds), **spread}


def _criteria_columns(criteria: Mapping[str, MeanWithError], prefix: str = "") -> Row:
    columns: Row = {}
    for name in CRITERIA:
        estimate = criteria.get(name)
        columns[f"{prefix}{name}"] = estimate and estimate.mean
        columns[f"{prefix}{name}_se"] = estimate and estimate.se
    return columns


def write_csv(path: Path, rows: Iterable[Row]) -> None:
    with replacing(path) as stream:
        for position, row in enumerate(rows):
            if position == 0:
                stream.write(text_line(row).encode())
            stream.write(text_line(_cell(name, value) for name, value in row.items()).encode())


def _cell(name: str, value: object) -> str:
    if isinstance(value, float):  # settings in full, since they identify a row
        return format_number(value) if name in AXES else f"{value:.5g}"
    return "" if value is None else str(value)
