"""The lone-reading audit: are the risks right for patients of whom only one extreme value is known?"""

from collections.abc import Callable, Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from abslope.arrays import Bools, Floats, Ints
from abslope.data.dataset import Dataset
from abslope.model.model import Model
from abslope.model.options import PredictOptions
from abslope.schema.records import Encoded
from abslope.scoring.calibration import Tolerance
from abslope.scoring.folds import patient_numbers
from abslope.scoring.results import MIN_GROUP, LoneReading, LoneReadingAudit

EXTREME_SHARE = 0.03
_TOLERATED_SHARE = 1 / 3
"""A gap of a third of the larger count is a factor of 1.5."""
_NOISE = Tolerance(standard_errors=3, additive=False)
_FEWEST_EVENTS = 3
"""With fewer events than this, expected or seen, one patient's luck would fail a group."""
_AS_SERVED = PredictOptions()


class LoneGroup(NamedTuple):
    """The rows at one end of a column."""

    column: int
    end: Literal["lowest", "highest"]
    rows: Ints


def cross_audit(
    table: Dataset,
    folds: Ints,
    models: Sequence[Model],
    *,
    points: int = 8,
    samples: int = _AS_SERVED.samples,
) -> LoneReadingAudit | None:
    """Audit out of fold, with the arguments of `cross_predict`. None means that nothing could be audited."""
    expected = [
        expect_alone(model, table, folds == fold, points=points, samples=samples)
        for fold, model in enumerate(models)
    ]
    return audit_lone_readings(table, np.sum(expected, axis=0), (folds < len(models)).astype(np.int64))


def expect_alone(
    model: Model, table: Dataset, among: Bools, *, points: int = 8, samples: int = _AS_SERVED.samples
) -> Floats:
    """Return, for each lone group of the table, the events that the model expects of its rows `among`."""
    if not (thresholds := table.schema.thresholds):
        return np.zeros(0)
    position = model.schema.thresholds.index(thresholds[audited_threshold(thresholds)])

    def risk(X: Floats) -> Floats:
        return model.forecast(Encoded(X), PredictOptions(samples=samples)).risks[:, position]

    return expected_alone(risk, table.X, list(lone_groups(table.X)), among, points)


def audit_lone_readings(table: Dataset, expected: Floats, times_tested: Ints) -> LoneReadingAudit | None:
    """Compare `expected`, the sum of `expect_alone` over the splits, with the events of the rows tested."""
    if not len(expected):
        return None
    threshold = table.schema.thresholds[audited_threshold(table.schema.thresholds)]
    patients, columns, found = patient_numbers(table), table.schema.columns, []
    for group, total in zip(lone_groups(table.X), expected, strict=True):
        times = times_tested[group.rows]
        if (count := len(np.unique(patients[group.rows[times > 0]]))) < MIN_GROUP:
            continue
        # A patient counts once, however many rows they have and however often those were tested.
        numbers = np.array([total, times @ (table.y[group.rows] < threshold)]) * count / times.sum()
        values = table.X[group.rows, group.column]
        limit = float(f"{values.max() if group.end == 'lowest' else values.min():.3g}")
        fails = bool(audit_fails(*numbers) and numbers.max() >= _FEWEST_EVENTS)
        said, seen = numbers.tolist()
        found.append(LoneReading(columns[group.column].name, group.end, limit, count, said, seen, fails))
    return LoneReadingAudit(threshold, found) if found else None


def lone_groups(X: Floats) -> Iterator[LoneGroup]:
    """Yield the lowest and the highest 3% of each column with more than two values, ties included."""
    for column, values in enumerate(X.T):
        seen = values[~np.isnan(values)]
        if len(np.unique(seen)) > 2:
            low, high = np.quantile(seen, [EXTREME_SHARE, 1 - EXTREME_SHARE])
            groups = (
                LoneGroup(column, "lowest", np.flatnonzero(values <= low)),
                LoneGroup(column, "highest", np.flatnonzero(values >= high)),
            )
            yield from (group for group in groups if len(group.rows) >= MIN_GROUP)


def expected_alone(
    risk: Callable[[Floats], Floats], X: Floats, groups: list[LoneGroup], among: Bools, points: int = 8
) -> Floats:
    """Return, for each group, the events that `risk` expects of its rows `among` from that column alone.

    To save work, at most `points` evenly spaced patients stand for a group's rows.
    """
    records, owners, weights = [], [], []
    for number, group in enumerate(groups):
        values = np.sort(X[group.rows[among[group.rows]], group.column])
        for run in np.array_split(values, min(points, len(values))) if len(values) else ():
            records.append(np.where(np.arange(X.shape[1]) == group.column, run[len(run) // 2], np.nan))
            owners.append(number)
            weights.append(len(run))
    if not records:
        return np.zeros(len(groups))
    return np.asarray(np.bincount(owners, risk(np.array(records)) * weights, len(groups)), np.float64)


def audit_fails(expected: Floats, observed: Floats) -> Bools:
    """Tell where the numbers of events differ by over a factor of 1.5, and by more than Poisson noise."""
    tolerated = _TOLERATED_SHARE * np.maximum(expected, observed)
    return np.asarray(np.vectorize(_NOISE.is_exceeded, [bool])(observed - expected, tolerated, expected**0.5))


def audited_threshold(thresholds: tuple[float, ...]) -> int:
    """Return the position of the middle threshold: that of 100 among 50, 100 and 150."""
    return thresholds.index(sorted(thresholds)[len(thresholds) // 2])
