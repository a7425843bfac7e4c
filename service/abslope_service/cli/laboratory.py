"""A laboratory's export as outcomes: which rows are the target, and each one's unit, status and time."""

import dataclasses
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import datetime, time, timedelta, tzinfo
from functools import cache
from itertools import chain
from statistics import median
from typing import NamedTuple, TypeVar

from msgspec.structs import replace

from abslope.data.choices import ReadingChoices
from abslope.data.columns.profile import decimal_mark
from abslope.data.columns.titles import Titles
from abslope.data.declaration import Declaration
from abslope.data.rows.results import choose_test, names_of_target, result_columns, result_status
from abslope.data.rows.times import has_clock, parse_time, time_pattern
from abslope.data.table import Table
from abslope.errors import InputError
from abslope.schema.analytes import conversion_for
from abslope.schema.cells import Field
from abslope.schema.names import fold
from abslope.schema.numerals import parse_number, tidy
from abslope.schema.units import Conversion, is_unit, split_title
from abslope.schema.variables import Variable
from abslope.wording import counted, listed, quoted, shown
from abslope_service.ledger.entries import Outcome
from abslope_service.ledger.repository import ModelEntry
from abslope_service.protocols.outcomes import check_id, check_time, read_value

T = TypeVar("T")
_TEST_TITLE = re.compile(
    r"(lab )?(test|analy\w+|assay|item|param\w*|component|exam\w*|loinc) ?(id|code|name)?|code"
)
_FLAG = re.compile(r"\W*(l|ll|h|hh|n|low|high|normal|abnormal|critical.*)?\W*", re.IGNORECASE)
_UNIT_TITLE = re.compile(r"(result|value)? ?(unite?s?|uom|einheit)")


class Layout(NamedTuple):
    """What the options say of the columns. None leaves it to the table."""

    id: str
    value: str | None
    time: str | None
    status: str | None
    time_format: str | None
    zone: tzinfo | None


class Export:
    """The target's results in a table, by row. `models` are those of the ledger, the latest first."""

    def __init__(
        self,
        table: Table,
        layout: Layout,
        choices: ReadingChoices,
        declared: Declaration | None,
        models: Sequence[ModelEntry],
    ) -> None:
        self._table, self._declared = table, declared or Declaration()
        self._choices = dataclasses.replace(choices, rename=self._declared.rename | choices.rename)
        self.results: dict[int, Outcome] = {}
        self.faults: dict[int, str] = {}
        self.warnings: dict[int, str] = {}
        found = result_columns(table, choices.long)
        self._id = table.column(layout.id, "--id")
        value = table.column(layout.value, "--value") if layout.value else found.value
        self.model, self._value, is_titled = self._find_values(value, models)
        self._target = self.model.target
        self._times = [found.time] if found.time is not None and not layout.time else self._find_times(layout)
        self._status = table.column(layout.status, "--status") if layout.status else found.status
        self._status = self._find_statuses() if self._status is None else self._status
        self._test = None if is_titled and not choices.long else found.name
        self._choose_rows()
        self._unit = found.unit if any(choices.long[2:3]) else self._find_units()
        if self._test is None and not is_titled:
            self._require_one_test()
        self._read(layout, {each.label.unit for each in models if each.shares_target(self.model)})

    def _names_of(self, target: Variable, names: Iterable[str]) -> list[str]:
        return names_of_target(filter(None, names), Titles(self._choices, Declaration(target)))

    def _find_values(self, value: int | None, models: Sequence[ModelEntry]) -> tuple[ModelEntry, int, bool]:
        """Choose the target and its column, and tell whether the column's title names it."""
        table = self._table
        titles = table.header if value is None else [table.header[value]]
        for model in models:
            if len(named := self._names_of(model.target, titles)) > 1:
                raise InputError(
                    f"{listed(map(quoted, named))} may each hold the values; choose with --value"
                )
            if named:
                return model, table.column(named[0], "--value"), True
        if not all(map(models[0].shares_target, models)):
            name = shown(models[0].label.target)
            table.warnings.append(f"The values are taken for {name}; for another target, give --target.")
        return models[0], table.column("value", "--value") if value is None else value, False

    def _find_times(self, layout: Layout) -> list[int]:
        name = layout.time or "time"
        names = [] if name == "now" else [name] if self._table.find(name) else name.split(",")
        return [self._table.column(each.strip(), "--time COLUMN, or --time now") for each in names]

    def _find_statuses(self) -> int | None:
        """A column of statuses must not be missed, so it may have few that are known, or no fitting title."""
        titled, untitled = [], []
        for position, column in enumerate(self._table.head()):
            cells = {cell.strip().upper() for cell in column} - {""}
            known = set(filter(result_status, cells))
            if re.search("stat|obx", fold(self._table.header[position])):
                titled += [position] if any(len(cell) > 1 or cell in "FPCX" for cell in known) else []
            elif known == cells and "F" in known:
                untitled.append(position)
        return next(iter(titled + untitled), None)

    def _choose_rows(self) -> None:
        table, position = self._table, self._test
        if position is None:
            return
        if position in self._chosen_by_user() and result_columns(table, ()).name != position:
            return  # The tests have local codes, and --where has said which is the target.
        pairs = (
            zip(each.columns[position], each.columns[self._value], strict=True)
            for each in table.chunks(keep=True)
        )
        if nameless := sum(bool(value and not test) for test, value in chain.from_iterable(pairs)):
            table.warnings.append(
                f"Passed over {counted(nameless, 'value')} without {table.header[position]}."
            )
        try:
            others = choose_test(table, position, self._target, self._choices)
        except InputError as error:
            raise InputError(f"{error}, or choose its rows with --where") from None
        if others:
            table.notices.append(f"Passed over {counted(others, 'row')} of other tests.")

    def _chosen_by_user(self) -> set[int]:
        return {position for name, _ in self._choices.where for position in self._table.find(name)}

    def _find_units(self) -> int | None:
        table, head = self._table, self._table.head()
        for position in sorted(range(len(head)), key=lambda position: position - 1 != self._value):
            cells = {cell.strip() for cell in head[position]} - {""}
            units = [cell for cell in cells if is_unit(cell)]
            # A column titled "Unit" may also name a ward.
            is_titled = _UNIT_TITLE.fullmatch(fold(table.header[position]))
            if any(conversion_for(self._target, unit) for unit in units) or (
                is_titled and 2 * len({*units, *(cell for cell in cells if "/" in cell)}) > len(cells)
            ):
                return position
        return None

    def _require_one_test(self) -> None:
        """Refuse rows that may be of different tests, though no test is known by its name."""
        table, head = self._table, self._table.head()
        ids, values = head[self._id], head[self._value]
        keys = [self._id, *self._times, *([] if self._status is None else [self._status])]
        samples = _grouped(zip(*(head[position] for position in keys), strict=True), values)
        share_times = bool(self._times) and _mostly_vary(samples)
        numbers = [number.value if (number := parse_number(tidy(cell))) else None for cell in values]
        for position in sorted(set(range(len(head))) - {*keys, self._value, *self._chosen_by_user()}):
            title, tests = table.header[position], _grouped(head[position], numbers)
            if all(map(_FLAG.fullmatch, set(head[position]))):
                continue
            sizes = [median(found) for each in tests if (found := [abs(n) for n in each if n])] or [1]
            is_panel = 2 * len(tests) <= len(ids) and _mostly_vary(_grouped(ids, head[position]))
            if (is_panel and (share_times or max(sizes) > 3 * min(sizes))) or (
                _TEST_TITLE.fullmatch(fold(title)) and len(set(head[position]) - {""}) > 1
            ):
                raise InputError(
                    f"{quoted(title)} seems to name different tests, and none is known as "
                    f"{shown(self._target.name)}; choose its rows with --where {quoted(f'{title}=VALUE')}"
                )
        if share_times and len(samples) > 2:
            raise InputError(
                f"most ids have several values in {quoted(table.header[self._value])} at one time, as if of "
                "different tests; name the tests' column with --long, or choose rows with --where"
            )

    def _read(self, layout: Layout, model_units: set[str]) -> None:
        table, rows = self._table, {}
        for chunk in table.chunks(keep=True):
            self.faults |= {chunk.numbers[row]: misfit.reason for row, misfit in chunk.misfits.items()}
            blank = ("",) * len(chunk.numbers)
            wanted = self._id, self._value, self._unit, self._test, self._status, *self._times
            columns = (blank if position is None else chunk.columns[position] for position in wanted)
            for number, cells in zip(chunk.numbers, zip(*columns, strict=True), strict=True):
                patient_id, text, unit, test, word, *times = map(str.strip, cells)
                if patient_id or text:
                    rows[number] = patient_id, text, unit or split_title(test)[1], word, " ".join(times)
        units = {unit for _, _, unit, _, _ in rows.values()} - {""}
        values = _Values(table, self._value, self._target, self._given_unit(), units, model_units)
        clock = _Clock(table, {row[-1] for row in rows.values()}, layout)
        for number, (patient_id, text, unit, word, when) in rows.items():
            try:
                check_id(patient_id)
                if (status := result_status(word)) is None:
                    raise InputError(f"{quoted(word)} is no status such as final, corrected or cancelled")
                has_value = status != "cancelled" or any(map(str.isdigit, text))
                value, warning = values.read(text, unit) if has_value else (None, "")
                start, end = clock.read(when) if self._times else (None, None)
            except InputError as error:
                self.faults[number] = str(error)
            else:
                self.results[number] = Outcome(patient_id, value, start, status, end)
                self.warnings |= {number: warning} if warning else {}
        self._refuse_unordered()
        if not self.results:
            first = next((f". Row {table.row_name(n)}: {why}" for n, why in sorted(self.faults.items())), "")
            raise InputError(f"no row holds a usable result{first}")

    def _given_unit(self) -> str:
        """Return the unit that --unit or the schema file states for the values' column, or for the target."""
        table, given = self._table, self._declared.unit | self._choices.unit
        names = [name for name in reversed(given) if self._value in table.find(name)]
        names += self._names_of(self._target, reversed(given))
        if self._choices.unit and not self._choices.unit.keys() & names:
            raise InputError(f"--unit must name {quoted(table.title(self._value))} or the target")
        return given[names[0]] if names else table.units.get(self._value, "")

    def _refuse_unordered(self) -> None:
        """Of several results with only a date, nobody can tell which came first."""
        firsts: dict[str, Outcome] = {}
        unordered = set()
        for result in sorted(self.results.values(), key=lambda each: each.time or 0):
            if result.day_ends and result.status == "final":
                first = firsts.setdefault(result.id, result)
                unordered |= {result.id} if first.time == result.time and first != result else set()
        for number in [number for number, result in self.results.items() if result.id in unordered]:
            self.faults[number] = "the id has several results on one day, and no times to put them in order"
            del self.results[number]


def _grouped(keys: Iterable[object], values: Iterable[T]) -> list[list[T]]:
    groups = defaultdict[object, list[T]](list)
    for key, value in zip(keys, values, strict=True):
        groups[key].append(value)
    return list(groups.values())


def _mostly_vary(groups: list[list[str]]) -> bool:
    return 2 * sum(len(set(group)) > 1 for group in groups) > len(groups)


class _Values:
    """Reads a cell in its row's unit, and converts it to the target's."""

    def __init__(
        self, table: Table, column: int, target: Variable, given: str, units: set[str], model_units: set[str]
    ) -> None:
        title, mark, missing = table.title(column), decimal_mark(table, column), table.missing.get(column, ())
        self._title, self._usual = title, given or split_title(title)[1]
        self._target = Field(replace(target, unit=target.unit or self._usual or min(units, default="")))
        unbounded = replace(target, minimum=None, maximum=None)
        self._field = cache(lambda unit: Field(replace(unbounded, unit=unit), missing, mark))
        self._conversion = cache(lambda unit: conversion_for(target, unit, self._target.unit))
        others = [u for u in (*units, self._usual) if u and self._conversion(u) not in (None, Conversion())]
        if others:
            table.notices.append(
                f"Values in {listed(map(shown, sorted(others)))} are converted to {self._target.unit}."
            )
        self._is_doubtful = bool(others) or any(self._conversion(u) != Conversion() for u in model_units if u)

    def read(self, text: str, unit: str) -> tuple[float, str]:
        if not (unit := unit or self._usual) and self._is_doubtful and parse_number(tidy(text)):
            raise InputError(
                f"the value may be in several units; give --unit {quoted(f'{self._title}=UNIT')}"
            )
        if (convert := self._conversion(unit) if unit else Conversion()) is None:
            raise InputError(f"the value must be in {self._target.unit}, not {quoted(unit)}")
        value, warning = read_value(self._field(unit or self._target.unit), text)
        return read_value(self._target, convert(value))[0], warning


class _Clock:
    """Reads the times of one column."""

    def __init__(self, table: Table, texts: set[str], layout: Layout) -> None:
        self._pattern, self._zone = layout.time_format or time_pattern(sorted(texts)), layout.zone
        if self._pattern != layout.time_format:
            table.notices.append(f"The times are read as --time-format '{self._pattern}'.")
        self._times = {text: parse_time(text, self._pattern) for text in texts}
        # A database writes a date as its midnight.
        self._are_dates = all(each.time() == time.min for each in self._times.values() if each)

    def read(self, text: str) -> tuple[float, float | None]:
        """Return the time or, of a date alone, the start and the end of that day."""
        if (found := self._times[text]) is None:
            spelling = self._pattern or "2026-03-01 14:30; for another spelling give --time-format"
            raise InputError(f"{quoted(text)} is not a date and time such as {spelling}")
        if not (zone := found.tzinfo or self._zone):
            raise InputError(f"{quoted(text)} has no zone; give --timezone, such as Europe/Paris")
        start: datetime = check_time(found.replace(tzinfo=zone))
        is_date = start.time() == time.min and (self._are_dates or not has_clock(text))
        return start.timestamp(), (start + timedelta(days=1)).timestamp() if is_date else None
