"""From one patient's resources to the record that the model reads."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from abslope.course.readings import field_of
from abslope.course.series import Series
from abslope.errors import InputError
from abslope.model.model import Model
from abslope.schema.cells import FAULTS
from abslope.schema.variables import Schema, Variable
from abslope_service.protocols.fhir.bundle import Contents, Entry, Unusable
from abslope_service.protocols.fhir.codes import code_index
from abslope_service.protocols.fhir.encounters import Visits
from abslope_service.protocols.fhir.gaps import Gap, gap_warnings, gaps_of, misses_the_stay
from abslope_service.protocols.fhir.local_codes import NO_LOCAL_CODES, LocalCodes
from abslope_service.protocols.fhir.measured import Measured, measured_target
from abslope_service.protocols.fhir.measurements import (
    NOT_CODED,
    Measurement,
    effective_time,
    measurements_of,
    number_of,
    plausible,
    read_observations,
)
from abslope_service.protocols.fhir.patient import Claim, Subject, identify
from abslope_service.protocols.fhir.resources import Encounter, Parameter, Parameters
from abslope_service.protocols.fhir.selection import PlacedReadings, place_readings
from abslope_service.protocols.fhir.terminology import AGE, family_of
from abslope_service.protocols.fhir.timeline import Timeline, build_timeline
from abslope_service.protocols.fhir.times import Span, instant
from abslope_service.protocols.fhir.treatments import read_acts, totals, transport_time, treatments_of
from abslope_service.web.problems import Refusal

NO_CODES = (
    "the model's schema has no clinical codes, so FHIR resources cannot be matched to its inputs: "
    "map codes to its variables with --feed-map, give them a `loinc` code in the schema file and train "
    "again, or use /v1/predict"
)

_READ_KINDS = ("Patient", "Encounter", "Observation", "Parameters", "Medication")


@dataclass(frozen=True, slots=True)
class CaseValue:
    variable: Variable
    value: object
    """In the variable's unit."""
    origin: Literal["reading", "treatment", "age", "direct"]
    sources: Sequence[Entry] = ()
    time: Span | None = None


@dataclass(slots=True)
class Case:
    subject: Subject
    timeline: Timeline
    entries: list[Entry]
    readings: PlacedReadings
    series: Series = field(init=False)
    inputs: dict[str, CaseValue] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    measured: Measured | None = None
    gaps: list[Gap] = field(default_factory=list)
    laboratory: Sequence[Measurement] = ()
    """The patient's laboratory results, of any age, that the model has a code for."""
    unread: Sequence[str] = ()
    """Inputs that are missing or outdated only because their readings could not be read."""
    current: bool = False
    """Whether anything was measured at the right moment, usable or not."""

    @property
    def record(self) -> dict[str, object]:
        return {name: each.value for name, each in self.inputs.items()}

    @property
    def records(self) -> list[dict[str, object]]:
        """Return the record on arrival and, if it differs, the latest one."""
        first, latest = self.series.on_arrival.record, self.series.latest.record
        return [first] if latest == first else [first, latest]

    @property
    def gap(self) -> Gap | None:
        return max(self.gaps, key=lambda each: (each.withholds, each.may_be_current, each), default=None)

    @property
    def withheld(self) -> str:
        """Say why no estimate may be given, if none may."""
        return gap.text if (gap := self.gap) and gap.withholds else ""

    @property
    def has_readings(self) -> bool:
        return any(each.origin == "reading" for each in self.inputs.values())

    @property
    def is_estimated(self) -> bool:
        return not self.withheld and (self.has_readings or not self.timeline.live)

    @property
    def is_answered(self) -> bool:
        """Tell whether the model is asked. A worsening is told even where the estimate is withheld."""
        return len(self.records) > 1 or self.is_estimated

    def add(self, value: CaseValue) -> None:
        self.inputs[value.variable.name] = value
        for entry in value.sources:
            entry.gives += (value.variable.name,)


def require_codes(model: Model, local: LocalCodes = NO_LOCAL_CODES) -> Model:
    if not code_index(model.schema, local).reads_anything:
        raise Refusal(404, NO_CODES)
    return model


def read_case(
    contents: Contents,
    model: Model,
    now: float,
    local: LocalCodes = NO_LOCAL_CODES,
    *,
    in_view: str | None = None,
    given: Mapping[str, object] | None = None,
) -> Case:
    """Read a feed. `in_view` is the id of a patient on a clinician's screen, and `given` holds values."""
    lookup = code_index(model.schema, local)
    contents.drop_copies()
    observed = read_observations(contents, lookup)
    # A hook call brings years of Encounters, and nobody sees its error: one of them must not cost the card.
    read = Entry.read if in_view is None else Entry.read_or_skip
    encounters = [
        (entry, each) for entry in contents.of_kind("Encounter") if (each := read(entry, Encounter))
    ]
    acts = read_acts(contents)
    claims: list[Claim] = [(entry, observation.subject) for entry, observation in observed]
    claims += [(entry, encounter.subject) for entry, encounter in encounters]
    subject = identify(contents, claims, [(entry, act.subject) for entry, act in acts], in_view)

    measurements = measurements_of(observed, lookup)
    readings = [each for each in measurements if each.variables]
    results = [each for each in measurements if not each.variables]
    visits = Visits([each for each in encounters if not each[0].reasons], contents, lookup, now)
    timeline = build_timeline(visits, measurements, now, live=in_view is not None)
    case = Case(subject, timeline, contents.entries, placed := place_readings(readings, timeline))
    case.measured = measured_target(results, model.schema, timeline)
    case.laboratory = [each for each in measurements if _is_from_a_laboratory(each)]
    pages = contents.partial_pages()
    case.gaps += gaps_of(pages, timeline, model.label.target)

    _add_direct_values(case, contents, model, given or {})
    _add_ages(case, model.schema)
    known = {*case.inputs, *(each.variable.name for each in placed.samples if placed.is_early(each.source))}
    cut = misses_the_stay(pages, "MedicationAdministration", timeline)
    summed, dose_warnings = totals(treatments_of(acts, contents, lookup), timeline, known, cut)
    for total in filter(None, (*summed, transport_time(lookup, timeline))):
        if total.variable.name not in {*known, *case.inputs}:
            case.add(CaseValue(total.variable, total.value, "treatment", total.sources))
    case.series = Series(model.schema, placed.samples, case.record, placed.arrival)
    _add_readings(case, model.schema)

    case.warnings += [*_placement_warnings(case), *dose_warnings, *sorted(set(gap_warnings(pages, timeline)))]
    unfit = "Entries of the feed map that do not fit this model are not used"
    case.warnings += [f"{unfit}, such as {fault}." for fault in lookup.faults[:1]]
    case.current |= bool(timeline.arrival and timeline.recent) and any(
        NOT_CODED in entry.reasons or entry.faulty for entry in contents.of_kind("Observation")
    )
    _account_for_the_rest(contents)
    return case


def _add_direct_values(case: Case, contents: Contents, model: Model, given: Mapping[str, object]) -> None:
    seen = set()
    for name, value, sources in [*_parameters(contents, model), *((*each, ()) for each in given.items())]:
        variable = model.reader.resolve(name)
        if variable.name in seen:
            raise InputError(f"{variable.name} is given twice", field=variable.name)
        seen.add(variable.name)
        cell = field_of(variable).read(value)
        if cell.code in FAULTS:
            raise InputError(cell.message, field=variable.name)
        if not math.isnan(cell.value):
            case.add(CaseValue(variable, value, "direct", sources))


def _parameters(contents: Contents, model: Model) -> Iterator[tuple[str, object, Sequence[Entry]]]:
    for entry in contents.of_kind("Parameters"):
        for parameter in () if entry.reasons else entry.read(Parameters).parameter:
            yield parameter.name, _parameter_value(parameter, model.reader.resolve(parameter.name)), [entry]


def _parameter_value(parameter: Parameter, variable: Variable) -> object:
    plain = (
        parameter.value_decimal,
        parameter.value_integer,
        parameter.value_boolean,
        parameter.value_string,
    )
    if (value := next((each for each in plain if each is not None), None)) is not None:
        return value
    quantity = parameter.value_quantity or parameter.value_duration or parameter.value_age
    try:
        number = number_of(quantity, variable)
    except Unusable as reason:
        raise InputError(f"the parameter {variable.name}: {reason}", field=variable.name) from None
    return f"{quantity.comparator}{number!r}" if quantity and quantity.comparator else number


def _add_ages(case: Case, schema: Schema) -> None:
    day = (case.timeline.anchor or instant(case.timeline.now)).day
    entry = case.subject.entry
    for variable in schema.inputs:
        if entry and family_of(variable) is AGE and variable.name not in case.inputs:
            try:
                if (age := case.subject.age(variable, day)) is not None:
                    case.add(CaseValue(variable, plausible(age, variable), "age", [entry]))
            except Unusable as reason:
                entry.reject(f"{variable.name}: {reason}")


def _is_from_a_laboratory(measurement: Measurement) -> bool:
    return not any(family_of(each).vital or family_of(each) is AGE for each in measurement.variables)


def _add_readings(case: Case, schema: Schema) -> None:
    placed, series = case.readings, case.series
    chosen = [sample for each in schema.inputs if (sample := series.on_arrival.samples.get(each.name))]
    for sample in chosen:
        origin: Literal["age", "reading"] = "age" if family_of(sample.variable) is AGE else "reading"
        case.add(CaseValue(sample.variable, sample.value, origin, [sample.source.entry], sample.source.time))
    for sample in dict.fromkeys([*chosen, *series.latest.samples.values()]):
        measurement, name = sample.source, sample.variable.name
        if measurement.comparator:
            bound = f"{measurement.comparator} {sample.value:g}"
            case.warnings.append(f"{name} is only known to be {bound}; that bound is used as its value.")
        if measurement.time and effective_time(measurement.observation) is None:
            case.warnings.append(f"{name} has no effective time; it is placed by when it was issued.")
    placed.account(series)
    case.unread = placed.unread(series)
    only_ages = bool(chosen) and not case.has_readings
    case.current = any(map(placed.is_early, placed.places)) and (not only_ages or bool(case.unread))


def _placement_warnings(case: Case) -> Iterator[str]:
    timeline, arrival = case.timeline, case.timeline.arrival
    if not case.has_readings:
        return
    if timeline.anchor is None:
        yield "The readings have no times; they are taken as the arrival's."
    elif not timeline.recent:
        yield f"This is a retrospective estimate, for {timeline.anchor.text}."
    if arrival and arrival.under_way:
        yield "The ambulance's mission has no end yet, so all readings are taken as the ambulance's."
    guesses = {case.readings.places[each.source].guess for each in case.series.on_arrival.samples.values()}
    for guess in sorted({*guesses, arrival.guess if arrival else ""} - {""}):
        yield f"The placement is a guess: {guess}."
    if timeline.passed_over:
        yield "A later visit has readings too. They are skipped, since it is not known to be an admission."


def _account_for_the_rest(contents: Contents) -> None:
    for entry in contents.entries:
        if entry.used or entry.reasons:
            continue
        if entry.kind not in _READ_KINDS:
            entry.skip(f"resources of type {entry.kind} are not read")
        else:
            entry.skip("no dose of it is used" if entry.kind == "Medication" else "it holds no value")
