"""The one table of units, keyed by UCUM code, with the spellings that laboratories use for them."""

import re
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from abslope.arrays import Floats

PLATELET_UNIT = "10^9/L"
_LONGEST = 100


class _Unit(NamedTuple):
    dimension: str
    factor: float
    offset: float = 0.0
    """In the dimension's base unit, a value is `value * factor + offset`."""


def _scaled(dimension: str, factors: dict[str, float]) -> dict[str, _Unit]:
    return {code: _Unit(dimension, factor) for code, factor in factors.items()}


_PREFIXES = {"": 1.0, "d": 1e-1, "c": 1e-2, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
_LITRES = {f"{prefix}L": size for prefix, size in _PREFIXES.items()} | {"mm3": 1e-6}
_GRAMS = {f"{prefix}g": _PREFIXES[prefix] for prefix in ("", "m", "u", "n", "p")}
_MINUTES = {"s": 1 / 60, "min": 1, "h": 60, "d": 1440, "wk": 10_080, "mo": 43_830, "a": 525_960}
_AMOUNTS = {
    **_scaled("mass", _GRAMS),
    **_scaled("moles", {f"{prefix}mol": size for prefix, size in _PREFIXES.items()}),
    **_scaled("equivalents", {"meq": 1e-3}),
    **_scaled("activity", {"kU": 1e3, "U": 1, "mU": 1e-3, "uU": 1e-6, "ukat": 60, "nkat": 0.06}),
    **_scaled("count", {"": 1} | {f"10*{power}": 10.0**power for power in range(3, 13)}),
}
_UNITS = {
    "": _Unit("none", 1),
    "Cel": _Unit("temperature", 1),
    "[degF]": _Unit("temperature", 5 / 9, -32 * 5 / 9),
    "K": _Unit("temperature", 1, -273.15),
    "deg": _Unit("angle", 1),
    "U": _Unit("units", 1),
    **_scaled("fraction", {"L/L": 1, "%": 1e-2, "[ppth]": 1e-3}),
    **_scaled("rate", {"/min": 1, "/s": 60, "/h": 1 / 60}),
    **_scaled("pressure", {"mm[Hg]": 1, "cm[Hg]": 10, "kPa": 7.50062, "cm[H2O]": 0.735559}),
    **_scaled("weight", _GRAMS | {"kg": 1000, "[lb_av]": 453.59237}),
    **_scaled("length", {"m": 1, "cm": 0.01, "mm": 0.001, "[in_i]": 0.0254}),
    **_scaled("time", _MINUTES),
    **_scaled("volume", {code: _LITRES[code] for code in ("L", "dL", "cL", "mL", "uL")} | {"fL": 1e-15}),
    **_scaled("flow", {f"{v}/{t}": _LITRES[v] / _MINUTES[t] for v in ("L", "mL") for t in ("min", "h")}),
    **{
        f"{amount}/{volume}": _Unit(unit.dimension, unit.factor / litres)
        for amount, unit in _AMOUNTS.items()
        for volume, litres in _LITRES.items()
    },
}
_CODES = {code.lower(): code for code in _UNITS}


def _spellings(*lines: str) -> dict[str, str]:
    return {spelling: code for code, *others in map(str.split, lines) for spelling in others}


# Each line has a code and then its spellings, all in lower case and without spaces.
_WHOLE_SPELLINGS = _spellings(
    "/min bpm b/min b/m /m",
    "mm[hg] mmhg mm(hg) mm_hg mm-hg mm/hg torr",
    "cm[hg] cmhg",
    "cm[h2o] cmh2o",
    "kpa kilopascal kilopascals",
    "cel c ℃ [c] [cel] celsius centigrade",
    "[degf] f ℉ [f] fahrenheit",
    "k kelvin",
    "deg °",
    "g/dl g% gm% gms%",
    "mg/dl mg%",
    "umol/l um",
    "10*5/ul lakh lakhs",
    "10*6/ul m/ul",
    "10*12/l t/l",
    "l/l fraction",
    "% percent pct",
    "[ppth] ‰",
    "kg kgs",
    "[lb_av] lb lbs",
    "[in_i] in inch inches",
    "[ph] ph",
)
# These may also stand on either side of a slash.
_PART_SPELLINGS = _spellings(
    "a year years yr yrs y yo an ans",
    "mo month months mois",
    "wk week weeks",
    "d day days jour jours",
    "h hour hours hr hrs heure heures",
    "min minute minutes mins mn",
    "s second seconds sec secs secondes",
    "g gm gms gr gram grams",
    "mg milligram milligrams",
    "ug mcg",
    "mmol mmols mmole mmoles millimole millimoles",
    "umol mcmol micromol micromole micromoles",
    "meq milliequivalent milliequivalents",
    "u unit units iu ui [iu]",
    "mu miu m[iu]",
    "uu uiu u[iu]",
    "l liter liters litre litres lt",
    "dl 100ml 100cc deciliter decilitre",
    "ml mls cc cm3 milliliter milliliters millilitre millilitres",
    "ul mcl microl microliter microlitre cumm cmm cubicmillimeter cubicmillimetre mm^3 mm*3",
    "10*3 1000 x1000 1,000 x1,000 th tsd thou thous thousand thousands mil",
    "10*4 万",
    "10*5 lakh lakhs lac lacs",
    "10*6 million millions mio",
    "10*9 giga gpt billion bil b",
)
# Letter case is unreliable, so these keep both meanings, and the unit that is wanted decides.
_SECOND_MEANINGS = {"g/l": "10*9/l", "mm": "mmol/l", "k": "10*3/ul"}
# After a number these are as often a grade (4C), a side (lt) or a stray figure.
_NEED_CONTEXT = frozenset({"", "1", "a", "d", "c", "f", "k", "[c]", "[f]", "lt", "gr", "um", "fraction"})
# In the brackets of a title, (min) is as often a minimum, and (L) the left side.
_NOT_IN_TITLES = frozenset({"min", "l", "y", "s", "m", "in", "an", "u"})

_ANNOTATION = re.compile(r"\{[^{}]*\}")
_REWRITES = (
    (re.compile(r"\bper\b"), "/"),
    (re.compile(r"\((?:s|iso1000|chemical)\)"), ""),  # UCUM's own long names have these.
    (re.compile(r"(?:^|[.· ])([a-zµμ]+)\^?(?:-1|⁻¹)$"), r"/\1"),
    (re.compile(r"(?:mm|millimet\w+) of (?:hg|mercury)"), "mmhg"),
    (re.compile(r"^(\[?)(?:deg(?:rees?)?|grad|[°º˚o])[. ]*(?=[cf])"), r"\1"),
    (re.compile(r"(?<=[a-z])\."), ""),
)
_SIGNS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹µμ×º", "0123456789uux°", " \u00a0\u202f")
_THINGS_COUNTED = re.compile(
    r"(?:(?:heart)?beats?|bts|breaths?|batt(?:ements)?|schläge|counts?|cells?|platelets?|plt|#|^1)(?=/)"
    r"|^(?:cells|platelets|plt)(?=[x*]?1)"
)
_POWER = re.compile(r"^[x*]?\(?(?:10(?:\^|\*\*?|e\+?|exp|[s~'+-])?|1?e\+?)[(\[]?0?([3-9]|1[0-2])[)\]]?(?=/)")
_COMPOUND = re.compile(
    r"(?:[munpk]?(?:g|mol|eq|osm|u|l)|10\*\d+)?(?:/(?:[dmu]?l|kg|min|h|s|m2|mm3|24h)){1,2}"
)
_BRACKETED = re.compile(r"\s*(?:\(([^()]{1,30})\)|\[((?:[^()\[\]]|\[\w+\]){1,30})\])\s*$")


class Conversion(NamedTuple):
    """A change of unit, as `value * factor + offset`."""

    factor: float = 1.0
    offset: float = 0.0

    def __call__(self, value: float) -> float:
        return value if self == (1, 0) else _rounded(value * self.factor + self.offset)

    def of_column(self, values: Floats) -> Floats:
        """Convert every value, to the very numbers that converting them one by one gives."""
        distinct, positions = np.unique(values, return_inverse=True)
        return np.array([self(value) for value in distinct.tolist()], dtype=np.float64)[positions]


@lru_cache(1024)
def conversion(
    given: str, wanted: str, molar_mass: float | None = None, charge: int = 0
) -> Conversion | None:
    """Return the conversion between two units, or None if they measure different things.

    A molar mass, in g/mol, joins mass and molar concentrations, and an ion's charge joins equivalents to
    both. A unit that is not in the table converts only to itself.
    """
    for source in _meanings(given):
        for target in _meanings(wanted):
            before, after = _unit(source, molar_mass, charge), _unit(target, molar_mass, charge)
            if before.dimension == after.dimension:
                factor, offset = before.factor / after.factor, (before.offset - after.offset) / after.factor
                return Conversion(1.0 if _rounded(factor) == 1 else factor, offset)
            if source == "deg" and after.dimension == "temperature":  # 37° is in the scale that is wanted.
                return Conversion()
    return None


def convert(value: float, unit: str, wanted: str) -> float | None:
    """Convert between units of one dimension. `analytes.conversion_for` also knows molar masses."""
    change = conversion(unit, wanted)
    return change(value) if change else None


def unit_key(unit: str) -> str:
    """Return the form in which units are compared: 10⁹/L, x10E9/l and 10*9 per L are one."""
    return _meanings(unit)[0]


def ucum_code(unit: str) -> str | None:
    """Return the UCUM code of a unit as people spell it, if it is in the table."""
    return _CODES.get(unit_key(unit)) or None


def dimension_of(unit: str) -> str | None:
    return _UNITS[code].dimension if (code := ucum_code(unit)) else None


def is_unit(text: str) -> bool:
    """Tell whether a text is plainly a unit, even where none is expected."""
    if text.strip().lower() in _NEED_CONTEXT:
        return False
    return ucum_code(text) is not None or _COMPOUND.fullmatch(unit_key(text)) is not None


def is_time(unit: str) -> bool:
    """Tell whether a value in this unit may be written as on a clock, as 1:30 is."""
    return unit_key(unit) in ("s", "min", "h", "d")


def count_scale(unit: str) -> float | None:
    """Return what a cell count of 1 in this unit is in 10⁹/L."""
    return convert(1.0, unit, PLATELET_UNIT)


def split_title(title: str) -> tuple[str, str]:
    """Split "Lactate (mmol/L)" into name and unit. Brackets that hold no unit stay in the name."""
    match = _BRACKETED.search(title[-40:])
    unit = (match[1] or match[2]).strip() if match else ""
    if not match or not is_unit(unit) or unit.lower().rstrip(".") in _NOT_IN_TITLES:
        return title, ""
    return title[: -len(match[0])] or title, unit


@lru_cache(1024)
def _meanings(text: str) -> tuple[str, ...]:
    """List the codes, in lower case, that a spelling may stand for, with the likeliest first."""
    key = _ANNOTATION.sub("", text[: _LONGEST + 1]).lower().strip()
    if key == "1":
        return "", "l/l"
    for pattern, replacement in _REWRITES:
        key = pattern.sub(replacement, key)
    key = _POWER.sub(r"10*\1", _THINGS_COUNTED.sub("", key.translate(_SIGNS).rstrip(".")))
    key = _WHOLE_SPELLINGS.get(key) or "/".join(_PART_SPELLINGS.get(part, part) for part in key.split("/"))
    key = re.sub(r"^x?k/", "10*3/", key)
    if key == "g/l" and text.startswith("G"):
        return "10*9/l", key
    return (key, _SECOND_MEANINGS[key]) if key in _SECOND_MEANINGS else (key,)


def _unit(key: str, molar_mass: float | None, charge: int) -> _Unit:
    unit = _UNITS[_CODES[key]] if key in _CODES else _Unit(f"?{key}", 1)
    per_mole = {"mass": molar_mass, "equivalents": charge}.get(unit.dimension)
    return _Unit("moles", unit.factor / per_mole) if per_mole else unit


def _rounded(value: float) -> float:
    """Drop the error of the arithmetic, so that 98.6 °F gives the same record as 37 °C."""
    return float(f"{value:.12g}")


_CLOCK = re.compile(
    r"(?:(\d{1,4}) days?,? |1899-12-3[01][ t])?(\d{1,3}):([0-5]\d)(?::([0-5]\d(?:\.\d{1,9})?))?"
)
"""A spreadsheet may put its day zero, in 1899, before a time."""
_SPELT_OUT = re.compile(
    r"""(?=p\d*d?t\d | \d+\ ?[dhjm'′]) p? (?:(\d{1,4})\ ?(?:d|j|days?|jours?),?\ ?)? t?
        (?:(\d{1,3})\ ?(?:h|hrs?|hours?|heures?),?\ ?)?
        (?:(\d{1,3})\ ?(?:m|mn|mins?|minutes?|['′]|$)\ ?)?
        (?:(\d{1,2})\ ?(?:s|secs?|seconde?s?|["″]))?""",
    re.VERBOSE,
)
_MINUTES_AND_SECONDS = re.compile(r"(?<![:a-z])(mm|min):(ss|sec)", re.IGNORECASE)


def parse_duration(word: str, title: str = "") -> float | None:
    """Return the minutes in a tidied cell such as 00:45, 1:05:30 or 1h30.

    Two numbers are hours and minutes, unless the column's title says mm:ss.
    """
    bare = word.removeprefix("-")
    if bare.count(":") == 1 and _MINUTES_AND_SECONDS.search(title):
        whole, _, rest = bare.partition(":")
        bare = f"{whole}m {rest}s"
    match = _CLOCK.fullmatch(bare) or _SPELT_OUT.fullmatch(bare)
    if match is None:
        return None
    days, hours, minutes, seconds = (float(part or 0) for part in match.groups())
    return _rounded((1440 * days + 60 * hours + minutes + seconds / 60) * (-1 if word[0] == "-" else 1))
