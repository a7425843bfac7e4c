"""`abslope outcomes`: a laboratory's file of true values, into the ledger."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass
from datetime import datetime, tzinfo
from itertools import islice
from pathlib import Path
from time import time as now
from typing import TYPE_CHECKING, Annotated
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from typer import Argument, Option

from abslope.errors import InputError
from abslope.wording import counted, listed, quoted
from abslope_service.cli.options import AsJson
from abslope_service.cli.reading import Sheets
from abslope_service.console import say, show, show_json, warn

if TYPE_CHECKING:
    from abslope.data.table import Table
    from abslope.schema.cells import Field
    from abslope.schema.variables import Variable

Outcome = tuple[str, float, float | None]
_TRANSACTION_ROWS = 10_000
"""The import commits this many rows at a time, so that a server's own writes never wait long."""
_SHOWN_FAULTS = 10
_DAY_LENGTH = len("2026-03-01")
_DAYS_TRIED = 100
_PATTERNS = [
    f"{date} {clock}"
    for date in (
        *("%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d.%m.%Y"),
        *("%Y/%m/%d", "%d %b %Y", "%d-%b-%Y", "%b %d, %Y"),
    )
    for clock in ("%H:%M", "%H:%M:%S", "%I:%M %p", "%I:%M:%S %p")
]
_UNSCORED = {
    "unknown": "with an id for which the ledger holds no answer, not stored",
    "early": "timed before the first answer for the id, stored but not scored",
    "later": "passed over for an earlier result of the same id",
}


@dataclass(frozen=True)
class _Clock:
    """How the file writes times."""

    pattern: str | None
    zone: tzinfo | None

    def read(self, text: str) -> float:
        from abslope_service.protocols.outcomes import check_time

        if (time := _parse_time(text, self.pattern)) is None:
            spelling = self.pattern or "2026-03-01 14:30; for another spelling give --time-format"
            raise InputError(f"{quoted(text)} is not a date and time such as {spelling}")
        if not (time.tzinfo or self.zone):
            raise InputError(f"{quoted(text)} has no zone; give --timezone, such as Europe/Paris")
        return check_time(time.replace(tzinfo=time.tzinfo or self.zone)).timestamp()


def _parse_time(text: str, pattern: str | None) -> datetime | None:
    try:
        if pattern:
            return datetime.strptime(text, pattern)
        return datetime.fromisoformat(text) if len(text) > _DAY_LENGTH else None
    except ValueError:
        return None


def _pattern_of(cells: Iterable[str]) -> str | None:
    """Choose the pattern that reads most of a column, or None for ISO 8601."""
    texts = list(islice({text[:_DAY_LENGTH]: text for text in map(str.strip, cells)}.values(), _DAYS_TRIED))
    if any(_parse_time(text, None) for text in texts):
        return None
    read = {pattern: [_parse_time(text, pattern) for text in texts] for pattern in _PATTERNS}
    best, rival, *_ = sorted(read, key=lambda pattern: read[pattern].count(None))
    if not any(read[best]):
        return None
    if read[rival].count(None) == read[best].count(None) and read[rival] != read[best]:
        raise InputError(f"the times may be written either way: give --time-format '{best}' or '{rival}'")
    say(f"note: the times are read as --time-format '{best}'")
    return best


def outcomes(
    file: Annotated[Path, Argument(metavar="FILE", help="A table with one row per result.")],
    ledger: Annotated[
        str | None, Option(metavar="FILE|URL", help="The service's ledger.  [default: ABSLOPE_LEDGER]")
    ] = None,
    id_column: Annotated[
        str, Option("--id", metavar="COLUMN", help="The ids that were sent with the records.")
    ] = "id",
    value: Annotated[
        str | None, Option(metavar="COLUMN", help="The true values.  [default: value, or the target's name]")
    ] = None,
    time: Annotated[
        str, Option(metavar="COLUMN", help="When each became known; `now` if there is none.")
    ] = "time",
    timezone: Annotated[
        str | None, Option(metavar="ZONE", help="Of times that state none, such as Europe/Paris.")
    ] = None,
    time_format: Annotated[
        str | None, Option(metavar="PATTERN", help="Such as '%d/%m/%Y %H:%M'.  [default: as the file shows]")
    ] = None,
    replace: Annotated[
        bool, Option("--replace", help="Replace an id's stored outcome even by one with a later time.")
    ] = False,
    sheet: Sheets = None,
    as_json: AsJson = False,
) -> None:
    """Import true values into the ledger. Of an id's several results, the earliest counts."""
    from abslope.data.table import open_table
    from abslope.schema.names import NameIndex
    from abslope.schema.variables import Variable
    from abslope_service.ledger.database import Database
    from abslope_service.ledger.entries import Outcome as Result
    from abslope_service.ledger.repository import Repository
    from abslope_service.settings import read_settings

    settings, zone = read_settings(ledger=ledger), _zone(timezone)
    if not settings.ledger:
        raise InputError("give the service's ledger in --ledger or ABSLOPE_LEDGER")
    with closing(Database(settings, create=False)) as database:
        repository = Repository(database)
        if (model := next(iter(repository.models_in_use()), None)) is None:
            raise InputError(f"the ledger {database.name} holds no answer yet; send records with ids first")
        target = model.target
        titles = dict.fromkeys(title.casefold() for title in (id_column, time, value or "value"))
        with open_table(file, NameIndex([target, *map(Variable, titles)]), sheet or ()) as table:
            columns = _find_columns(table, id_column, value, time, target)
            if time != "now" and not time_format:
                chunks = table.chunks(keep=True)
                time_format = _pattern_of(cell for chunk in chunks for cell in chunk.columns[columns[2]])
            results, faults, warnings = _read_results(table, columns, target, _Clock(time_format, zone))
        earliest = _earliest(results)
        rows: dict[str, list[int]] = defaultdict(list, later=sorted(results.keys() - set(earliest)))
        for start in range(0, len(earliest), _TRANSACTION_ROWS):
            some = earliest[start : start + _TRANSACTION_ROWS]
            given = [Result(*results[row], "replacement" if replace else "final") for row in some]
            fates = repository.add_outcomes(given, model, "cli", now())
            for row, fate in zip(some, fates, strict=True):
                rows[fate].append(row)
    _report(rows, faults, warnings, as_json)


def _zone(name: str | None) -> tzinfo | None:
    try:
        return ZoneInfo(name) if name else None
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"--timezone: {quoted(name or '')} is not a zone such as Europe/Paris or UTC"
        ) from None


def _find_columns(
    table: "Table", id_column: str, value: str | None, time: str, target: "Variable"
) -> list[int]:
    """The positions of the id, the value and, unless it is `now`, the time."""
    from abslope.data.columns.target import counts_platelets, is_plain_count
    from abslope.schema.names import NameIndex

    for doubt in table.doubts:
        warn(doubt)
    for notice in table.notices:
        say(f"note: {notice}")
    if value is None:
        named = [title for title in table.header if title and NameIndex([target]).find(title)]
        counts = list(filter(is_plain_count, table.header)) if counts_platelets(target) else []
        if len(found_titles := named or counts) > 1:
            raise InputError(
                f"{listed(map(quoted, found_titles))} may each hold the values; choose with --value"
            )
        value = found_titles[0] if found_titles else "value"
    positions = []
    for name, option in ((id_column, "--id"), (value, "--value"), (time, "--time COLUMN, or --time now")):
        if name == time == "now":
            continue
        if not (found := table.find(name)):
            raise table.lacks(name, option)
        if len(found) > 1:
            raise table.named_twice(*found[:2])
        positions.append(found[0])
    return positions


def _value_field(table: "Table", column: int, target: "Variable") -> tuple["Field", float]:
    """How to read the true values, by their decimal mark and their title's unit; and the factor to ours."""
    from msgspec.structs import replace

    from abslope.data.columns.profile import decimal_mark
    from abslope.schema.cells import Field
    from abslope.schema.units import convert, split_title

    mark = decimal_mark(table, column)
    title, factor = table.header[column], 1.0
    if (unit := split_title(title)[1]) and target.unit:
        if not (found := convert(1.0, unit, target.unit)) or convert(0.0, unit, target.unit):
            raise InputError(f"the values of {quoted(title)} must be in {target.unit}")
        if (factor := found) != 1:
            say(f"note: {quoted(title)} is converted to {target.unit}")
            low, high = (end and end / factor for end in (target.minimum, target.maximum))
            target = replace(target, unit=unit, minimum=low, maximum=high)
    return Field(target, table.missing.get(column, ()), mark), factor


def _read_results(
    table: "Table", columns: list[int], target: "Variable", clock: _Clock
) -> tuple[dict[int, "Outcome"], dict[int, str], dict[int, str]]:
    """By row: the results, why a row has none, and what to know about one."""
    from abslope_service.protocols.outcomes import check_id, read_value

    field, factor = _value_field(table, columns[1], target)
    results: dict[int, Outcome] = {}
    faults: dict[int, str] = {}
    warnings: dict[int, str] = {}
    for chunk in table.chunks():
        for position, row in enumerate(chunk.numbers):
            patient_id, text, *time = (chunk.columns[column][position].strip() for column in columns)
            if position in chunk.misfits:
                faults[row] = chunk.misfits[position].reason
            elif patient_id or text:
                try:
                    check_id(patient_id)
                    value, warning = read_value(field, text)
                    results[row] = (patient_id, value * factor, clock.read(time[0]) if time else None)
                except InputError as error:
                    faults[row] = str(error)
                else:
                    if warning:
                        warnings[row] = warning
    if not results:
        first = next((f". Row {row}: {fault}" for row, fault in faults.items()), "")
        raise InputError(f"no row holds a usable result{first}")
    return results, faults, warnings


def _earliest(results: dict[int, "Outcome"]) -> list[int]:
    """The row of each id's first result. Of two with one time, the one further down is a correction."""
    order = sorted(
        results, key=lambda row: (time, -row) if (time := results[row][2]) is not None else (0, row)
    )
    return sorted({results[row][0]: row for row in reversed(order)}.values())


def _report(
    rows: dict[str, list[int]], faults: dict[int, str], warnings: dict[int, str], as_json: bool
) -> None:
    for notes, what in ((faults, "is not imported"), (warnings, "is imported")):
        for row, note in list(notes.items())[:_SHOWN_FAULTS]:
            warn(f"row {row} {what}: {note}")
        if len(notes) > _SHOWN_FAULTS:
            warn(f"and {len(notes) - _SHOWN_FAULTS:,} more such rows; --json lists all")
    for fate, meaning in _UNSCORED.items():
        if rows[fate]:
            warn(f"{counted(len(rows[fate]), 'row')} {meaning}: {listed(map(str, sorted(rows[fate])))}")
    counts = {fate: len(rows[fate]) for fate in ("stored", "corrected", "unchanged")}
    if as_json:
        show_json(
            counts
            | {fate: sorted(rows[fate]) for fate in _UNSCORED}
            | {"refused": faults, "warnings": warnings}
        )
    else:
        show(", ".join(f"{count:,} {fate}" for fate, count in counts.items()))
