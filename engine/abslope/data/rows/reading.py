"""The second pass over a training table, which reads the values of the patients who have a target."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple, Self

import numpy as np

from abslope.arrays import Bools, Floats, Ints
from abslope.data.checks import NOT_MEASURED
from abslope.data.columns.matching import ColumnMatch
from abslope.data.columns.values import ColumnReader, FlaggedCell, as_written, column_readers
from abslope.data.notes import ReadingNotes, option
from abslope.data.rows.patients import keys_of
from abslope.data.table import Chunk, Table
from abslope.errors import InputError
from abslope.schema.cells import Field, MissingCodes
from abslope.schema.labels import YES_NO, label_key
from abslope.schema.numerals import parse_number, tidy
from abslope.schema.variables import Variable
from abslope.wording import counted, quoted, shown

_LISTED_FAULTS = 5
_KEPT_FAULTS = 200
_MOST_STRAYS = 0.25
_FEWEST_WRONG_LABELS = 5


class OutOfRange(NamedTuple):
    """A number outside its column's plausible range."""

    row: int
    value: float
    message: str


@dataclass
class RowValues:
    columns: dict[str, Floats]
    """By input, as its cells were read. A category is the position of its level."""
    y: Floats
    rows: Ints
    keys: dict[str, Ints]
    """By title, for the columns that may name patients."""
    groups: dict[int, list[str]]
    """The cells of the columns that group the rows."""

    def take(self, kept: Bools) -> Self:
        if kept.all():
            return self
        return replace(
            self,
            columns={name: column[kept] for name, column in self.columns.items()},
            y=self.y[kept],
            rows=self.rows[kept],
            keys={title: keys[kept] for title, keys in self.keys.items()},
            groups={p: list(compress(cells, kept.tolist())) for p, cells in self.groups.items()},
        )


class RowReader:
    def __init__(
        self,
        table: Table,
        match: ColumnMatch,
        target: Variable,
        inputs: Sequence[Variable],
        marks: Mapping[int, str | None],
        notes: ReadingNotes,
    ) -> None:
        self._table, self._match, self._notes = table, match, notes
        self.readers = column_readers(inputs, match, marks, notes)
        position = match.positions[target.name]
        # The range is applied later, once the whole column has shown its unit.
        self.written_target, change = as_written(target, match, notes)
        unbounded = Variable(target.name, self.written_target.unit, missing=target.missing)
        self.target = ColumnReader(Field(unbounded, match.codes(target), marks[position], True), position)
        self.target.change, self.is_unit_stated = change, position in table.units
        self.codes_everywhere = MissingCodes(match.choices.missing.everywhere).numbers
        self.rejected: dict[str, list[OutOfRange]] = defaultdict(list)
        self._faults: dict[tuple[int, str], str] = {}
        self._faults_in: Counter[int] = Counter()
        self._strays: dict[str, list[str]] = {}
        self._stray_counts: Counter[str] = Counter()
        self._answered: set[tuple[str, str]] = set()
        self._unanswered: dict[str, int] = {}

    def title(self, reader: ColumnReader) -> str:
        """Return the title of a reader's column, as it stands in the file."""
        return self._table.title(self._match.origin(reader.position))

    def read(self, key_columns: Sequence[int], group_columns: Iterable[int]) -> RowValues:
        parts: list[list[Floats]] = [[] for _ in range(len(self.readers) + 1)]
        keys: list[list[Ints]] = [[] for _ in key_columns]
        numbers: list[Ints] = []
        groups: dict[int, list[str]] = {position: [] for position in group_columns}
        for chunk in self._table.chunks():
            kept, columns = self._read(chunk)
            for part, column in zip(parts, columns, strict=True):
                part.append(column[kept])
            for own, position in zip(keys, key_columns, strict=True):
                own.append(keys_of(chunk.columns[position])[kept])
            numbers.append(np.array(chunk.numbers, dtype=np.int64)[kept])
            for position, cells in groups.items():
                cells += compress(chunk.columns[position], kept.tolist())
        name = self.target.field.variable.name
        if self._faults_in[self.target.position] and not self._match.choices.lenient:
            self.report_faults([name, *self.readers])
        if not sum(map(len, numbers)):
            raise InputError(f"no row has a value for the target, {quoted(name)}")
        answered = {record for record, _ in self._answered}
        for record, number in self._unanswered.items():
            if record not in answered:
                self._notes.count("untargeted", name, number)
        y, *columns = (np.concatenate(parts.pop(0)) for _ in range(len(parts)))
        titles = (self._table.header[position] for position in key_columns)
        read = RowValues(
            dict(zip(self.readers, columns, strict=True)),
            y,
            np.concatenate(numbers),
            dict(zip(titles, map(np.concatenate, keys), strict=True)),
            groups,
        )
        self._refuse_wrong_labels(read)
        return read

    def _read(self, chunk: Chunk) -> tuple[Bools, list[Floats]]:
        flagged: list[FlaggedCell] = []
        y = self.target.read(chunk, flagged, coded=True)
        kept = ~np.isnan(y)
        self._count_rows_left_out(chunk, kept)
        mask = True if kept.all() else kept.tolist()
        columns = [reader.read(chunk, flagged, mask) for reader in self.readers.values()]
        for flag in flagged:
            # A word in the target's column with nothing beside it is a footnote, not a patient.
            about_target = flag.position == self.target.position and flag.cell.code != ""
            if kept[flag.row] or (about_target and not np.isnan([c[flag.row] for c in columns]).all()):
                self._record(flag, chunk)
        return kept, [y, *columns]

    def _count_rows_left_out(self, chunk: Chunk, kept: Bools) -> None:
        """Of a REDCap record's instances, only the first with a target stays in `kept`."""
        joined = self._match.records if self._match.records and self._match.records.joins else None
        for index in np.flatnonzero(~kept).tolist():
            if index in chunk.misfits or not any(column[index].strip() for column in chunk.columns):
                continue
            if joined:
                self._unanswered.setdefault(chunk.columns[joined.record][index], chunk.numbers[index])
            else:
                self._notes.count("untargeted", self.target.field.variable.name, chunk.numbers[index])
        for index in np.flatnonzero(kept).tolist() if joined else ():
            assert joined is not None
            place = (
                chunk.columns[joined.record][index],
                "" if joined.event is None else chunk.columns[joined.event][index],
            )
            if (
                place in self._answered
                and place[0]
                and joined.repeats
                and self._match.choices.patient is None
            ):
                kept[index] = False
                self._notes.count("later instance", self._table.header[joined.record], chunk.numbers[index])
            self._answered.add(place)

    def _record(self, flag: FlaggedCell, chunk: Chunk) -> None:
        row, variable, (_, code, message) = chunk.numbers[flag.row], flag.variable, flag.cell
        text = chunk.columns[flag.position][flag.row]
        if code == "implausible" and (number := parse_number(tidy(text))) and variable.kind != "category":
            self.rejected[variable.name].append(OutOfRange(row, number.value, message))
        elif code in ("unreadable", "implausible") and variable.kind != "number":
            self._notes.count("stray", variable.name, row, message)
            self._strays.setdefault(variable.name, [self._place(flag, row), message])
            self._stray_counts[variable.name] += 1
        elif code in ("unreadable", "ambiguous"):
            self._faults_in[flag.position] += 1
            word = tidy(text) if code == "unreadable" else ""
            if flag.position == self.target.position and YES_NO.side(label_key(word)) is not None:
                message += f" ({NOT_MEASURED})"
            if self._match.choices.lenient:
                self._faults.setdefault((flag.position, ""), f"row {self._table.row_name(row)}: {message}")
            elif self._faults_in[flag.position] <= _KEPT_FAULTS:
                self._faults.setdefault((flag.position, word), f"{self._place(flag, row)}: {message}")
        elif code != "unit":
            self._notes.count(code, variable.name, row, message)

    def _place(self, flag: FlaggedCell, row: int) -> str:
        return f"row {self._table.row_name(row)}, column {quoted(self._table.title(flag.position))}"

    def report_faults(self, kept: Iterable[str]) -> None:
        """Refuse the unreadable cells of the variables that are `kept`. Those of other columns do no harm."""
        names = {self._match.positions.get(name): name for name in kept}
        self._faults = {key: fault for key, fault in self._faults.items() if key[0] in names}
        if self._faults and not self._match.choices.lenient:
            faults = list(self._faults.values())
            more = "; and more" if len(faults) > _LISTED_FAULTS else ""
            raise InputError(
                f"{'; '.join(faults[:_LISTED_FAULTS])}{more}. Correct the cell, name a code for a missing "
                "value with --missing, or leave the column out with --ignore"
            )
        for (position, _), first in self._faults.items():
            title = self._table.title(position)
            problem = f"{shown(title)}: {counted(self._faults_in[position], 'cell')} could not be read"
            self._notes.warn(
                names[position],
                f"{problem}, which is missing here and stops training; {first}. Correct the cell, or pass "
                f"{option('--missing', f'{title}=CODE')} or {option('--ignore', title)}",
                f"{problem}, and counted as missing.",
            )

    def _refuse_wrong_labels(self, read: RowValues) -> None:
        """Refuse a column with many unknown labels, which mean that the schema's levels do not fit it."""
        for name, count in self._stray_counts.items():
            share = count / (count + (~np.isnan(read.columns[name])).sum())
            if share > _MOST_STRAYS and (count >= _FEWEST_WRONG_LABELS or share == 1):
                place, message = self._strays[name]
                problem = f"{place}: {message}; {share:.0%} of the column is like that"
                advice = "List its labels with --levels or in the schema, or leave it out with --ignore"
                if not self._match.choices.lenient:
                    raise InputError(f"{problem}. {advice}", field=shown(name))
                self._notes.warn(name, f"{problem}. {advice}", f"{shown(name)}: many labels are unknown.")
