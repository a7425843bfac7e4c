"""Statistics that no single patient can move or be read from, and the screening of wild values."""

from dataclasses import replace

import numpy as np

from abslope.arrays import Bools, Floats, Ints
from abslope.data.dataset import Dataset
from abslope.model.notice_codes import notice

_ROWS_NAMED = 5
_TAIL = 0.005
_WILD_SPANS = 3.0
_FEWEST_TO_JUDGE = 20


def screen(dataset: Dataset) -> Dataset:
    """Wild covariates become missing and rows with a wild target are left out.

    The notices and audit of the result tell of this step alone.
    """
    findings: list[tuple[str, Ints, str]] = []
    fates = {"wild_targets": "left out", "wild_values": "treated as missing"}
    wild_target = wild_values(dataset.y)
    if wild_target.any():
        findings.append((dataset.schema.target.name, dataset.rows[wild_target], "wild_targets"))
        dataset = dataset.take(~wild_target)
    X = dataset.X.copy()
    for j, column in enumerate(dataset.schema.columns):
        wild = wild_values(X[:, j])
        if wild.any():
            findings.append((column.name, dataset.rows[wild], "wild_values"))
            X[wild, j] = np.nan
    notices = tuple(
        f"{name} is far from all other values in {_named(np.sort(rows))}: {fates[code]}."
        for name, rows, code in findings
    )
    audit = tuple(notice(code, [name], rows=len(rows)) for name, rows, code in findings)
    return replace(dataset, X=X, notices=notices, audit=audit)


def _named(rows: Ints) -> str:
    named = ", ".join(map(str, rows[:_ROWS_NAMED].tolist()))
    more = f" and {len(rows) - _ROWS_NAMED:,} more" if len(rows) > _ROWS_NAMED else ""
    return f"row{'s' if len(rows) > 1 else ''} {named}{more}"


def ordered(column: Floats) -> Floats:
    """The observed values, ascending."""
    return np.sort(column[~np.isnan(column)])


def blurred_quantiles(values: Floats, shares: Floats | tuple[float, ...]) -> Floats:
    """Each is the mean of three neighbouring ordered values, and keeps clear of the two extremes."""
    last = len(values) - 1
    margin = 2 if last >= 8 else 0
    middle = np.clip(np.rint(np.asarray(shares) * last).astype(int), margin, last - margin)
    below, at, above = (values[np.clip(middle + step, 0, last)] for step in (-1, 0, 1))
    blurred: Floats = at + ((below - at) + (above - at)) / 3
    return blurred


def bulk(values: Floats, tail: float = _TAIL) -> tuple[float, float]:
    """The range of ordered values without their tails."""
    low, high = blurred_quantiles(values, (tail, 1 - tail)).tolist()
    return low, high


def wild_values(column: Floats) -> Bools:
    """Values further from the bulk than three times its width: about 18 SD of a normal variable."""
    values = ordered(column)
    if len(values) >= _FEWEST_TO_JUDGE:
        low, high = bulk(values)
        if high > low:
            reach = _WILD_SPANS * (high - low)
            return (column < low - reach) | (column > high + reach)
    return np.zeros(len(column), np.bool_)
