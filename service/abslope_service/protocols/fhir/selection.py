"""One measurement for each of a model's inputs."""

from collections.abc import Container, Sequence
from dataclasses import dataclass

from abslope.schema.variables import Schema, Variable
from abslope_service.protocols.fhir.bundle import Unusable
from abslope_service.protocols.fhir.codes import DIASTOLIC, SYSTOLIC
from abslope_service.protocols.fhir.measurements import STATUSES, Measurement
from abslope_service.protocols.fhir.timeline import Timeline

_SAME_READING = 60.0
"""Seconds between a systolic and a diastolic Observation that still make one reading."""


@dataclass(frozen=True, slots=True)
class Candidate:
    measurement: Measurement
    variable: Variable
    value: float


def select(
    measurements: Sequence[Measurement], schema: Schema, timeline: Timeline, known: Container[str]
) -> dict[str, Candidate]:
    """A candidate for each variable that is not `known` yet. Every other measurement gets its reason."""
    pools = _pools(measurements, timeline, known)
    first = timeline.encounter is not None
    chosen = {name: min(pool, key=lambda each: _rank(each, first)) for name, pool in pools.items()}
    for systolic, diastolic in _pressure_pairs(schema):
        if systolic in chosen and diastolic in chosen:
            del chosen[diastolic]
            if partner := _partner(chosen[systolic], pools[diastolic]):
                chosen[diastolic] = partner
    _prefer_formula(chosen, schema)
    kept = {candidate.measurement for candidate in chosen.values()}
    for pool in pools.values():
        for candidate in pool:
            if candidate.measurement in kept:
                candidate.measurement.entry.used = True
            else:
                reason = _passed_over(candidate, chosen, first)
                candidate.measurement.entry.skip(f"{candidate.variable.name}: {reason}")
    return chosen


def _pools(
    measurements: Sequence[Measurement], timeline: Timeline, known: Container[str]
) -> dict[str, list[Candidate]]:
    pools: dict[str, list[Candidate]] = {}
    for measurement in measurements:
        try:
            variables = _variables_at_its_time(measurement, timeline)
        except Unusable as reason:
            measurement.entry.skip(reason)
            continue
        for variable in variables:
            try:
                if variable.name in known:
                    raise Unusable("a value given directly, or by the Patient, is used instead")
                candidate = Candidate(measurement, variable, measurement.value_for(variable))
                pools.setdefault(variable.name, []).append(candidate)
            except Unusable as reason:
                measurement.entry.skip(f"{variable.name}: {reason}")
    return pools


def _variables_at_its_time(measurement: Measurement, timeline: Timeline) -> list[Variable]:
    in_ambulance = timeline.in_ambulance(measurement.time)
    variables = [each for each in measurement.variables if (each.moment != "arrival") == in_ambulance]
    if not variables:
        moment = "before" if in_ambulance else "on"
        raise Unusable(f"the model has no input for this measurement {moment} arrival")
    return variables


def _rank(candidate: Candidate, first: bool) -> tuple[float, bool, float, int, float]:
    """Lowest wins. The value breaks a tie, so that the order of a Bundle does not matter."""
    time = candidate.measurement.time
    extreme = {"ambulance_highest": -1, "ambulance_lowest": 1}.get(candidate.variable.moment, 0)
    start = time.start if time else 0.0
    status = STATUSES.index(candidate.measurement.observation.status)
    vague = not (time and time.exact)
    return extreme * candidate.value, vague, start if first else -start, status, candidate.value


def _pressure_pairs(schema: Schema) -> list[tuple[str, str]]:
    """The lowest pressures are each the lowest of their own, so they are no pair."""
    return [
        (systolic.name, diastolic.name)
        for systolic in schema.inputs
        if systolic.loinc == SYSTOLIC and systolic.moment in ("arrival", "ambulance")
        for diastolic in schema.inputs
        if diastolic.loinc == DIASTOLIC and diastolic.moment == systolic.moment
    ]


def _partner(systolic: Candidate, pool: list[Candidate]) -> Candidate | None:
    """The diastolic pressure of the same panel or, for separate Observations, of the same minute."""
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
    """The model learnt the formula's mean pressure, and a monitor's is measured another way."""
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
    if variable.loinc == DIASTOLIC and variable.moment in ("arrival", "ambulance"):
        return "it does not belong to the blood pressure reading that is used"
    if variable.name not in chosen:
        return "it is computed from the systolic and diastolic pressures instead"
    arrival = "the first reading after the arrival" if first else "the latest reading"
    rule = {
        "arrival": arrival,
        "ambulance": "the ambulance's first reading",
        "ambulance_highest": "the ambulance's highest reading",
        "ambulance_lowest": "the ambulance's lowest reading",
    }
    return f"{rule[variable.moment]} is used instead"
