"""Recognises a platelet count by its name, and converts it to one unit."""

import re
from typing import TypeVar

import numpy as np
from msgspec.structs import replace

from abslope.arrays import Bools, Floats
from abslope.data.columns.codes import has_code_shape
from abslope.data.notes import ReadingNotes, option
from abslope.schema.names import fold
from abslope.schema.traumabase import PLATELET, PLATELET_THRESHOLDS
from abslope.schema.units import count_scale, split_title
from abslope.schema.variables import Variable
from abslope.wording import counted, shown

_PLATELET_WORD = re.compile(
    r"(?<!anti)(plate?lets?|plaquettes?|plaquettaire|plaquetas|piastrine|th?rombo[czs][iy]t(?!o[ps][ei])\w*"
    r"|blutplattchen|bloedplaatjes|płytki|тромбоцит(?!оп)\w*|血小板数?)(co?u?nt|ct)?(?!crit)"
    r"|\b(platlets?|plts?c?|plat|plq|plaq|thro|thrombos?|tpk)(co?u?nt|ct)?\b"
)
_LOINC = ("777-3", "26515-7")
_ABOUT_A_COUNT = re.compile(
    r"#/volume|(pre|post|before|after|avant|apr[eè]s)[ _-]?transfus[a-z]*"
    r"|\b(at|first,?) time of|\bunits?:|/ml\b",
    re.IGNORECASE,
)
"""Phrases in which a word below does not say what is measured."""
_NOT_A_COUNT = re.compile(
    r"\b(vol\w*|mpv|vpm|crit|distribution|width|pdw|ratio|transfus\w*|tx|given|units?|bags?|pools?|packs?|"
    r"concentr\w*|dose|delta|change|diff\w*|drop|log\d*|ln|sqrt|z|score|aggreg\w*|function|fraction|immature|large|"
    r"giant|clumps?|low|below|under|flag|anti\w*|inhib\w*|cat\w*|group|class|date|time|lymph\w*|ml|fl|pct|percent)\b|[<>%]"
)
_PLAIN_WORDS = "count cnt ct level blood numeration taux de des on at arrival admission"
_WORD_BREAK = re.compile(
    r"(?<=[a-z]{2})(?=[A-Z][a-z])|(?<=[A-Za-z])(?=\d)|[-()\[\],:/#]|(?i:(?<=[a-z])(?=plt)|(?<=plt)(?=[a-z]{2}))"
)
_UNIT_IN_NAME = re.compile(r"(?:[x×]? ?10\S{1,4} ?|k ?|lakhs? ?)?(?:/|per )\s*\S+$")
_POWER_IN_NAME = re.compile(r"(?:10 ?(?:\^|\*|e)|x ?10 ?)([345])(?!\d)")
_USUAL_MEDIANS = (5.0, 2000.0)
_LOW_MEDIAN = 50
_SCALE_NAMES = {
    1e-9: "per litre",
    1e-6: "per mL",
    1e-3: "per mm³",
    1: "in 10^9/L",
    10: "in 10^4/µL",
    100: "in lakhs per mm³",
}
_FEWEST_PER_CUBIC_MILLIMETRE = 1000
_MOST_PER_NANOLITRE = 5000
Values = TypeVar("Values", float, Floats)


def mentions_platelets(title: str) -> bool:
    return _PLATELET_WORD.search(fold(_WORD_BREAK.sub(" ", title))) is not None


def counts_platelets(target: Variable) -> bool:
    """Whether a variable is a platelet count, by its code or a name like PLT, not "Platelets transfused"."""
    name, unit = split_title(target.name)
    if target.loinc == PLATELET.loinc or name in _LOINC:
        return True
    if unit and count_scale(unit) is None:
        return False
    name = _ABOUT_A_COUNT.sub(" ", name)
    return mentions_platelets(name) and not _NOT_A_COUNT.search(fold(_WORD_BREAK.sub(" ", name)))


def is_plain_count(title: str) -> bool:
    """Whether a title names the platelet count and no more, unlike "Platelets at 24 h"."""
    words = _PLATELET_WORD.sub("", fold(_WORD_BREAK.sub(" ", split_title(title)[0]))).split()
    return counts_platelets(Variable(title)) and set(words) <= set(_PLAIN_WORDS.split())


def stated_scale(title: str) -> float | None:
    unit = _UNIT_IN_NAME.search(title.replace("_", " ").lower()[-40:])
    power = _POWER_IN_NAME.search(title.replace("_", " ").lower())
    stated = (split_title(title)[1], unit[0] if unit else "", f"10^{power[1]}/µL" if power else "")
    return next(filter(None, map(count_scale, stated)), None)


def target_titled(title: str) -> Variable:
    """Make the target from its column's title, where no schema describes it."""
    name, unit = split_title(title)
    if not counts_platelets(Variable(title)):
        return Variable(title, unit)
    # Answers are in 10⁹/L, so the name must not claim another unit.
    return Variable(title) if count_scale(unit) in (None, 1) else Variable(name, aliases=(title,))


def with_platelet_defaults(target: Variable) -> tuple[Variable, tuple[float, ...]]:
    """Fill in a platelet count's usual unit and range where none are declared, and give its thresholds."""
    assert PLATELET.maximum is not None
    scale = count_scale(target.unit) or 1.0
    target = replace(
        target,
        unit=target.unit or PLATELET.unit,
        minimum=PLATELET.minimum if target.minimum is None else target.minimum,
        maximum=_rescaled(PLATELET.maximum, 1 / scale) if target.maximum is None else target.maximum,
    )
    return target, tuple(_rescaled(threshold, 1 / scale) for threshold in PLATELET_THRESHOLDS)


def _rescaled(values: Values, factor: float) -> Values:
    """Scale by a power of ten. It divides by 1,000, since multiplying by 0.001 is not exact."""
    return values * float(round(factor)) if factor >= 1 else values / float(round(1 / factor))


def in_declared_scale(
    target: Variable, title: str, y: Floats, notes: ReadingNotes, is_stated: bool
) -> tuple[Floats, Bools]:
    """Convert platelet counts to the target's unit, and mark those whose unit is certain."""
    name, declared = shown(target.name), count_scale(target.unit) or 1.0
    counts = np.sort(y[y > 0])
    if not counts.size:
        return y, np.ones(len(y), dtype=np.bool_)
    median = float(counts[len(counts) // 2])
    stated = declared if is_stated else stated_scale(title) or (declared if declared != 1 else None)
    scale = _scale(median, counts, stated)
    converted, certain = _rescaled(y, scale / declared), np.ones(len(y), dtype=np.bool_)
    if scale != declared:
        given = _SCALE_NAMES.get(scale, "in another unit")
        notes.note(f"{name} is given {given} and was converted to {shown(target.unit)}.")
    if scale in (1, 1e-3):
        other = 1e-3 if scale == 1 else 1.0
        small = (y > 0) & (y < _FEWEST_PER_CUBIC_MILLIMETRE)
        outliers = (y > _MOST_PER_NANOLITRE) if scale == 1 else small
        certain = ~small if scale != 1 else certain
        outliers[outliers] = [not has_code_shape(value) or value < 100 for value in y[outliers].tolist()]
        # A lone small count among counts per mm³ may be a typo; only a second cluster shows another unit.
        if (
            len(set(y[outliers].tolist())) > (0 if scale == 1 else 2)
            and 1 / 3 < np.median(y[outliers]) * other / (median * scale) < 3
        ):
            converted[outliers] = _rescaled(y[outliers], other / declared)
            certain = (y < _FEWEST_PER_CUBIC_MILLIMETRE) | (y > _MOST_PER_NANOLITRE)
            certain &= ~small | outliers | (scale == 1)
            notes.warn(
                target.name,
                f"{name} holds two scales, per mm³ and 10^9/L. The {counted(int(outliers.sum()), 'value')} "
                f"{_SCALE_NAMES[other]} were converted to fit the others; check the export.",
            )
    if median * scale < _LOW_MEDIAN and stated is None and len(counts) >= 10 and counts[0] < counts[-1]:
        notes.warn(
            target.name,
            f"{name} was read in 10^9/L, where half of its values are below {_LOW_MEDIAN}. If its unit is "
            f"another, such as 10^4/µL, pass {option('--unit', f'{title}=UNIT')}; undo any logarithm.",
        )
    return converted, certain


def _scale(median: float, counts: Floats, stated: float | None) -> float:
    """Return the stated scale, or if the counts rule it out, the one in which they are possible."""
    low, high = _USUAL_MEDIANS
    if stated is not None and low <= median * stated <= high:
        return stated
    for scale in (1e-9, 1e-6, 1e-3):
        if median * scale > low:
            return scale
    # Only lakhs have decimals and a median of 1 to 5; a logarithm would hardly spread.
    if (
        1 <= median < low
        and len(counts) >= 10
        and (counts.round(2) == counts).all()
        and np.mean(counts % 1 > 0) > 0.75
        and counts.std() > 0.15 * median
    ):
        return 100.0
    return 1.0 if stated is None or low <= median <= high else stated
