"""A measured result of what the model predicts. It comes before any estimate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from abslope.course.series import NEAR_ARRIVAL
from abslope.schema.variables import Schema
from abslope_service.protocols.fhir import wording
from abslope_service.protocols.fhir.bundle import Entry, Unusable
from abslope_service.protocols.fhir.measurements import MODIFIED, STATUSES, Measurement, result_of
from abslope_service.protocols.fhir.stays import LONGEST_STAY
from abslope_service.protocols.fhir.timeline import Timeline
from abslope_service.protocols.fhir.times import DAY, Span, in_future, time_or_none

INDICATORS = ("info", "warning", "critical")


@dataclass(frozen=True, slots=True)
class Result:
    entry: Entry
    time: Span | None
    value: float | None
    """In the target's unit; None where it could not be read."""
    text: str
    age: str
    indicator: str
    comparator: str = ""


class StayOutcome(NamedTuple):
    """The first definite result in hospital, against which an earlier answer can be scored."""

    value: float
    known: float
    """When it became known."""
    status: Literal["final", "corrected"]


@dataclass(frozen=True, slots=True)
class Measured:
    latest: Result
    lowest: Result | None
    """An earlier result of the stay, where that is lower or the latest has no number."""
    outcome: StayOutcome | None = None

    @property
    def indicator(self) -> str:
        """Return the card's indicator. An unreadable result does not clear an earlier low one."""
        standing = [self.latest, *([self.lowest] if self.lowest and self.latest.value is None else [])]
        return max((each.indicator for each in standing), key=INDICATORS.index)

    @property
    def figures(self) -> dict[str, str | float | None]:
        result = self.latest
        return {"text": result.text, "value": result.value, "time": result.time.text if result.time else None}

    def describe(self, target: str) -> str:
        text = f"{target} has been measured: {self.latest.text}, {self.latest.age}"
        text += f" (lowest of this stay: {self.lowest.text}, {self.lowest.age})" if self.lowest else ""
        return f"{text}. That result takes precedence over any estimate."


def measured_target(
    measurements: Sequence[Measurement], schema: Schema, timeline: Timeline
) -> Measured | None:
    ranked, outcomes = [], []
    for measurement in measurements:
        try:
            _check_it_is_current(measurement, timeline)
            result = _result(measurement, schema, timeline.now)
        except Unusable as reason:
            measurement.entry.skip(f"{schema.target.name}: {reason}")
            continue
        newness = -measurement.time.start if measurement.time else math.inf
        status = STATUSES.index(measurement.observation.status)
        if outcome := _outcome(measurement, result, timeline):
            outcomes.append((-newness, status, outcome))
        ranked.append(
            ((newness, status, math.inf if result.value is None else result.value, result.text), result)
        )
    if not ranked:
        return None
    results = [result for _, result in sorted(ranked, key=lambda each: each[0])]
    latest = results[0]
    read = [each for each in results if each.value is not None]
    # A correction has the time of the result that it replaces.
    read = [each for each in read if each is latest or not _at_once(each, latest) or latest.value is None]
    lowest = min(read, key=lambda each: each.value or 0.0, default=latest)
    for result in results:
        if result is latest or result is lowest:
            result.entry.role = f"a measured {schema.target.name}"
        else:
            result.entry.skip(f"{schema.target.name}: a later result is shown instead")
    return Measured(latest, None if lowest is latest else lowest, min(outcomes)[2] if outcomes else None)


def _outcome(measurement: Measurement, result: Result, timeline: Timeline) -> StayOutcome | None:
    time, arrival, status = result.time, timeline.arrival, measurement.observation.status
    if result.value is None or not (time and time.exact and arrival) or status == "preliminary":
        return None
    if arrival.under_way or time.start < arrival.time.start - NEAR_ARRIVAL:
        return None
    if timeline.stays.of(measurement) is not timeline.stay:
        return None
    issued = time_or_none(measurement.observation.issued)
    known = min(max(time.start, issued.start if issued and issued.exact else time.start), timeline.now)
    return StayOutcome(result.value, known, "corrected" if status in ("corrected", "amended") else "final")


def _at_once(one: Result, other: Result) -> bool:
    return bool(one.time and other.time and one.time.start == other.time.start)


def _check_it_is_current(measurement: Measurement, timeline: Timeline) -> None:
    """Accept a result of this stay, or one from the last day or the day around the arrival."""
    time, stay = measurement.time, timeline.stay
    home = timeline.stays.of(measurement)
    if time is None:
        if home not in (None, stay):
            raise Unusable("it belongs to another visit")
        return
    if time.start > timeline.now + DAY:
        raise Unusable("it is dated in the future")
    of_the_stay = home is not None and time.end >= home.opens.start - DAY
    current = time.end >= min(timeline.now - DAY, timeline.admitted.start if timeline.admitted else math.inf)
    if not timeline.live:
        anchor = timeline.anchor
        near = not anchor or (time.end >= anchor.start - DAY and time.start <= anchor.end + DAY)
        current |= near or (of_the_stay and home is stay)
    elif home and home.rank and of_the_stay:
        current |= timeline.now <= home.reach + (LONGEST_STAY if home.open else DAY)
    if not current:
        raise Unusable("the result is not of this stay")


def _result(measurement: Measurement, schema: Schema, now: float) -> Result:
    if measurement.part.modifier_extension:
        raise Unusable(MODIFIED)
    entry, time = measurement.entry, measurement.time
    try:
        value = measurement.value_for(schema.target)
    except Unusable:
        absent = measurement.part.data_absent_reason
        withheld = absent and any(each.code in ("masked", "not-permitted") for each in absent.coding)
        if not (text := result_of(measurement.part) or ("withheld" if withheld else "")):
            raise
        return Result(entry, time, None, f'"{text}" as reported', _age(time, now), "warning")
    comparator = measurement.comparator or ""
    passed = sum(value < each or (value == each and comparator == "<") for each in schema.thresholds)
    if passed == len(schema.thresholds) > 1:
        indicator = "critical"
    else:
        indicator = "warning" if passed or comparator.startswith("<") else "info"
    text = wording.with_unit(f"{comparator}{value:g}", schema.target.unit)
    return Result(entry, time, value, text, _age(time, now), indicator, comparator)


def _age(time: Span | None, now: float) -> str:
    if time is None:
        return "time unknown"
    if in_future(time, now):
        return "dated in the future"
    return f"{wording.duration(max(now - time.start, 0))} ago" if time.exact else f"on {time.text}"
