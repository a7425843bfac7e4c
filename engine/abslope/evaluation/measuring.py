"""Scores a model's answers as a `Performance`. A server imports this, so it needs only numpy and msgspec."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from abslope.evaluation.conclusions import FEW_PATIENTS, judge_risk
from abslope.evaluation.faults import OVERALL, as_sentence, describe_fault
from abslope.evaluation.performance import Performance, ThresholdPerformance
from abslope.evaluation.results import FEW_EVENTS
from abslope.scoring.calibration import check_calibration
from abslope.scoring.metrics import AnsweredRows, covered, score_risk
from abslope.scoring.results import RiskScore
from abslope.scoring.uncertainty import IntervalEstimate, PatientPool
from abslope.wording import counted


def summarise(answers: AnsweredRows, risk_names: Sequence[str]) -> Performance:
    """Score the answers. A row with NaN for an interval or a risk is left out of that score."""
    pool, truth, errors = answers.pool, answers.y, answers.prediction - answers.y
    error, checks = pool.root_mean_square(errors), check_calibration(answers, OVERALL)
    cautions = [
        as_sentence(describe_fault(check, error.value))
        for check in checks
        if check.off and check.kind in ("bias", "coverage")
    ]
    coverage, thresholds = {}, {}
    for level, ends in answers.intervals.items():
        rows = ~np.isnan(ends[:, 0])
        coverage[f"{level:g}"] = pool.take(rows).share(covered(truth[rows], *ends[rows].T))
    for name, threshold, risks in zip(risk_names, answers.thresholds, answers.risks.T, strict=True):
        if (rows := ~np.isnan(risks)).any():
            events, among = truth[rows] < threshold, pool if rows.all() else pool.take(rows)
            score = score_risk(among, threshold, events, risks[rows], float(events.mean()))
            thresholds[name] = _at_threshold(score, among)
            if (conclusion := judge_risk(score, among.count(), checks)).caution:
                cautions.append(f"{conclusion.topic}: {conclusion.text}")
    if pool.count() < FEW_PATIENTS:
        cautions.append(f"With only {counted(pool.count(), 'patient')}, every figure is uncertain.")
    explained = pool.skill(errors**2, (truth - truth.mean()) ** 2) if np.ptp(truth) else None
    return Performance(
        rows=len(truth),
        patients=pool.count(),
        **_flat(rmse=error, bias=pool.mean(errors), explained=explained),
        coverage={level: each.value for level, each in coverage.items()},
        coverage_ci={level: (each.lower, each.upper) for level, each in coverage.items()},
        thresholds=thresholds,
        cautions=cautions,
    )


def _at_threshold(score: RiskScore, pool: PatientPool) -> ThresholdPerformance:
    rows, rate = len(pool.patients), score.observed_rate
    return ThresholdPerformance(
        expected=score.mean_risk * rows,
        observed=round(rate.value * rows),
        observed_ci=(rate.lower * rows, rate.upper * rows),
        **_flat(ratio=score.risk_ratio, auc=score.auc, brier=score.brier, skill=score.skill),
        **_flat(slope=score.slope, intercept=score.intercept),
        too_few_events=min(score.events, pool.count() * (1 - rate.value)) < FEW_EVENTS,
    )


def _flat(**estimates: IntervalEstimate | None) -> dict[str, Any]:
    figures: dict[str, Any] = {}
    for name, estimate in estimates.items():
        figures[name] = estimate and estimate.value
        # One patient shows no spread, and an interval of no width would read as certainty.
        has_width = estimate and estimate.lower < estimate.upper
        figures[f"{name}_ci"] = (estimate.lower, estimate.upper) if estimate and has_width else None
    return figures
