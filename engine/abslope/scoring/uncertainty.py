"""95% confidence intervals for scores of rows that may share patients, pooled over splits.

Each score is linearised into one term per prediction, and the terms are summed by patient, so that a patient
with two rows, or tested twice, does not count as two. Over random splits the variance is at least Nadeau and
Bengio's corrected variance between splits, which also sees the effect of refitting.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from msgspec import Struct

from abslope.arrays import Bools, Floats, Ints

FOLDS = 5
"""Each split tests on one part in five."""
_NEWTON_STEPS = 60
_GRID_POINTS = 4000


class IntervalEstimate(Struct, frozen=True):
    """A score with its 95% confidence interval."""

    value: float
    lower: float
    upper: float


@dataclass(frozen=True)
class PatientPool:
    """The patient and the split of each prediction, which the confidence intervals must allow for."""

    patients: Ints
    splits: Ints
    random_splits: bool = True
    """Whether the spread between splits is noise. It is not where each tests one centre or period."""

    @classmethod
    def of(cls, rows: int, patients: Ints | None = None) -> Self:
        """Describe one model's predictions. Without `patients`, each row is a different patient."""
        numbers = np.arange(rows) if patients is None else np.unique(patients, return_inverse=True)[1]
        return cls(numbers, np.zeros(rows, dtype=np.int64))

    def take(self, chosen: Bools | Ints) -> Self:
        return replace(self, patients=self.patients[chosen], splits=self.splits[chosen])

    def count(self, chosen: Bools | None = None) -> int:
        """Count the different patients."""
        return self._size if chosen is None else int(np.count_nonzero(np.bincount(self.patients[chosen])))

    @cached_property
    def _size(self) -> int:
        return int(np.count_nonzero(np.bincount(self.patients)))

    @cached_property
    def _split_count(self) -> int:
        return int(self.splits.max()) + 1

    def mean(self, values: Floats) -> IntervalEstimate:
        value = float(values.mean())
        return self._around(value, (values - value) / len(values))

    def standard_error(self, values: Floats) -> float:
        """Return the standard error of the mean of `values`."""
        return math.sqrt(self._variance((values - values.mean()) / len(values)))

    def standard_error_of(self, estimate: IntervalEstimate) -> float:
        """Recover the standard error from a symmetric interval that this pool made."""
        return (estimate.upper - estimate.value) / self._quantile()

    def mean_loss(self, loss: Floats) -> IntervalEstimate:
        return self.ratio(loss, np.ones(len(loss)))

    def root_mean_square(self, errors: Floats) -> IntervalEstimate:
        squared = self.mean_loss(errors**2)
        return IntervalEstimate(squared.value**0.5, squared.lower**0.5, squared.upper**0.5)

    def rmse_difference(self, errors: Floats, reference: Floats) -> IntervalEstimate:
        """Estimate the paired difference in RMSE between two sets of errors on the same rows."""
        (first, first_terms), (second, second_terms) = _linear_rmse(errors), _linear_rmse(reference)
        return self._around(first - second, first_terms - second_terms)

    def ratio(self, above: Floats, below: Floats) -> IntervalEstimate:
        """Estimate the ratio of two sums of non-negative terms, with an interval on the log scale."""
        value = float(above.sum() / below.sum())
        if value == 0:
            return IntervalEstimate(0.0, 0.0, 0.0)
        factor = float(np.exp(self._margin(above / above.sum() - below / below.sum())))
        return IntervalEstimate(value, value / factor, value * factor)

    def skill(self, loss: Floats, reference: Floats) -> IntervalEstimate | None:
        """Estimate the share of the reference's loss that is avoided, or return None if it has no loss."""
        if not reference.any():
            return None
        left = self.ratio(loss, reference)
        return IntervalEstimate(1 - left.value, 1 - left.upper, 1 - left.lower)

    def share(self, hits: Bools) -> IntervalEstimate:
        value = float(hits.mean())
        return self._wilson(value, self._variance((hits - value) / len(hits)), self.count())

    def auc(self, events: Bools, risks: Floats) -> IntervalEstimate | None:
        """Estimate the area under the ROC curve, or return None if no split has both outcomes.

        Pairs are formed within a split: across splits, the one with more events to test has had fewer to
        learn from, which would make a model with no signal look worse than chance.
        """
        won, pairs = np.zeros(len(events)), np.zeros(len(events))
        for split in range(self._split_count):
            rows = np.flatnonzero(self.splits == split)
            rows = rows[np.argsort(risks[rows])]
            won[rows], pairs[rows] = _pairs_won(events[rows], risks[rows])
        total = pairs[events].sum()
        if not total:
            return None
        value = float(won[events].sum() / total)
        rarer = min(self.count(events), self.count(~events))
        return self._wilson(value, self._variance((won - value * pairs) / total, times_counted=2), rarer)

    def logistic_intercept(self, events: Bools, log_odds: Floats) -> IntervalEstimate | None:
        """Estimate the shift of the log odds that makes expected and observed events equal."""
        return self._last_coefficient(events, log_odds, terms=1)

    def logistic_slope(self, events: Bools, log_odds: Floats) -> IntervalEstimate | None:
        """Regress the events on the log odds. Return None if those are constant or separate the events."""
        cases, others = log_odds[events], log_odds[~events]
        if cases.min() >= others.max() or others.min() >= cases.max():
            return None
        excess = self._last_coefficient(events, log_odds, terms=2)
        return excess and IntervalEstimate(excess.value + 1, excess.lower + 1, excess.upper + 1)

    def _last_coefficient(self, events: Bools, log_odds: Floats, terms: int) -> IntervalEstimate | None:
        """Fit a logistic regression with the log odds as its offset, and a sandwich variance.

        It is solved on a fine grid of log odds; one step of Newton's method on the rows then makes it exact.
        """
        lowest, step = log_odds.min(), np.ptp(log_odds) / _GRID_POINTS or 1.0
        places = ((log_odds - lowest) / step + 0.5).astype(np.int64)
        counts = np.bincount(places)
        grid = np.bincount(places, log_odds) / np.maximum(counts, 1)
        centre = log_odds.mean()
        on_grid, design = (np.stack([np.ones(len(x)), x - centre][:terms]) for x in (grid, log_odds))
        start = _fit_logistic(np.bincount(places[events], minlength=len(counts)), counts, on_grid, grid)
        if start is None:
            return None
        risks = _logistic(log_odds + start @ design)
        inverse = np.linalg.pinv((design * (risks * (1 - risks))) @ design.T)
        influence = (inverse[-1] @ design) * (events - risks)
        return self._around(float(start[-1] + influence.sum()), influence)

    def _variance(self, terms: Floats, times_counted: int = 1) -> float:
        """Return the variance of the terms' sum. An AUC counts each pair twice, once for each patient."""
        patients, splits = self._size, self._split_count
        sums = np.bincount(self.patients, terms)
        by_patient = float(sums @ sums) * patients / max(patients - 1, 1)
        if splits == 1 or not self.random_splits:
            return by_patient
        between = np.var(splits * np.bincount(self.splits, terms) / times_counted, ddof=1)
        return float(max(by_patient, (1 / splits + 1 / (FOLDS - 1)) * between))

    def _quantile(self) -> float:
        return student_quantile(max(self._size - 1, 1))

    def _margin(self, terms: Floats) -> float:
        return self._quantile() * math.sqrt(self._variance(terms))

    def _around(self, value: float, terms: Floats) -> IntervalEstimate:
        margin = self._margin(terms)
        return IntervalEstimate(value, value - margin, value + margin)

    def _wilson(self, value: float, variance: float, size_if_uniform: int) -> IntervalEstimate:
        """Return Wilson's interval, at the number of independent trials that would give the same variance."""
        size = value * (1 - value) / variance if variance > 0 else size_if_uniform
        pull = self._quantile() ** 2 / size
        centre = (value + pull / 2) / (1 + pull)
        margin = float(np.sqrt(pull * value * (1 - value) + pull**2 / 4)) / (1 + pull)
        return IntervalEstimate(
            value, min(max(centre - margin, 0.0), value), max(min(centre + margin, 1.0), value)
        )


def _logistic(log_odds: Floats) -> Floats:
    risks: Floats = 0.5 + 0.5 * np.tanh(0.5 * log_odds)
    return risks


def _fit_logistic(events: Ints, trials: Ints, design: Floats, offset: Floats) -> Floats | None:
    """Fit by Newton's method, or return None if it does not converge. `design` has a row for each term."""
    coefficients, last, reach = np.zeros(len(design)), np.zeros(len(design)), 2.0
    for _ in range(_NEWTON_STEPS):
        risks = _logistic(offset + coefficients @ design)
        information = (design * (trials * risks * (1 - risks))) @ design.T
        step = np.linalg.pinv(information) @ (design @ (events - trials * risks))
        size = float(np.abs(step).max())
        if size < 1e-6:
            return coefficients
        if step @ last < 0:  # far from the optimum, full steps swing ever wider
            reach /= 2
        last = step * min(1.0, reach / size)
        coefficients += last
    return None


def _linear_rmse(errors: Floats) -> tuple[float, Floats]:
    value = float(np.sqrt(np.mean(errors**2)))
    if value == 0:
        return value, errors
    return value, (errors**2 - value**2) / (2 * value * len(errors))


def _pairs_won(events: Bools, risks: Floats) -> tuple[Floats, Floats]:
    """Count each row's concordant pairs with rows of the other outcome. The rows come in order of risk.

    A tie counts as a half. The second array is the number of pairs.
    """
    ties = np.cumsum(np.diff(risks, prepend=risks[:1]) > 0)
    cases = np.bincount(ties, events)
    others = np.bincount(ties) - cases
    others_below, cases_above = np.cumsum(others) - others / 2, cases.sum() - np.cumsum(cases) + cases / 2
    return np.where(events, others_below[ties], cases_above[ties]), np.where(
        events, others.sum(), cases.sum()
    )


def student_quantile(freedom: int) -> float:
    """Compute the 97.5% point of Student's t by a series, since a server does not load scipy."""
    if freedom <= 3:
        return (12.706205, 4.302653, 3.182446)[freedom - 1]
    z = 1.959963984540054
    series = (
        z,
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
        (79 * z**9 + 776 * z**7 + 1482 * z**5 - 1920 * z**3 - 945 * z) / 92160,
    )
    return sum(term / float(freedom) ** power for power, term in enumerate(series))
