"""Finds numbers that look like codes for a missing value. They are reported, and never removed unasked."""

import re
from functools import partial
from typing import NamedTuple

import numpy as np

from abslope.arrays import Floats, Ints
from abslope.schema.names import fold
from abslope.schema.numerals import format_number

_SHAPE = re.compile(r"-?(9+[5-9]?|8{2,}|7{2,}|6{3,}|5{3,})(\.9+|\.8+)?")
_NINES = re.compile(r"9+(\.9+)?")
_NEVER_ZERO = re.compile(
    r"\b(height|taille|weight|poids|bmi|imc|temp|temperature|ph|glucose|glycemie|ha?emoglobine?|hb|hgb|hct|"
    r"ha?ematocrite?|sodium|potassium|creatinine?|cholesterol|albumine?|inr|gcs|glasgow|platelets?|plt|plaquettes)\b"
)
_CHANGE = re.compile(r"\b(delta|change|diff\w*|gain|loss|z|score|given|dose|units?|transfus\w+)\b")
_SIGNED = re.compile(r"\b(delta|change|diff\w*|z|score|scale|rass|be|excess|balance|offset)\b")
_YES_NO_TITLE = re.compile(
    r"^(is|has|had|any) |\b(yn|y n|flag|sex|sexe|gender|male|female|shock|choc|died|dead|death|deces|pregnant"
    r"|"
    r"intub\w+|transfused|ventilated|diabet\w+|hypertension|anticoag\w*|antiplatelet|helmet|penetrating|arrest)\b"
)
_GRADED = re.compile(r"\b(grade|class|stage|score|type|level|count|n|number|attempts|cause|severity)\b")
_RUNS = frozenset(
    map(float, (-9999, -999, -99, 99, 99.9, 99.99, 888, 998, 999, 999.9, 8888, 9998, 9999, 99999, 999999))
)
_NEIGHBOURS = 5
_MOST_CODES = 4


class ValueCounts(NamedTuple):
    """A column's distinct values, ascending, and how often each occurs."""

    values: Floats
    counts: Ints

    @classmethod
    def of(cls, column: Floats) -> "ValueCounts":
        return cls(*np.unique(column[~np.isnan(column)], return_counts=True))

    def without(self, codes: list[float]) -> "ValueCounts":
        if not codes:
            return self
        kept = ~np.isin(self.values, codes)
        return ValueCounts(self.values[kept], self.counts[kept])

    def count(self, value: float) -> int:
        return int(self.counts[self.values == value].sum())


def usual_step(values: Floats) -> float:
    """The median distance between neighbours among ascending values."""
    return float(np.sort(np.diff(values))[(len(values) - 1) // 2])


def has_code_shape(value: float) -> bool:
    """Whether a number is a run of one digit, such as 999, 99.9, 9998 and -88."""
    return _SHAPE.fullmatch(format_number(value)) is not None


def likely_codes(name: str, seen: ValueCounts, low: float = -np.inf, high: float = np.inf) -> list[float]:
    """Find the repeated values that stand apart from the rest, or lie outside `low` to `high`."""
    values, counts = seen
    outside = (values < low) | (values > high)
    codes = [
        value
        for value, count in zip(values[outside].tolist(), counts[outside].tolist(), strict=True)
        if count > 1
        and (outside.sum() <= _MOST_CODES or (has_code_shape(value) and 4 * count > counts[outside].sum()))
    ]
    seen = ValueCounts(values[~outside], counts[~outside])
    for find in (partial(_negative, name), _at_the_top, _at_the_bottom, _spikes):
        if len(seen.values) > 2 and (found := find(seen)):
            codes += found
            seen = seen.without(found)
    if seen.values[:4].tolist() in ([0, 1, 2], [1, 2, 3]) and _has_a_third_answer(name, seen):
        codes.append(float(seen.values[2]))
    if _is_impossible_zero(name, seen):
        codes.append(0.0)
    return sorted(codes)


def _negative(name: str, seen: ValueCounts) -> list[float]:
    """Find a few whole negative numbers in a column that is otherwise never negative."""
    negative = seen.values[: seen.values.searchsorted(0)]
    rest = ValueCounts(seen.values[len(negative) :], seen.counts[len(negative) :])
    if not 0 < len(negative) <= _MOST_CODES or len(rest.values) < 2 or (negative % 1).any():
        return []
    if negative[-1] == -1 and rest.values[:3].tolist() == [0, 1, 2] and not (rest.values % 1).any():
        # Here -1 is a true value if -2 occurs too, if the scale is short, or if the title names a change.
        runs_on = len(negative) > 1 and negative[-2] == -2
        if runs_on or len(rest.values) < 4 or _SIGNED.search(_words(name)):
            return []
    return [v for v in negative.tolist() if seen.count(v) > 1 or (v <= -99 and has_code_shape(v))]


def _at_the_top(seen: ValueCounts) -> list[float]:
    """Find the highest values, if a gap separates them. Those shaped like a code need a smaller gap."""
    values, counts = seen
    if counts[-1] < 2 and not has_code_shape(abs(values[-1])):
        return []
    for first in range(max(2, len(values) - _MOST_CODES), len(values)):
        top, rest = values[first:].tolist(), values[:first]
        gap, width = top[0] - rest[-1], rest[-1] - rest[0]
        heaped = counts[first:].max() >= max(3, 3 * counts[:first][-_NEIGHBOURS:].mean())
        if has_code_shape(abs(top[-1])) and all(has_code_shape(abs(v)) or v in (7, 8) for v in top):
            near = rest[-_NEIGHBOURS - 1 :]
            is_far = gap >= width / (4 if top[0] in _RUNS and counts[first] > 2 else 2)
            apart = (is_far and gap > 1.5 * np.diff(near).min()) or (heaped and gap > 3 * usual_step(near))
        else:
            is_scale = len(rest) > _NEIGHBOURS or rest.tolist() == [0, 1]
            is_few = len(top) == 1 and counts[-1] <= counts.sum() / (4 if top[0] % 100 else 1)
            widths = 10 if counts[-1] == 2 else 1.25 if heaped and counts[-1] > 4 else 2
            apart = is_few and gap >= widths * width and is_scale and top[0] != 0
        if apart:
            # Once is enough for a run of nines that is far beyond all else.
            is_far = rest.tolist() == [0, 1] or (gap > 3 * width and len(rest) > _NEIGHBOURS)
            lone = [value for value in top if is_far and _NINES.fullmatch(format_number(value))]
            return [v for v, count in zip(top, counts[first:], strict=True) if count > 1 or v in lone]
    return []


def _at_the_bottom(seen: ValueCounts) -> list[float]:
    """Find isolated negative values. Zero and small values are left, as they are real in the sickest."""
    if seen.values[0] >= 0 or (seen.counts[0] < 2 and seen.values[0] > -9):
        return []
    mirrored = ValueCounts(-seen.values[::-1], seen.counts[::-1])
    return [-value for value in _at_the_top(mirrored) if value > 0]


def _spikes(seen: ValueCounts) -> list[float]:
    """Find runs of nines within the range that are far more common than the values around them."""
    found = []
    for code in _RUNS.intersection(seen.values[seen.counts > 4].tolist()):
        # People round to whole numbers, and more so to tens, so only like is compared with like.
        alike = ((seen.values % 1 == 0) == code.is_integer()) & (seen.values % 10 != 0)
        values, counts = seen.values[alike], seen.counts[alike]
        at = int(values.searchsorted(code))
        around = np.r_[counts[max(at - _NEIGHBOURS, 0) : at], counts[at + 1 : at + 1 + _NEIGHBOURS]]
        is_saturation = code == 99 and seen.values[-1] <= 100 and seen.count(98) > 0
        usual = around.mean() if around.size else 1
        if len(seen.values) > 2 * _NEIGHBOURS and counts[at] >= 4 + 3.5 * usual and not is_saturation:
            found.append(code)
    return found


def _has_a_third_answer(name: str, seen: ValueCounts) -> bool:
    """Whether the third of three values codes "unknown": it is rarer than a Poisson count would make it."""
    zero, one, two = seen.counts.tolist()
    is_rare = one >= 4 * _NEIGHBOURS and 5 * two < min(zero, one) and 4 * two * zero < one**2
    return (is_rare and seen.values[0] == 0) or (
        two < zero + one
        and _YES_NO_TITLE.search(_words(name)) is not None
        and not _GRADED.search(_words(name))
    )


def _words(name: str) -> str:
    return fold(re.sub(r"[\W\d]", " ", name))


def _is_impossible_zero(name: str, seen: ValueCounts) -> bool:
    values, counts = seen
    if len(values) <= _NEIGHBOURS or values[0] != 0 or counts[0] < 2:
        return False
    words = _words(name)
    is_ruled_out = _NEVER_ZERO.search(words) and not _CHANGE.search(words)
    return bool(is_ruled_out and values[1] > 2 * usual_step(values[1:]))
