"""From one patient's resources to the record that the model reads."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from abslope.errors import InputError
from abslope.model.model import Model
from abslope.schema.cells import FAULTS
from abslope.schema.variables import Schema, Variable
from abslope_service.protocols.fhir.bundle import Contents, Entry, Unusable
from abslope_service.protocols.fhir.codes import AGE, code_book
from abslope_service.protocols.fhir.measurements import (
    Measurement,
    effective_time,
    field_of,
    measurements_of,
    number_of,
    plausible,
    read_observations,
)
from abslope_service.protocols.fhir.patient import Claim, Subject, identify
from abslope_service.protocols.fhir.resources import Encounter, Parameter, Parameters
from abslope_service.protocols.fhir.selection import Candidate, select
from abslope_service.protocols.fhir.timeline import Timeline, build_timeline
from abslope_service.protocols.fhir.times import instant
from abslope_service.web.problems import Refusal

NO_CODES = (
    "the model's schema has no clinical codes, so FHIR resources cannot be matched to its inputs: "
    "give its variables a `loinc` code in the schema file and train again, or use /v1/predict"
)

_READ_KINDS = ("Patient", "Encounter", "Observation", "Parameters")


@dataclass(frozen=True, slots=True)
class Case:
    record: dict[str, object]
    """By variable name, in the variable's unit."""
    readings: dict[str, Candidate]
    """The values that come from Observations and can move the prediction; an age is no reading."""
    known: dict[Variable, object]
    """The age, and the values given directly."""
    subject: Subject
    timeline: Timeline
    entries: list[Entry]
    warnings: list[str]


def has_codes(model: Model) -> bool:
    return bool(code_book(model.schema).inputs)


def require_codes(model: Model) -> Model:
    if not has_codes(model):
        raise Refusal(404, NO_CODES)
    return model


def read_case(
    contents: Contents,
    model: Model,
    now: float,
    *,
    in_view: str | None = None,
    given: Mapping[str, object] | None = None,
) -> Case:
    """`in_view` is the id of a patient on a clinician's screen now; `given` holds values by name."""
    schema = model.schema
    observed = read_observations(contents)
    visits = [(entry, entry.read(Encounter)) for entry in contents.of_kind("Encounter")]
    claims: list[Claim] = [(entry, resource.subject) for entry, resource in observed]
    subject = identify(contents, claims + [(entry, visit.subject) for entry, visit in visits], in_view)
    measurements = measurements_of(observed, code_book(schema))
    own_visits = [(entry, visit) for entry, visit in visits if not entry.reasons]
    timeline = build_timeline(own_visits, measurements, now, live=in_view is not None)

    direct = _direct_values(contents, model, given or {})
    known = _ages(subject, schema, timeline, direct) | direct
    chosen = select([each for each in measurements if each.variables], schema, timeline, known)
    record = {name: candidate.value for name, candidate in chosen.items()} | known
    idle = dict(_idle_readings(record, schema))
    readings = {
        name: each for name, each in chosen.items() if name not in idle and each.variable.loinc != AGE
    }
    warnings = [
        *_measured_target(measurements, schema.target, timeline),
        *_general_warnings(contents, timeline, bool(readings)),
        *_reading_warnings(chosen),
        *idle.values(),
    ]
    _account_for_the_rest(contents)
    by_variable = {model.reader.resolve(name): value for name, value in known.items()}
    return Case(record, readings, by_variable, subject, timeline, contents.entries, warnings)


def _direct_values(contents: Contents, model: Model, given: Mapping[str, object]) -> dict[str, object]:
    values: dict[str, object] = {}
    for name, value in [*_parameters(contents, model), *given.items()]:
        variable = model.reader.resolve(name)
        if variable.name in values:
            raise InputError(f"{variable.name} is given twice", field=variable.name)
        cell = field_of(variable).read(value)
        if cell.remark in FAULTS:
            raise InputError(cell.message, field=variable.name)
        values[variable.name] = None if math.isnan(cell.value) else value
    return {name: value for name, value in values.items() if value is not None}


def _parameters(contents: Contents, model: Model) -> Iterator[tuple[str, object]]:
    for entry in contents.of_kind("Parameters"):
        for parameter in entry.read(Parameters).parameter:
            entry.used = True
            yield parameter.name, _parameter_value(parameter, model.reader.resolve(parameter.name))


def _parameter_value(parameter: Parameter, variable: Variable) -> object:
    plain = (
        parameter.value_decimal,
        parameter.value_integer,
        parameter.value_boolean,
        parameter.value_string,
    )
    if (value := next((each for each in plain if each is not None), None)) is not None:
        return value
    try:
        number = number_of(parameter, variable)
    except Unusable as reason:
        raise InputError(f"the parameter {variable.name}: {reason}", field=variable.name) from None
    comparator = parameter.value_quantity.comparator if parameter.value_quantity else None
    return f"{comparator}{number!r}" if comparator else number


def _ages(
    subject: Subject, schema: Schema, timeline: Timeline, direct: Mapping[str, object]
) -> dict[str, object]:
    ages: dict[str, object] = {}
    day = (timeline.anchor or instant(timeline.now)).day
    for variable in schema.inputs:
        if variable.loinc == AGE and variable.name not in direct and subject.entry:
            try:
                if (age := subject.age(variable, day)) is not None:
                    ages[variable.name] = plausible(age, variable)
            except Unusable as reason:
                subject.entry.skip(f"{variable.name}: {reason}")
    return ages


def _idle_readings(record: Mapping[str, object], schema: Schema) -> Iterator[tuple[str, str]]:
    """Readings that only feed derivations, none of which has its other input."""
    for reading in schema.readings:
        pairs = [each.inputs for each in schema.derivations if reading.name in each.inputs]
        partners = [name for pair in pairs for name in pair if name != reading.name]
        if reading.name in record and partners and not any(name in record for name in partners):
            yield reading.name, f"{reading.name} has no effect without {' or '.join(partners)}."


def _measured_target(measurements: list[Measurement], target: Variable, timeline: Timeline) -> list[str]:
    measured = False
    for measurement in measurements:
        if not measurement.variables:
            try:
                timeline.in_ambulance(measurement.time)
                measurement.value_for(target)
            except Unusable as reason:
                measurement.entry.skip(reason)
            else:
                measurement.entry.skip(f"it measures {target.name}, which is what the model predicts")
                measured = True
    return [f"{target.name} has been measured; that result takes precedence over this estimate."] * measured


def _general_warnings(contents: Contents, timeline: Timeline, has_readings: bool) -> Iterator[str]:
    if not has_readings:
        yield "No usable reading was found, so the estimate says little about this patient."
    elif timeline.anchor is None:
        yield "The readings have no times; they are taken as the arrival's."
    elif not timeline.recent:
        yield f"This is a retrospective estimate, for {timeline.anchor.text}."
    yield from sorted(contents.gaps)


def _reading_warnings(chosen: Mapping[str, Candidate]) -> Iterator[str]:
    for name, candidate in chosen.items():
        measurement = candidate.measurement
        if measurement.comparator:
            bound = f"{measurement.comparator} {candidate.value:g}"
            yield f"{name} is only known to be {bound}; that bound is used as its value."
        if measurement.time and effective_time(measurement.observation) is None:
            yield f"{name} has no effective time; it is placed by when it was issued."


def _account_for_the_rest(contents: Contents) -> None:
    for entry in contents.entries:
        if entry.kind not in _READ_KINDS:
            entry.skip(f"resources of type {entry.kind} are not read")
        elif not entry.used and not entry.reasons:
            entry.skip("it holds no value")
