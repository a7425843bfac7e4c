"""Reads timed readings, as JSON or Python callers give them, into a series."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache, lru_cache
from typing import Any

import numpy as np

from abslope.checkpoint import checkpoint
from abslope.course.results import SkippedReading
from abslope.course.series import AROUND_ARRIVAL, NEAR_ARRIVAL, Sample, Series, inputs_at
from abslope.course.track import Track
from abslope.errors import InputError, LimitError
from abslope.model.model import Model
from abslope.model.options import PredictOptions
from abslope.schema.analytes import coded_analyte
from abslope.schema.cells import FAULTS, Field
from abslope.schema.names import MAX_NAME_LENGTH, fold
from abslope.schema.variables import Schema, Variable
from abslope.schema.warning_codes import RecordError
from abslope.wording import counted, listed, quoted, shown

MAX_READINGS = 20_000
"""A day at one a minute is 1,440 readings of each sign."""
_KEYS = ("name", "value", "time", "unit")
_EXAMPLE = '{"name": "HR", "value": 84, "time": "2026-03-01T14:02:00Z"}'
_WINDOW = f"{AROUND_ARRIVAL / 3600:g} hours"

field_of = lru_cache(maxsize=256)(Field)


class Readings:
    """A caller's readings with their series and its track, and an account of those that did not count."""

    def __init__(
        self, model: Model, readings: object, record: object, arrival: object, options: PredictOptions
    ) -> None:
        if not isinstance(readings, list | tuple):
            raise InputError(f"readings must be a list of objects such as {_EXAMPLE}", field="readings")
        if len(readings) > MAX_READINGS:
            message = f"{len(readings):,} readings are over the limit of {MAX_READINGS:,}"
            raise LimitError(message, field="readings")
        self._reader, self._inputs, self._kin = model.reader, model.schema.inputs, _kin(model.schema)
        folded = {fold(name) for name in options.ignore if len(name) <= 2 * MAX_NAME_LENGTH}
        self._is_ignored = cache(lambda name: len(name) <= 2 * MAX_NAME_LENGTH and fold(name) in folded)
        self._suggestions: dict[str, Variable | None] = {}
        self._samples: list[Sample] = []
        self._times: set[float] = set()
        self.arrival = None if arrival is None else seconds_of(arrival, "arrival")
        self.skipped: list[SkippedReading] = []
        self.warnings: list[str] = []
        given, self.untimed = self._record({} if record is None else record, options)
        """These entries of the record have no value or are ignored. They are there for their warnings."""
        parsed = list(self._parsed(readings, options.on_error))
        if self.arrival is None and parsed and all(each.moment == "arrival" for each in self._inputs):
            self.arrival = min(time for _, time, _ in parsed)
            self.warnings.append(
                "The model has no input for the ambulance, so the first reading is the arrival."
            )
        for position, time, cells in parsed:
            self._place(position, time, cells)
        self.series = Series(model.schema, self._samples, given, self._door)
        self.track = Track(self.series, self._times)
        self._account()

    @property
    def _door(self) -> float:
        return math.inf if self.arrival is None else self.arrival

    def _record(self, record: Any, options: PredictOptions) -> tuple[dict[str, object], dict[str, object]]:
        try:
            self._reader.read([record], ignore=options.ignore)
        except InputError as error:
            error.record = None  # It would be taken for the position of a reading.
            raise
        given, rest = {}, {name: value for name, value in record.items() if self._is_ignored(name)}
        for variable, value in self._cells({name: record[name] for name in record if name not in rest}):
            cell = field_of(variable).read(value)
            if not math.isnan(cell.value):
                given[variable.name] = _plain(value)
            elif cell.code:
                rest[variable.name] = value
        return given, rest

    def _cells(self, record: Mapping[Any, object]) -> list[tuple[Variable, object]]:
        cells = self._reader.cells(record, self._suggestions)
        return [(self._inputs[position], value) for position, _, value in cells]

    def _parsed(self, readings: Sequence[Any], on_error: str) -> Iterator[tuple[int, float, list[Sample]]]:
        for position, reading in enumerate(readings):
            checkpoint()
            try:
                if samples := self._reading(position, reading):
                    yield position, samples[0].time, samples
            except RecordError as error:
                if on_error == "record":
                    self.skipped.append(SkippedReading(position, error.code, str(error)))
                    continue
                key = "name" if error.code in ("unknown_name", "not_an_input") else error.field
                place = f"readings[{position}]" + (f".{key}" if key else "")
                raise RecordError(f"{error} (at {place})", error.code, field=place, record=position) from None

    def _reading(self, position: int, reading: Any) -> list[Sample]:
        """Return a sample for the input that a reading names, or for each half of a pair."""
        if not isinstance(reading, Mapping) or not isinstance(name := reading.get("name"), str):
            raise RecordError(f"a reading must be an object such as {_EXAMPLE}", "bad_reading")
        if self._is_ignored(name):
            with suppress(RecordError):
                self._cells({name: None})
                self._skip(position, "ignored", f"{shown(name)} is named in ignore, though it is an input")
            return []
        if unknown := [key for key in reading if key not in _KEYS]:
            message = f"a reading has {', '.join(_KEYS)}, and no {quoted(str(unknown[0]))}"
            raise RecordError(message, "bad_reading")
        if "value" not in reading:
            raise RecordError("a reading needs a value", "bad_reading", field="value")
        time, unit = seconds_of(reading.get("time"), "time"), reading.get("unit")
        if not isinstance(unit, str) and not (unit is None or unit != unit):
            raise RecordError("a unit must be text", "bad_reading", field="unit")
        cells, samples = self._cells({name: reading["value"]}), []
        for variable, value in cells:
            field = field_of(variable)
            cell = field.read(value)
            is_gap = math.isnan(cell.value) and cell.code not in FAULTS
            if isinstance(unit, str) and unit not in ("", variable.unit) and not is_gap:
                cell = field.read(value := f"{value} {unit}")
            if cell.code in FAULTS:
                raise RecordError(cell.message, cell.code, field="value")
            if not math.isnan(cell.value):
                written = _plain(value) if cell.code or variable.kind != "number" else None
                panel = position if len(cells) > 1 else None
                samples.append(Sample(variable, cell.value, time, False, position, written, panel))
        if not samples:
            self._skip(position, "missing", f"{shown(name)} has no value")
        return samples

    def _place(self, position: int, time: float, named: list[Sample]) -> None:
        in_ambulance = time < self._door or named[0].variable.moment != "arrival"
        if in_ambulance and self.arrival is not None and abs(time - self.arrival) > AROUND_ARRIVAL:
            side = "before" if time < self.arrival else "after"
            self._skip(position, "out_of_window", f"it was taken over {_WINDOW} {side} the arrival")
            return
        self._times.add(time)
        for each in named:
            variable = each.variable
            fed = inputs_at(self._kin[variable.name], in_ambulance, self._door - time <= NEAR_ARRIVAL)
            if not fed:
                reason = f"{shown(variable.name)}: the model has no input for it before arrival"
                self._skip(position, "no_ambulance_input", reason)
            for other in fed:
                value, written = each.value, each.written
                if other.unit != variable.unit:
                    value, written = field_of(other).read(f"{value!r} {variable.unit}").value, None
                if not math.isnan(value):
                    sample = Sample(
                        other, value, time, in_ambulance, (position, variable), written, each.panel
                    )
                    sample.label = str(written)
                    self._samples.append(sample)

    def _skip(self, position: int, code: str, detail: str) -> None:
        self.skipped.append(SkippedReading(position, code, detail))

    def _account(self) -> None:
        series = self.series
        used = self.track.used.union(series.on_arrival.samples.values())
        values = {(each.variable.name, each.time): each.value for each in used}
        counted_in = {
            each.source
            for each in series.samples
            if each in used
            or series.is_extreme(each)
            or values.get((each.variable.name, each.time)) == each.value
        }
        for each in series.samples:
            if each.source not in counted_in:
                counted_in.add(each.source)
                code, text = series.why_not(each)
                if (each.variable.name, each.time) in values and code != "unpaired":
                    code, text = "same_time", "a more alarming value for the same time is used instead"
                self._skip(each.source[0], code, f"{shown(each.variable.name)}: {text}")
        self.skipped.sort(key=lambda each: each.position)
        chosen = series.on_arrival.samples.items()
        if early := [n for n, s in chosen if s.in_ambulance and not inputs_at([s.variable], True, False)]:
            names = listed(map(shown, sorted(early)), 8)
            self.warnings.append(f"Taken shortly before the arrival, and read as the arrival's: {names}.")
        if late := series.latest.record.keys() - series.on_arrival.record.keys():
            names = listed(map(shown, sorted(late)), 8)
            self.warnings.append(f"In the latest answer, and not in that on arrival: {names}.")
        if count := len({each.position for each in self.skipped}):
            self.warnings.append(f"{counted(count, 'reading')} did not count, whole or in part; see skipped.")


def seconds_of(moment: object, field: str) -> float:
    """Read a time in ISO 8601, or a datetime. Without its zone it could be misplaced by hours."""
    try:
        time = datetime.fromisoformat(moment.upper()) if isinstance(moment, str) else moment
        if isinstance(time, datetime) and time.utcoffset() is not None:
            return time.astimezone(UTC).timestamp()
        fault = (
            "has no zone" if isinstance(time, datetime) else "is needed" if time is None else "is not text"
        )
    except (ValueError, OverflowError):
        fault = "cannot be read"
    raise RecordError(f"the {field} {fault}; write it as 2026-03-01T14:02:00Z", "bad_time", field=field)


def _plain(value: Any) -> object:
    """Return a value as JSON can carry it back. A Python caller may give a Decimal, or a type of numpy's."""
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, str | int | float) else float(value)


@lru_cache(maxsize=4)
def _kin(schema: Schema) -> dict[str, tuple[Variable, ...]]:
    """For each input, list those that a reading under its name may feed, such as HR, HR.amb and HR.max."""
    quantity: dict[str, object] = {v.name: coded_analyte(v) or v.loinc or v.name for v in schema.inputs}
    for each in schema.derivations:
        if quantity[each.name] == each.name:
            quantity[each.name] = (each.formula, *(quantity[part] for part in each.inputs))
    quantity |= {extreme.name: quantity[extreme.reading] for extreme in schema.extremes}
    in_ambulance: dict[object, list[Variable]] = {}
    for variable in schema.inputs:
        if variable.moment != "arrival":
            in_ambulance.setdefault(quantity[variable.name], []).append(variable)
    kin = {}
    for variable in schema.inputs:
        is_extreme = variable.moment not in ("arrival", "ambulance")
        others = () if is_extreme else in_ambulance.get(quantity[variable.name], ())
        # A schema that tells arterial from venous lactate must not have one stand in for the other.
        alike = [each for each in others if each.loinc == variable.loinc] or others
        kin[variable.name] = (variable, *(each for each in alike if each.moment != variable.moment))
    return kin
