"""Pivots a long table, with one row for each test, into one row for each patient."""

from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from itertools import count
from operator import eq

import numpy as np
from numpy.typing import NDArray

from abslope.arrays import Bools, Floats, Ints
from abslope.data.choices import ReadingChoices
from abslope.data.columns.matching import SYNTHETIC_COLUMN
from abslope.data.columns.titles import Meaning, Titles, coded_variables
from abslope.data.header import tidy_titles
from abslope.data.notes import option
from abslope.data.rows.patients import keys_of, numbered
from abslope.data.rows.results import names_of_target, patient_column, result_columns, result_status
from abslope.data.rows.times import AmbiguousTimesError, parse_time, time_pattern
from abslope.data.table import Chunk, ChunkedSource, Table, chunk_rows
from abslope.errors import InputError, LimitError
from abslope.schema.cells import MissingCodes
from abslope.schema.names import fold
from abslope.schema.numerals import parse_number, tidy
from abslope.schema.traumabase import PLATELET, TRAUMABASE
from abslope.schema.units import parse_duration, unit_key
from abslope.wording import counted, listed, quoted, shown

MAX_RESULTS = 20_000_000
_EPOCHS = datetime(1970, 1, 1, tzinfo=UTC), datetime(1970, 1, 1)
_PRELIMINARY, _CANCELLED = 2, 3
_RANKS = {"corrected": 0, "final": 1, None: 1, "preliminary": _PRELIMINARY, "cancelled": _CANCELLED}
"""Of two results with one time, the lower rank counts."""
_GAPS = MissingCodes()


class _Factor:
    """Holds a column as the number of each cell among its distinct texts, which are then read only once."""

    def __init__(self, position: int | None) -> None:
        self.position, self._codes = position, array("i")
        self.texts: dict[str, int] = defaultdict(count().__next__)

    def add(self, chunk: Chunk) -> None:
        if self.position is None:
            self._codes += array("i", [self.texts[""]]) * len(chunk.numbers)
        else:
            self._codes.fromlist(list(map(self.texts.__getitem__, chunk.columns[self.position])))

    @property
    def codes(self) -> Ints:
        return np.asarray(self._codes)

    def read(self, function: Callable[[str], float]) -> Floats:
        return np.fromiter(map(function, self.texts), np.float64, len(self.texts))[self.codes]


class PivotedRows(ChunkedSource):
    """Takes each patient's first result of each test, but none that was measured after the target."""

    def __init__(self, table: Table, choices: ReadingChoices, titles: Titles) -> None:
        self._long, self.is_sheet = table, table.is_sheet
        self._patient, columns = patient_column(table, choices.patient), result_columns(table, choices.long)
        if self._patient in columns:
            raise InputError("--long must not name the patient's column", field="long")
        factors = ids, names, values, units, times, statuses = [*map(_Factor, (self._patient, *columns))]
        self._read(factors)
        self._columns, self._tests, target = self._group_tests(names, titles, choices.target or "")
        super().__init__([*(table.header[p] for p in self._constant), *(c.name for c in self._columns)])

        keys = keys_of(list(ids.texts))
        self._patients, is_named = numbered(keys)[ids.codes], keys[ids.codes] != 0
        codes = MissingCodes(choices.missing.everywhere)
        kept = values.read(lambda text: not _is_gap(text, codes)) > 0
        kept = self._without(kept, ~is_named | (self._tests < 0), "without a patient or a test's name")
        chosen = self._first_results(kept, values, times, self._ranks(statuses, values), target)
        if not len(chosen):
            raise InputError(f"no row of {quoted(table.header[columns.value or 0])} holds a result")
        # A patient is known by the first of their rows.
        self._listed, first = np.unique(self._patients[is_named], return_index=True)
        self._numbers, self._ids = self._rows[is_named][first], ids.codes[is_named][first]
        self._patients, self._tests = self._patients[chosen], self._tests[chosen]
        self._cells = self._with_units(values, units, chosen)
        table.notices.append(
            f"Read {counted(len(kept), 'row')} as {counted(len(self._columns), 'test')} of "
            f"{counted(len(self._listed), 'patient')}, by {shown(table.header[self._patient])}."
        )

    def _read(self, factors: list[_Factor]) -> None:
        """Make the one pass over the long table, and keep the other columns while they stay constant."""
        table, rows, taken = self._long, array("q"), [factor.position for factor in factors]
        others = [p for p, title in enumerate(table.header) if title and p not in taken]
        self._constant: dict[int, dict[int, str]] = {position: {} for position in others}
        for chunk in table.chunks():
            table.refuse_damage(chunk)
            rows.fromlist(chunk.numbers)
            if len(rows) > MAX_RESULTS:
                raise LimitError(
                    f"a long table may have at most {MAX_RESULTS:,} rows; choose some with --where"
                )
            for factor in factors:
                factor.add(chunk)
            ids, nobody = factors[0].codes[-len(chunk.numbers) :].tolist(), factors[0].texts.get("")
            for position, firsts in list(self._constant.items()):
                cells = chunk.columns[position]
                if all(map(eq, map(firsts.setdefault, ids, cells), cells)):
                    continue
                is_mark = fold(table.header[position]) == SYNTHETIC_COLUMN  # One such row marks the patient.
                for patient, cell in zip(ids, cells, strict=True):
                    if not (first := firsts.setdefault(patient, cell)) or is_mark:
                        firsts[patient] = max(first, cell)
                    elif cell not in (first, "") and patient != nobody:
                        del self._constant[position]
                        break
        if not rows:
            raise InputError("the table has no rows")
        self._rows = np.asarray(rows)
        if varying := [shown(table.header[p]) for p in others if p not in self._constant]:
            table.notices.append(f"Left out {listed(varying, 50)}: not constant within a patient.")
        self._constant = {self._patient: dict(enumerate(factors[0].texts))} | self._constant

    def _group_tests(
        self, names: _Factor, titles: Titles, asked: str
    ) -> tuple[list[Meaning], Ints, int | None]:
        """Return a column for each test, the column of each row, and the target's. Synonyms share one."""
        spelt = dict(zip(names.texts, tidy_titles(names.texts), strict=True))
        meanings = {name: titles.meaning(name) for name in sorted(set(spelt.values()) - {""})}
        for code, variable in coded_variables((PLATELET, *TRAUMABASE.inputs)).items():
            if code in meanings and meanings[code].name == code and code != asked:
                meanings[code] = titles.meaning(variable.name)._replace(unit=meanings[code].unit)
        keys = {name: titles.key(meaning.name) for name, meaning in meanings.items()}
        targets = sorted(names_of_target(meanings, titles), key=lambda name: fold(name) != fold(asked))
        keys |= dict.fromkeys(targets, keys[targets[0]])
        members = defaultdict(list)
        for name in sorted(keys, key=lambda name: (keys[name], name not in targets[:1])):
            members[keys[name]].append(name)
        self._spellings, places = list(members.values()), {key: place for place, key in enumerate(members)}
        for own in self._spellings:
            if own != [name := meanings[own[0]].name]:
                self._long.notices.append(f"Read {listed(map(quoted, own))} as {shown(name)}.")
        tests = names.read(lambda text: places[keys[spelt[text]]] if spelt[text] else -1).astype(np.int64)
        return (
            [meanings[own[0]] for own in self._spellings],
            tests,
            places[keys[targets[0]]] if targets else None,
        )

    def _ranks(self, statuses: _Factor, values: _Factor) -> Floats:
        if unknown := [text for text in statuses.texts if result_status(text) is None]:
            self._long.warnings.append(
                f"{counted(len(unknown), 'value')} of {shown(self._long.header[statuses.position or 0])} "
                "cannot be read as a status, and such results count. --where can leave them out"
            )
        says_cancelled = values.read(
            lambda text: text[:4].isalpha() and len(text) > 3 and result_status(text) == "cancelled"
        )
        return np.where(says_cancelled, _CANCELLED, statuses.read(lambda text: _RANKS[result_status(text)]))

    def _first_results(
        self, kept: Bools, values: _Factor, times: _Factor, ranks: Floats, target: int | None
    ) -> Ints:
        """Choose the rows that count, in the order of patients and tests."""
        patients, tests, is_timed = self._patients, self._tests, times.position is not None
        cells = patients * len(self._columns) + tests
        when = self._instants(times, kept) if is_timed else np.zeros(len(kept))
        kept = self._without(kept, _retracted(ranks == _CANCELLED, cells, when, values.codes), "cancelled")
        # A test that never has a time, such as the age, is known from the start.
        when[np.bincount(tests + 1, ~np.isnan(when))[tests + 1] == 0] = -np.inf
        kept = self._without(kept, np.isnan(when), "without a time")
        # Without times the file's order is all there is. With them, it must not matter.
        ties = np.array([*values.texts], object).argsort().argsort()[values.codes] if is_timed else self._rows
        order = np.lexsort((ties, ranks, when, cells * 2 + (ranks == _PRELIMINARY)))
        if is_timed and target is not None:
            measured, firsts = (
                np.full(patients.max() + 1, np.inf),
                _firsts(order, kept & (tests == target), cells),
            )
            measured[patients[firsts]] = when[firsts]
            reason = f"measured after the patient's {shown(self._columns[target].name)}, which would leak"
            kept = self._without(kept, (when > measured[patients]) & (tests != target), reason)
        elif is_timed:
            self._long.notices.append(
                "No test is the target, so none was left out for being measured after it."
            )
        chosen = _firsts(order, kept, cells)
        if (
            not is_timed
            and len(_firsts(order, kept, cells * len(_RANKS) + ranks.astype(np.int64))) < kept.sum()
        ):
            self._long.warnings.append(
                "Some patients have several results of one test. The first in the file counts, though it may "
                "have been measured after the target; give the time as the fourth column of --long"
            )
        kept[chosen] = False
        self._without(kept, kept, "not the patient's first of their test")
        return chosen

    def _without(self, kept: Bools, unwanted: Bools, reason: str) -> Bools:
        if number := int((kept & unwanted).sum()):
            self._long.notices.append(f"{counted(number, 'result')} left out: {reason}.")
        return kept & ~unwanted

    def _instants(self, times: _Factor, kept: Bools) -> Floats:
        """Read dates and times, or offsets such as 35 or 01:30, as numbers in their order. NaN is a gap."""
        title = quoted(self._long.header[times.position or 0])
        first = next((text for text in times.texts if not _is_gap(text)), "0")
        is_offset = parse_number(tidy(first)) or parse_duration(tidy(first)) is not None
        try:
            pattern = None if is_offset or parse_time(first, None) else time_pattern(times.texts)
        except AmbiguousTimesError:
            raise InputError(
                f"in {title}, day and month may stand either way; export times as 2026-03-01 14:30"
            ) from None
        zones = set()

        def instant(text: str) -> float:
            if is_offset:
                number = parse_number(tidy(text))
                if (offset := number.value if number else parse_duration(tidy(text))) is not None:
                    return offset
            elif time := parse_time(text.strip(), pattern):
                zones.add(is_local := time.tzinfo is None)
                return (time - _EPOCHS[is_local]).total_seconds()
            return np.nan if _is_gap(text) else np.inf

        when = times.read(instant)
        for row in np.flatnonzero(kept & np.isinf(when))[:1]:
            text, place = list(times.texts)[times.codes[row]], self._long.row_name(int(self._rows[row]))
            raise InputError(
                f"row {place}, column {title}: {quoted(text)} is not a time like {quoted(first)}"
            )
        if len(zones) > 1:
            raise InputError(f"some times in {title} have a zone and others none, so they have no order")
        return when

    def _with_units(self, values: _Factor, units: _Factor, chosen: Ints) -> NDArray[np.object_]:
        """Give each test its commonest unit, and write any other into the cell, to be converted later."""
        spelt = ["" if _is_gap(text) else text.strip() for text in units.texts]
        pairs, inverse, counts = np.unique(self._tests * len(spelt) + units.codes[chosen], False, True, True)
        tests, stated = (pairs // len(spelt)).tolist(), [spelt[code] for code in pairs % len(spelt)]
        self._row_units: dict[int, list[str]] = defaultdict(list)
        for _, unit, test in sorted(zip(-counts, stated, tests, strict=True)):
            self._row_units[test].append(unit)
        for test, own in self._row_units.items():
            name, unit = self._columns[test]
            default = unit if "" in own else ""
            if not default and "" in own and len(set(map(unit_key, own))) > 2:
                self._long.warnings.append(
                    f"{shown(name)} comes in several units, and some results state none. They are read in "
                    f"the commonest; if they are in another, pass {option('--unit', f'{name}=UNIT')}"
                )
            self._columns[test] = Meaning(name, default or next(filter(None, own), ""))
        others = [
            f" {unit}" * (unit not in ("", self._columns[t].unit))
            for t, unit in zip(tests, stated, strict=True)
        ]
        cells = np.array([*values.texts], object)[values.codes[chosen]]
        for row in np.flatnonzero(np.array([*map(bool, others)])[inverse]).tolist():
            cells[row] += others[inverse[row]] if cells[row].rstrip()[-1].isdigit() else ""
        return cells

    def table(self) -> Table:
        wide, long = super().table(), self._long
        wide.notices, wide.warnings, wide.unaudited = long.notices, long.warnings, long.unaudited
        wide.is_pivoted = True
        for position, own in enumerate(self._constant):
            wide.adopt(position, long, own)
        for test, (column, names) in enumerate(zip(self._columns, self._spellings, strict=True)):
            position = len(self._constant) + test
            wide.former.update({position: names} if names != [column.name] else {})
            wide.units.update({position: column.unit} if column.unit else {})
            wide.row_units.update([position] if any(self._row_units[test]) else [])
        return wide

    def chunks(self) -> Iterator[Chunk]:
        size = chunk_rows(len(self.titles))
        for start in range(0, len(self._listed), size):
            patients, ids = self._listed[start : start + size], self._ids[start : start + size].tolist()
            part = slice(*self._patients.searchsorted([patients[0], patients[-1] + 1]))
            block = np.full((len(self._columns), len(patients)), "", object)
            block[self._tests[part], patients.searchsorted(self._patients[part])] = self._cells[part]
            constant = [tuple(map(cells.__getitem__, ids)) for cells in self._constant.values()]
            yield Chunk(
                self._numbers[start : start + size].tolist(), [*constant, *map(tuple, block.tolist())], {}
            )

    def place(self, number: int) -> dict[str, object]:
        return self._long.place(number)

    def row_name(self, number: int) -> str:
        return f"{self._long.row_name(number)} (the patient's first)"


def _is_gap(text: str, codes: MissingCodes = _GAPS) -> bool:
    return text in codes.own if text[:1].isdigit() else tidy(text) in codes


def _retracted(cancelled: Bools, *columns: Ints | Floats) -> Bools:
    """Mark the cancelled results, and any row with the same patient, test, time and value."""
    suspects, marked = np.flatnonzero(np.isin(columns[0], columns[0][cancelled])), cancelled.copy()
    _, same = np.unique(
        np.column_stack([column[suspects] for column in columns]), axis=0, return_inverse=True
    )
    marked[suspects] |= np.isin(same, same[cancelled[suspects]])
    return marked


def _firsts(order: Ints, kept: Bools, cells: Ints) -> Ints:
    """Return the first row in `order` that is kept, for each patient and test."""
    rows = order[kept[order]]
    return rows.compress(np.diff(cells[rows], prepend=-1) != 0)
