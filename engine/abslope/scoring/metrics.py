"""Scores of predictions, intervals and risks against what was observed."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from msgspec.structs import replace

from abslope.arrays import Bools, Floats, Ints
from abslope.scoring.results import (
    MIN_EVENTS,
    MIN_GROUP,
    CalibrationPoint,
    Coverage,
    CutOff,
    NetBenefit,
    RiskScore,
)
from abslope.scoring.uncertainty import IntervalEstimate, PatientPool

MAX_POINTS = 10
CUT_OFFS = (0.02, 0.05, 0.1, 0.2, 0.5)
DECISION_RISKS = np.arange(1, 61) / 100
_SMALLEST_RISK = 1e-6


@dataclass(frozen=True)
class AnsweredRows:
    """A model's answers for rows that it did not see, beside what was observed."""

    pool: PatientPool
    y: Floats
    prediction: Floats
    mean: Floats
    """The baseline prediction of each row: the mean of the training rows."""
    intervals: dict[float, Floats]
    """Each level has a column of lower ends and a column of upper ends."""
    thresholds: tuple[float, ...]
    risks: Floats
    base_rates: Floats
    """The baseline risks of each row: the share of the training rows below each threshold."""

    @classmethod
    def of(
        cls,
        pool: PatientPool,
        y: Floats,
        prediction: Floats,
        intervals: dict[float, Floats],
        thresholds: tuple[float, ...],
        risks: Floats,
        trained_on: Floats | None = None,
    ) -> Self:
        """Gather answers. The baselines come from the targets `trained_on`, by default from `y` itself."""
        known = y if trained_on is None else trained_on
        size = max(len(known), 1)
        mean, rates = known.sum() / size, np.sum(known[:, None] < np.array(thresholds), axis=0) / size
        baselines = np.full(len(y), mean), np.tile(rates, (len(y), 1))
        return cls(pool, y, prediction, baselines[0], intervals, thresholds, risks, baselines[1])

    @classmethod
    def joined(cls, parts: Sequence[Self], pool: PatientPool) -> Self:
        return cls(
            pool,
            np.concatenate([part.y for part in parts]),
            np.concatenate([part.prediction for part in parts]),
            np.concatenate([part.mean for part in parts]),
            {
                level: np.concatenate([part.intervals[level] for part in parts])
                for level in parts[0].intervals
            },
            parts[0].thresholds,
            np.concatenate([part.risks for part in parts]),
            np.concatenate([part.base_rates for part in parts]),
        )

    def take(self, chosen: Bools | Ints) -> Self:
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

    @property
    def events(self) -> Bools:
        """Whether each row lies below each threshold."""
        return self.y[:, None] < np.array(self.thresholds)

    def coverage(self, level: float) -> Coverage:
        return score_coverage(self.pool, self.y, *self.intervals[level].T, level=level)

    def coverage_bounds(self, level: float) -> tuple[float, float]:
        """A count can sit on an interval's end, such as zero. It may then be taken as outside or inside."""
        lower, upper = self.intervals[level].T
        return float(np.mean((lower < self.y) & (self.y < upper))), coverage(self.y, lower, upper)

    def skills(self, fewest: int = MIN_EVENTS) -> Floats:
        """Return the skill at each threshold, or NaN where a side has fewer than `fewest` patients."""
        return np.where(self._scorable(fewest), skill(self.risks, self.events), np.nan)

    def mean_skill(self, fewest: int = MIN_EVENTS) -> float | None:
        """Average the skill over the thresholds that have enough patients on each side."""
        return float(np.nanmean(self.skills(fewest))) if self._scorable(fewest).any() else None

    def skill_by_row(self, fewest: int = MIN_EVENTS) -> Floats | None:
        """Return a term for each row. Their mean is `mean_skill`, and their spread gives its variance."""
        if not (scorable := self._scorable(fewest)).any():
            return None
        events = self.events[:, scorable]
        loss, of_rate = log_loss(self.risks[:, scorable], events), log_loss(events.mean(axis=0), events)
        left = loss.sum(axis=0) / of_rate.sum(axis=0)
        # This is the delta method for a ratio of two means.
        terms = 1 - left - (loss - left * of_rate) / of_rate.mean(axis=0)
        return np.asarray(100 * terms.mean(axis=1))

    def skill_difference(self, other: Self, fewest: int = MIN_EVENTS) -> IntervalEstimate | None:
        """Return this mean skill less that of `other` on the same rows, at the thresholds that both have."""
        if not np.array_equal(self.y, other.y):
            raise ValueError("a paired difference needs answers to the same rows, in the same order")
        shared = tuple(threshold for threshold in self.thresholds if threshold in other.thresholds)
        ours, theirs = (each.at(shared).skill_by_row(fewest) for each in (self, other))
        return None if ours is None or theirs is None else self.pool.mean(ours - theirs)

    def at(self, thresholds: tuple[float, ...]) -> Self:
        """Keep the risks at some of the thresholds."""
        kept = [self.thresholds.index(threshold) for threshold in thresholds]
        risks, rates = self.risks[:, kept], self.base_rates[:, kept]
        return dataclasses.replace(self, thresholds=thresholds, risks=risks, base_rates=rates)

    def _scorable(self, fewest: int) -> Bools:
        return np.array([_rarer(self.pool, events) >= max(fewest, 1) for events in self.events.T], bool)

    def explained(self) -> IntervalEstimate | None:
        return self.pool.skill((self.prediction - self.y) ** 2, (self.mean - self.y) ** 2)

    def calibration(self) -> list[CalibrationPoint]:
        return [
            CalibrationPoint(float(self.prediction[group].mean()), self.pool.take(group).mean(self.y[group]))
            for group in _similar(self.pool, self.prediction, MAX_POINTS)
        ]

    def aucs(self) -> list[IntervalEstimate | None]:
        return [
            self.pool.auc(self.y < threshold, risks) if _enough(self.pool, self.y < threshold) else None
            for threshold, risks in zip(self.thresholds, self.risks.T, strict=True)
        ]

    def risk_ratios(self) -> list[IntervalEstimate | None]:
        return [
            self.pool.ratio(risks, (self.y < threshold).astype(np.float64))
            if _enough(self.pool, self.y < threshold)
            else None
            for threshold, risks in zip(self.thresholds, self.risks.T, strict=True)
        ]

    def risk_scores(self) -> list[RiskScore]:
        """Score the risks at each threshold, with the curves and the cut-offs of a report."""
        scores = []
        for threshold, risks, base_rates in zip(
            self.thresholds, self.risks.T, self.base_rates.T, strict=True
        ):
            events = self.y < threshold
            score = score_risk(self.pool, threshold, events, risks, base_rates)
            if _enough(self.pool, events):
                score = replace(
                    score,
                    curve=_risk_curve(self.pool, events, risks),
                    cut_offs=[score_cut_off(self.pool, events, risks, risk) for risk in CUT_OFFS],
                    decision_curve=decision_curve(events, risks),
                )
            scores.append(score)
        return scores


def rmse(y: Floats, prediction: Floats | float) -> float:
    return float(np.sqrt(np.mean((prediction - y) ** 2)))


def relative_error(y: Floats, prediction: Floats) -> float | None:
    """Return the paper's |prediction - y|² / |y|², or None if y is all zeros."""
    size = float(np.sum(y**2))
    return float(np.sum((prediction - y) ** 2)) / size if size else None


def covered(y: Floats, lower: Floats, upper: Floats) -> Bools:
    return (lower <= y) & (y <= upper)


def coverage(y: Floats, lower: Floats, upper: Floats) -> float:
    return float(np.mean(covered(y, lower, upper)))


def risk_ratio(events: Bools, risks: Floats) -> float | None:
    """The mean predicted risk over the observed rate; None if there was no event."""
    return float(risks.sum() / events.sum()) if events.any() else None


def log_loss(risks: Floats, events: Bools) -> Floats:
    """Return the log loss of each row at each threshold."""
    return -np.log(np.maximum(np.where(events, risks, 1 - risks), _SMALLEST_RISK))


def skill(risks: Floats, events: Bools) -> Floats:
    """Return the percentage of the observed rate's log loss that the risks avoid, at each threshold."""
    gain: Floats = 1 - log_loss(risks, events).mean(axis=0) / loss_of_the_rate(events)
    return 100 * gain


def loss_of_the_rate(events: Bools) -> Floats:
    """Return the mean log loss of giving everyone the observed rate, or NaN where all fared alike."""
    loss = log_loss(events.mean(axis=0), events).mean(axis=0)
    return np.where(loss > 0, loss, np.nan)


def calibration_slope(pool: PatientPool, events: Bools, risks: Floats) -> IntervalEstimate | None:
    return pool.logistic_slope(events, _log_odds(risks)) if _enough(pool, events) else None


def _log_odds(risks: Floats) -> Floats:
    held = np.clip(risks, _SMALLEST_RISK, 1 - _SMALLEST_RISK)
    return np.log(held / (1 - held))


def score_coverage(pool: PatientPool, y: Floats, lower: Floats, upper: Floats, *, level: float) -> Coverage:
    return Coverage(level, pool.share(covered(y, lower, upper)), float(np.mean(upper - lower)))


def score_risk(
    pool: PatientPool, threshold: float, events: Bools, risks: Floats, base_rates: Floats | float
) -> RiskScore:
    loss, base_loss = (risks - events) ** 2, (base_rates - events) ** 2
    score = RiskScore(
        threshold=threshold,
        events=pool.count(events),
        observed_rate=pool.share(events),
        mean_risk=float(risks.mean()),
        brier=pool.mean_loss(loss),
        brier_of_base_rate=float(base_loss.mean()),
        risk_ratio=None,
        brier_skill=None,
        auc=None,
    )
    if not _enough(pool, events):
        return score
    return replace(
        score,
        risk_ratio=pool.ratio(risks, events.astype(np.float64)),
        brier_skill=pool.skill(loss, base_loss),
        auc=pool.auc(events, risks),
        skill=score_skill(pool, events, risks),
        slope=calibration_slope(pool, events, risks),
        intercept=pool.logistic_intercept(events, _log_odds(risks)),
    )


def score_skill(pool: PatientPool, events: Bools, risks: Floats) -> IntervalEstimate | None:
    """Return `skill` with its interval, or None with too few patients on one side."""
    if not _enough(pool, events):
        return None
    left = pool.ratio(log_loss(risks, events), log_loss(np.full(len(events), events.mean()), events))
    return IntervalEstimate(100 * (1 - left.value), 100 * (1 - left.upper), 100 * (1 - left.lower))


def score_cut_off(pool: PatientPool, events: Bools, risks: Floats, risk: float) -> CutOff:
    flagged = risks >= risk

    def share(hits: Bools, among: Bools) -> IntervalEstimate | None:
        return pool.take(among).share(hits[among]) if pool.count(among) >= MIN_EVENTS else None

    return CutOff(
        risk=risk,
        flagged=float(flagged.mean()),
        sensitivity=share(flagged, events),
        specificity=share(~flagged, ~events),
        positive_predictive_value=share(events, flagged),
        negative_predictive_value=share(~events, ~flagged),
    )


def decision_curve(events: Bools, risks: Floats) -> list[NetBenefit]:
    """Compute the net benefit of flagging at each risk, after Vickers and Elkin (2006)."""
    odds, rate = DECISION_RISKS / (1 - DECISION_RISKS), events.mean()
    true, false = (
        (side.sum() - np.searchsorted(np.sort(risks[side]), DECISION_RISKS)) / len(risks)
        for side in (events, ~events)
    )
    columns = np.column_stack([DECISION_RISKS, true - odds * false, rate - odds * (1 - rate)])
    return [NetBenefit(*point) for point in columns.tolist()]


def _risk_curve(pool: PatientPool, events: Bools, risks: Floats) -> list[CalibrationPoint]:
    """Groups get smaller as the risk rises: equal ones would put all of the sickest in one point."""
    count, weights = min(MAX_POINTS, _rarer(pool, events) // MIN_EVENTS), risks + events.mean()
    return [
        CalibrationPoint(float(risks[group].mean()), pool.take(group).share(events[group]))
        for group in _similar(pool, risks, count, weights)
    ]


def _enough(pool: PatientPool, events: Bools) -> bool:
    return _rarer(pool, events) >= MIN_EVENTS


def _rarer(pool: PatientPool, events: Bools) -> int:
    return min(pool.count(events), pool.count(~events))


def _similar(
    pool: PatientPool, predicted: Floats, at_most: int, weights: Floats | None = None
) -> list[Bools]:
    """Group the rows by prediction, in about equal weights. Too few patients for two groups give none."""
    count = min(at_most, pool.count() // (2 * MIN_GROUP))
    if count < 2:
        return []
    edges = np.quantile(predicted, np.arange(1, count) / count, method="inverted_cdf", weights=weights)
    bins = np.searchsorted(edges, predicted)
    groups = (bins == position for position in range(count))
    return [group for group in groups if pool.count(group) >= MIN_GROUP]
