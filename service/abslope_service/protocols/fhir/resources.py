"""The parts of FHIR R4 resources that are read. Any other element is passed over."""

from typing import Any

from msgspec import Struct, field


class Element(Struct, rename="camel"):
    """Gives every element below FHIR's spelling of its names."""


class Coding(Element):
    system: str | None = None
    code: str | None = None
    display: str | None = None


class Concept(Element):
    coding: tuple[Coding, ...] = ()
    text: str | None = None

    def names(self) -> list[str]:
        return [name for name in (self.text, *(coding.display for coding in self.coding)) if name]


class Identifier(Struct, frozen=True):
    system: str | None = None
    value: str | None = None


class Reference(Element):
    reference: str | None = None
    identifier: Identifier | None = None
    display: str | None = None


class Period(Element):
    start: str | None = None
    end: str | None = None


class Timing(Element):
    event: tuple[str | None, ...] = ()


class Quantity(Element):
    value: float | None = None
    comparator: str | None = None
    unit: str | None = None
    system: str | None = None
    code: str | None = None


class Ratio(Element):
    numerator: Quantity | None = None
    denominator: Quantity | None = None


class Range(Element):
    low: Quantity | None = None
    high: Quantity | None = None


class Meta(Element):
    profile: tuple[str | None, ...] = ()


class Modifiable(Element):
    modifier_extension: tuple[Any, ...] = ()
    """A modifier may reverse the meaning, so FHIR forbids using an element with one that is not known."""


class Valued(Modifiable):
    value_quantity: Quantity | None = None
    value_integer: int | None = None
    value_boolean: bool | None = None
    value_string: str | None = None


class Component(Valued, kw_only=True):
    code: Concept
    value_codeable_concept: Concept | None = None
    value_range: Range | None = None
    data_absent_reason: Concept | None = None


class Dated(Element):
    """The elements that a member inherits from its report or panel."""

    subject: Reference | None = None
    encounter: Reference | None = None
    effective_date_time: str | None = None
    result: tuple[Reference, ...] = ()
    has_member: tuple[Reference, ...] = ()


class Observation(Component, kw_only=True):
    status: str
    subject: Reference | None = None
    encounter: Reference | None = None
    focus: tuple[Reference, ...] = ()
    effective_date_time: str | None = None
    effective_instant: str | None = None
    effective_period: Period | None = None
    effective_timing: Timing | None = None
    issued: str | None = None
    component: tuple[Component, ...] = ()


class Dosage(Element):
    route: Concept | None = None
    dose: Quantity | None = None
    rate_quantity: Quantity | None = None
    rate_ratio: Ratio | None = None


class Act(Modifiable, kw_only=True):
    """A Procedure or a MedicationAdministration, which name the same things differently."""

    status: str
    subject: Reference | None = None
    code: Concept | None = None
    used_code: tuple[Concept, ...] = ()
    used_reference: tuple[Reference, ...] = ()
    medication_codeable_concept: Concept | None = None
    medication_reference: Reference | None = None
    encounter: Reference | None = None
    context: Reference | None = None
    effective_period: Period | None = None
    dosage: Dosage = field(default_factory=Dosage)


class Ingredient(Element):
    item_codeable_concept: Concept = field(default_factory=Concept)


class Medication(Element):
    code: Concept = field(default_factory=Concept)
    ingredient: tuple[Ingredient, ...] = ()


class Composition(Element):
    type: Concept = field(default_factory=Concept)
    encounter: Reference | None = None


class PatientLink(Element):
    other: Reference | None = None
    type: str | None = None


class PatientLinks(Element):
    link: tuple[PatientLink, ...] = ()


class Patient(Element):
    identifier: tuple[Identifier, ...] = ()
    birth_date: str | None = None


class PastStatus(Element):
    status: str
    period: Period = field(default_factory=Period)


class Encounter(Modifiable):
    status: str = "unknown"
    kind: Coding = field(name="class", default_factory=Coding)
    subject: Reference | None = None
    period: Period = field(default_factory=Period)
    status_history: tuple[PastStatus, ...] = ()


class TypedIdentifier(Element):
    use: str | None = None
    system: str | None = None
    value: str | None = None
    type: Concept = field(default_factory=Concept)


class PastClass(Element):
    kind: Coding = field(name="class", default_factory=Coding)
    period: Period = field(default_factory=Period)


class PastLocation(Element):
    location: Reference = field(default_factory=Reference)
    physical_type: Concept = field(default_factory=Concept)
    period: Period = field(default_factory=Period)


class EncounterHints(Element):
    """The optional elements that tell where an Encounter took place."""

    meta: Meta = field(default_factory=Meta)
    identifier: tuple[TypedIdentifier, ...] = ()
    type: tuple[Concept, ...] = ()
    service_type: Concept = field(default_factory=Concept)
    class_history: tuple[PastClass, ...] = ()
    location: tuple[PastLocation, ...] = ()
    service_provider: Reference = field(default_factory=Reference)
    part_of: Reference | None = None
    length: Quantity | None = None


class Parameter(Valued, kw_only=True):
    name: str
    value_decimal: float | None = None
    value_duration: Quantity | None = None
    value_age: Quantity | None = None


class Parameters(Element):
    parameter: tuple[Parameter, ...] = ()


class Link(Element):
    relation: str | None = None
    url: str | None = None


class Search(Element):
    mode: str | None = None


class Outcome(Element):
    status: object = None


class BundleEntry(Element):
    full_url: str | None = None
    resource: dict[str, Any] | None = None
    search: Search | None = None
    response: Outcome | None = None


class Bundle(Element):
    type: str | None = None
    total: int | None = None
    link: tuple[Link, ...] = ()
    entry: tuple[BundleEntry, ...] = ()
