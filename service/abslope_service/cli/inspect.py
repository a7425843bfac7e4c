"""`abslope inspect`: how each column of a table is read, without training."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from abslope.errors import InputError
from abslope.files import write_atomically
from abslope.training.options import TrainOptions
from abslope.wording import counted, listed, shown
from abslope_service.cli.options import AsJson, with_groups
from abslope_service.cli.reading import Reading, TableFiles
from abslope_service.console import check_output, say, show, show_json, show_table

if TYPE_CHECKING:
    from abslope.data.inspection import ColumnReport, Inspection


@with_groups
def inspect(
    files: TableFiles,
    reading: Reading,
    models: Annotated[
        list[str] | None,
        Option(
            "--from",
            "--model",
            metavar="MODEL",
            help="Compare the table with a model file, or demo; repeatable.",
        ),
    ] = None,
    write_schema: Annotated[
        Path | None,
        Option(
            "--write-schema", "--out", metavar="FILE", help="Also write a schema file to edit, TOML or JSON."
        ),
    ] = None,
    force: Annotated[bool, Option("--force", help="Let the schema file replace one that exists.")] = False,
    as_json: AsJson = False,
) -> None:
    """Show how each column of a table is read, and what is in doubt."""
    from abslope.data.inspection import inspect_table
    from abslope.data.schema_file import schema_text

    if write_schema is not None:
        check_output(write_schema, *reading.inputs(files), *map(Path, models or ()))
        if write_schema.is_file() and write_schema.stat().st_size and not force:
            raise InputError(f"cannot write {write_schema}: it exists; pass --force to replace it")
    sources: Any = models or ()  # TrainOptions opens them.
    found = inspect_table(
        files, reading.schema, reading.choices(models=TrainOptions(sources=sources).sources)
    )
    if write_schema is not None:
        if found.schema is None:
            raise InputError("a schema needs a target; name the column to predict with --target")
        write_atomically(write_schema, schema_text(found.schema, write_schema.suffix).encode())
    if as_json:
        show_json(found)
    else:
        _show(found)
    if write_schema is not None:
        say(f"Wrote {write_schema}. Edit it, then pass it with --schema.")


def _show(found: "Inspection") -> None:
    show(f"{counted(found.rows, 'row')}, {counted(found.patients, 'patient')}")
    show()
    numbers = {doubt: number for number, doubt in enumerate(found.doubts, 1)}
    rows = [
        (
            shown(column.column) or "(from others)",
            column.role,
            _read_as(column),
            shown(column.unit),
            "" if column.gaps is None else f"{column.gaps:,}",
            ", ".join(str(numbers[doubt]) for doubt in column.doubts),
        )
        for column in found.columns
    ]
    show_table(("Column", "Role", "Read as", "Unit", "Gaps", "Doubt"), rows, text_columns=4)
    show()
    for notice in found.notices:
        show(f"note: {notice}")
    for doubt, number in numbers.items():
        show(f"doubt {number}: {doubt}")
    if not numbers:
        show("Nothing is in doubt.")


def _read_as(column: "ColumnReport") -> str:
    if not column.name:
        return column.reason
    if column.kind == "category":
        kind = f"category ({listed(map(shown, column.levels), 4)})"
    elif column.kind == "binary":
        kind = "0 {}, 1 {}".format(*map(shown, column.levels or ("no", "yes")))
    else:
        kind = "number"
    name = "" if column.name == column.column else f"{shown(column.name)}: "
    return name + kind + (f"; missing if {listed(map(shown, column.codes), 4)}" if column.codes else "")
