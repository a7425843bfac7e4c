"""The parts of FHIR R4 resources that are read. Any other element is passed over."""

from typing import Any

from msgspec import Struct, field


class Element(Struct, rename="camel"):
    """Gives every element below FHIR's spelling of its names."""


class Coding(Element):
    system: str | None = None
    code: str | None = None


class Concept(Element):
    coding: tuple[Coding, ...] = ()


class Identifier(Struct, frozen=True):
    system: str | None = None
    value: str | None = None


class Reference(Element):
    reference: str | None = None
    identifier: Identifier | None = None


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


class Meta(Element):
    version_id: str | None = None


class Modifiable(Element):
    modifier_extension: tuple[Any, ...] = ()
    """A modifier may reverse the meaning, so FHIR forbids using an element with one that is not known."""


class Valued(Modifiable):
    value_quantity: Quantity | None = None
    value_integer: int | None = None
    value_boolean: bool | None = None


class Component(Valued, kw_only=True):
    code: Concept
    data_absent_reason: Concept | None = None


class Observation(Component, kw_only=True):
    status: str
    meta: Meta = field(default_factory=Meta)
    subject: Reference | None = None
    focus: tuple[Reference, ...] = ()
    effective_date_time: str | None = None
    effective_instant: str | None = None
    effective_period: Period = field(default_factory=Period)
    effective_timing: Timing = field(default_factory=Timing)
    issued: str | None = None
    component: tuple[Component, ...] = ()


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


class Parameter(Valued, kw_only=True):
    name: str
    value_decimal: float | None = None
    value_string: str | None = None


class Parameters(Element):
    parameter: tuple[Parameter, ...] = ()


class Link(Element):
    relation: str | None = None


class BundleEntry(Element):
    full_url: str | None = None
    resource: dict[str, Any] | None = None


class Bundle(Element):
    link: tuple[Link, ...] = ()
    entry: tuple[BundleEntry, ...] = ()
