"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

TableFile = Annotated[Path, Argument(metavar="FILE", help="A CSV or xlsx table, one row per patient.")]
Target = Annotated[
    str | None, Option(metavar="NAME", help="The column to predict. A TraumaBase table needs none.")
]
SchemaName = Annotated[
    str | None,
    Option("--schema", metavar="traumabase|FILE", help="Names, aliases, units, ranges and thresholds."),
]
Method = Annotated[str, Option(metavar="slobe|saem|posterior", help="The fitting algorithm.")]
FalseDiscoveryRate = Annotated[float, Option("--q", help="The false discovery rate to aim for.")]
Seed = Annotated[int, Option(help="The seed of all random draws.")]
Interactions = Annotated[bool, Option("--interactions", help="Add products and squares of the variables.")]
Transform = Annotated[
    str, Option(metavar="auto|none|clip|normal", help="How to tame skewed variables; auto cross-validates.")
]
MaxIter = Annotated[int | None, Option(help="The cap on iterations of the fit.")]
Ignore = Annotated[list[str] | None, Option(metavar="COLUMN", help="A column to leave out; repeatable.")]
Missing = Annotated[
    list[str] | None, Option(metavar="CODE", help="A further code for a missing value; repeatable.")
]
Jobs = Annotated[int | None, Option(min=1, help="Parallel workers; by default one per available CPU.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run on the Dask scheduler at this address.")
]
AsJson = Annotated[bool, Option("--json", help="Print the result as JSON.")]
