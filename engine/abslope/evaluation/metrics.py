"""Scores of predictions, intervals and risks against what was observed."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from abslope.arrays import Bools, Floats
from abslope.evaluation.results import MIN_EVENTS, MIN_GROUP, CalibrationPoint, Coverage, RiskScore
from abslope.evaluation.uncertainty import IntervalEstimate, PatientPool

MAX_POINTS = 10


@dataclass(frozen=True)
class AnsweredRows:
    pool: PatientPool
    y: Floats
    prediction: Floats
    mean: Floats
    """The mean of the split's training rows."""
    intervals: dict[float, Floats]
    """By level: a column of lower ends and a column of upper ends."""
    thresholds: tuple[float, ...]
    risks: Floats
    base_rates: Floats
    """The share of the split's training rows below each threshold."""

    def take(self, chosen: Bools) -> Self:
        return type(self)(
            self.pool.take(chosen),
            self.y[chosen],
            self.prediction[chosen],
            self.mean[chosen],
            {level: ends[chosen] for level, ends in self.intervals.items()},
            self.thresholds,
            self.risks[chosen],
            self.base_rates[chosen],
        )


def rmse(y: Floats, prediction: Floats | float) -> float:
    return float(np.sqrt(np.mean((prediction - y) ** 2)))


def relative_error(y: Floats, prediction: Floats) -> float | None:
    """The paper's |prediction - y|² / |y|²; None if y is all zeros."""
    size = float(np.sum(y**2))
    return float(np.sum((prediction - y) ** 2)) / size if size else None


def covered(y: Floats, lower: Floats, upper: Floats) -> Bools:
    return (lower <= y) & (y <= upper)


def coverage(y: Floats, lower: Floats, upper: Floats) -> float:
    return float(np.mean(covered(y, lower, upper)))


def risk_ratio(events: Bools, risks: Floats) -> float | None:
    """The mean predicted risk over the observed rate; None if there was no event."""
    return float(risks.sum() / events.sum()) if events.any() else None


def score_coverage(answered: AnsweredRows, level: float) -> Coverage:
    lower, upper = answered.intervals[level].T
    return Coverage(
        level, answered.pool.share(covered(answered.y, lower, upper)), float(np.mean(upper - lower))
    )


def calibration_curve(answered: AnsweredRows) -> list[CalibrationPoint]:
    pool, predicted = answered.pool, answered.prediction
    return [
        CalibrationPoint(float(predicted[group].mean()), pool.take(group).mean(answered.y[group]))
        for group in _similar(pool, predicted, MAX_POINTS)
    ]


def score_risk(answered: AnsweredRows, position: int) -> RiskScore:
    pool, risks, threshold = answered.pool, answered.risks[:, position], answered.thresholds[position]
    events = answered.y < threshold
    loss, base_loss = (risks - events) ** 2, (answered.base_rates[:, position] - events) ** 2
    enough = _rarer(pool, events) >= MIN_EVENTS
    return RiskScore(
        threshold=threshold,
        events=pool.count(events),
        observed_rate=pool.share(events),
        mean_risk=float(risks.mean()),
        brier=pool.mean_loss(loss),
        brier_of_base_rate=float(base_loss.mean()),
        risk_ratio=pool.ratio(risks, events.astype(np.float64)) if enough else None,
        brier_skill=pool.skill(loss, base_loss) if enough else None,
        auc=score_auc(answered, position),
        curve=[
            CalibrationPoint(float(risks[group].mean()), pool.take(group).share(events[group]))
            for group in _similar(pool, risks, min(MAX_POINTS, _rarer(pool, events) // MIN_EVENTS))
        ],
    )


def score_auc(answered: AnsweredRows, position: int) -> IntervalEstimate | None:
    events = answered.y < answered.thresholds[position]
    if _rarer(answered.pool, events) < MIN_EVENTS:
        return None
    return answered.pool.auc(events, answered.risks[:, position])


def _rarer(pool: PatientPool, events: Bools) -> int:
    return min(pool.count(events), pool.count(~events))


def _similar(pool: PatientPool, predicted: Floats, at_most: int) -> list[Bools]:
    """Groups of about equal size in order of prediction; none if there are too few patients for two."""
    count = min(at_most, pool.count() // (2 * MIN_GROUP))
    if count < 2:
        return []
    bins = np.searchsorted(np.quantile(predicted, np.arange(1, count) / count), predicted)
    groups = (bins == position for position in range(count))
    return [group for group in groups if pool.count(group) >= MIN_GROUP]
