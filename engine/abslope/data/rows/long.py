"""Pivots a long table, with one row for each test, into one row for each patient."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from functools import cached_property
from itertools import count, islice

import numpy as np
from numpy.typing import NDArray

from abslope.arrays import Bools, Floats, Ints
from abslope.data.choices import ReadingChoices
from abslope.data.columns.matching import SYNTHETIC_COLUMN
from abslope.data.columns.titles import Meaning, Titles, coded_variables
from abslope.data.header import tidy_titles
from abslope.data.notes import option
from abslope.data.rows.blocks import Cells, blocks_of, encoding_of, factorise
from abslope.data.rows.patients import keys_of, numbered
from abslope.data.rows.results import (
    names_of_target,
    patient_column,
    result_columns,
    result_status,
    says_cancelled,
)
from abslope.data.rows.times import AmbiguousTimesError, has_clock, parse_time, time_pattern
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

    def __init__(self, position: int | None, encoding: str) -> None:
        self.position, self.encoding = position, encoding
        self.texts: dict[str, int] = defaultdict(count(1).__next__, {"": 0})
        self._parts: list[Ints] = []

    def encode(self, cells: Cells) -> Ints:
        texts, places = factorise(cells, self.encoding)
        return np.fromiter(map(self.texts.__getitem__, texts), np.int64, len(texts))[places]

    def add(self, cells: Cells | None, rows: int) -> Ints:
        self._parts.append(np.zeros(rows, np.int64) if cells is None else self.encode(cells))
        return self._parts[-1]

    @cached_property
    def codes(self) -> Ints:
        return np.concatenate(self._parts)

    def read(self, function: Callable[[str], float]) -> Floats:
        return np.fromiter(map(function, self.texts), np.float64, len(self.texts))[self.codes]


class _Times(_Factor):
    """Times hardly repeat, so those like 2026-03-01 14:30:00 are parsed a block at a time, as they come."""

    def __init__(self, position: int | None, encoding: str) -> None:
        super().__init__(position, encoding)
        self.seconds: list[Floats] = []

    def add(self, cells: Cells | None, rows: int) -> Ints:
        seconds = np.full(rows, np.nan)
        with suppress(ValueError):
            texts = np.asarray([""] if cells is None else cells, "S24")
            places = texts.view(np.uint8).reshape(-1, 24).T
            # numpy would also take a bare number for a year, and drop a zone.
            is_plain = (places[13] == ord(":")) & (
                (places[16] == 0) | ((places[16] == ord(":")) & (places[19] == 0))
            )
            if is_plain.any() and (is_plain | (places[0] == 0)).all():
                seconds = (texts.astype("datetime64[s]") - np.datetime64(0, "s")) / np.timedelta64(1, "s")
                cells = None
        self.seconds.append(seconds)
        return super().add(cells, rows)


class PivotedRows(ChunkedSource):
    """Takes each patient's first result of each test, but none that was measured after the target."""

    def __init__(self, table: Table, choices: ReadingChoices, titles: Titles) -> None:
        self._long, self.is_sheet = table, table.is_sheet
        self._patient, columns = patient_column(table, choices.patient), result_columns(table, choices.long)
        if self._patient in columns:
            raise InputError("--long must not name the patient's column", field="long")
        encoding = encoding_of(table)
        ids, names, values, units, statuses = (
            _Factor(p, encoding) for p in (self._patient, *columns[:3], columns.status)
        )
        self._read(ids, names, values, units, statuses, times := _Times(columns.time, encoding))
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
        first = np.sort(np.unique(self._patients[is_named], return_index=True)[1])
        self._numbers, self._ids = self._rows[is_named][first], ids.codes[is_named][first]
        # They are listed in the order of those rows, however their ids were numbered.
        places = np.zeros(len(ids.texts), np.int64)
        places[self._patients[is_named][first]] = np.arange(len(first))
        chosen = chosen[np.argsort(places[self._patients[chosen]], kind="stable")]
        self._patients, self._tests = places[self._patients[chosen]], self._tests[chosen]
        self._cells = self._with_units(values, units, chosen)
        table.notices.append(
            f"Read {counted(len(kept), 'row')} as {counted(len(self._columns), 'test')} of "
            f"{counted(len(first), 'patient')}, by {shown(table.header[self._patient])}."
        )

    def _read(self, ids: _Factor, *factors: _Factor) -> None:
        """Make the one pass over the long table, and keep the other columns while they stay constant."""
        table, rows, total = self._long, [], 0
        taken = [factor.position for factor in (ids, *factors)]
        others = {p: _Factor(p, ids.encoding) for p, t in enumerate(table.header) if t and p not in taken}
        firsts = {position: np.zeros(1, np.int64) for position in others}
        for numbers, columns in blocks_of(table):
            rows.append(numbers)
            if (total := total + len(numbers)) > MAX_RESULTS:
                raise LimitError(
                    f"a long table may have at most {MAX_RESULTS:,} rows; choose some with --where"
                )
            patients, *_ = [
                f.add(None if f.position is None else columns[f.position], len(numbers))
                for f in (ids, *factors)
            ]
            for position, known in list(firsts.items()):
                if len(known) < len(ids.texts):
                    known = firsts[position] = np.pad(known, (0, len(ids.texts)))
                cells = others[position].encode(columns[position])
                cells, own = cells[filled := (cells > 0) & (patients > 0)], patients[filled]
                known[own] = np.where(known[own], known[own], cells)
                if (known[own] != cells).any():
                    del firsts[position]
        if not rows:
            raise InputError("the table has no rows")
        self._rows = np.concatenate(rows)
        self._constant = {self._patient: np.array([*ids.texts], object)}
        self._constant |= {p: np.array([*others[p].texts], object)[known] for p, known in firsts.items()}
        for position in sorted(others.keys() - firsts):
            if (
                fold(title := shown(table.header[position])) == SYNTHETIC_COLUMN
            ):  # It varies, so it marks a row.
                self._constant[position] = np.full(len(ids.texts), "1", object)
            elif any(map(says_cancelled, [*fold(title).split(), *islice(others[position].texts, 1000)])):
                advice = f"To leave them out, choose the rows with {option('--where', f'{title}=VALUE')}"
                table.warnings.append(f"{title} may mark results that do not count. {advice}")
        if varying := [shown(table.header[p]) for p in others if p not in self._constant]:
            table.notices.append(f"Left out {listed(varying, 50)}: not constant within a patient.")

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
        keys |= dict.fromkeys(targets, keys[targets[0]]) if targets else {}
        members = defaultdict(list)
        for name in sorted(keys, key=lambda name: (keys[name], name not in targets[:1])):
            members[keys[name]].append(name)
        self._spellings, places = list(members.values()), {key: place for place, key in enumerate(members)}
        for own in self._spellings:
            if own != [name := meanings[own[0]].name]:
                self._long.notices.append(f"Read {listed(map(quoted, own))} as {shown(name)}.")
        tests = names.read(lambda text: places[keys[spelt[text]]] if spelt[text] else -1).astype(np.int64)
        target = places[keys[targets[0]]] if targets else None
        return [meanings[own[0]] for own in self._spellings], tests, target

    def _ranks(self, statuses: _Factor, values: _Factor) -> Floats:
        if unknown := [text for text in statuses.texts if result_status(text) is None]:
            self._long.warnings.append(
                f"{counted(len(unknown), 'value')} of {shown(self._long.header[statuses.position or 0])} "
                "cannot be read as a status, and such results count. --where can leave them out"
            )
        ranks = statuses.read(lambda text: _RANKS[result_status(text)])
        return np.where(values.read(says_cancelled), _CANCELLED, ranks)

    def _first_results(
        self, kept: Bools, values: _Factor, times: _Times, ranks: Floats, target: int | None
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
        order, keys = np.argsort(cells, kind="stable"), (ranks == _PRELIMINARY, when, ranks, ties)
        if is_timed and target is not None:
            firsts = _firsts(order[(kept & (tests == target))[order]], cells, keys)
            measured = np.full(patients.max() + 1, np.inf)
            measured[patients[firsts]] = when[firsts]
            reason = f"measured after the patient's {shown(self._columns[target].name)}, which would leak"
            kept = self._without(kept, (when > measured[patients]) & (tests != target), reason)
        elif target is not None:
            self._long.notices.append("--long names no time, so results measured after the target count too.")
        elif is_timed:
            self._long.notices.append(
                "No test is the target, so none was left out for being measured after it."
            )
        chosen = _firsts(order[kept[order]], cells, keys)
        if not is_timed and len(np.unique((cells * len(_RANKS) + ranks)[kept])) < kept.sum():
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

    def _instants(self, times: _Times, kept: Bools) -> Floats:
        """Read dates and times, or offsets such as 35 or 01:30, as numbers in their order. NaN is a gap."""
        title = quoted(self._long.header[times.position or 0])
        parsed = np.concatenate(times.seconds)
        zones = set() if np.isnan(parsed).all() else {True}
        first = (
            "2026-03-01 14:30" if zones else next((text for text in times.texts if not _is_gap(text)), "0")
        )
        is_offset = parse_number(tidy(first)) or parse_duration(tidy(first)) is not None
        try:
            pattern = None if is_offset or parse_time(first, None) else time_pattern(times.texts)
        except AmbiguousTimesError:
            raise InputError(
                f"in {title}, day and month may stand either way; export times as 2026-03-01 14:30"
            ) from None

        def instant(text: str) -> float:
            if is_offset:
                number = parse_number(tidy(text))
                if (offset := number.value if number else parse_duration(tidy(text))) is not None:
                    return offset
            elif time := parse_time(text.strip(), pattern):
                zones.add(is_local := time.tzinfo is None)
                return (time - _EPOCHS[is_local]).total_seconds()
            return np.nan if _is_gap(text) else np.inf

        when = np.where(np.isnan(parsed), times.read(instant), parsed)
        for row in np.flatnonzero(kept & np.isinf(when))[:1]:
            text, place = list(times.texts)[times.codes[row]], self._long.row_name(int(self._rows[row]))
            raise InputError(
                f"row {place}, column {title}: {quoted(text)} is not a time like {quoted(first)}"
            )
        if not is_offset and not has_clock(first):
            self._long.warnings.append(
                f"{title} has days without a clock, so a result of the target's day may have been measured "
                "after it. Export the time of day too"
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
        for start in range(0, len(self._ids), size):
            ids = self._ids[start : start + size]
            part = slice(*self._patients.searchsorted([start, start + size]))
            block = np.full((len(self._columns), len(ids)), "", object)
            block[self._tests[part], self._patients[part] - start] = self._cells[part]
            constant = [tuple(cells[ids].tolist()) for cells in self._constant.values()]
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


def _firsts(rows: Ints, cells: Ints, keys: Iterable[Floats | Ints | Bools]) -> Ints:
    """Of `rows`, which are sorted by their cell, return the one of each cell that sorts first by `keys`."""
    for key in (*keys, np.arange(len(cells))):
        starts = np.flatnonzero(np.diff(cells[rows], prepend=-1))
        if len(starts) == len(rows):
            break
        values = key[rows]
        rows = rows[values == np.minimum.reduceat(values, starts).repeat(np.diff(starts, append=len(rows)))]
    return rows
