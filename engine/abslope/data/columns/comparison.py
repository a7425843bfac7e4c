"""Compares a table with a trained model: which inputs it lacks, what they may be called, and odd scales."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from abslope.arrays import Floats
from abslope.data.choices import UsualValues
from abslope.data.columns.codes import ValueCounts
from abslope.data.columns.groups import SEX_TITLES
from abslope.data.columns.identifiers import is_identifier
from abslope.data.columns.matching import ColumnMatch, absent
from abslope.data.columns.scales import temperature_scale
from abslope.data.declaration import Declaration
from abslope.data.notes import ReadingNotes, option
from abslope.schema.analytes import analyte_of, conversion_for, explain_scale, usual_unit
from abslope.schema.cells import Field, MissingCodes
from abslope.schema.names import NameIndex, fold
from abslope.schema.numerals import parse_number, tidy
from abslope.schema.units import split_title
from abslope.schema.variables import Variable
from abslope.wording import listed, shown

_FEWEST_VALUES = 10
_LARGE_RATIO = 5
"""Case mix seldom moves a median by this factor, so that it is named even if no unit explains it."""
_MOST_PAIRS = 50_000


class LikelyMatch(Struct, frozen=True):
    """A column that may hold an input which the table seems to lack."""

    column: str
    name: str
    options: str
    """The options that say so, ready for a shell."""


class ScaleMismatch(Struct, frozen=True):
    """A column whose values are far from those that the model was trained on."""

    column: str
    name: str
    unit: str
    """The unit that would explain it, or empty text."""
    message: str


class TableComparison(Struct, frozen=True):
    absent: tuple[str, ...]
    """The inputs that found no column."""
    matches: tuple[LikelyMatch, ...]
    scales: tuple[ScaleMismatch, ...]


class _Column(NamedTuple):
    title: str
    numbers: Floats
    labels: set[str]


def compare(match: ColumnMatch, declared: Declaration, notes: ReadingNotes) -> TableComparison:
    """Compare the table's first rows with `match.choices.models`, and warn. Nothing is converted."""
    table, head, known = match.table, match.table.head(), match.choices.usual
    lacking = absent(declared.inputs, declared.derivations, match)
    free = [p for p in match.others if not is_identifier(table.header[p])][
        : _MOST_PAIRS // (len(lacking) + 1)
    ]
    columns = [_column(table.title(p), head[p], match.choices.missing.everywhere) for p in free]
    scored = [(_likeness(c, v, known.get(v.name)), c, v) for c in columns for v in lacking]
    matches: list[LikelyMatch] = []
    for score, column, variable in sorted(scored, key=lambda entry: -entry[0]):
        if score and all(column.title != m.column and variable.name != m.name for m in matches):
            options = _options(column, variable, known.get(variable.name))
            matches.append(LikelyMatch(column.title, variable.name, options))
    if matches:
        names = listed((f"{shown(m.column)} for {shown(m.name)}" for m in matches), 50)
        given = " ".join(m.options for m in matches[:50])
        notes.warn("", f"Some columns may hold inputs of the model: {names}. For those that do, pass {given}")
    return TableComparison(
        tuple(variable.name for variable in lacking),
        tuple(matches),
        check_scales(match, declared.inputs, notes),
    )


def check_scales(
    match: ColumnMatch, inputs: Iterable[Variable], notes: ReadingNotes
) -> tuple[ScaleMismatch, ...]:
    table, head, found = match.table, match.table.head(), []
    for variable in inputs:
        position, usual = match.positions.get(variable.name), match.choices.usual.get(variable.name)
        if position is None or usual is None or variable.kind != "number":
            continue
        title, given = table.title(match.origin(position)), table.units.get(match.origin(position))
        numbers = _column(title, head[position], (*variable.missing, *match.codes(variable))).numbers
        if len(numbers) < (1 if given else _FEWEST_VALUES):
            continue
        if variable.unit and temperature_scale(
            variable.name, given or variable.unit, ValueCounts.of(numbers)
        ):
            continue  # Reading converts these.
        written, wanted = float(np.median(numbers)), usual_unit(variable, usual.median) or ""
        change = conversion_for(variable, given, wanted) if given else None
        median = change(written) if change else written
        if usual.include(median):
            continue
        unit = _likely_unit(variable, written, usual) or (wanted if usual.include(written) else "")
        ratio = median / usual.median if median * usual.median > 0 and len(numbers) >= _FEWEST_VALUES else 1
        if unit in ("", given) and 1 / _LARGE_RATIO < ratio < _LARGE_RATIO:
            continue
        advice = (
            f"If it is in another unit, pass {option('--unit', f'{title}=UNIT')}; if it is another "
            f"measurement, pass {option('--ignore', title)}"
        )
        if unit not in ("", given):
            advice = f"Values in {unit} would explain that; if so, pass {option('--unit', f'{title}={unit}')}"
        read = f", read as {shown(given)}," if given else ""
        message = (
            f"{shown(title)}{read} has a median of {median:.3g}, where the model's {shown(variable.name)} "
            f"had about {float(f'{usual.median:.2g}'):g}. {advice}"
        )
        notes.warn(
            variable.name, message, f"{shown(title)} may be in another unit than {shown(variable.name)}."
        )
        found.append(ScaleMismatch(title, variable.name, "" if unit == given else unit, message))
    return tuple(found)


def _likely_unit(variable: Variable, median: float, usual: UsualValues) -> str:
    """Name the unit that would bring a median near training's, or a far larger one among its usual values."""
    is_far = not usual.low / _LARGE_RATIO < median < usual.high * _LARGE_RATIO
    goals = (
        () if usual.include(median) else (usual.median, usual.low, usual.high) if is_far else (usual.median,)
    )
    return next((other.given for goal in goals if (other := explain_scale(variable, median, goal))), "")


def _column(title: str, cells: Sequence[str], codes: Iterable[str]) -> _Column:
    gaps = MissingCodes(codes)
    parsed = {cell: parse_number(word) for cell in set(cells) if (word := tidy(cell)) not in gaps}
    numbers = [n.value for cell in cells if (n := parsed.get(cell)) and n.value not in gaps.numbers]
    return _Column(title, np.array(numbers), set(parsed))


def _likeness(column: _Column, variable: Variable, usual: UsualValues | None) -> float:
    """Score a column as an input, by its name and its values. 0 rules it out."""
    name = split_title(column.title)[0]
    is_spelt_alike = NameIndex([variable]).likely(name) is not None
    if variable.kind != "number":
        are_sexes = fold(name) in SEX_TITLES and fold(variable.name) in SEX_TITLES
        return float((is_spelt_alike or are_sexes) and bool(column.labels))
    own, wanted = analyte_of(Variable(name)), analyte_of(variable)
    if not column.numbers.size or (own and wanted and own is not wanted):
        return 0.0
    median = float(np.median(column.numbers))
    nearness = 1 / (1 + abs(median - usual.median) / (usual.sd or 1)) if usual else 0.0
    if is_spelt_alike or (own and own is wanted):
        return 1 + nearness
    # An abbreviation, such as dbp for DiasABP, counts only where the values agree.
    short, long = sorted((re.sub(r"[\W_]", "", fold(text)) for text in (name, variable.name)), key=len)
    letters = iter(long)
    is_short_for = len(short) > 2 and short[0] == long[0] and all(letter in letters for letter in short)
    return nearness if is_short_for and usual and usual.include(median) else 0.0


def _options(column: _Column, variable: Variable, usual: UsualValues | None) -> str:
    options = [option("--rename", f"{column.title}={variable.name}")]
    if variable.kind != "number":
        if any(Field(variable).read(label).code == "unreadable" for label in column.labels):
            places = ",".join(f"LABEL_OF_{level}" for level in variable.levels or "01")
            options.append(option("--levels", f"{column.title}={places}"))
    elif usual and not split_title(column.title)[1]:
        unit = _likely_unit(variable, float(np.median(column.numbers)), usual)
        options += [option("--unit", f"{column.title}={unit}")] if unit else []
    return " ".join(options)
