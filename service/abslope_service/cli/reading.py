"""The options that say how a table is read, for every command that reads one to learn from."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from abslope_service.cli.options import Group, Ignore, Missing
from abslope_service.console import say

if TYPE_CHECKING:
    from abslope.data.dataset import Dataset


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

    def inputs(self, file: Path) -> tuple[Path, Path]:
        """The files that reading needs, and that no output may replace."""
        return file, Path(self.schema or file)

    def load(self, file: Path) -> "Dataset":
        """Read the table, and say what reading did to it."""
        from abslope.data.loading import load_dataset

        dataset = load_dataset(
            file, target=self.target, schema=self.schema, ignore=self.ignore or (), missing=self.missing or ()
        )
        say(f"Read {len(dataset.y):,} rows and {len(dataset.schema.variables):,} variables from {file}")
        for notice in dataset.notices:
            say(f"note: {notice}")
        return dataset


Reading = Annotated[ReadingOptions, Group(ReadingOptions)]
