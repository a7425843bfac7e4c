"""Conversion from a FHIR Quantity to the unit of a model's variable."""

import re
from typing import NamedTuple

from abslope.wording import quoted
from abslope_service.protocols.fhir.bundle import Unusable
from abslope_service.protocols.fhir.resources import Quantity

UCUM = "http://unitsofmeasure.org"


class Unit(NamedTuple):
    dimension: str
    factor: float
    offset: float = 0.0
    """A value is `value * factor + offset` in the dimension's base unit."""


_PREFIXES = {"": 1.0, "d": 1e-1, "c": 1e-2, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
_VOLUMES = {f"{prefix}{litre}": size for prefix, size in _PREFIXES.items() for litre in "Ll"} | {"mm3": 1e-6}
_AMOUNTS = {
    **{f"{prefix}g": ("mass", size) for prefix, size in _PREFIXES.items()},
    **{f"{prefix}mol": ("moles", size * 1e3) for prefix, size in _PREFIXES.items()},
    "meq": ("equivalents", 1.0),
    "": ("count", 1.0),
    **{f"10{sign}{power}": ("count", 10.0**power) for sign in "*^" for power in (3, 6, 9, 12)},
}
_MINUTES = {"s": 1 / 60, "min": 1, "h": 60, "d": 1440, "wk": 10_080, "mo": 43_830, "a": 525_960}

# UCUM codes, which are case-sensitive.
_UNITS = {
    "": Unit("none", 1),
    "/min": Unit("rate", 1),
    "/s": Unit("rate", 60),
    "/h": Unit("rate", 1 / 60),
    "mm[Hg]": Unit("pressure", 1),
    "kPa": Unit("pressure", 7.50062),
    "Cel": Unit("temperature", 1),
    "[degF]": Unit("temperature", 5 / 9, -32 * 5 / 9),
    "K": Unit("temperature", 1, -273.15),
    "g": Unit("weight", 1),
    "kg": Unit("weight", 1000),
    "[lb_av]": Unit("weight", 453.59237),
    "m": Unit("length", 1),
    "cm": Unit("length", 0.01),
    "mm": Unit("length", 0.001),
    "[in_i]": Unit("length", 0.0254),
    **{code: Unit("time", minutes) for code, minutes in _MINUTES.items()},
    **{code: Unit("volume", litres) for code, litres in _VOLUMES.items()},
    **{
        f"{amount}/{volume}": Unit(dimension, size / litres)
        for amount, (dimension, size) in _AMOUNTS.items()
        for volume, litres in _VOLUMES.items()
    },
}

# How people write units in a schema or in `Quantity.unit`, in lower case and without spaces.
_SPELLINGS = {
    spelling: code
    for code, spellings in {
        "/min": "bpm beats/min beats/minute breaths/min breaths/minute /minute perminute min-1",
        "mm[Hg]": "mmhg",
        "Cel": "°c c degc degreesc celsius",
        "[degF]": "°f f degf degreesf fahrenheit",
        "a": "year years yr y",
        "mo": "month months",
        "d": "day days",
        "h": "hour hours",
        "min": "minute minutes",
        "meq/L": "meq/l",
        "10*9/L": "10⁹/l x10^9/l ×10^9/l ×10⁹/l x10*9/l",
        "[lb_av]": "lb lbs",
        "[pH]": "ph",
    }.items()
    for spelling in spellings.split()
}
_ANNOTATION = re.compile(r"\{[^{}]*\}")


def in_unit(quantity: Quantity, unit: str, mmol_per_gram: float | None = None) -> float:
    """The quantity's value in `unit`. With `mmol_per_gram`, mass and molar concentrations convert too."""
    if quantity.value is None:
        raise Unusable("it has no value")
    coded = quantity.code and quantity.system in (UCUM, None)
    given = (quantity.code if coded else quantity.unit) or ""
    source, target = _code(given), _code(unit)
    if source == target:
        return quantity.value
    if not given:
        raise Unusable("it has no unit")
    before, after = _unit(source, mmol_per_gram), _unit(target, mmol_per_gram)
    if before is None or after is None or before.dimension != after.dimension:
        raise Unusable(f"the unit {quoted(given)} cannot be converted to {unit or 'a plain number'}")
    value = (quantity.value * before.factor + before.offset - after.offset) / after.factor
    # Rounded, so that 98.6 °F is the very record that 37 °C is.
    return float(f"{value:.12g}")


def ucum_code(unit: str) -> str | None:
    """The code of a unit as a schema spells it, if it is one of those known here."""
    code = _code(unit).replace("^", "*")
    return code if code and code in _UNITS else None


def _code(text: str) -> str:
    code = _ANNOTATION.sub("", text).replace("µ", "u").replace("μ", "u").replace("³", "3").replace(" ", "")
    if code == "1" or code.startswith("1/"):
        code = code[1:]
    return code if code in _UNITS else _SPELLINGS.get(code.lower(), code)


def _unit(code: str, mmol_per_gram: float | None) -> Unit | None:
    unit = _UNITS.get(code)
    if unit is None or mmol_per_gram is None:
        return unit
    # The analytes whose molar mass is known carry one charge at most.
    to_moles = {"mass": mmol_per_gram, "equivalents": 1.0}.get(unit.dimension)
    return unit if to_moles is None else Unit("moles", unit.factor * to_moles)
