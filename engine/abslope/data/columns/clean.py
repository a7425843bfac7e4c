"""Cleans columns by their values: finds codes and mixed units, and drops copies and identifiers."""

import re
from collections import Counter
from collections.abc import Collection, Mapping

import numpy as np
from msgspec.structs import replace

from abslope.arrays import Floats, Ints
from abslope.data import checks
from abslope.data.columns import identifiers, inference
from abslope.data.columns.codes import ValueCounts
from abslope.data.columns.levels import MAX_POOLED_SHARE, PERSONAL, POOLED_LEVEL, is_too_rare
from abslope.data.columns.scales import BODY_TEMPERATURES, in_one_scale, temperature_scale
from abslope.data.columns.target import counts_platelets, in_declared_scale
from abslope.data.columns.values import ColumnReader
from abslope.data.notes import ReadingNotes, option
from abslope.data.rows.patients import FEWEST_PATIENTS, RowSimilarity, keys_of_values
from abslope.data.rows.reading import OutOfRange, RowReader, RowValues
from abslope.errors import InputError
from abslope.schema.cells import Field
from abslope.schema.numerals import parse_number, tidy
from abslope.schema.units import convert
from abslope.schema.variables import Variable
from abslope.wording import counted, listed, quoted, shown

_NUMBERED_COPY = re.compile(r"(.+?)(?:\.{1,3}|_|_duplicated_)\d+")
_FEWEST_TO_BE_A_COPY = 20
_FEWEST_LEVELS_OF_A_KEY = 8
_NEARLY_TEN = 7
"""The units of a count differ by powers of ten, so closer clusters are two kinds of patient."""


def clean_numbers(variable: Variable, reading: RowReader, read: RowValues, notes: ReadingNotes) -> Variable:
    """Report a column's codes, scales and implausible values, and convert temperatures. `read` is changed."""
    name = variable.name
    reader, column, rejected = reading.readers[name], read.columns[name], reading.rejected[name]
    title = reading.title(reader)
    report_gap_words(reader, notes)
    if variable.kind == "category":
        return variable
    variable = replace(variable, unit=reader.field.unit)
    refuse_times_of_day(variable, title, column, notes.counted("duration", name))
    raw = column
    if rejected:
        rows = np.array([entry.row for entry in rejected])
        places = read.rows.searchsorted(rows).clip(max=len(read.rows) - 1)
        here = read.rows[places] == rows
        raw = column.copy()
        raw[places[here]] = np.array([entry.value for entry in rejected])[here]
    seen = ValueCounts.of(raw)
    seen = seen.without(checks.check_numbers(variable, title, seen, notes))
    if variable.kind == "number" and (scale := temperature_scale(name, variable.unit, seen)):
        own, other = scale
        converted = in_one_scale(raw, own, other)
        changed = ~np.isnan(raw) & (converted != raw)
        if not variable.unit:
            variable = replace(
                variable, unit=own, minimum=BODY_TEMPERATURES[own][0], maximum=BODY_TEMPERATURES[own][1]
            )
        field = Field(variable)
        plausible = (converted >= field.low) & (converted <= field.high)
        read.columns[name] = np.where(plausible, converted, np.nan)
        wrong = ~plausible & ~np.isnan(raw)
        rejected = [
            OutOfRange(int(row), v, field.read(v).message)
            for row, v in zip(read.rows[wrong], raw[wrong].tolist(), strict=True)
        ]
        holds = (
            "two scales, °C and °F"
            if changed.sum() < 0.9 * seen.counts.sum()
            else f"another scale than {own}"
        )
        notes.warn(
            name,
            f"{shown(name)} holds {holds}: {counted(int(changed.sum()), 'value')} in {other} converted to "
            f"{own}. Requests must give it in {own}.",
        )
    elif variable.kind == "number":
        checks.check_scales(variable, seen, notes)
        _check_mostly_rejected(variable, seen, notes)
        checks.check_erased(variable, seen, erased_numbers(reader, reading.codes_everywhere), notes)
    for entry in rejected:
        notes.count("implausible", name, entry.row, entry.message)
    return variable


def clean_target(
    target: Variable, reading: RowReader, read: RowValues, notes: ReadingNotes
) -> tuple[Variable, RowValues]:
    """Convert the target to its unit, and keep the rows in which it is plausible."""
    reader, given = reading.target, read.y
    target, title = replace(target, unit=reader.field.unit), reading.title(reader)
    report_gap_words(reader, notes)
    field, seen = Field(target), ValueCounts.of(given)
    is_count = counts_platelets(target)
    if is_count and (how := _rescaling(seen)):
        notes.warn(
            target.name,
            f"{shown(target.name)} looks {how}, and is no count. It is read as a plain number, without "
            "a unit or risks. Export the counts themselves.",
        )
        return Variable(target.name, aliases=target.aliases, missing=target.missing), read
    in_range = replace(target, maximum=None) if is_count and np.mean(given > field.high) > 0.5 else target
    codes = checks.check_numbers(in_range, title, seen, notes)
    y, plausible = given, np.ones(len(given), dtype=np.bool_)
    if is_count:
        y, plausible = in_declared_scale(target, title, given, notes, reading.is_unit_stated)
    plausible &= (y >= field.low) & (y <= field.high)
    if not plausible.any():
        raise InputError(f"no value of {field.name} lies in its plausible range, {field.plausible_range}")
    for row, value in zip(read.rows[~plausible].tolist(), given[~plausible].tolist(), strict=True):
        notes.count("bad target", target.name, row, f"it is {value:.10g}")
    measured = ValueCounts.of(y[~np.isin(given, codes)])
    checks.check_scales(target, measured, notes, _NEARLY_TEN if is_count else 1)
    checks.check_erased(target, seen, erased_numbers(reader, reading.codes_everywhere), notes)
    read.y = y
    return target, read.take(plausible)


def _rescaling(seen: ValueCounts) -> str:
    """Say how the values of a count were rescaled, if they plainly were. A code is one value, not many."""
    values, counts = seen
    if (values < 0).sum() >= 5 and 5 * counts[values < 0].sum() > counts.sum():
        return "standardised or centred, with many values below 0"
    return (
        "standardised to the range 0 to 1" if len(values) >= 10 and 0 <= values[0] < values[-1] <= 1 else ""
    )


def _check_mostly_rejected(variable: Variable, seen: ValueCounts, notes: ReadingNotes) -> None:
    if variable.minimum is None and variable.maximum is None:
        return
    field = Field(variable)
    outside = seen.counts[(seen.values < field.low) | (seen.values > field.high)]
    if len(outside) > 4 and 2 * outside.sum() > seen.counts.sum():
        notes.warn(
            variable.name,
            f"Most values of {shown(variable.name)} are outside {field.plausible_range}, so the column may "
            "be in another scale. Export it in that unit, or declare its own in a schema file.",
        )


def erased_numbers(reader: ColumnReader, codes: Collection[float]) -> Mapping[float, int]:
    erased: Counter[float] = Counter()
    for cell, count in reader.coded.items():
        if (number := parse_number(tidy(cell))) and number.value in codes:
            erased[number.value] += count
    return erased


def report_gap_words(reader: ColumnReader, notes: ReadingNotes) -> None:
    if reader.coded:
        name, count = shown(reader.field.variable.name), counted(reader.coded.total(), "value")
        words = listed((f"{quoted(cell.strip())} {n:,}" for cell, n in reader.coded.most_common()), 10)
        sentence = f"{name}: {count} written as a code treated as missing"
        notes.note_column("code", f"{name} {reader.coded.total():,}", f"{sentence}: {words}.", f"{sentence}.")


def refuse_times_of_day(variable: Variable, title: str, column: Floats, long_durations: int) -> None:
    """Refuse a declared duration whose cells, written as hours and minutes, are spread over the whole day."""
    if not long_durations:
        return
    minutes = column[~np.isnan(column)] * (convert(1.0, variable.unit, "min") or 1)
    if not 2 * long_durations > len(minutes) >= 5 or minutes.max() > 1440:
        return
    if not inference.are_durations(title, Counter(minutes.tolist())):
        raise InputError(
            f"the column {quoted(title)} holds times of day, and {quoted(variable.name)} is a duration; "
            f"export it in {variable.unit}, or pass {option('--ignore', title)}",
            field=shown(title),
        )


def drop_non_measurements(
    variables: Mapping[str, Variable], inferred: Collection[str], read: RowValues, notes: ReadingNotes
) -> dict[str, Variable]:
    """Drop the inferred variables that are dates, identifiers or copies. Identifiers join `read.keys`."""
    kept: dict[str, Variable] = {}
    originals: dict[int, str] = {}
    for name, variable in variables.items():
        column = read.columns.get(name)
        outcome = inference.refine(variable, column) if column is not None and name in inferred else variable
        if column is not None and inferred and not isinstance(outcome, str):
            first = originals.setdefault(hash((column.tobytes(), outcome.levels)), name)
            if first != name and name in inferred and _is_copy(name, first, column):
                outcome = f"a copy of {shown(first)}"
        if not isinstance(outcome, str):
            kept[name] = outcome
            continue
        notes.leave_out([name], outcome)
        if outcome == inference.IDENTIFIER:
            read.keys[name] = keys_of_values(read.columns[name])
    return kept


def _is_copy(name: str, original: str, column: Floats) -> bool:
    """Whether two equal columns are copies. Rare flags and empty columns can be equal by chance."""
    numbered = _NUMBERED_COPY.fullmatch(name)
    counts = ValueCounts.of(column).counts
    is_rich = (
        counts.sum() >= _FEWEST_TO_BE_A_COPY and counts.sum() - counts.max() >= _FEWEST_TO_BE_A_COPY // 2
    )
    return bool(is_rich or (numbered and numbered[1] == original and name[len(original)] == "."))


def find_hidden_ids(
    variables: Mapping[str, Variable], inferred: Collection[str], read: RowValues, similarity: RowSimilarity
) -> list[str]:
    """Find inferred variables that identify patients: each value has few rows, or fixes a trait like age."""
    keys = []
    for name, variable in variables.items():
        if name not in inferred:
            continue
        column = read.columns[name]
        may_number = name in similarity.clustering or (_counts_up(variable, column) and column[0] >= 1000)
        if may_number and not variable.unit and identifiers.are_numbering(name, column):
            keys.append(name)
            continue
        if len(variable.levels) < _FEWEST_LEVELS_OF_A_KEY and not _counts_up(variable, column):
            continue
        if identifiers.names_sites(name):
            continue
        known = column[~np.isnan(column)]
        count = len(variable.levels) or int(np.ptp(known)) + 1
        in_runs = np.count_nonzero(np.diff(known)) < count
        are_few = len(known) <= (
            20 * count if in_runs and count >= FEWEST_PATIENTS else 10 * count if count >= 15 else 0
        )
        if (variable.levels and are_few) or similarity.fixed_by(
            keys_of_values(column), name, 1 if variable.levels else 2
        ):
            keys.append(name)
    return keys


def _counts_up(variable: Variable, column: Floats) -> bool:
    """Whether a column numbers groups of rows in order, as 1, 1, 2, 2, 2, 3 does."""
    if variable.kind != "number" or len(column) < 2 * FEWEST_PATIENTS or not 0 <= column[1] - column[0] <= 1:
        return False
    steps = np.diff(column)
    return bool(
        ((steps == 0) | (steps == 1)).all() and FEWEST_PATIENTS <= steps.sum() + 1 <= len(column) / 1.5
    )


def with_common_levels(variable: Variable, read: RowValues, patients: Ints | None) -> Variable | str:
    """Pool the levels that fewer than five patients have, however many rows they fill. `read` is changed."""
    if patients is None:
        return variable
    column, levels = read.columns[variable.name], variable.levels
    known = ~np.isnan(column)
    positions = column[known].astype(np.int64)
    owners = np.bincount(
        np.unique(patients[known] * len(levels) + positions) % len(levels), minlength=len(levels)
    )
    pool = len(levels) - 1 if variable.pooled else None
    rare = [p for p, level in enumerate(levels) if p != pool and is_too_rare(level, int(owners[p]))]
    if not rare:
        return variable
    common = [
        p for p in range(len(levels)) if p not in rare and p != pool and tidy(levels[p]) != POOLED_LEVEL
    ]
    if not common or np.isin(positions, rare).mean() > MAX_POOLED_SHARE:
        return PERSONAL
    renumbered = np.full(len(levels), float(len(common)))
    renumbered[common] = np.arange(len(common))
    column[known] = renumbered[positions]
    kept = tuple(levels[p] for p in common)
    spellings = tuple(entry for entry in variable.spellings if entry[1] in kept)
    return replace(
        variable,
        kind="category",
        levels=(*kept, POOLED_LEVEL),
        pooled=True,
        spellings=spellings,
        minimum=None,
        maximum=None,
    )
