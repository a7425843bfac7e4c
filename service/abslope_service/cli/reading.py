"""The options that say how a table is read, for every command that reads one."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from abslope_service.cli.options import Ignore, OptionGroup
from abslope_service.console import say, warn

if TYPE_CHECKING:
    from collections.abc import Collection, Iterable, Sequence

    from abslope.data.choices import ReadingChoices
    from abslope.data.dataset import Dataset
    from abslope.model.model import Model
    from abslope.schema.variables import Schema

# These are text, since a Path would mangle a URL.
TableFiles = Annotated[
    list[str],
    Argument(
        metavar="FILE...",
        help="CSV, Excel, SPSS, Stata, SAS or Parquet files, a folder, or a database's URL.",
    ),
]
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
class SourceOptions:
    """Where the rows are, and what their columns are called."""

    schema: Annotated[
        str | None,
        Option("--schema", metavar="traumabase|FILE", help="Names, aliases, units, ranges and thresholds."),
    ] = None
    sheet: Sheets = None
    rename: Annotated[
        list[str] | None,
        Option(metavar="COLUMN=NAME", help="The name that a column or test stands for; repeatable."),
    ] = None
    unit: Annotated[
        list[str] | None, Option(metavar="COLUMN=UNIT", help="The unit of a column's numbers; repeatable.")
    ] = None
    where: Annotated[
        list[str] | None,
        Option(metavar="COLUMN=VALUE", help="Read only the rows with this value; repeatable."),
    ] = None
    long: Annotated[
        str | None,
        Option(metavar="NAME,VALUE[,UNIT[,TIME]]", help="The columns of a table with one row for each test."),
    ] = None
    query: Annotated[Path | None, Option(metavar="FILE.sql", help="A SELECT to run on the database.")] = None
    query_timeout: Annotated[
        float | None, Option(metavar="SECONDS", help="How long the query may take; by default 600.")
    ] = None

    def inputs(self, files: "Sequence[str] | Path") -> list[Path]:
        """The files that reading needs, and that no output may replace."""
        from abslope.data.formats.database import is_url

        names = [
            str(name).removeprefix("sqlite:///") for name in ([files] if isinstance(files, Path) else files)
        ]
        paths = [Path(name) for name in (*names, self.schema, self.query) if name and not is_url(str(name))]
        return [each for path in paths for each in (path.iterdir() if path.is_dir() else [path])]

    def keywords(self) -> dict[str, Any]:
        """The options that were given, as keywords of `load_dataset` and `validate`."""
        return {name: value for name, value in asdict(self).items() if value is not None}

    def choices(self, **others: Any) -> "ReadingChoices":
        from abslope.data.choices import ReadingChoices

        return ReadingChoices.of(**self.keywords() | {"schema": None} | others)


@dataclass(frozen=True)
class TableOptions(SourceOptions):
    """How a table of patients is read for a model that exists."""

    ignore: Ignore = None
    missing: Missing = None
    patient: Patient = None
    levels: Annotated[
        list[str] | None,
        Option(metavar="COLUMN=LABEL,...", help="A column's labels, in the order of its levels; repeatable."),
    ] = None


@dataclass(frozen=True)
class ReadingOptions(TableOptions):
    """How a table is read for training."""

    target: Annotated[
        str | None, Option(metavar="NAME", help="The column to predict. A TraumaBase table needs none.")
    ] = None
    gap_is_signal: Annotated[
        list[str] | None,
        Option(metavar="COLUMN", help="A column whose being empty tells the target; repeatable."),
    ] = None

    def load(
        self,
        files: "Sequence[str] | Path",
        group: str | None = None,
        learnt: "Schema | None" = None,
        sources: "Sequence[Model]" = (),
        aside: "Iterable[str]" = (),
    ) -> "Dataset":
        """Read the table, and say what reading did to it. The options are those of `load_dataset`."""
        from abslope.data.loading import load_dataset
        from abslope.data.opening import source_name

        dataset = load_dataset(
            files, **self.keywords(), group=group, learnt=learnt, sources=sources, aside=aside
        )
        say(
            f"Read {len(dataset.y):,} rows and {len(dataset.schema.variables):,} variables from "
            f"{source_name(files)}"
        )
        say_notices(dataset.notices, dataset.doubts)
        return dataset


def say_notices(notices: "Iterable[str]", warnings: "Collection[str]") -> None:
    for notice in notices:
        if notice in warnings:
            warn(notice)
        else:
            say(f"note: {notice}")


SourceReading = Annotated[SourceOptions, OptionGroup(SourceOptions)]
TableReading = Annotated[TableOptions, OptionGroup(TableOptions)]
Reading = Annotated[ReadingOptions, OptionGroup(ReadingOptions)]
