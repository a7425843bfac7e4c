"""The standard codes of what is measured and given."""

from dataclasses import dataclass
from functools import lru_cache

from abslope.schema import analytes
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
    """Normalise a code's system, which may come as a URL or an OID, with or without a closing slash."""
    name = (system or "").strip().lower().removeprefix("urn:oid:").replace("https:", "http:").rstrip("/")
    return _OTHER_NAMES.get(name, name), (code or "").strip()


def keys_of(concept: Concept) -> list[Code]:
    return [coded(each.system, each.code) for each in concept.coding]


def codes(system: str, listing: str) -> tuple[Code, ...]:
    return tuple((system, code) for code in listing.split())


@dataclass(frozen=True, slots=True, eq=False)
class CodeFamily:
    codes: tuple[Code, ...]
    """These codes stand for one quantity, whatever the site, method or unit."""
    vital: bool = False
    """Whether a monitor may send it by the minute."""
    panels: tuple[Code, ...] = ()
    """Observations that may hold it as a component."""


_VITAL_SIGNS = codes(LOINC, "85353-1")
PRESSURE_PANELS = codes(LOINC, "85354-9 55284-4 35094-2") + codes(SNOMED, "75367002")
_PRESSURES = PRESSURE_PANELS + _VITAL_SIGNS
_BLOOD_GASES = codes(LOINC, "24336-0 24338-6 24339-4")
_BLOOD_COUNTS = codes(LOINC, "58410-2 57021-8")


def _family(analyte: analytes.Analyte, snomed: str = "") -> tuple[Code, ...]:
    return codes(LOINC, analyte.loinc) + codes(SNOMED, snomed)


AGE = CodeFamily(_family(analytes.AGE))
HEART_RATE = CodeFamily(_family(analytes.HEART_RATE, "364075005 78564009"), True, _VITAL_SIGNS)
SYSTOLIC = CodeFamily(_family(analytes.SYSTOLIC, "271649006 72313002"), True, _PRESSURES)
DIASTOLIC = CodeFamily(_family(analytes.DIASTOLIC, "271650006"), True, _PRESSURES)
MEAN_PRESSURE = CodeFamily(_family(analytes.MEAN_PRESSURE, "6797001"), True, _PRESSURES)
TEMPERATURE = CodeFamily(_family(analytes.TEMPERATURE, "386725007 276885007"), True, _VITAL_SIGNS)
LACTATE = CodeFamily(_family(analytes.LACTATE), panels=_BLOOD_GASES)
HAEMOGLOBIN = CodeFamily(
    _family(analytes.HAEMOGLOBIN), panels=_BLOOD_COUNTS + _BLOOD_GASES + codes(LOINC, "24360-0")
)
PLATELETS = CodeFamily(_family(analytes.PLATELETS, "61928009"), panels=_BLOOD_COUNTS)
NOT_BLOOD_COUNTS = codes(
    LOINC, "13056-7 26516-5 74775-8 40574-6 13057-5 47284-5 55802-3 62244-9 32623-1 28542-9 32207-3 51637-7"
)
"""Platelets in plasma, other fluids, cord or fetal blood; their volume, its spread, and the plateletcrit."""
_FAMILIES = {
    code: family
    for family in (
        *(AGE, HEART_RATE, SYSTOLIC, DIASTOLIC, MEAN_PRESSURE, TEMPERATURE),
        *(LACTATE, HAEMOGLOBIN, PLATELETS),
    )
    for code in family.codes
}
_UNCODED = CodeFamily(())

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
    """Return a variable's code. Its `loinc` may also hold another system's, as `system|code`."""
    system, _, code = (variable.loinc or "").rpartition("|")
    return coded(system or LOINC, code) if code else None


@lru_cache(maxsize=1024)
def family_of(variable: Variable) -> CodeFamily:
    code = code_of(variable)
    return _FAMILIES.get(code) or CodeFamily((code,)) if code else _UNCODED
