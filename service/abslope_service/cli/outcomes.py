"""`abslope outcomes`: a laboratory's export, into the ledger."""

import re
from collections import defaultdict
from datetime import tzinfo
from time import time as now
from typing import TYPE_CHECKING, Annotated
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from typer import Option

from abslope.errors import InputError
from abslope.wording import counted, listed, quoted
from abslope_service.cli.ledger import Location, opened, sender
from abslope_service.cli.options import AsJson, with_groups
from abslope_service.cli.reading import SourceReading, TableFiles, say_notices
from abslope_service.console import show, show_json, warn

if TYPE_CHECKING:
    from abslope_service.ledger.entries import Outcome
    from abslope_service.ledger.repository import ModelEntry, Repository

_TRANSACTION_ROWS = 10_000
"""The import commits this many rows at a time, so that a server's own writes never wait long."""
_SHOWN_FAULTS = 10
_WHOLE_NUMBER = re.compile(r"([0-9]{1,38})[.,]0+")
_UNSCORED = {
    "unknown": "with an id for which the ledger holds no answer, not stored",
    "early": "timed before the first answer for the id, stored but not scored",
    "later": "not scored, since another entry for the id takes precedence",
    "preliminary": "preliminary, stored but not scored",
    "cancelled": "cancelled, and so not scored",
}


@with_groups
def outcomes(
    files: TableFiles,
    reading: SourceReading,
    ledger: Location = None,
    id_column: Annotated[
        str, Option("--id", metavar="COLUMN", help="The ids that were sent with the records.")
    ] = "id",
    value: Annotated[
        str | None, Option(metavar="COLUMN", help="The true values.  [default: the target's name, or value]")
    ] = None,
    time: Annotated[
        str | None,
        Option(metavar="COLUMN[,COLUMN]", help="When each became known, or `now`.  [default: time]"),
    ] = None,
    status: Annotated[
        str | None, Option(metavar="COLUMN", help="Such as final or F.  [default: as the file shows]")
    ] = None,
    target: Annotated[
        str | None, Option(metavar="NAME", help="What was measured, if the ledger has several targets.")
    ] = None,
    timezone: Annotated[
        str | None, Option(metavar="ZONE", help="Of times that state none, such as Europe/Paris.")
    ] = None,
    time_format: Annotated[
        str | None, Option(metavar="PATTERN", help="Such as '%d/%m/%Y %H:%M'.  [default: as the file shows]")
    ] = None,
    replace: Annotated[
        bool, Option("--replace", help="Take each id's result for a correction of the one that counts.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Import true values into the ledger. Of an id's results, the first after its first answer counts."""
    from abslope.data.columns.infer_schema import read_schema
    from abslope.data.opening import open_table
    from abslope.schema.variables import Variable
    from abslope_service.cli.laboratory import Export, Layout

    layout, choices = Layout(id_column, value, time, status, time_format, _zone(timezone)), reading.choices()
    declared = read_schema(reading.schema)
    with opened(ledger) as repository:
        models = _models(repository, target)
        titles = dict.fromkeys(title.casefold() for title in (id_column, time or "time", value or "value"))
        expected = [models[0].target, *map(Variable, titles)]
        with open_table(files, expected, choices, declared, pivot=False) as table:
            export = Export(table, layout, choices, declared, models)
        say_notices([*table.notices, *(w for w in table.warnings if w not in table.notices)], table.warnings)
        rows = _store(repository, export.model, _with_known_ids(export.results, repository), replace)

    def name(row: int) -> int | str:
        return int(text) if (text := table.row_name(row)).isdigit() else text

    refused, warnings = (
        {name(row): notes[row] for row in sorted(notes)} for notes in (export.faults, export.warnings)
    )
    unscored = {fate: list(map(name, sorted(rows[fate]))) for fate in _UNSCORED}
    for notes, what in ((refused, "is not imported"), (warnings, "is imported")):
        for row, note in list(notes.items())[:_SHOWN_FAULTS]:
            warn(f"row {row} {what}: {note}")
        if len(notes) > _SHOWN_FAULTS:
            warn(f"and {len(notes) - _SHOWN_FAULTS:,} more such rows; --json lists all")
    for fate in filter(unscored.get, _UNSCORED):
        warn(f"{counted(len(unscored[fate]), 'row')} {_UNSCORED[fate]}: {listed(unscored[fate])}")
    counts = {fate: len(rows[fate]) for fate in ("stored", "corrected", "unchanged")}
    if as_json:
        show_json(counts | unscored | {"refused": refused, "warnings": warnings})
    else:
        show(", ".join(f"{count:,} {fate}" for fate, count in counts.items()))
    if len(rows["unknown"]) == len(export.results):
        raise InputError(
            f"no id in {quoted(id_column)} has an answer in the ledger. Ids are text, as sent with the "
            "records: 007 is not 7, and a spreadsheet may have rounded a long one. --id names their column"
        )


def _zone(name: str | None) -> tzinfo | None:
    try:
        return ZoneInfo(name) if name else None
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"--timezone: {quoted(name or '')} is not a zone such as Europe/Paris or UTC"
        ) from None


def _models(repository: "Repository", target: str | None) -> list["ModelEntry"]:
    from abslope.schema.names import NameIndex

    if not (models := repository.models_in_use()):
        raise InputError(f"the ledger {repository.database.name} holds no answer yet; send records with ids")
    if not (chosen := [each for each in models if not target or NameIndex([each.target]).find(target)]):
        raise InputError(f"--target: the ledger has answers for {listed({e.label.target for e in models})}")
    return chosen


def _with_known_ids(results: dict[int, "Outcome"], repository: "Repository") -> dict[int, "Outcome"]:
    """Read 1001.0 as 1001, unless the ledger knows it as it is, or a float may have rounded its digits."""
    whole = {each.id: match[1] for each in results.values() if (match := _WHOLE_NUMBER.fullmatch(each.id))}
    are_exact = any(int(digits) != float(digits) for digits in whole.values())
    known = repository.answered(whole)
    ids = {text: n for text, n in whole.items() if text not in known and (are_exact or int(n) < 2**53)}
    return {row: each._replace(id=ids.get(each.id, each.id)) for row, each in results.items()}


def _store(
    repository: "Repository", model: "ModelEntry", results: dict[int, "Outcome"], replace: bool
) -> dict[str, list[int]]:
    """Return the rows by what became of them."""
    from abslope_service.ledger.entries import History

    order, rows = sorted(results, key=lambda row: results[row].time or 0), defaultdict[str, list[int]](list)
    if replace:
        histories = defaultdict[str, History](lambda: History(-(2**62)))
        for row in order:
            histories[results[row].id].add(results[row], row, 0)
        for row in (each.counted.number for each in histories.values() if each.counted):
            results[row] = results[row]._replace(status="replacement")
        rows["later"] = [row for row in order if results[row].status in ("final", "corrected")]
        order = [row for row in order if results[row].status not in ("final", "corrected")]
    for start in range(0, len(order), _TRANSACTION_ROWS):
        some = order[start : start + _TRANSACTION_ROWS]
        fates = repository.add_outcomes([results[row] for row in some], model, sender(), now())
        for row, fate in zip(some, fates, strict=True):
            rows[fate].append(row)
    return rows
