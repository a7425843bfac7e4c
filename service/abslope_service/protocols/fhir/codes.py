"""Which LOINC codes feed which of a model's inputs."""

from dataclasses import dataclass
from functools import lru_cache

from abslope.schema.variables import Schema, Variable

LOINC = "http://loinc.org"
AGE = "30525-0"
SYSTOLIC = "8480-6"
DIASTOLIC = "8462-4"
PRESSURE_PANELS = ("85354-9", "55284-4")


@dataclass(frozen=True, slots=True)
class Analyte:
    codes: tuple[str, ...]
    """Codes of one quantity, whatever the site, method or unit."""
    mmol_per_gram: float | None = None


def _analyte(codes: str, mmol_per_gram: float | None = None) -> Analyte:
    return Analyte(tuple(codes.split()), mmol_per_gram)


_HEART_RATE = _analyte("8867-4 8889-8")
_TEMPERATURE = _analyte("8310-5 8331-1 8328-7 8329-5 8332-9 8333-7")
_LACTATE = _analyte("2524-7 2518-9 2519-7 32693-4 19239-3 19240-1 14118-4 30242-2 59032-3", 11.1)
_HAEMOGLOBIN = _analyte(
    "718-7 30313-1 30350-3 30351-1 30352-9 20509-6 55782-7 14775-1 76769-9 59260-0 75928-2", 1 / 16.11
)
_PLATELETS = _analyte("777-3 26515-7 778-1 49497-1")
_ANALYTES = {
    code: analyte
    for analyte in (_HEART_RATE, _TEMPERATURE, _LACTATE, _HAEMOGLOBIN, _PLATELETS)
    for code in analyte.codes
}


@dataclass(frozen=True, slots=True)
class CodeBook:
    inputs: dict[str, list[Variable]]
    """The inputs that each code can feed."""
    target: tuple[str, ...]

    def search_codes(self) -> list[str]:
        """Every code to ask a FHIR server for."""
        panels = PRESSURE_PANELS if {SYSTOLIC, DIASTOLIC} & self.inputs.keys() else ()
        return list(dict.fromkeys([*panels, *self.inputs, *self.target]))


def analyte_of(code: str) -> Analyte:
    return _ANALYTES.get(code) or Analyte((code,))


def mmol_per_gram(variable: Variable) -> float | None:
    return analyte_of(variable.loinc or "").mmol_per_gram


@lru_cache(maxsize=4)
def code_book(schema: Schema) -> CodeBook:
    coded = [(variable, variable.loinc) for variable in schema.inputs if variable.loinc]
    inputs: dict[str, list[Variable]] = {}
    for variable, code in coded:
        related = analyte_of(code).codes
        # A schema that tells arterial from venous lactate must not have one stand in for the other.
        told_apart = any(
            other.moment == variable.moment and other_code != code and other_code in related
            for other, other_code in coded
        )
        for accepted in (code,) if told_apart else related:
            inputs.setdefault(accepted, []).append(variable)
    return CodeBook(inputs, analyte_of(schema.target.loinc).codes if schema.target.loinc else ())
