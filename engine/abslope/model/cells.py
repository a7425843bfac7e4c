"""Reading a number from text, as people and spreadsheets write it."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

MISSING_CODES = frozenset(
    {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "\\n", ".", "?", "nd", "nr", "nf", "imp"}
)
MAX_NUMBER_LENGTH = 100

_SIGNS = str.maketrans(dict.fromkeys("−‐‑‒–", "-") | {"’": "'"} | dict.fromkeys("\u200b\u200e\u200f\ufeff"))
_NUMBER = re.compile(
    r"""(?P<bound>[<>]=?|[≤≥])? \ * (?P<sign>[+-]?) \ ? (?=[.,]?[0-9])
        (?P<whole> [0-9]* | [1-9][0-9]{0,2} (?P<group>[ '.,]) [0-9]{3} (?:(?P=group)[0-9]{3})* )
        (?: (?P<mark>[.,]) (?P<fraction>[0-9]*) )? (?P<exponent>e[+-]?[0-9]+)?""",
    re.VERBOSE,
)
_OTHER_MARK = {".": ",", ",": "."}


class Number(NamedTuple):
    value: float
    """With a lone point or comma taken as the decimal mark."""
    mark: str
    """The decimal mark that the spelling shows or implies, if any."""
    grouped: float | None
    """The other reading, where the mark could as well separate thousands, as in 1,250."""
    bound: bool
    """Whether it was written as a limit, such as <0.5."""


def tidy(text: str) -> str:
    """A cell without case, padding or typographic variants of spaces, signs and digits."""
    if not text.isascii():
        # NFKC would turn 10² into 102, so only spaces and full-width forms are narrowed.
        text = "".join(
            unicodedata.normalize("NFKC", c) if c.isspace() or "\uff01" <= c <= "\uff5e" else c
            for c in unicodedata.normalize("NFC", text).translate(_SIGNS)
        )
    return " ".join(text.casefold().split())


def parse_number(text: str) -> Number | None:
    """The number that a tidied cell holds, if it holds one."""
    match = _NUMBER.fullmatch(text) if len(text) <= MAX_NUMBER_LENGTH else None
    if match is None:
        return None
    bound, sign, whole, group, mark, fraction, exponent = match.groups("")
    if group and group == mark:
        return None
    value = float(f"{sign}{whole.replace(group, '')}.{fraction}{exponent}")
    two_ways = len(fraction) == 3 and 1 <= len(whole) <= 3 and whole[0] != "0" and not exponent
    grouped = float(sign + whole + fraction) if two_ways else None
    return Number(value, mark or _OTHER_MARK.get(group, ""), grouped, bool(bound))


def format_number(value: float) -> str:
    """The shortest text that reads back as `value`."""
    return repr(float(value)).removesuffix(".0")


class MissingCodes:
    """The standard codes and a user's own; a numeric code matches however the number is spelt."""

    def __init__(self, codes: Iterable[str] = ()) -> None:
        own = {tidy(code) for code in codes}
        numbers = [parse_number(code) for code in own]
        self.words = MISSING_CODES | own
        self.numbers = frozenset(number.value for number in numbers if number and not number.bound)
