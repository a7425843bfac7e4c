"""The standard codes of what is measured and given."""

import math
from dataclasses import dataclass
from functools import lru_cache

from abslope.schema.variables import Variable
from abslope_service.protocols.fhir.resources import Concept

LOINC = "http://loinc.org"
SNOMED = "http://snomed.info/sct"
RXNORM = "http://www.nlm.nih.gov/research/umls/rxnorm"
ATC = "http://www.whocc.no/atc"
ICD10_PCS = "http://www.cms.gov/medicare/coding/icd10"
CPT = "http://www.ama-assn.org/go/cpt"
HCPCS = "http://www.cms.gov/medicare/coding/hcpcsreleasecodesets"
_OTHER_NAMES = {
    "2.16.840.1.113883.6.12": CPT,
    "2.16.840.1.113883.6.285": HCPCS,
    "2.16.840.1.113883.6.1": LOINC,
    "loinc": LOINC,
    "ln": LOINC,
    "http://www.loinc.org": LOINC,
    "2.16.840.1.113883.6.96": SNOMED,
    "2.16.840.1.113883.6.88": RXNORM,
    "2.16.840.1.113883.6.73": ATC,
    "2.16.840.1.113883.6.4": ICD10_PCS,
    "http://hl7.org/fhir/sid/icd-10-pcs": ICD10_PCS,
}

Code = tuple[str, str]
"""A system, as `coded` spells it, and a code."""


def coded(system: str | None, code: str | None) -> Code:
    """One system goes by its URL or its OID, with or without a closing slash."""
    name = (system or "").strip().lower().removeprefix("urn:oid:").replace("https:", "http:").rstrip("/")
    return _OTHER_NAMES.get(name, name), (code or "").strip()


def keys_of(concept: Concept) -> list[Code]:
    return [coded(each.system, each.code) for each in concept.coding]


def codes(system: str, listing: str) -> tuple[Code, ...]:
    return tuple((system, code) for code in listing.split())


@dataclass(frozen=True, slots=True, eq=False)
class Analyte:
    codes: tuple[Code, ...]
    """Codes of one quantity, whatever the site, method or unit."""
    vital: bool = False
    """Whether a monitor may send it by the minute."""
    panels: tuple[Code, ...] = ()
    """Observations that may hold it as a component."""
    mmol_per_gram: float | None = None
    unit: str = ""
    least: float = -math.inf
    """In `unit`, as is `believed`. No patient has less."""
    believed: tuple[float, float] = (-math.inf, math.inf)
    """A value that another unit puts outside this range is far more likely to have the wrong unit."""


_VITAL_SIGNS = codes(LOINC, "85353-1")
PRESSURE_PANELS = codes(LOINC, "85354-9 55284-4 35094-2") + codes(SNOMED, "75367002")
_PRESSURES = PRESSURE_PANELS + _VITAL_SIGNS
_BLOOD_GASES = codes(LOINC, "24336-0 24338-6 24339-4")
_BLOOD_COUNTS = codes(LOINC, "58410-2 57021-8")

AGE = Analyte(codes(LOINC, "30525-0"))
HEART_RATE = Analyte(
    codes(LOINC, "8867-4 8889-8 8890-6 8891-4 8892-2 8893-0 60978-4 76282-3 76477-9 68999-2 69000-8 40443-4")
    + codes(SNOMED, "364075005 78564009"),
    vital=True,
    panels=_VITAL_SIGNS,
    unit="/min",
    believed=(10, math.inf),
)
SYSTOLIC = Analyte(
    codes(LOINC, "8480-6 76215-3 76534-7 8459-0 8460-8 8461-6 8479-8") + codes(SNOMED, "271649006 72313002"),
    vital=True,
    panels=_PRESSURES,
)
DIASTOLIC = Analyte(
    codes(LOINC, "8462-4 76213-8 76535-4 8453-3 8454-1 8455-8") + codes(SNOMED, "271650006"),
    vital=True,
    panels=_PRESSURES,
)
MEAN_PRESSURE = Analyte(
    codes(LOINC, "8478-0 76214-6 76536-2") + codes(SNOMED, "6797001"), vital=True, panels=_PRESSURES
)
PRESSURE_PAIRS = {"8480-6": "8462-4", "76215-3": "76213-8", "76534-7": "76535-4"}
TEMPERATURE = Analyte(
    codes(LOINC, "8310-5 8328-7 8329-5 8330-3 8331-1 8332-9 8333-7 8334-5")
    + codes(LOINC, "60834-9 60836-4 60838-0 75539-7 76010-8 76011-6 76278-1")
    + codes(SNOMED, "386725007 276885007"),
    vital=True,
    panels=_VITAL_SIGNS,
)
LACTATE = Analyte(
    codes(LOINC, "2524-7 2518-9 2519-7 32693-4 19239-3 19240-1 14118-4 30241-4 30242-2 51829-0 59032-3"),
    panels=_BLOOD_GASES,
    mmol_per_gram=11.1,
    unit="mmol/L",
    believed=(0.2, math.inf),
)
HAEMOGLOBIN = Analyte(
    codes(LOINC, "718-7 30313-1 30350-3 30351-1 30352-9 20509-6 97550-8 105040-0 105274-5")
    + codes(LOINC, "55782-7 14775-1 76768-1 76769-9 97555-7 97556-5 59260-0 75928-2 93846-4 105300-8"),
    panels=_BLOOD_COUNTS + _BLOOD_GASES + codes(LOINC, "24360-0"),
    mmol_per_gram=1 / 16.11,
    unit="g/dL",
    least=0.5,
    believed=(2, 21),
)
PLATELETS = Analyte(
    codes(LOINC, "777-3 26515-7 778-1 49497-1 97995-5 74464-9 13056-7 26516-5") + codes(SNOMED, "61928009"),
    panels=_BLOOD_COUNTS,
    unit="10*9/L",
    believed=(1, math.inf),
)
_ANALYTES = {
    code: analyte
    for analyte in (
        *(AGE, HEART_RATE, SYSTOLIC, DIASTOLIC, MEAN_PRESSURE, TEMPERATURE),
        *(LACTATE, HAEMOGLOBIN, PLATELETS),
    )
    for code in analyte.codes
}
SIGNS_OF_SHOCK = {
    HEART_RATE: "heart rate",
    SYSTOLIC: "pressure",
    MEAN_PRESSURE: "pressure",
    LACTATE: "lactate",
}
_UNCODED = Analyte(())

RED_CELLS = (
    *codes(SNOMED, "116863004 71493000 180207008 33389009 431069006 126242007"),
    # Into a peripheral or central vein, open or through the skin: red cells, frozen ones, whole blood.
    *((ICD10_PCS, f"302{vein}{way}{blood}1") for vein in "34" for way in "03" for blood in "NPH"),
    *codes(HCPCS, "P9010 P9016 P9021 P9022"),
    *codes(ATC, "B05AX01"),
)
"""Transfusions of red cells or whole blood, and the products."""
ANY_TRANSFUSION = (*codes(SNOMED, "116859006 5447007"), *codes(CPT, "36430"))
FLUIDS = (
    *codes(RXNORM, "313002 1807633 1807634 1807639 847630"),
    *codes(ATC, "B05BB01 B05AA01 B05AA05 B05AA06 B05AA07"),
)
"""Saline, Ringer's lactate and other electrolyte solutions; albumin, dextran, gelatin and starch."""


def code_of(variable: Variable) -> Code | None:
    """A schema's `loinc` may also be another system's code, as `system|code`."""
    system, _, code = (variable.loinc or "").rpartition("|")
    return coded(system or LOINC, code) if code else None


@lru_cache(maxsize=1024)
def analyte_of(variable: Variable) -> Analyte:
    code = code_of(variable)
    return _ANALYTES.get(code) or Analyte((code,)) if code else _UNCODED
