"""How good a model's risks are: on average, and for patients of whom one alarming reading is known."""

from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import numpy as np

from abslope.arrays import Bools, Floats, Ints

EXTREME_SHARE = 0.03
_FEWEST_IN_GROUP = 10
_TOLERATED_FACTOR = 1.5
_TOLERATED_SES = 3.0
_SUREST = 1e-6


def log_loss(risks: Floats, events: Bools) -> Floats:
    """Of each patient, at each threshold."""
    return -np.log(np.maximum(np.where(events, risks, 1 - risks), _SUREST))


def skill(risks: Floats, events: Bools) -> Floats:
    """By threshold, 100 × the share of the observed rate's log loss that the risks save."""
    gain: Floats = 1 - log_loss(risks, events).mean(axis=0) / loss_of_the_rate(events)
    return 100 * gain


def loss_of_the_rate(events: Bools) -> Floats:
    """By threshold, the mean log loss of giving everyone the observed rate; NaN if all fared alike."""
    loss = log_loss(events.mean(axis=0), events).mean(axis=0)
    return np.where(loss > 0, loss, np.nan)


class LoneGroup(NamedTuple):
    """The patients at one end of a column."""

    column: int
    end: Literal["lowest", "highest"]
    rows: Ints


def lone_groups(X: Floats) -> Iterator[LoneGroup]:
    """The lowest and the highest 3% of each column with more than two values, ties included."""
    for column, values in enumerate(X.T):
        seen = values[~np.isnan(values)]
        if len(np.unique(seen)) > 2:
            low, high = np.quantile(seen, [EXTREME_SHARE, 1 - EXTREME_SHARE])
            groups = (
                LoneGroup(column, "lowest", np.flatnonzero(values <= low)),
                LoneGroup(column, "highest", np.flatnonzero(values >= high)),
            )
            yield from (group for group in groups if len(group.rows) >= _FEWEST_IN_GROUP)


def expected_alone(
    risk: Callable[[Floats], Floats], X: Floats, groups: list[LoneGroup], among: Bools, points: int = 8
) -> Floats:
    """For each group, the events that `risk` expects of its rows `among`, told that column alone.

    At most `points` evenly spaced patients stand for a group's rows.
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
    """Where the numbers of events differ by over a factor of 1.5, and by more than chance explains."""
    apart = np.maximum(expected, observed) > _TOLERATED_FACTOR * np.minimum(expected, observed)
    fails: Bools = apart & (np.abs(expected - observed) > _TOLERATED_SES * np.sqrt(expected))
    return fails


def audited_threshold(thresholds: tuple[float, ...]) -> int:
    """The position of the middle one: 100 of 50, 100 and 150."""
    return thresholds.index(sorted(thresholds)[len(thresholds) // 2])
