"""REDCap's exports: bookkeeping columns, and the rows of repeating instruments and events."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator

from abslope.data.columns.identifiers import is_identifier
from abslope.data.table import Chunk, Table
from abslope.schema.names import fold

_EVENT = ("redcap event name", "event name")
_INSTRUMENT = ("redcap repeat instrument", "repeat instrument")
_INSTANCE = ("redcap repeat instance", "repeat instance")
_BOOKKEEPING = re.compile(
    r"redcap .*|event name|repeat (instrument|instance)|data access group|survey (identifier|timestamp)"
    r"|complete\??( \d+)?|.+ (complete|timestamp)"
)
_HALLMARK = re.compile(
    r"redcap_.*|Repeat Instrument|Complete[?.]|.+___\w+|.+ \(choice=.*\)|record_id|Record[ .]ID"
)
Form = tuple[str, str]
"""A row's event and its repeating instrument, either of which may be empty."""


def bookkeeping(header: list[str]) -> list[int]:
    """Find REDCap's own columns, such as form status. In other tables `treatment_complete` may be data."""
    statuses = sum(title.endswith("_complete") for title in header)
    closes_a_form = header[-1].endswith("_complete") and (statuses > 1 or is_identifier(header[0]))
    if not closes_a_form and not any(map(_HALLMARK.fullmatch, header)):
        return []
    return [
        position
        for position, title in enumerate(header)
        if _BOOKKEEPING.fullmatch(fold(title))
        and (title.endswith(("_complete", "_timestamp")) or not title.endswith((" complete", " Complete")))
    ]


class RecordRows:
    """Fills each row with what the same record says in forms that the row's own form never holds."""

    def __init__(
        self, table: Table, record: int, structure: dict[str, int], kept_apart: Collection[int]
    ) -> None:
        self.record = record
        self.event = structure.get("event")
        self.repeats = "instance" in structure or "instrument" in structure
        self._instrument = structure.get("instrument")
        self._firsts: dict[str, dict[Form, tuple[str, ...]]] = defaultdict(dict)
        self._held: dict[Form, set[int]] = defaultdict(set)
        self._fixed = {*kept_apart, *structure.values()}
        self._fillable: dict[tuple[Form, Form], set[int]] = {}
        for chunk in table.chunks():
            for (key, form), cells in zip(self._places(chunk), zip(*chunk.columns, strict=True), strict=True):
                if key:
                    self._firsts[key].setdefault(form, cells)
                    self._held[form].update(position for position, cell in enumerate(cells) if cell)
        self.joins = len(self._held) > 1
        if self.joins:
            table.edits.append(self._fill)

    def _places(self, chunk: Chunk) -> Iterator[tuple[str, Form]]:
        blank = [""] * len(chunk.numbers)
        events, instruments = (
            blank if p is None else chunk.columns[p] for p in (self.event, self._instrument)
        )
        return zip(chunk.columns[self.record], zip(events, instruments, strict=True), strict=True)

    def _fill(self, chunk: Chunk) -> None:
        rows = list(map(list, zip(*chunk.columns, strict=True)))
        for (key, form), cells in zip(self._places(chunk), rows, strict=True):
            # The forms of the row's own event come first.
            for other, first in sorted(
                self._firsts.get(key, {}).items(), key=lambda item: item[0][0] != form[0]
            ):
                if (form, other) not in self._fillable:
                    self._fillable[form, other] = self._held[other] - self._held[form] - self._fixed
                for position in self._fillable[form, other]:
                    cells[position] = cells[position] or first[position]
        chunk.columns[:] = zip(*rows, strict=True)


def join_records(table: Table, kept_apart: Collection[int]) -> RecordRows | None:
    """Join each record's rows, if the table has events or repeats. Columns `kept_apart` are not filled."""
    titles = [fold(title) for title in table.header]
    structure = {
        part: next(position for position, title in enumerate(titles) if title in names)
        for part, names in (("event", _EVENT), ("instrument", _INSTRUMENT), ("instance", _INSTANCE))
        if any(name in titles for name in names)
    }
    if not structure or not bookkeeping(table.header):
        return None
    # REDCap puts the record's id first, whatever it is called, and these columns right after it.
    first = min(structure.values())
    named = (position for position, title in enumerate(table.header) if title and is_identifier(title))
    record = 0 if first == 1 and table.header[0] else next(named, None)
    return None if record is None else RecordRows(table, record, structure, kept_apart)
