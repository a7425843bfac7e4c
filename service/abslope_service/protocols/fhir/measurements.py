"""Observations as single measurements: what was measured, when, and its value for a variable."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import msgspec
from msgspec.structs import replace

from abslope.checkpoint import checkpoint
from abslope.course.readings import field_of
from abslope.schema.analytes import has_wrong_unit
from abslope.schema.cells import FAULTS
from abslope.schema.numerals import parse_number, parse_pair, parse_quantity, tidy
from abslope.schema.variables import Variable
from abslope.wording import quoted, shown
from abslope_service.protocols.fhir.bundle import Contents, Entry, Unusable
from abslope_service.protocols.fhir.codes import CodeIndex, Meaning
from abslope_service.protocols.fhir.resources import (
    Coding,
    Component,
    Concept,
    Dated,
    Observation,
    Quantity,
    Reference,
)
from abslope_service.protocols.fhir.terminology import LOINC, PRESSURE_PANELS, keys_of
from abslope_service.protocols.fhir.times import DAY, Span, parse_time
from abslope_service.protocols.fhir.units import in_unit, stated_unit

# The statuses that are used; at one and the same time, the earlier in this list wins.
STATUSES = ("corrected", "amended", "final", "preliminary", "unknown")
_WITHOUT_RESULT = ("entered-in-error", "cancelled", "registered")
_COMPARATORS = (None, "<", "<=", ">=", ">")
_DECISIVE = ("code", "status", "subject", "focus", "modifierExtension")
"""A result is shown only if these elements can be read."""
_MOST_SHARED = 5000
"""The most bytes that members inherit from a panel, since each member reads them again."""
MODIFIED = "it has a modifierExtension, which may change its meaning"
NOT_CODED = "it has no LOINC code that the model reads, and no mapped local code"

Observed = tuple[Entry, Observation]


@dataclass(slots=True, eq=False)
class TimedEntry:
    """A reading or a treatment, with its time and its Encounter."""

    entry: Entry
    time: Span | None
    link: Reference | None
    """The reference to its Encounter."""


@dataclass(slots=True, eq=False)
class Measurement(TimedEntry):
    observation: Observation
    part: Component
    """The Observation itself or one of its components."""
    meaning: Meaning

    @property
    def variables(self) -> tuple[Variable, ...]:
        """Return the inputs that its code can feed. A measurement of the target feeds none."""
        return self.meaning.variables

    @property
    def quantity(self) -> Quantity | None:
        part = self.part
        if part.value_quantity is None and part.value_integer is not None:
            return Quantity(value=float(part.value_integer))
        return part.value_quantity or _written_quantity(part.value_string or "")

    @property
    def comparator(self) -> str | None:
        return quantity.comparator if (quantity := self.quantity) else None

    def value_for(self, variable: Variable) -> float:
        if self.part.modifier_extension:
            raise Unusable(MODIFIED)
        if self.part.data_absent_reason is not None:
            raise Unusable("its value is marked as absent")
        if variable.kind == "binary" and self.part.value_boolean is not None:
            return plausible(float(self.part.value_boolean), variable)
        return plausible(number_of(self.quantity, variable, self.meaning.unit), variable)


def read_observations(contents: Contents, lookup: CodeIndex) -> list[Observed]:
    """Parse the Observations. Each inherits a missing subject, Encounter or time from its panel."""
    holders = dict(_members(contents))
    observed = []
    for entry in contents.of_kind("Observation"):
        checkpoint()
        if observation := _observation(entry, lookup):
            if holder := holders.get(entry):
                observation.subject = observation.subject or holder.subject
                observation.encounter = observation.encounter or holder.encounter
                if effective_time(observation) is None:
                    observation.effective_date_time = holder.effective_date_time
            observed.append((entry, observation))
    return observed


def measurements_of(observed: list[Observed], lookup: CodeIndex) -> list[Measurement]:
    found: list[Measurement] = []
    for entry, observation in observed:
        checkpoint()
        try:
            if not entry.reasons:
                found += _measurements(entry, observation, lookup)
        except Unusable as reason:
            entry.skip(reason)
    return found


def number_of(quantity: Quantity | None, variable: Variable, usual_unit: str = "") -> float:
    """Return the quantity's value in the variable's unit."""
    if quantity is None or variable.kind == "category":
        raise Unusable("its value is not a quantity")
    if quantity.comparator not in _COMPARATORS:
        raise Unusable("its comparator is not known")
    if usual_unit and not stated_unit(quantity):
        quantity = replace(quantity, unit=usual_unit)
    value = in_unit(quantity, variable)
    if has_wrong_unit(variable, quantity.value or 0.0, stated_unit(quantity)):
        raise Unusable(f"{as_written(quantity)} is implausible; its unit may be wrong")
    return value


def plausible(value: float, variable: Variable) -> float:
    cell = field_of(variable).read_number(value)
    if cell.code in FAULTS:
        raise Unusable(cell.message.removeprefix(f"{variable.name}: "))
    if math.isnan(cell.value):
        raise Unusable("its value stands for a missing one")
    return value


def as_written(quantity: Quantity) -> str:
    number = "" if quantity.value is None else f"{quantity.value:.10g}"
    return shown(
        f"{quantity.comparator or ''}{number} {stated_unit(quantity) or quantity.code or ''}".strip()
    )


def result_of(part: Component) -> str:
    """Show a value of any type as it was sent."""
    if part.value_quantity and part.value_quantity.value is not None:
        return as_written(part.value_quantity)
    if span := part.value_range:
        return " to ".join(
            as_written(each) or "?" for each in (span.low or Quantity(), span.high or Quantity())
        )
    names = part.value_codeable_concept.names() if part.value_codeable_concept else []
    plain = (part.value_string, part.value_integer, part.value_boolean, *names)
    return next((shown(str(each)).strip() for each in plain if each is not None), "")


def title_of(concept: Concept) -> str:
    """Show a concept's name and first code, by which an integrator can map it."""
    code = next((coding.code for coding in concept.coding if coding.code), "")
    name = next(iter(concept.names()), "")
    return f"{shown(name)} ({shown(code)})" if name and code else shown(name or (code and f"code {code}"))


def effective_time(observation: Observation) -> str | None:
    period, timing = observation.effective_period, observation.effective_timing
    single_event = timing.event[0] if timing and len(timing.event) == 1 else None
    stated = observation.effective_date_time or observation.effective_instant
    return stated or (period and (period.start or period.end)) or single_event


def _observation(entry: Entry, lookup: CodeIndex) -> Observation | None:
    try:
        return msgspec.convert(entry.resource, Observation)
    except msgspec.ValidationError:
        return _salvaged_target(entry, lookup) or entry.read_or_skip(Observation)


def _salvaged_target(entry: Entry, lookup: CodeIndex) -> Observation | None:
    """Read a malformed result of the target without its faulty elements, so that it is still shown."""
    resource = {key: value for key, value in entry.resource.items() if value is not None}
    try:
        decisive = {key: resource[key] for key in _DECISIVE if key in resource}
        observation = msgspec.convert({"status": "unknown"} | decisive, Observation)
    except msgspec.ValidationError:
        return None
    if (meaning := lookup.meaning(observation.code)) is None or meaning.variables:
        return None
    for name, key in zip(Observation.__struct_fields__, Observation.__struct_encode_fields__, strict=True):
        if key in resource and key not in (*_DECISIVE, "component"):
            value = resource[key]
            try:
                alone = msgspec.convert({"status": "", "code": {}, key: value}, Observation)
                setattr(observation, name, getattr(alone, name))
            except msgspec.ValidationError:
                if key.startswith("value"):
                    observation.value_string = _as_text(value)
    return observation


def _as_text(value: object) -> str:
    parts = [value]
    if isinstance(value, dict):
        parts = [value.get("comparator"), value.get("value"), value.get("unit") or value.get("code")]
    return " ".join(str(each) for each in parts if isinstance(each, str | int | float))


def _written_quantity(text: str) -> Quantity | None:
    """Read a result that came as text, by the rules of a table's cell."""
    written = parse_quantity(text, any_unit=True)
    number = written.number if written else parse_number(tidy(text[:200]))
    if number is None or (number.grouped is not None and number.mark != "."):
        return None
    return Quantity(number.value, number.comparator or None, written.unit if written else "")


def _written_pressures(observation: Observation) -> tuple[Component, ...]:
    """Split a flowsheet's "120/80", or a crew's "70/P" for a pressure that was only felt."""
    halves = parse_pair(tidy((observation.value_string or "")[:200]))
    if halves is None or not any(key in PRESSURE_PANELS for key in keys_of(observation.code)):
        return ()
    return tuple(
        Component(code=Concept((Coding(LOINC, code),)), value_string=half if " " in half else f"{half} mmHg")
        for code, half in zip(("8480-6", "8462-4"), halves, strict=True)
        if half
    )


def _members(contents: Contents) -> Iterator[tuple[Entry, Dated]]:
    for entry in contents.of_kind("Observation", "DiagnosticReport"):
        if entry.resource.keys() & {"hasMember", "result", "contained"}:
            try:
                holder = msgspec.convert(entry.resource, Dated)
            except msgspec.ValidationError:
                continue
            if (
                len(msgspec.json.encode((holder.subject, holder.encounter, holder.effective_date_time)))
                > _MOST_SHARED
            ):
                continue
            for reference in (*holder.has_member, *holder.result):
                if member := contents.find(entry, reference):
                    yield member, holder


def _measurements(entry: Entry, observation: Observation, lookup: CodeIndex) -> list[Measurement]:
    if observation.status not in STATUSES:
        status = observation.status if observation.status in _WITHOUT_RESULT else "not known"
        raise Unusable(f"its status is {status}")
    if observation.modifier_extension:
        raise Unusable(MODIFIED)
    if observation.focus:
        raise Unusable("it has a focus other than the patient")
    if not observation.component and (pressures := _written_pressures(observation)):
        observation.component, observation.value_string = pressures, None
    is_panel = bool(observation.component) and not result_of(observation)
    parts = observation.component if is_panel else (observation, *observation.component)
    meanings = [(part, lookup.meaning(part.code)) for part in parts]
    if not any(meaning for _, meaning in meanings):
        if "hasMember" in entry.resource:
            raise Unusable("it is a panel, whose members are read by themselves")
        raise Unusable(NOT_CODED)
    for part, meaning in meanings:
        if meaning is None and part.value_quantity:
            entry.skip(f"the model does not read its part {quoted(title_of(part.code))}")
    try:
        time = _time_of(observation)
    except Unusable as reason:
        entry.reject(reason)
        # A result of the target is shown even then.
        time, meanings = None, [(part, each) for part, each in meanings if each and not each.variables]
    link = observation.encounter
    return [Measurement(entry, time, link, observation, part, each) for part, each in meanings if each]


def _time_of(observation: Observation) -> Span | None:
    text = effective_time(observation) or observation.issued
    if text is None:
        return None
    time = parse_time(text)
    end = observation.effective_period.end if observation.effective_period else None
    if (parse_time(end) if end else time).end - time.start > DAY:
        raise Unusable("its time is not known to within a day")
    return time
