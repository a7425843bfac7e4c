"""`abslope cohort`: write a synthetic TraumaBase table."""

from pathlib import Path
from typing import Annotated

from typer import Option

from abslope.errors import InputError
from abslope.files import replacing
from abslope_service.cli.options import AsJson, Seed
from abslope_service.console import check_output, say, show_json


def cohort(
    out: Annotated[Path, Option(metavar="FILE", help="The CSV file to write.")],
    rows: Annotated[int, Option(help="How many patients to simulate.")] = 6000,
    seed: Seed = 0,
    as_json: AsJson = False,
    force: Annotated[bool, Option("--force", help="Replace the file even if it is no cohort.")] = False,
) -> None:
    """Write a table of simulated trauma patients."""
    from abslope.data.cohort import synthetic_cohort
    from abslope.data.writing import cohort_csv, is_cohort

    check_output(out)
    if not force and out.is_file() and not is_cohort(out):
        raise InputError(
            f"cannot write {out}: it exists and is no synthetic cohort; name another file, or pass --force"
        )
    dataset = synthetic_cohort(rows, seed)
    with replacing(out) as stream:
        stream.writelines(cohort_csv(dataset))
    if as_json:
        show_json({"file": str(out), "rows": rows, "seed": seed, "synthetic": True})
    else:
        say(f"Wrote {rows:,} synthetic patients to {out}.")
