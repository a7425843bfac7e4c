"""The options that say how a table is read, for every command that reads one."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from abslope_service.cli.options import Ignore, OptionGroup
from abslope_service.console import say, warn

if TYPE_CHECKING:
    from collections.abc import Collection, Iterable

    from abslope.data.dataset import Dataset
    from abslope.schema.variables import Schema

Missing = Annotated[
    list[str] | None,
    Option(metavar="[COLUMN=]CODE", help="A code for a missing value, in one column or in all; repeatable."),
]
Patient = Annotated[
    str | None,
    Option(metavar="COLUMN", help="The column that names the patient, if one may have several rows."),
]
Sheets = Annotated[
    list[str] | None, Option("--sheet", metavar="NAME", help="A sheet of the workbook to read; repeatable.")
]


@dataclass(frozen=True)
class ReadingOptions:
    target: Annotated[
        str | None, Option(metavar="NAME", help="The column to predict. A TraumaBase table needs none.")
    ] = None
    schema: Annotated[
        str | None,
        Option("--schema", metavar="traumabase|FILE", help="Names, aliases, units, ranges and thresholds."),
    ] = None
    ignore: Ignore = None
    missing: Missing = None
    patient: Patient = None
    sheet: Sheets = None
    gap_is_signal: Annotated[
        list[str] | None,
        Option(metavar="COLUMN", help="A column whose being empty tells the target; repeatable."),
    ] = None

    def inputs(self, file: Path) -> tuple[Path, Path]:
        """The files that reading needs, and that no output may replace."""
        return file, Path(self.schema or file)

    def load(self, file: Path, group: str | None = None, learnt: "Schema | None" = None) -> "Dataset":
        """Read the table, and say what reading did to it. The options are those of `load_dataset`."""
        from abslope.data.loading import load_dataset

        dataset = load_dataset(
            file,
            target=self.target,
            schema=self.schema,
            ignore=self.ignore or (),
            missing=self.missing or (),
            patient=self.patient,
            sheet=self.sheet or (),
            gap_is_signal=self.gap_is_signal or (),
            group=group,
            learnt=learnt,
        )
        say(f"Read {len(dataset.y):,} rows and {len(dataset.schema.variables):,} variables from {file}")
        say_notices(dataset.notices, dataset.doubts)
        return dataset


def say_notices(notices: "Iterable[str]", warnings: "Collection[str]") -> None:
    for notice in notices:
        if notice in warnings:
            warn(notice)
        else:
            say(f"note: {notice}")


Reading = Annotated[ReadingOptions, OptionGroup(ReadingOptions)]
