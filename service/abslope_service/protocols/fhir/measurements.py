"""Observations as single measurements: what was measured, when, and its value for a variable."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import msgspec

from abslope.schema.cells import FAULTS, Field
from abslope.schema.variables import Variable
from abslope_service.protocols.fhir.bundle import Contents, Entry, Unusable
from abslope_service.protocols.fhir.codes import LOINC, CodeBook, mmol_per_gram
from abslope_service.protocols.fhir.resources import Component, Observation, Quantity, Valued
from abslope_service.protocols.fhir.times import DAY, Span, parse_time
from abslope_service.protocols.fhir.units import in_unit

# The statuses that are used; at one and the same time, the earlier in this list wins.
STATUSES = ("corrected", "amended", "final", "preliminary", "unknown")
_WITHOUT_RESULT = ("entered-in-error", "cancelled", "registered")
_COMPARATORS = (None, "<", "<=", ">=", ">")
MODIFIED = "it has a modifierExtension, which may change its meaning"
field_of = lru_cache(maxsize=256)(Field)

Observed = tuple[Entry, Observation]


@dataclass(slots=True, eq=False)
class Measurement:
    entry: Entry
    observation: Observation
    part: Component
    """The Observation itself or one of its components."""
    variables: list[Variable]
    """The inputs that its code can feed; none for a measurement of the target."""
    time: Span | None

    @property
    def comparator(self) -> str | None:
        return self.part.value_quantity.comparator if self.part.value_quantity else None

    def value_for(self, variable: Variable) -> float:
        if self.part.modifier_extension:
            raise Unusable(MODIFIED)
        if self.part.data_absent_reason is not None:
            raise Unusable("its value is marked as absent")
        return plausible(number_of(self.part, variable), variable)


def read_observations(contents: Contents) -> list[Observed]:
    observed = []
    for entry in contents.of_kind("Observation"):
        try:
            observed.append((entry, msgspec.convert(entry.resource, Observation)))
        except msgspec.ValidationError as error:
            entry.skip(f"it is malformed: {error}")
    return observed


def measurements_of(observed: list[Observed], book: CodeBook) -> list[Measurement]:
    _skip_old_versions(observed)
    found: list[Measurement] = []
    for entry, observation in observed:
        try:
            if not entry.reasons:
                found += _measurements(entry, observation, book)
        except Unusable as reason:
            entry.skip(reason)
    return found


def number_of(part: Valued, variable: Variable) -> float:
    """The value in the variable's unit."""
    if variable.kind == "binary" and part.value_boolean is not None:
        return float(part.value_boolean)
    quantity = part.value_quantity
    if quantity is None and part.value_integer is not None:
        quantity = Quantity(value=float(part.value_integer))
    if quantity is None or variable.kind == "category":
        raise Unusable("its value is not a quantity")
    if quantity.comparator not in _COMPARATORS:
        raise Unusable("its comparator is not known")
    return in_unit(quantity, variable.unit, mmol_per_gram(variable))


def plausible(value: float, variable: Variable) -> float:
    cell = field_of(variable).read_number(value)
    if cell.remark in FAULTS:
        raise Unusable(cell.message.removeprefix(f"{variable.name}: "))
    if math.isnan(cell.value):
        raise Unusable("its value stands for a missing one")
    return value


def _skip_old_versions(observed: list[Observed]) -> None:
    """A history holds a reading beside the later version that corrects or withdraws it."""
    versions = [
        (entry, int(version))
        for entry, observation in observed
        if entry.id and (version := observation.meta.version_id or "").isdecimal() and len(version) <= 64
    ]
    newest: dict[str, int] = {}
    for entry, number in versions:
        newest[entry.name] = max(number, newest.get(entry.name, 0))
    for entry, number in versions:
        if number < newest[entry.name]:
            entry.skip("a later version replaces it")


def _measurements(entry: Entry, observation: Observation, book: CodeBook) -> list[Measurement]:
    if observation.status not in STATUSES:
        status = observation.status if observation.status in _WITHOUT_RESULT else "not known"
        raise Unusable(f"its status is {status}")
    if observation.modifier_extension:
        raise Unusable(MODIFIED)
    if observation.focus:
        raise Unusable("it has a focus other than the patient")
    parts = list(_known_parts(observation, book))
    if not parts:
        raise Unusable("it has no LOINC code that the model reads")
    time = _time_of(observation)
    return [Measurement(entry, observation, part, variables, time) for part, variables in parts]


def _known_parts(observation: Observation, book: CodeBook) -> Iterator[tuple[Component, list[Variable]]]:
    for part in (observation, *observation.component):
        codes = [coding.code or "" for coding in part.code.coding if coding.system == LOINC]
        variables = {each.name: each for code in codes for each in book.inputs.get(code, ())}
        if variables or any(code in book.target for code in codes):
            yield part, list(variables.values())


def effective_time(observation: Observation) -> str | None:
    period, events = observation.effective_period, observation.effective_timing.event
    single_event = events[0] if len(events) == 1 else None
    stated = observation.effective_date_time or observation.effective_instant
    return stated or period.start or period.end or single_event


def _time_of(observation: Observation) -> Span | None:
    text = effective_time(observation) or observation.issued
    if text is None:
        return None
    time = parse_time(text)
    end = observation.effective_period.end
    if (parse_time(end) if end else time).end - time.start > DAY:
        raise Unusable("its time is not known to within a day")
    return time
