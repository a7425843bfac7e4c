"""How people write numbers, whatever the variable: marks, bounds, units, flags and pairs."""

import re
import unicodedata
from typing import NamedTuple

from abslope.schema.labels import says_missing
from abslope.schema.units import conversion, count_scale, dimension_of, is_time, is_unit

MAX_NUMBER_LENGTH = 100

_SIGNS = str.maketrans(dict.fromkeys("−‐‑‒–", "-") | {"’": "'"} | dict.fromkeys("\u200b\u200e\u200f\ufeff"))
_NUMBER = re.compile(
    r"""(?P<bound>[<>]=?|[≤≥])? \ * (?P<sign>[+-]?) \ ? (?=[.,]?[0-9])
        (?P<whole> [0-9]* | [1-9][0-9]{0,2} (?P<group>[ '.,]) [0-9]{3} (?:(?P=group)[0-9]{3})*
                 | [1-9][0-9]? (?P<lakhs>(?:,[0-9]{2})+) ,[0-9]{3} )  # as in India: 2,50,000
        (?: (?P<mark>[.,]) (?P<fraction>[0-9]*) )? (?P<exponent>e[+-]?[0-9]+)?""",
    re.VERBOSE,
)
_SIGN_FLAG = r"[*!↑↓▲▼]{1,3}"
_FLAG = rf"""(?: [(\[]? [*!]? (?: hh? | ll? | hi | lo | c[hl] | abn | abnormal | haut | bas | (?<=\ )n
                               | (?:crit(?:ical)?\ )?(?:high|low) | crit(?:ical)? | {_SIGN_FLAG} ) [)\]]?
           | [(\[][acn][)\]] ) [*!]?"""
_LEADING_FLAG = rf"(?: \((?:{_SIGN_FLAG}|[hl])\) | {_SIGN_FLAG} | [hl](?=\ [0-9]+[.,][0-9]) ) \ ?"
_QUANTITY = re.compile(
    rf"""(?P<before> {_LEADING_FLAG} )?
         (?P<number> [<>≤≥=+\-\ .,]*+ [0-9] (?:[0-9.,'] | \ (?=[0-9]{{3}}\b))*+ ) \ ?
         (?: (?P<between> {_FLAG} ) \ (?=\S*[/%]\S*$) (?!/) )?
         (?P<unit> .*? ) (?P<after> (?<!/)(?<!/\ ) (?: (?<![^\W\d]) | (?![a-z]) ) \ ?{_FLAG} )?
         (?P<reference> \ ?[(\[] [0-9.,]+ \ ?-\ ? [0-9.,]+ [)\]] )?""",
    re.VERBOSE | re.IGNORECASE,
)
_KEPT_AS_TEXT = re.compile(r"""="([-0-9.,]+)"|'([-0-9.,]+)""")
"""Exports write numbers in these ways to keep a spreadsheet from reformatting them."""
_PAIR = re.compile(
    rf"""(?:{_LEADING_FLAG})? ([0-9]{{1,3}}(?:[.,][0-9])? | [^/0-9]{{1,3}}) \ ?(?:[/\\]|over)\ ?
         ([0-9]{{1,3}}(?:[.,][0-9])? | [^/0-9]*?)
         (?:\ ?\([0-9]{{1,3}}\))?  # a monitor adds the mean pressure
         (?:\ ?([cm])m\ ?\[?hg\]?)? (?:\ {_FLAG})?""",
    re.VERBOSE,
)
_PALPATED = ("p", "palp", "palpated", "palpation", "palpable", "d", "dop", "doppler")
_OTHER_MARK = {".": ",", ",": "."}


class Number(NamedTuple):
    value: float
    """A lone point or comma is taken as the decimal mark."""
    mark: str
    """The decimal mark that the spelling shows or implies, if any."""
    grouped: float | None
    """The other reading, where the mark could as well separate thousands, as in 1,250."""
    bound: bool
    """Whether it was written as a limit, such as <0.5."""
    comparator: str = ""
    """The sign of that limit: <, <=, >= or >."""


def tidy(text: str) -> str:
    """Remove case, padding and typographic variants of spaces, signs and digits from a cell."""
    if not text.isascii():
        # NFKC would turn 10² into 102, so only spaces and full-width forms are narrowed.
        text = "".join(
            unicodedata.normalize("NFKC", c) if c.isspace() or "\uff01" <= c <= "\uff5e" else c
            for c in unicodedata.normalize("NFC", text).translate(_SIGNS)
        )
    return " ".join(text.casefold().split())


def parse_number(text: str) -> Number | None:
    """Return the number in a tidied cell, or None if it holds anything else."""
    match = _NUMBER.fullmatch(text) if len(text) <= MAX_NUMBER_LENGTH else None
    if match is None:
        kept = _KEPT_AS_TEXT.fullmatch(text) if text[:1] in "='" else None
        return parse_number(kept[1] or kept[2]) if kept else None
    bound, sign, whole, group, lakhs, mark, fraction, exponent = match.groups("")
    group = group or lakhs[:1]
    if group and group == mark:
        return None
    value = float(f"{sign}{whole.replace(group, '')}.{fraction}{exponent}")
    two_ways = len(fraction) == 3 and 1 <= len(whole) <= 3 and whole[0] != "0" and not exponent
    grouped = float(sign + whole + fraction) if two_ways else None
    comparator = bound.replace("≤", "<=").replace("≥", ">=")
    return Number(value, mark or _OTHER_MARK.get(group, ""), grouped, bool(bound), comparator)


class WrittenQuantity(NamedTuple):
    number: Number
    unit: str
    flag: str
    """A laboratory's mark of a high or low result. A lone H or L may as well be hours or litres."""


def parse_quantity(text: str, any_unit: bool = False) -> WrittenQuantity | None:
    """Read a number with a unit or a flag, such as 2.6 mmol/L, 95% or 38 (L). The unit keeps its case."""
    if len(text) > MAX_NUMBER_LENGTH:
        return None
    match = _QUANTITY.fullmatch(" ".join(text.translate(_SIGNS).split()))
    number = parse_number(tidy(match["number"])) if match else None
    if not match or not number:
        return None
    unit = match["unit"].strip()
    flag = (match["after"] or match["between"] or match["before"] or match["reference"] or "").strip()
    if unit[:1] + unit[-1:] in ("()", "[]") and is_unit(unit[1:-1]):
        unit = unit[1:-1]
    if unit in ("C", "F") and number.value > 20 and (number.mark or " " in text):  # not the grade 4C
        unit = f"°{unit}"
    if number.grouped is not None and count_scale(unit) == 1e-3:  # Cells in a microlitre are whole numbers.
        number = number._replace(value=number.grouped, mark="", grouped=None)
    return WrittenQuantity(number, unit, flag) if ((any_unit or is_unit(unit)) if unit else flag) else None


def parse_quantity_in(text: str, wanted: str) -> WrittenQuantity | None:
    """Read a quantity where the unit `wanted` is expected, which makes 41 a, 38k and 1.5 L plain."""
    quantity = parse_quantity(text, any_unit=True)
    if quantity is None:
        return None
    number, unit, flag = quantity
    if not unit:
        is_age = dimension_of(wanted) == "time" and not is_time(wanted)  # The H of 56 H is not hours.
        return WrittenQuantity(number, flag, "") if conversion(flag, wanted) and not is_age else quantity
    fits = bool(wanted) and unit != "1" and conversion(unit, wanted) is not None
    return quantity if fits or is_unit(unit) else None


def parse_pair(word: str) -> tuple[str, str] | None:
    """Split a tidied cell such as 120/80. One half may be missing, as in 80/P for a palpated pressure."""
    match = _PAIR.fullmatch(word) if len(word) <= MAX_NUMBER_LENGTH else None
    if match is None:
        return None
    first, second, size = match.groups("")
    halves = ["" if says_missing(h.strip()) or h in _PALPATED else h for h in (first, second)]
    if not any(halves) or not all(half[0].isdigit() for half in halves if half):
        return None
    unit = size and f" {size}mHg"
    return halves[0] and halves[0] + unit, halves[1] and halves[1] + unit


def format_number(value: float) -> str:
    """Return the shortest text that reads back as `value`."""
    return repr(float(value)).removesuffix(".0")
