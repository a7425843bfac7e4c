"""Conversion from a FHIR Quantity to the unit of a model's variable."""

import re
from functools import lru_cache
from typing import NamedTuple

from abslope.wording import quoted
from abslope_service.protocols.fhir.bundle import Unusable
from abslope_service.protocols.fhir.resources import Quantity

UCUM = "http://unitsofmeasure.org"
_UCUM_NAMES = (UCUM, f"{UCUM}/", None, "urn:oid:2.16.840.1.113883.6.8")
_LONGEST = 100


class Unit(NamedTuple):
    dimension: str
    factor: float
    offset: float = 0.0
    """A value is `value * factor + offset` in the dimension's base unit."""


_PREFIXES = {"": 1.0, "d": 1e-1, "c": 1e-2, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
_VOLUMES = {f"{prefix}L": size for prefix, size in _PREFIXES.items()} | {"mm3": 1e-6}
_AMOUNTS = {
    **{f"{prefix}g": ("mass", size) for prefix, size in _PREFIXES.items()},
    **{f"{prefix}mol": ("moles", size * 1e3) for prefix, size in _PREFIXES.items()},
    "meq": ("equivalents", 1.0),
    "": ("count", 1.0),
    **{f"10*{power}": ("count", 10.0**power) for power in (3, 4, 5, 6, 9, 12)},
}
_MINUTES = {"s": 1 / 60, "min": 1, "h": 60, "d": 1440, "wk": 10_080, "mo": 43_830, "a": 525_960}

# By UCUM code.
_UNITS = {
    "": Unit("none", 1),
    "/min": Unit("rate", 1),
    "/s": Unit("rate", 60),
    "/h": Unit("rate", 1 / 60),
    "mm[Hg]": Unit("pressure", 1),
    "cm[Hg]": Unit("pressure", 10),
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
        f"{volume}/{time}": Unit("flow", _VOLUMES[volume] / _MINUTES[time])
        for volume in ("L", "mL")
        for time in ("min", "h")
    },
    **{
        f"{amount}/{volume}": Unit(dimension, size / litres)
        for amount, (dimension, size) in _AMOUNTS.items()
        for volume, litres in _VOLUMES.items()
    },
}
_CODES = {code.lower(): code for code in _UNITS}


def _spellings(*lines: str) -> dict[str, str]:
    return {spelling: code for code, *others in map(str.split, lines) for spelling in others}


# How people write units, in lower case and without spaces. Each line starts with the code.
_WHOLE = _spellings(
    "/min bpm b/min b/m /m",
    "mm[hg] mmhg mm(hg) mm_hg mm-hg mm/hg torr",
    "cm[hg] cmhg",
    "cel c ℃ [c] [cel] celsius centigrade",
    "[degf] f ℉ [f] fahrenheit",
    "k kelvin",
    "kpa kilopascal kilopascals",
    "g/dl g% gm% gms%",
    "mg/dl mg%",
    "[lb_av] lb lbs",
    "[ph] ph",
)
_PARTS = _spellings(
    "a year years yr yrs y an ans",
    "mo month months",
    "d day days",
    "h hour hours hr hrs",
    "min minute minutes mins mn",
    "s second seconds sec",
    "g gm gms gr gram grams",
    "mg milligram milligrams",
    "ug mcg",
    "mmol mmols mmole mmoles millimole millimoles",
    "meq milliequivalent milliequivalents",
    "l liter liters litre litres lt",
    "dl 100ml 100cc deciliter decilitre",
    "ml mls cc cm3 milliliter milliliters millilitre millilitres",
    "ul mcl microl microliter microlitre cumm cmm cubicmillimeter cubicmillimetre mm^3 mm*3",
    "10*3 1000 x1000 th tsd thou thous thousand thousands",
    "10*5 lakh lakhs",
    "10*9 giga gpt billion bil b",
)
_COUNTED = re.compile(
    r"(?:(?:heart)?beats?|bts|breaths?|batt(?:ements)?|schläge|counts?|cells?|platelets?|plt|#|^1)(?=/)"
)
_POWER = re.compile(r"^[x*]?\(?(?:10(?:\^|\*\*?|e\+?|exp|[s~'+-])?|1?e\+?)[(\[]?0?(3|4|5|6|9|12)[)\]]?(?=/)")
_REWRITES = (
    (re.compile(r"\bper\b"), "/"),
    (re.compile(r"\((?:s|iso1000|chemical)\)"), ""),  # as UCUM's own names have them
    (re.compile(r"(?:^|[.· ])([a-zµμ]+)\^?(?:-1|⁻¹)$"), r"/\1"),
    (re.compile(r"(?:mm|millimet\w+) of (?:hg|mercury)"), "mmhg"),
    (re.compile(r"^(\[?)(?:deg(?:rees?)?|grad|[°º˚o])[. ]*(?=[cf])"), r"\1"),
    (re.compile(r"(?<=[a-z])\."), ""),
)
_ANNOTATION = re.compile(r"\{[^{}]*\}")
_SIGNS = str.maketrans("⁰¹²³⁴⁵⁶⁹µμ×º", "01234569uux°", " \u00a0\u202f")


def in_unit(quantity: Quantity, unit: str, mmol_per_gram: float | None = None) -> float:
    """The quantity's value in `unit`. With `mmol_per_gram`, mass and molar concentrations convert too."""
    if quantity.value is None:
        raise Unusable("it has no value")
    before, after = _conversion(stated_unit(quantity)[: _LONGEST + 1], unit, mmol_per_gram)
    if before == after:
        return quantity.value
    value = (quantity.value * before.factor + before.offset - after.offset) / after.factor
    # Rounded, so that 98.6 °F is the very record that 37 °C is.
    return float(f"{value:.12g}")


def stated_unit(quantity: Quantity) -> str:
    """The code, if it is UCUM's and is known; else the text, which is all that some senders fill in."""
    code, text = quantity.code or "", quantity.unit or ""
    if quantity.system in _UCUM_NAMES and code and (not text or ucum_code(code) or code[0] in "1{"):
        return code
    return text or (code if ucum_code(code) else "")


def ucum_code(unit: str) -> str | None:
    """The code of a unit as people spell it, if it is one of those known here."""
    return _CODES.get(_keys(unit[: _LONGEST + 1])[0]) or None


def dimension_of(unit: str) -> str | None:
    return _UNITS[code].dimension if (code := ucum_code(unit)) else None


@lru_cache(maxsize=1024)
def _conversion(given: str, wanted: str, mmol_per_gram: float | None) -> tuple[Unit, Unit]:
    for source in _keys(given):
        for target in _keys(wanted):
            before, after = _unit(source, mmol_per_gram), _unit(target, mmol_per_gram)
            if before.dimension == after.dimension:
                return before, after
    if not given:
        raise Unusable("it has no unit")
    raise Unusable(f"the unit {quoted(given)} cannot be converted to {wanted or 'a plain number'}")


@lru_cache(maxsize=1024)
def _keys(text: str) -> tuple[str, ...]:
    """What a unit may mean, likeliest first. Letter case tells no two apart that suit one variable."""
    key = _ANNOTATION.sub("", text).lower().strip()
    for pattern, replacement in _REWRITES:
        key = pattern.sub(replacement, key)
    key = _POWER.sub(r"10*\1", _COUNTED.sub("", key.translate(_SIGNS).rstrip(".")))
    key = _WHOLE.get(key) or "/".join(_PARTS.get(part, part) for part in key.split("/"))
    if key == "g/l":
        return ("10*9/l", key) if text.startswith("G") else (key, "10*9/l")
    if key == "mm":
        return key, "mmol/l"
    return (re.sub(r"^x?k/", "10*3/", "" if key == "1" else key),)


def _unit(key: str, mmol_per_gram: float | None) -> Unit:
    """A unit that is not known converts only to itself."""
    unit = _UNITS[_CODES[key]] if key in _CODES else Unit(f"?{key}", 1)
    if mmol_per_gram is None:
        return unit
    # The analytes whose molar mass is known carry one charge at most.
    to_moles = {"mass": mmol_per_gram, "equivalents": 1.0}.get(unit.dimension)
    return unit if to_moles is None else Unit("moles", unit.factor * to_moles)
