"""Infers the type of a column that no schema describes: a number, yes or no, a category, or unusable."""

import re
from collections import Counter

import numpy as np

from abslope.arrays import Floats
from abslope.data.columns import identifiers
from abslope.data.columns.codes import ValueCounts
from abslope.data.columns.levels import MIN_LEVEL_ROWS, PERSONAL, LabelCounts, as_binary, with_levels
from abslope.data.columns.profile import CellCounts
from abslope.schema.names import fold
from abslope.schema.numerals import parse_number, parse_quantity, tidy
from abslope.schema.units import is_time, split_title, unit_key
from abslope.schema.variables import Pair, Variable

DATES = "dates or times"
IDENTIFIER = "an identifier"
_MIN_SERIAL_ROWS = 20
_MAX_GRADES = 10
_SURE_TIES = 7
"""Where chance would give this many ties, it gives none in fewer than 1 table in 1,000."""
_SPREADSHEET_DAYS = (36_526, 51_136)
"""The years 2000 to 2039, as a spreadsheet numbers days. No measurement keeps to so narrow a band there."""
_DATE = re.compile(r"\b(date|dob|datetime|timestamp)\b")
_TIME_OF_DAY = re.compile(
    r"\b(time of|heure|hour|clock|(arrival|admission|call|start|end|injury) time|at$|arrival$)"
)
_DURATION = re.compile(
    r"\b(duration|duree|delay|delai|elapsed|length|interval|time (to|from|since|in)|los|mm:ss)\b|\w to \w"
)
_UNIT_SHAPE = re.compile(r"/\d{1,3}|[^\W\d][^\s@]{1,14}")
_HALVES_IN_BRACKETS = re.compile(r"(?<=\w) ?[(\[][^/]*/.*")
_LONGEST_USUAL_DURATION = 360


def classify(title: str, content: CellCounts, unit: str = "") -> Variable | Pair | str:
    """Return what a column holds, or the reason to leave it out."""
    if identifiers.is_personal(title) and content.words >= content.numbers:
        return PERSONAL
    number = Variable(title, unit or _unit(title, content))
    if not content.words:
        return number
    cells = content.words + content.numbers
    if _are_pressures(content.pairs, cells):
        return _pressures(title)
    if durations := content.durations.total():
        timed = 2 * durations > cells or is_time(number.unit)
        if timed and 10 * (durations + content.quantities + content.numbers) >= 9 * cells:
            unit = number.unit if is_time(split_title(title)[1]) else "min"
            return Variable(title, unit) if are_durations(title, content.durations) else DATES
    if content.dates * 2 > cells:
        return DATES
    labels = LabelCounts(content)
    for suffix, count in content.suffixes.items():  # 12/15, or 3 doses
        is_varied = content.spellings is None or len(labels.rows) > _MAX_GRADES
        if is_varied and 10 * count >= max(9 * content.words, 5 * cells) and _UNIT_SHAPE.fullmatch(suffix):
            return Variable(title, suffix)
    labelled = Variable(title, missing=labels.gaps)
    if labels.are_yes_and_no():
        return as_binary(labelled)
    if _is_measurement(content, labels.rows):
        return number
    return PERSONAL if identifiers.are_personal(title, labels.rows) else with_levels(labelled, labels)


def _unit(title: str, content: CellCounts) -> str:
    """Return the title's unit, or else the one that most cells state."""
    if unit := split_title(title)[1]:
        return unit
    stated = content.units.copy()
    for letter in ("L", "h"):  # on nearly every cell, these are litres and hours and not flags
        count = content.flags[letter.lower()] + content.flags[letter.upper()]
        others = content.numbers + content.flags.total() - count
        if count and 9 * others <= count and not (others and content.flags["H"]):
            stated[letter] = count
    totals: Counter[str] = Counter()
    for unit, count in stated.items():
        totals[unit_key(unit)] += count
    return max(sorted(stated), key=lambda unit: (totals[unit_key(unit)], stated[unit]), default="")


def _are_pressures(pairs: Counter[tuple[float, float]], cells: int) -> bool:
    """Whether pairs are blood pressures: unlike in a date or a score, the first is large and the larger."""
    falling = sum(count for (first, second), count in pairs.items() if first >= max(second, 7) or not first)
    large = sum(count for (first, _), count in pairs.items() if first > 31)
    in_centimetres = sum(count for (first, second), count in pairs.items() if second < first <= 25)
    varied = len({second for _, second in pairs}) > 2
    total = pairs.total()
    return (
        2 * total > cells
        and 10 * falling >= 9 * total
        and (2 * large > total or (varied and 10 * in_centimetres >= 9 * total))
    )


def _pressures(title: str) -> Pair:
    name = split_title(title)[0]
    name = _HALVES_IN_BRACKETS.sub("", name)
    halves = [half.strip() for half in name.split("/")]
    if len(halves) == 2 and all(halves) and fold(halves[0]) != fold(halves[1]):
        return Pair(title, (halves[0], halves[1]))
    return Pair(title, (f"{name} systolic", f"{name} diastolic"))


def are_durations(title: str, minutes: Counter[float]) -> bool:
    """Tell durations, which are mostly short or pass 24 hours, from times of day, which fill the clock."""
    name = fold(title)
    if max(minutes) > 1440 or _DURATION.search(name):
        return True
    short = sum(count for value, count in minutes.items() if value <= _LONGEST_USUAL_DURATION)
    return not _TIME_OF_DAY.search(name) and 10 * short >= 9 * minutes.total()


def _is_measurement(content: CellCounts, labels: Counter[str]) -> bool:
    """Whether a column of numbers and words is numeric, so that its words are faults to report."""
    numbers, others = content.numbers + content.quantities, content.words - content.quantities
    quantities = [quantity for label in labels if (quantity := parse_quantity(label))]
    words = {
        label: n for label, n in labels.items() if not (parse_number(tidy(label)) or parse_quantity(label))
    }
    figures = sum(bool(parse_number(tidy(cell)) or parse_quantity(cell)) for cell in content.first_spellings)
    if figures <= 2 and len(content.first_spellings) > 2 * figures + 1:  # A 0 or a 99 stands for no text.
        return False
    if not labels or len(labels) - len(words) > _MAX_GRADES:
        return 4 * numbers >= others
    if quantities and min(labels.values()) >= MIN_LEVEL_ROWS:
        bands = sum(quantity.number.bound for quantity in quantities) > 1  # <5 min and >5 min
        if bands or len(labels) <= 2:
            return False
    grades = all(word[0].isdigit() and count >= MIN_LEVEL_ROWS for word, count in words.items())  # 4a, 40-60
    return not words or (numbers >= others and not grades)


def refine(variable: Variable, values: Floats) -> Variable | str:
    """Reclassify a numeric column by its values, as a 0/1 variable, dates or an identifier."""
    seen = values[~np.isnan(values)]
    if variable.kind != "number" or not seen.size:
        return variable
    low, high = seen.min(), seen.max()
    if low > 3000 and _DATE.search(fold(variable.name)):  # days or seconds since an epoch, not years
        return DATES
    if low > _SPREADSHEET_DAYS[0] and low + 1 < high < _SPREADSHEET_DAYS[1] and not variable.unit:
        return DATES
    if (seen != np.round(seen)).any():
        return variable
    if (low, high) == (0, 1):
        return as_binary(variable)
    if low >= 1900_01_01 and high <= 2100_12_31 and _are_days(seen):
        return DATES
    if high >= 1e3 and not variable.unit and identifiers.are_serial_numbers(variable.name, seen):
        return IDENTIFIER
    counts_rows = low in (0, 1) and high - low + 1 == seen.size == values.size
    is_long = low >= 1e7 and len(f"{low:.0f}") == len(f"{high:.0f}")
    # Measurements in so narrow a band would tie, or would not keep to it.
    is_narrow = seen.size**2 > 2 * _SURE_TIES * (high - low + 1) or 1e4 <= low > 5 * (high - low)
    is_serial = counts_rows or is_long or (is_narrow and low >= 1000 and not variable.unit)
    if is_serial and seen.size >= _MIN_SERIAL_ROWS and len(ValueCounts.of(seen).values) == seen.size:
        return IDENTIFIER
    return variable


def _are_days(values: Floats) -> bool:
    month, day = values // 100 % 100, values % 100
    return bool(((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all())
