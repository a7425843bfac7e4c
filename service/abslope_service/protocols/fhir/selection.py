"""One measurement for each of a model's inputs."""

from collections.abc import Container, Sequence
from dataclasses import dataclass, field

from abslope.schema.variables import Schema, Variable
from abslope_service.protocols.fhir.bundle import Unusable
from abslope_service.protocols.fhir.codes import CodeIndex
from abslope_service.protocols.fhir.measurements import STATUSES, Measurement
from abslope_service.protocols.fhir.terminology import PRESSURE_PAIRS
from abslope_service.protocols.fhir.timeline import Place, Timeline

GIVEN_INSTEAD = "a value given directly, or by the Patient, is used instead"
_SAME_READING = 60.0
"""Seconds between a systolic and a diastolic Observation that still make one reading."""
_SIBLINGS = 4


@dataclass(frozen=True, slots=True)
class Candidate:
    measurement: Measurement
    variable: Variable
    value: float
    place: Place
    extreme: int
    """1 where the lowest value is wanted, -1 where the highest is, and 0 where time decides."""


@dataclass(slots=True)
class ChosenReadings:
    chosen: dict[str, Candidate] = field(default_factory=dict)
    unread: set[str] = field(default_factory=set)
    """Inputs for which a reading of the right moment had a value that could not be used."""
    in_time: bool = False
    """Whether any reading, usable or not, was of the right moment."""


def select(
    measurements: Sequence[Measurement], lookup: CodeIndex, timeline: Timeline, known: Container[str]
) -> ChosenReadings:
    """A candidate for each variable that is not `known` yet. Every other measurement gets its reason."""
    selection = ChosenReadings()
    pools = _pools(measurements, lookup, timeline, known, selection)
    first = timeline.arrival is not None
    chosen = selection.chosen
    for variable in lookup.schema.inputs:
        if pool := pools.get(variable.name):
            chosen[variable.name] = min(pool, key=lambda each: _rank(each, first))
    selection.unread -= chosen.keys()
    for systolic, diastolic in _pressure_pairs(lookup.schema):
        if systolic in chosen and diastolic in chosen:
            if partner := _partner(chosen[systolic], pools[diastolic]):
                chosen[diastolic] = partner
            else:
                del chosen[diastolic]
    _prefer_formula(chosen, lookup.schema)
    kept = {candidate.measurement for candidate in chosen.values()}
    for pool in pools.values():
        for candidate in pool:
            if candidate.measurement not in kept:
                reason = _passed_over(candidate, chosen, first)
                candidate.measurement.entry.skip(f"{candidate.variable.name}: {reason}")
    return selection


def _pools(
    measurements: Sequence[Measurement],
    lookup: CodeIndex,
    timeline: Timeline,
    known: Container[str],
    selection: ChosenReadings,
) -> dict[str, list[Candidate]]:
    pools: dict[str, list[Candidate]] = {}
    for measurement in measurements:
        entry = measurement.entry
        try:
            place = timeline.place(measurement)
        except Unusable as reason:
            entry.skip(reason)
            continue
        selection.in_time = True
        if measurement.meaning.in_ambulance:
            place = Place(True)
        variables = _variables_at(place, measurement, lookup)
        if not variables:
            moment = "before" if place.in_ambulance else "on"
            entry.skip(f"{measurement.variables[0].name}: the model has no input for it {moment} arrival")
        for variable in variables:
            if variable.name in known:
                entry.skip(f"{variable.name}: {GIVEN_INSTEAD}")
                continue
            try:
                value = measurement.value_for(variable)
            except Unusable as reason:
                entry.reject(f"{variable.name}: {reason}")
                selection.unread.add(variable.name)
                continue
            highest = variable.moment == "ambulance_highest" or lookup.is_total(variable)
            extreme = -1 if highest else int(variable.moment == "ambulance_lowest")
            pools.setdefault(variable.name, []).append(
                Candidate(measurement, variable, value, place, extreme)
            )
    return pools


def _variables_at(place: Place, measurement: Measurement, lookup: CodeIndex) -> Sequence[Variable]:
    fitting = [
        each
        for each in measurement.variables
        if (each.moment != "arrival") == place.in_ambulance or lookup.is_total(each)
    ]
    # A lactate drawn just before the registration is better read as the arrival's than lost.
    return fitting or (measurement.variables if place.near_the_door else ())


def _rank(candidate: Candidate, first: bool) -> tuple[object, ...]:
    """Rank a candidate, lowest first. Values break ties, so that the order of a Bundle does not matter."""
    measurement, time = candidate.measurement, candidate.measurement.time
    start = time.start if time else 0.0
    parts = measurement.observation.component[:_SIBLINGS]
    return (
        candidate.extreme * candidate.value,
        candidate.place.in_ambulance,
        not (time and time.exact),
        start if first else -start,
        STATUSES.index(measurement.observation.status),
        candidate.value,
        -len(parts),
        [part.value_quantity.value or 0.0 for part in parts if part.value_quantity],
        measurement.entry.id or "",
    )


def _pressure_pairs(schema: Schema) -> list[tuple[str, str]]:
    """Pair systolic and diastolic inputs. The two lowest pressures may be of different readings."""
    return [
        (systolic.name, diastolic.name)
        for systolic in schema.inputs
        if systolic.loinc in PRESSURE_PAIRS and systolic.moment in ("arrival", "ambulance")
        for diastolic in schema.inputs
        if diastolic.loinc == PRESSURE_PAIRS[systolic.loinc] and diastolic.moment == systolic.moment
    ]


def _partner(systolic: Candidate, pool: list[Candidate]) -> Candidate | None:
    """Find the diastolic pressure of the same panel or, for separate Observations, of the same minute."""
    gaps = [(_gap(systolic.measurement, each.measurement), _rank(each, True), each) for each in pool]
    gap, _, nearest = min(gaps, key=lambda each: each[:2])
    return nearest if gap <= _SAME_READING else None


def _gap(one: Measurement, other: Measurement) -> float:
    if one.entry is other.entry:
        return -1.0
    if one.part is not one.observation or other.part is not other.observation:
        return float("inf")
    return abs(one.time.start - other.time.start) if one.time and other.time else 0.0


def _prefer_formula(chosen: dict[str, Candidate], schema: Schema) -> None:
    """Drop a monitor's mean pressure if the formula, which the model learnt, can give one."""
    for derivation in schema.derivations:
        systolic, diastolic = (chosen.get(name) for name in derivation.inputs)
        if (
            derivation.formula == "mean_pressure"
            and systolic
            and diastolic
            and diastolic.value <= systolic.value
        ):
            chosen.pop(derivation.name, None)


def _passed_over(candidate: Candidate, chosen: dict[str, Candidate], first: bool) -> str:
    variable = candidate.variable
    if variable.loinc in PRESSURE_PAIRS.values() and variable.moment in ("arrival", "ambulance"):
        return "it does not belong to the blood pressure reading that is used"
    if variable.name not in chosen:
        return "it is computed from the systolic and diastolic pressures instead"
    if candidate.extreme and variable.moment == "arrival":
        return "the highest total is used instead"
    arrival = "the first reading after the arrival" if first else "the latest reading"
    rule = {
        "arrival": arrival,
        "ambulance": "the ambulance's first reading",
        "ambulance_highest": "the ambulance's highest reading",
        "ambulance_lowest": "the ambulance's lowest reading",
    }
    return f"{rule[variable.moment]} is used instead"
