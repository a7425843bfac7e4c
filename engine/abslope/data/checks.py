"""Checks for missing-value codes, mixed units, target leakage and informative missingness.

Each warning names the option that resolves it.
"""

from collections.abc import Collection, Mapping
from functools import cache

import numpy as np

from abslope.arrays import Bools, Floats
from abslope.data.columns.codes import ValueCounts, has_code_shape, likely_codes, usual_step
from abslope.data.columns.scales import two_scales
from abslope.data.columns.target import mentions_platelets
from abslope.data.notes import ReadingNotes, option
from abslope.schema.cells import Field
from abslope.schema.names import NameIndex
from abslope.schema.numerals import format_number, parse_number
from abslope.schema.traumabase import TRAUMABASE
from abslope.schema.units import split_title
from abslope.schema.variables import Schema, Variable
from abslope.wording import counted, listed, shown

_USUAL = NameIndex(TRAUMABASE.inputs)
_SUSPICIOUS_SHARE = 0.8
_SUSPICIOUS_PLATELET_SHARE = 0.4
"""The lower limit that applies when both the column and the target are about platelets."""
_FEWEST_ROWS = 20
_FEWEST_GAPS = 5
_MOST_ROWS_TO_RANK = 2000
_MOST_TO_ADJUST_FOR = 15
_LARGE_SHIFT = 0.75
"""In standard deviations of the target."""
_SIGNIFICANT_SHIFT = 4.5
"""In standard errors."""
_ADJUSTED_SHIFT = 0.55, 1.5
"""The shift that must remain after adjusting for the other columns, in SDs and in standard errors."""
NOT_MEASURED = "abslope models a measured quantity: its intervals and risks mean nothing for a yes/no outcome"


def check_numbers(variable: Variable, title: str, seen: ValueCounts, notes: ReadingNotes) -> list[float]:
    """Name the likely codes among a column's numbers, implausible ones included, and return them."""
    field = Field(variable)
    codes = likely_codes(variable.name, seen, field.low, field.high)
    if codes:
        name, count = shown(variable.name), sum(map(seen.count, codes))
        found = " and ".join(f"{format_number(code)} in {counted(seen.count(code), 'row')}" for code in codes)
        options = " ".join(option("--missing", f"{title}={format_number(code)}") for code in codes)
        used = any(field.low <= code <= field.high for code in codes)
        fate = "It is read as a value" if used else "It is implausible, and so missing here"
        notes.warn(
            variable.name,
            f"{name} has {found}, which looks like a code for a missing value. {fate}; if it is a code, pass "
            f"{options}",
            f"{name} has {counted(count, 'value')} that may be a code for a missing value.",
        )
    return codes


def check_levels(variable: Variable, column: Floats, notes: ReadingNotes) -> None:
    """Warn of a level such as 999 among words, which is probably a code for a missing value."""
    numbers = {at: n.value for at, level in enumerate(variable.levels) if (n := parse_number(level))}
    if 2 * len(numbers) < len(variable.levels) and all(x < 0 or has_code_shape(x) for x in numbers.values()):
        for at in numbers:
            name, code, rows = shown(variable.name), variable.levels[at], int((column == at).sum())
            notes.warn(
                variable.name,
                f"{name} has {code} in {counted(rows, 'row')}, which looks like a code for a missing value. "
                "It is read as a level; if it is a code, pass "
                + option("--missing", f"{variable.name}={code}"),
            )


def check_lists(variable: Variable, mark: str, notes: ReadingNotes) -> None:
    """Warn of a column without a unit whose decimal mark is its own: its cells may be lists of codes."""
    if variable.kind == "number" and not variable.unit:
        notes.warn(
            variable.name,
            f'{shown(variable.name)} has cells like "3{mark}1", read as decimals, though other columns '
            f"use another mark. If they are lists, pass {option('--ignore', variable.name)}; if they are "
            f"measurements, state their unit with {option('--unit', f'{variable.name}=UNIT')}",
        )


def check_serial(variable: Variable, column: Floats, notes: ReadingNotes) -> None:
    """Warn of whole numbers that rise in every row by uneven steps, as an id does."""
    steps = np.diff(column)
    if len(column) >= _FEWEST_ROWS and (steps > 0).all() and np.ptp(steps) and not (column % 1).any():
        advice = f"If it is one, pass {option('--ignore', variable.name)}"
        notes.warn(
            variable.name, f"{shown(variable.name)} rises in every row, as a serial number does. {advice}"
        )


def check_scales(variable: Variable, seen: ValueCounts, notes: ReadingNotes, least_ratio: float = 1) -> None:
    scales = two_scales(seen)
    if scales and (ratio := scales.medians[1] / scales.medians[0]) >= least_ratio:
        name, heaps = shown(variable.name), zip(scales.counts, scales.medians, strict=True)
        found = " and ".join(f"{count:,} values around {median:.4g}" for count, median in heaps)
        notes.warn(
            variable.name,
            f"{name} seems to hold two scales: {found}, {ratio:.3g} times as large. None was converted. If "
            f"they are two units, export the column in one; an input can be left out with "
            f"{option('--ignore', variable.name)}",
            f"{name} seems to hold two scales.",
        )
    elif variable.maximum is None:
        _check_usual_range(variable, seen, notes)


def _check_usual_range(variable: Variable, seen: ValueCounts, notes: ReadingNotes) -> None:
    """Detect two units whose values overlap, as lactate's do, by values past the usual plausible range."""
    usual = _USUAL.find(split_title(variable.name)[0])
    if usual is None or usual.maximum is None or not usual.unit:
        return
    beyond, total = seen.counts[seen.values > usual.maximum], seen.counts.sum()
    is_in_usual_unit = 2 * seen.counts[seen.values < usual.maximum / 5].sum() > total
    if len(beyond) > 1 and 200 * beyond.sum() > total and is_in_usual_unit:
        name = shown(variable.name)
        notes.warn(
            variable.name,
            f"{name} may hold two scales: most values fit {usual.unit}, and {beyond.sum():,} are above "
            f"{usual.maximum:g}, which is impossible in that unit. Export the column in one unit, or pass "
            f"{option('--ignore', variable.name)}",
        )


def check_erased(
    variable: Variable, seen: ValueCounts, erased: Mapping[float, int], notes: ReadingNotes
) -> None:
    """Warn where a missing-value code that was given for every column looks like a true value in this one."""
    for code, count in erased.items():
        at = int(seen.values.searchsorted(code))
        if 1 < at < len(seen.values) - 1 and count <= 3 * seen.counts[at - 2 : at + 2].max():
            step = usual_step(seen.values)
            if seen.values[at] - seen.values[at - 1] <= 4 * step:
                name, text = shown(variable.name), format_number(code)
                notes.warn(
                    variable.name,
                    f"--missing {text} also erased {counted(count, 'value')} of {name}, where it lies among "
                    "the true ones. To keep them, give the code for its own columns only: --missing "
                    f"COLUMN={text}",
                    f"A code for a missing value erased {counted(count, 'value')} of {name} that may be "
                    "true.",
                )


def check_target(schema: Schema, y: Floats, notes: ReadingNotes) -> None:
    name = shown(schema.target.name)
    if y.min() < y.max() and ((y == y.min()) | (y == y.max())).all() and len(y) > 2:
        kind = "is 0 or 1" if (y.min(), y.max()) == (0, 1) else "takes two values only"
        notes.warn(schema.target.name, f"{name} {kind}, and {NOT_MEASURED}. Use a classifier for that.")
    elif not schema.thresholds and y.min() < y.max():
        notes.note(
            f"{name} has no thresholds, so answers carry no risks. To get them, put a line such as "
            "thresholds = [100, 150] in a file, and pass it with --schema."
        )


def check_leaks(schema: Schema, columns: Mapping[str, Floats], y: Floats, notes: ReadingNotes) -> None:
    """Warn of target leakage: a column that nearly determines the target is seldom known in time."""
    sample = slice(None, None, 1 + len(y) // _MOST_ROWS_TO_RANK)
    of_platelets = mentions_platelets(schema.target.name)
    y, ranks = y[sample], _ranks(y[sample])
    for variable in schema.variables:
        if variable.name not in columns:
            continue
        column = columns[variable.name][sample]
        known = ~np.isnan(column)
        x, target = column[known], y[known]
        if len(x) < _FEWEST_ROWS or (variable.kind == "number" and not _move_together(x, target)):
            continue
        if np.ptp(x) == 0 or np.ptp(target) == 0:
            continue
        if variable.kind == "number":
            share = max(_explained(x, target), _explained(_ranks(x), ranks[known]))
        else:
            levels = x.astype(np.int64)
            means = np.bincount(levels, target) / np.maximum(np.bincount(levels), 1)
            share = 1 - (target - means[levels]).var() / target.var() * (len(x) - 1) / max(
                len(x) - len(means), 1
            )
        is_about_platelets = of_platelets and mentions_platelets(variable.name)
        if share >= (_SUSPICIOUS_PLATELET_SHARE if is_about_platelets else _SUSPICIOUS_SHARE):
            problem = f"alone explains {share:.0%} of the variance of"
        elif variable.kind == "binary" and _separates(x, target):
            problem = "perfectly separates the low from the high values of"
        else:
            continue
        notes.warn(
            variable.name,
            f"{shown(variable.name)} {problem} {shown(schema.target.name)}, which is suspiciously much. If "
            "it is "
            f"worked out from the target, or known only later, pass {option('--ignore', variable.name)}",
        )


def _move_together(x: Floats, y: Floats) -> bool:
    """Screen for a monotone relation by the signs of differences, which spares most columns a ranking."""
    steps = np.sign((x[1:] - x[:-1]) * (y[1:] - y[:-1]))
    # In a table sorted by either, neighbours say nothing; rows half a table apart do.
    half = len(x) // 2
    leaps = np.sign((x[half : 2 * half] - x[:half]) * (y[half : 2 * half] - y[:half]))
    return any(abs(signs.sum()) >= 0.25 * np.count_nonzero(signs) for signs in (leaps, steps))


def _ranks(values: Floats) -> Floats:
    _, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks: Floats = (counts.cumsum() - counts / 2)[inverse]
    return ranks


def _explained(x: Floats, y: Floats) -> float:
    x, y = x - x.mean(), y - y.mean()
    return float((x @ y) ** 2 / max((x @ x) * (y @ y), 1e-300))


def _separates(flags: Floats, y: Floats) -> bool:
    no, yes = y[flags == 0], y[flags == 1]
    return min(len(no), len(yes)) >= _FEWEST_GAPS and bool(no.max() <= yes.min() or yes.max() <= no.min())


def _residuals(columns: Collection[Floats], y: Floats) -> Floats:
    """Return the residuals of a linear regression of the target on its most correlated columns."""

    def standardised(column: Floats) -> Floats:
        known = column[~np.isnan(column)]
        centred: Floats = np.nan_to_num(column - known.mean()) if known.size else np.zeros(len(y))
        return centred / (float(np.linalg.norm(centred)) or 1)

    centred = y - y.mean()
    ranked = sorted(columns, key=lambda column: -abs(standardised(column) @ centred))
    X = np.column_stack([standardised(column) for column in ranked[: min(_MOST_TO_ADJUST_FOR, len(y) // 20)]])
    residuals: Floats = centred - X @ np.linalg.lstsq(X.T @ X, X.T @ centred, rcond=None)[0]
    return residuals


def _shift(centred: Floats, empty: Bools, sds: float, errors: float) -> float:
    """Return the empty rows' mean less the others', or 0 if it is within `sds` SDs or `errors` SEs."""
    total, weight = float(centred[empty].sum()), 1 / empty.sum() + 1 / (~empty).sum()
    shift = float(total * weight)
    sd = np.sqrt(max(float(centred @ centred) - total * shift, 0) / (len(centred) - 2))
    return shift if abs(shift) > sd * max(sds, errors * np.sqrt(weight)) else 0.0


def check_gaps(
    schema: Schema, columns: Mapping[str, Floats], y: Floats, signals: Collection[str], notes: ReadingNotes
) -> None:
    """Warn of informative missingness, since imputation assumes that a gap says nothing of the target."""
    inputs = [columns[v.name] for v in schema.inputs if v.name in columns]
    centred, residuals = y - y.mean(), cache(lambda: _residuals(inputs, y))
    telling: dict[bytes, list[tuple[str, float, float]]] = {}
    for variable in schema.variables:
        if variable.name not in columns or variable.name in signals:
            continue
        empty = np.isnan(columns[variable.name])
        gaps = int(empty.sum())
        if min(gaps, len(y) - gaps) < _FEWEST_GAPS or len(y) < _FEWEST_ROWS:
            continue
        # The model sees the other columns, so a gap that only marks the sicker patients is no trap.
        shift = _shift(centred, empty, _LARGE_SHIFT, _SIGNIFICANT_SHIFT)
        if shift and _shift(residuals(), empty, *_ADJUSTED_SHIFT):
            mean = float(y[empty].mean())
            telling.setdefault(np.packbits(empty).tobytes(), []).append((variable.name, mean, mean - shift))
    for (name, without, beside), *others in telling.values():  # columns that are empty together need one flag
        also = f" (as for {listed(shown(other[0]) for other in others)})" if others else ""
        notes.warn(
            name,
            f"Whether {shown(name)} is empty tells the target{also}: {shown(schema.target.name)} averages "
            f"{without:.3g} where it is empty and {beside:.3g} elsewhere, and the model will miss that. If "
            f"callers leave it empty for the same reason, pass {option('--gap-is-signal', name)}",
        )
