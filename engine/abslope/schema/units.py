"""Units that are written beside a number or in a title, and the conversions that need no guess."""

import re
from functools import lru_cache

PLATELET_UNIT = "10^9/L"
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹µμ×º", "0123456789uux°")
_POWER = re.compile(
    r"^(?:cells|platelets|plt)?[x*]?(?:10(?:\^|\*\*?|e|exp)?|1e\+?|e)([1-9]\d?)(?:cells)?(?=/)"
)
_BRACKETED = re.compile(r"\s*[(\[]([^()\[\]]{1,30})[)\]]\s*$")
_RATE = re.compile(
    r"(?:[munpk]?(?:g|mol|eq|osm|i?u|ui|l)|mcg|10\^\d+)?(?:/(?:[dmu]?l|kg|min|h|s|m2|mm3|24h)){1,2}"
)


def _sizes(text: str) -> dict[str, float]:
    """From "1: a b; 60: c", the size of each unit."""
    groups = (group.split(":") for group in text.split(";"))
    return {unit: float(size) for size, units in groups for unit in units.split()}


_COUNTS = _sizes(
    "1: 10^9/l 10^3/ul 10^6/ml g/l giga/l gpt/l k/ul thou/ul thousand/ul thousands/ul /nl tsd/ul "
    "mil/ul;"
    "1e-3: /ul 10^6/l 10^3/ml; 1e-6: /ml; 1e-9: /l; 10: 10^4/ul 10^10/l 万/ul; 100: 10^5/ul 10^11/l lakh/ul "
    "lakhs/ul lac/ul lacs/ul lakh lakhs; 1000: 10^12/l 10^6/ul t/l m/ul"
)
_MINUTES = _sizes("1: min mn mins minute minutes; 60: h hr hrs hour hours heure heures") | dict.fromkeys(
    ("s", "sec", "secs", "second", "seconds", "secondes"), 1 / 60
)
_MINUTES |= _sizes("1440: day days jour jours")
_DIMENSIONS = (
    _COUNTS,
    _MINUTES,
    _sizes(
        "1: g/l mg/ml; 10: g/dl g/100ml gm/dl g%; 0.01: mg/dl; 1e-3: mg/l ug/ml; 1e-6: ug/l ng/ml; 1e-9: "
        "ng/l pg/ml"
    ),
    _sizes("1: mmol/l; 1e-3: umol/l; 1e-6: nmol/l; 1000: mol/l"),
    _sizes("1: ml cc; 10: cl; 100: dl; 1000: l litre litres liter liters"),
    _sizes("1: mmhg torr; 10: cmhg; 7.50062: kpa"),
    _sizes("1: kg kgs; 1e-3: g; 1e-6: mg; 1e-9: ug mcg; 0.45359237: lb lbs"),
    _sizes("1: cm; 0.1: mm; 100: m; 2.54: in inch inches"),
    _sizes("1: /min bpm b/min beats/min breaths/min battements/min 1/min"),
    _sizes("12: years year yrs yr y yo ans an; 1: months month mois"),
    _sizes("1: u/l iu/l ui/l"),
    _sizes("1: % percent pct; 0.1: ‰"),
    *(_sizes(f"1: {unit}") for unit in ("fl", "pg", "cmh2o", "units unit u iu ui", "weeks week", "°")),
)
_CELSIUS = frozenset({"°c", "degc", "cel", "celsius", "℃"})
_FAHRENHEIT = frozenset({"°f", "degf", "fahrenheit", "℉"})


@lru_cache(1024)
def unit_key(unit: str) -> str:
    """The form in which units are compared: 10⁹/L, x10E9/l and 10*9 per L are one."""
    key = re.sub(r"\bper\b", "/", unit.casefold().translate(_SUPERSCRIPTS)).replace(" ", "").rstrip(".")
    key = re.sub(r"/(mm\^?3|mcl|cumm|cmm)$", "/ul", _POWER.sub(r"10^\1", key))
    return re.sub(r"^x?1,?000(cells)?(?=/)", "10^3", re.sub(r"^(cells|platelets)(?=/)", "", key))


def is_unit(text: str) -> bool:
    key = unit_key(text)
    known = key in _CELSIUS or key in _FAHRENHEIT or any(key in sizes for sizes in _DIMENSIONS)
    return known or _RATE.fullmatch(key) is not None


def convert(value: float, unit: str, wanted: str) -> float | None:
    """None where the units measure different things, as mg/dL and mmol/L do."""
    source, goal = unit_key(unit), unit_key(wanted)
    if source == goal:
        return value
    if goal in _CELSIUS or goal in _FAHRENHEIT:
        if source == "°":
            return value
        celsius = source in _CELSIUS or source == "c"
        if not (celsius or source in _FAHRENHEIT or source == "f"):
            return None
        if celsius == (goal in _CELSIUS):
            return value
        return _rounded(value * 1.8 + 32 if celsius else (value - 32) / 1.8)
    for sizes in _DIMENSIONS:
        if source in sizes and goal in sizes:
            return value if sizes[source] == sizes[goal] else _rounded(value * sizes[source] / sizes[goal])
    return None


def _rounded(value: float) -> float:
    return float(f"{value:.12g}")


def count_scale(unit: str) -> float | None:
    """What a cell count of 1 in this unit is in 10⁹/L."""
    return _COUNTS.get(unit_key(unit))


def is_time(unit: str) -> bool:
    return unit_key(unit) in _MINUTES


def split_title(title: str) -> tuple[str, str]:
    """The name and the unit of "Lactate (mmol/L)"; no unit where the brackets hold something else."""
    match = _BRACKETED.search(title[-40:])
    unit = match[1].strip() if match else ""
    # In a title, (min) is as often a minimum, and (L) the left side.
    if not match or not is_unit(unit) or unit_key(unit) in ("min", "l", "y", "s", "m", "in", "an", "u"):
        return title, ""
    return title[: -len(match[0])] or title, unit


_CLOCK = re.compile(
    r"(?:(\d{1,4}) days?,? |1899-12-3[01][ t])?(\d{1,3}):([0-5]\d)(?::([0-5]\d(?:\.\d{1,9})?))?"
)
"""A spreadsheet's time alone may come with its day zero."""
_SPELT_OUT = re.compile(
    r"""(?=p\d*d?t\d | \d+\ ?[dhjm'′]) p? (?:(\d{1,4})\ ?(?:d|j|days?|jours?),?\ ?)? t?
        (?:(\d{1,3})\ ?(?:h|hrs?|hours?|heures?),?\ ?)?
        (?:(\d{1,3})\ ?(?:m|mn|mins?|minutes?|['′]|$)\ ?)?
        (?:(\d{1,2})\ ?(?:s|secs?|seconde?s?|["″]))?""",
    re.VERBOSE,
)
_MINUTES_AND_SECONDS = re.compile(r"(?<![:a-z])(mm|min):(ss|sec)", re.IGNORECASE)


def parse_duration(word: str, title: str = "") -> float | None:
    """The minutes in a tidied cell such as 00:45, 1:05:30 or 1h30.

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
