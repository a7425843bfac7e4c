"""The unit that a FHIR Quantity states. The engine's table converts it."""

from abslope.schema.analytes import conversion_for
from abslope.schema.units import conversion, ucum_code
from abslope.schema.variables import Variable
from abslope.wording import quoted
from abslope_service.protocols.fhir.bundle import Unusable
from abslope_service.protocols.fhir.resources import Quantity

UCUM = "http://unitsofmeasure.org"
_UCUM_NAMES = (UCUM, f"{UCUM}/", None, "urn:oid:2.16.840.1.113883.6.8")


def in_unit(quantity: Quantity, wanted: Variable | str) -> float:
    """Return the quantity's value in a variable's unit, or in the unit named."""
    if quantity.value is None:
        raise Unusable("it has no value")
    given, unit = stated_unit(quantity), wanted if isinstance(wanted, str) else wanted.unit
    if change := conversion(given, unit) if isinstance(wanted, str) else conversion_for(wanted, given):
        return change(quantity.value)
    if not given:
        raise Unusable("it has no unit")
    raise Unusable(f"the unit {quoted(given)} cannot be converted to {unit or 'a plain number'}")


def stated_unit(quantity: Quantity) -> str:
    """Prefer a known UCUM code to the text, which is all that some senders fill in."""
    code, text = (quantity.code or "")[:101], (quantity.unit or "")[:101]
    if quantity.system in _UCUM_NAMES and code and (not text or ucum_code(code) or code[0] in "1{"):
        return code
    return text or (code if ucum_code(code) else "")
