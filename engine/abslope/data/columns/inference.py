"""Classing a column that no schema describes: a number, yes or no, a category, or nothing to learn from."""

import re
from collections import Counter

import numpy as np
from msgspec.structs import replace

from abslope.arrays import Floats
from abslope.data.columns.survey import CellCounts
from abslope.schema.cells import YES_NO, format_number, parse_number, tidy
from abslope.schema.names import fold
from abslope.schema.variables import Variable

MAX_LEVELS = 30
MAX_LABEL_LENGTH = 60
MIN_LEVEL_ROWS = 5
"""A rarer label might point to a patient, so it stays out of the schema and of the model file."""
MAX_POOLED_SHARE = 0.25
POOLED_LEVEL = "other"
_MIN_SERIAL_ROWS = 20
_MAX_GRADES = 10

_IDENTIFIER = re.compile(
    r"(.* )?(id|identifier|identifiant|uuid|mrn|ipp|nip|nir|ssn)|id .*|unnamed: \d+( level \d+)?"
    r"|(record|patient|subject|stay|case|encounter|admission|visit|row|study|dossier|sejour) ?"
    r"(id|no|nr|num|number|code)|(no|n°|num|numero) (de |du )?(patient|dossier|sejour)"
    r"|patient|subject|index|row|row ?names|#|n°|pid|u?subjid"
)
_PERSONAL = re.compile(
    r"((patient|first|last|family|given|full) ?)?name|surname|(nom|prenom)( .*)?|initiale?s"
    r"|address|adresse|e-?mail|(tele)?phone|comments?|commentaires?|notes?|remarks?|remarques?"
)
_DATE = re.compile(r"\b(date|dob|datetime|timestamp)\b")
_SEXES = frozenset({"female", "male", "woman", "man", "femme", "homme", "féminin", "masculin"})
_ZERO_OR_ONE = YES_NO.keys() | {"0", "1"}


def is_identifier(title: str) -> bool:
    return not title or _IDENTIFIER.fullmatch(fold(title)) is not None


def classify(title: str, content: CellCounts) -> Variable | str:
    """The variable that a column holds, or the reason to leave it out."""
    personal = _PERSONAL.fullmatch(fold(title))
    if personal and content.words >= content.numbers:
        return "free text or an identifier"
    if not content.words:
        return Variable(title)
    if content.dates * 2 > content.words + content.numbers:
        return "dates or times"
    labels = _labels(content)
    yes_no = sum(count for label, count in labels.items() if tidy(label) in _ZERO_OR_ONE)
    if yes_no >= 0.95 * (content.words + content.numbers) and any(tidy(label) in YES_NO for label in labels):
        return _binary(Variable(title))
    return Variable(title) if _is_measurement(content, labels) else with_levels(Variable(title), content)


def _is_measurement(content: CellCounts, labels: Counter[str]) -> bool:
    """Whether a column of numbers and words is numeric, so that its words are faults to report."""
    words = {label: count for label, count in labels.items() if parse_number(tidy(label)) is None}
    if not labels or len(labels) - len(words) > _MAX_GRADES:
        return 4 * content.numbers >= content.words
    grades = all(word[0].isdigit() and count >= MIN_LEVEL_ROWS for word, count in words.items())  # 4a, 40-60
    return content.numbers >= content.words and not grades


def with_levels(variable: Variable, content: CellCounts) -> Variable | str:
    """The variable with the column's common labels as its levels, or the reason why it has none."""
    labels = _labels(content)
    common = [label for label, count in labels.items() if _may_be_kept(label, count)]
    rare = labels.total() - sum(labels[label] for label in common)
    if not common or rare > MAX_POOLED_SHARE * labels.total():
        return "free text or an identifier"
    if len(common) > MAX_LEVELS:
        return f"text with more than {MAX_LEVELS} levels"
    common.sort(key=tidy)
    if len(common) == 2 and not rare:
        return _binary(replace(variable, levels=tuple(common)))
    common.sort(key=lambda label: -labels[label])  # the commonest level is the reference
    if rare:
        common = [label for label in common if tidy(label) != POOLED_LEVEL] + [POOLED_LEVEL]
    if len(common) == 1:
        return "the same text in every row"
    return replace(variable, kind="category", levels=tuple(common), pooled=rare > 0)


def _may_be_kept(label: str, count: int) -> bool:
    harmless = len(label) == 1 or tidy(label) in _SEXES or tidy(label) in YES_NO
    return harmless or (count >= MIN_LEVEL_ROWS and len(label) <= MAX_LABEL_LENGTH)


def _labels(content: CellCounts) -> Counter[str]:
    """Rows per label; spellings that differ in case or padding count under the commonest."""
    spelt: dict[str, str] = {}
    labels: Counter[str] = Counter()
    for cell, count in sorted((content.spellings or {}).items(), key=lambda item: (-item[1], item[0])):
        label = " ".join(cell.split())
        if (number := parse_number(tidy(cell))) and not number.bound:
            label = format_number(number.value)
        labels[spelt.setdefault(tidy(label), label)] += count
    return labels


def _binary(variable: Variable) -> Variable:
    return replace(variable, kind="binary", minimum=0.0, maximum=1.0)


def refine(variable: Variable, values: Floats) -> Variable | str:
    """What a numeric column's values reveal: a 0/1 variable, or numbers that measure nothing."""
    seen = values[~np.isnan(values)]
    if variable.kind != "number" or not seen.size:
        return variable
    low, high = seen.min(), seen.max()
    if low > 3000 and _DATE.search(fold(variable.name)):  # days or seconds since an epoch, not years
        return "dates or times"
    if (seen != np.round(seen)).any():
        return variable
    if (low, high) == (0, 1):
        return _binary(variable)
    if low >= 1900_01_01 and high <= 2100_12_31 and _are_days(seen):
        return "dates or times"
    if seen.size == values.size >= _MIN_SERIAL_ROWS and np.unique(seen).size == seen.size:
        counts_rows = (low in (0, 1) or low >= 1000) and high - low + 1 == seen.size
        if counts_rows or (low >= 1e7 and len(f"{low:.0f}") == len(f"{high:.0f}")):
            return "an identifier"
    return variable


def _are_days(values: Floats) -> bool:
    month, day = values // 100 % 100, values % 100
    return bool(((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all())
