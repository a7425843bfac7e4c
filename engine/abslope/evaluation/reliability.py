"""Whether the intervals and risks can be taken at their word."""

import numpy as np

from abslope.arrays import Bools, Floats
from abslope.evaluation.metrics import covered
from abslope.evaluation.outcomes import Outcomes
from abslope.evaluation.results import MIN_EVENTS, MIN_GROUP, CalibrationPoint, Coverage, RiskScore
from abslope.evaluation.uncertainty import Estimate, Pool

MAX_POINTS = 10


def score_coverage(outcomes: Outcomes, level: float) -> Coverage:
    lower, upper = outcomes.intervals[level].T
    return Coverage(
        level, outcomes.pool.share(covered(outcomes.y, lower, upper)), float(np.mean(upper - lower))
    )


def calibration_curve(outcomes: Outcomes) -> list[CalibrationPoint]:
    pool, predicted = outcomes.pool, outcomes.prediction
    return [
        CalibrationPoint(float(predicted[group].mean()), pool.take(group).mean(outcomes.y[group]))
        for group in _similar(pool, predicted, MAX_POINTS)
    ]


def score_risk(outcomes: Outcomes, position: int) -> RiskScore:
    pool, risks, threshold = outcomes.pool, outcomes.risks[:, position], outcomes.thresholds[position]
    events = outcomes.y < threshold
    loss, base_loss = (risks - events) ** 2, (outcomes.base_rates[:, position] - events) ** 2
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
        auc=score_auc(outcomes, position),
        curve=[
            CalibrationPoint(float(risks[group].mean()), pool.take(group).share(events[group]))
            for group in _similar(pool, risks, min(MAX_POINTS, _rarer(pool, events) // MIN_EVENTS))
        ],
    )


def score_auc(outcomes: Outcomes, position: int) -> Estimate | None:
    events = outcomes.y < outcomes.thresholds[position]
    if _rarer(outcomes.pool, events) < MIN_EVENTS:
        return None
    return outcomes.pool.auc(events, outcomes.risks[:, position])


def _rarer(pool: Pool, events: Bools) -> int:
    return min(pool.count(events), pool.count(~events))


def _similar(pool: Pool, predicted: Floats, at_most: int) -> list[Bools]:
    """Groups of about equal size in order of prediction; none if there are too few patients for two."""
    count = min(at_most, pool.count() // (2 * MIN_GROUP))
    if count < 2:
        return []
    bins = np.searchsorted(np.quantile(predicted, np.arange(1, count) / count), predicted)
    groups = (bins == position for position in range(count))
    return [group for group in groups if pool.count(group) >= MIN_GROUP]
