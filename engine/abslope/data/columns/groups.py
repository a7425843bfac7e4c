"""Labels rows by a column such as the centre or the year. The labels appear in reports."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from abslope.arrays import Ints
from abslope.data.columns import identifiers
from abslope.data.columns.levels import MAX_LABEL_LENGTH, MAX_POOLED_SHARE, POOLED_LEVEL, is_too_rare
from abslope.errors import InputError
from abslope.schema.labels import PLAIN_GAPS, label_key
from abslope.schema.numerals import format_number, parse_number, tidy
from abslope.wording import quoted

SEX_TITLES = ("sex", "sexe", "gender", "genre")
DEMOGRAPHICS = ("age", *SEX_TITLES, "ethnicity")
"""Reports look for these columns unasked."""
_MOST_NUMBERS_AS_LABELS = 12
_DATE = re.compile(
    r"((?:19|20)\d\d)(?:[-/.]\d\d?(?:[-/.]\d\d?)?|[01]\d[0-3]\d)(?:[ t].*)?"
    r"|(?:\d\d?[-/. ]{0,2})?(?:\d\d?|[^\W\d]{3,9})[-/., ]{1,2}(?:\d\d?,? )?((?:19|20)\d\d)(?:[ t].*)?"
)


def group_labels(title: str, cells: Sequence[str], patients: Ints | None) -> NDArray[np.str_]:
    """Label each row: a date by its year, a measurement by its tertile. Pool rare labels and refuse names."""
    spelt: dict[str, str] = {}
    label_of = {}
    for cell, _ in Counter(cells).most_common():
        label = _label(cell)
        label_of[cell] = spelt.setdefault(label_key(tidy(label)), label)
    is_site = identifiers.names_sites(title)
    if is_site:  # A centre's long name is cut, unless that would join it to another's.
        cut = {
            label: label if len(label) <= MAX_LABEL_LENGTH else f"{label[: MAX_LABEL_LENGTH - 1]}…"
            for label in label_of.values()
        }
        label_of = (
            {cell: cut[label] for cell, label in label_of.items()}
            if len(set(cut.values())) == len(cut)
            else label_of
        )
    is_titled = identifiers.is_identifier(title) or identifiers.is_personal(title)
    bands = {} if is_site or is_titled else _thirds(title, label_of, cells)
    label_of |= bands
    labels = [label_of[cell] for cell in cells]
    owners = range(len(cells)) if patients is None else patients.tolist()
    counts = Counter(label for label, _ in set(zip(labels, owners, strict=True)) if label)
    is_safe = is_site or bool(bands)
    rare = {
        label
        for label, count in counts.items()
        if is_too_rare(label, count)
        or len(label) > MAX_LABEL_LENGTH
        or not (identifiers.may_be_kept(title, label) or is_safe)
    }
    is_personal = is_titled or identifiers.are_personal(title, counts)
    if (is_personal and not is_safe) or sum(
        counts[label] for label in rare
    ) > MAX_POOLED_SHARE * counts.total():
        raise InputError(
            f"the column {quoted(title)} cannot group the rows: it holds names, identifiers, free text or "
            "mostly rare values, which must stay out of reports",
            field="group",
        )
    return np.array([POOLED_LEVEL if label in rare else label for label in labels], dtype=np.str_)


def _thirds(title: str, label_of: dict[str, str], cells: Sequence[str]) -> dict[str, str]:
    """Give each cell its tertile, if the column has many numbers that are not years or serial numbers."""
    numbers = {cell: n.value for cell, label in label_of.items() if (n := parse_number(tidy(label)))}
    distinct = np.unique(list(numbers.values()))
    if len(distinct) <= _MOST_NUMBERS_AS_LABELS or len(numbers) < 0.9 * len(label_of):
        return {}
    if (distinct[0] >= 1900 and distinct[-1] <= 2100) or identifiers.are_serial_numbers(title, distinct):
        return {}
    cuts = np.quantile([numbers[cell] for cell in cells if cell in numbers], [1 / 3, 2 / 3])
    low, high = (float(f"{cut:.3g}") for cut in cuts)
    bands = f"up to {low:g}", f"over {low:g}, up to {high:g}", f"over {high:g}"
    return {cell: bands[(value > low) + (value > high)] for cell, value in numbers.items()}


def _label(cell: str) -> str:
    word = tidy(cell[: 10 * MAX_LABEL_LENGTH])
    if word in PLAIN_GAPS:
        return ""
    if date := _DATE.fullmatch(word):
        return date[1] or date[2]
    number = parse_number(word)
    return format_number(number.value) if number and not number.bound else " ".join(cell.split())
