"""Chooses among timed readings: the record on arrival, the latest one, and the one at any time between."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from abslope.schema import analytes
from abslope.schema.variables import Schema, Variable

AROUND_ARRIVAL = 6 * 3600.0
"""The ambulance's readings precede the arrival, and the arrival's follow it, by this many seconds at most."""
NEAR_ARRIVAL = 30 * 60.0
"""A patient is usually registered within this time of the arrival."""
SAME_READING = 60.0
"""Values that are this close in time are parts of one reading."""

_PRESSURE_PAIRS = {"8480-6": "8462-4", "76215-3": "76213-8", "76534-7": "76535-4"}
_EXTREMES = {"ambulance_lowest": 1, "ambulance_highest": -1}
_TOTALS = ("RBC", "VE", "Time.amb")


@dataclass(slots=True, eq=False)
class Sample:
    """One reading's value for one input."""

    variable: Variable
    value: float
    """In the variable's unit."""
    time: float
    """Seconds since 1970."""
    in_ambulance: bool
    source: Any
    """The reading, in the caller's own terms."""
    written: object = None
    """If set, it goes into the record in the place of `value`, so that the answer says how it was read."""
    panel: object = None
    """The reading that holds both a systolic and a diastolic pressure, if this is one of them."""
    exact: bool = True
    """False if the time of day is not known."""
    precedence: int = 0
    """At one and the same time, the lower wins."""
    label: str = ""
    """Breaks the last ties, so that the order of the readings never matters."""


class Snapshot(NamedTuple):
    record: dict[str, object]
    samples: dict[str, Sample]
    """By input, the samples that went into the record."""


def inputs_at(kin: Sequence[Variable], in_ambulance: bool, near_arrival: bool) -> Sequence[Variable]:
    """Pick, among the inputs that measure one thing, those that a reading feeds where it was taken."""
    fitting = [each for each in kin if (each.moment != "arrival") == in_ambulance or is_total(each)]
    # A lactate drawn just before the registration is better read as the arrival's than lost.
    return fitting or (kin if near_arrival else ())


def is_total(variable: Variable) -> bool:
    """Tell whether a variable only grows, and covers the ambulance and the arrival together."""
    return variable.name in _TOTALS or analytes.coded_analyte(variable) is analytes.AGE


class Series:
    """The samples of one stay, and values that are `given` by input, without a time.

    `arrival` is infinite while the patient is in the ambulance. If it is None, nothing tells when the patient
    came, and the latest readings stand for the arrival's.
    """

    def __init__(
        self, schema: Schema, samples: Iterable[Sample], given: Mapping[str, object], arrival: float | None
    ) -> None:
        self.samples = sorted(samples, key=lambda sample: (sample.exact, sample.time))
        self._schema, self._given, self._arrival = schema, given, arrival
        inputs = schema.inputs
        self._extremes = {v.name: -1 if is_total(v) else _EXTREMES.get(v.moment, 0) for v in inputs}
        rising = (analytes.HEART_RATE, analytes.LACTATE)
        self._worse = {v.name: -1 if analytes.coded_analyte(v) in rising else 1 for v in inputs}
        self._pairs = _pressure_pairs(schema)
        self._partners: dict[Sample, Sample] = {}
        for systolic, diastolic in self._pairs.items():
            self._find_partners(systolic, diastolic)
        end = math.inf if arrival is None else arrival + AROUND_ARRIVAL
        early = (sample for sample in self.samples if sample.time <= end)
        self.on_arrival = self._snapshot(self._best({}, early, latest=False), math.inf, latest=False)
        self.latest = self._snapshot(self._best({}, self.samples, latest=True), math.inf, latest=True)

    def over_time(self, times: Iterable[float]) -> Iterator[Snapshot]:
        """Yield what `latest` was at each of some rising times."""
        best: dict[str, Sample] = {}
        start, samples = 0, self.samples
        for time in times:
            stop = start
            while stop < len(samples) and (samples[stop].time <= time or not samples[stop].exact):
                stop += 1
            yield self._snapshot(self._best(best, samples[start:stop], latest=True), time, latest=True)
            start = stop

    def why_not(self, sample: Sample) -> tuple[str, str]:
        """Give a code and a text for why a sample is not in the record on arrival."""
        name, moment = sample.variable.name, sample.variable.moment
        if name in self._given:
            return "given_in_record", "a value given directly is used instead"
        if name in self._pairs.values():
            return "unpaired", "it does not belong to the blood pressure reading that is used"
        if name not in self.on_arrival.samples and any(d.name == name for d in self._schema.derivations):
            return "computed", "it is computed from other readings instead"
        if is_total(sample.variable):
            return "not_first", "the highest total is used instead"
        rule = {
            "arrival": "the first and the latest reading after the arrival are",
            "ambulance": "the ambulance's first reading is",
            "ambulance_highest": "the ambulance's highest reading is",
            "ambulance_lowest": "the ambulance's lowest reading is",
        }[moment]
        if self._arrival is None and not self._extremes[name]:
            rule = "the latest reading is"
        return "not_first", f"{rule} used instead"

    def is_extreme(self, sample: Sample) -> bool:
        """Tell whether a sample counts by being compared with the others for a highest or lowest value."""
        return bool(self._extremes[sample.variable.name]) and sample.variable.name not in self._given

    def _best(self, best: dict[str, Sample], samples: Iterable[Sample], latest: bool) -> dict[str, Sample]:
        for sample in samples:
            held = best.get(name := sample.variable.name)
            if held is None or self._rank(sample, latest) < self._rank(held, latest):
                best[name] = sample
        return best

    def _rank(self, sample: Sample, latest: bool) -> tuple[Any, ...]:
        """Rank a sample, lowest first. Of two values at one time, the more alarming wins."""
        variable, partner = sample.variable, self._partners.get(sample)
        backwards = self._arrival is None or (latest and variable.moment == "arrival")
        return (
            self._extremes[variable.name] * sample.value,
            sample.in_ambulance,
            not sample.exact,
            -sample.time if backwards else sample.time,
            sample.precedence,
            self._worse[variable.name] * sample.value,
            partner.value if partner else math.inf,
            sample.label,
        )

    def _find_partners(self, systolic: str, diastolic: str) -> None:
        """Give each systolic pressure the diastolic of its panel or, if it has none, of its minute."""
        panels: dict[object, Sample] = {}
        loose: dict[float, Sample] = {}
        lower = (each for each in self.samples if each.variable.name == diastolic)
        for each in sorted(lower, key=lambda sample: self._rank(sample, latest=False)):
            if each.panel is None:
                loose.setdefault(each.time, each)
            else:
                panels.setdefault(each.panel, each)
        times = sorted(loose)
        for each in (sample for sample in self.samples if sample.variable.name == systolic):
            partner = panels.get(each.panel)
            if each.panel is None and times:
                index = bisect_left(times, each.time)
                gap, nearest = min((abs(t - each.time), t) for t in times[max(index - 1, 0) : index + 1])
                partner = loose[nearest] if gap <= SAME_READING else None
            if partner:
                self._partners[each] = partner

    def _snapshot(self, best: dict[str, Sample], now: float, latest: bool) -> Snapshot:
        given = dict(self._given)
        # A value without a time is the arrival's, so it must not hide what was measured since.
        moves_on = latest and self._arrival is not None
        newer = {name for name, each in best.items() if moves_on and self._is_after_arrival(each)}
        chosen = {name: each for name, each in best.items() if name in newer or name not in given}
        for systolic, diastolic in self._pairs.items():
            if systolic in chosen and (diastolic not in given or systolic in newer):
                chosen.pop(diastolic, None)
                given.pop(diastolic, None)
                partner = self._partners.get(chosen[systolic])
                if partner and (partner.time <= now or not partner.exact):
                    chosen[diastolic] = partner
        values: dict[str, Any] = given | {name: each.value for name, each in chosen.items()}
        for derivation in self._schema.derivations:
            name, parts = derivation.name, [chosen[part] for part in derivation.inputs if part in chosen]
            if name not in values or not parts or not all(part in values for part in derivation.inputs):
                continue
            if derivation.formula == "mean_pressure" and len(parts) == 2 and parts[1].value > parts[0].value:
                continue
            # The model learnt the formula, so a monitor's own figure counts only where it is newer.
            if name not in chosen:
                if not newer.isdisjoint(derivation.inputs):
                    del given[name]
            elif not (moves_on or self._arrival is None) or (
                chosen[name].time <= max(part.time for part in parts) + SAME_READING
            ):
                del chosen[name]
                given.pop(name, None)
        written = {name: s.value if s.written is None else s.written for name, s in chosen.items()}
        return Snapshot(given | written, chosen)

    def _is_after_arrival(self, sample: Sample) -> bool:
        return sample.exact and not sample.in_ambulance and not self._extremes[sample.variable.name]


def _pressure_pairs(schema: Schema) -> dict[str, str]:
    """Pair systolic and diastolic inputs. The two lowest pressures may be of different readings."""
    return {
        systolic.name: diastolic.name
        for systolic in schema.inputs
        if systolic.loinc in _PRESSURE_PAIRS and systolic.moment in ("arrival", "ambulance")
        for diastolic in schema.inputs
        if diastolic.loinc == _PRESSURE_PAIRS[systolic.loinc] and diastolic.moment == systolic.moment
    }
