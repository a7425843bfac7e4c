"""95% confidence intervals for scores pooled over splits that share patients.

Each score is linearised into one term per test prediction. Its variance is the larger of two estimates:
one sums the terms by patient, so that being tested twice does not count as two patients; the other is
Nadeau and Bengio's corrected variance between splits, which also sees the effect of refitting.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from msgspec import Struct
from scipy.stats import t as student

from abslope.arrays import Bools, Floats, Ints

FOLDS = 5
"""Each split tests on one part in five."""


class IntervalEstimate(Struct, frozen=True):
    value: float
    lower: float
    upper: float


@dataclass(frozen=True)
class PatientPool:
    """The test predictions of all splits, end to end: whose each is, and from which split."""

    patients: Ints
    splits: Ints

    def take(self, chosen: Bools) -> Self:
        return type(self)(self.patients[chosen], self.splits[chosen])

    def count(self, chosen: Bools | None = None) -> int:
        """The number of different patients."""
        patients = self.patients if chosen is None else self.patients[chosen]
        return int(np.count_nonzero(np.bincount(patients)))

    def mean(self, values: Floats) -> IntervalEstimate:
        value = float(values.mean())
        margin = self._margin((values - value) / len(values))
        return IntervalEstimate(value, value - margin, value + margin)

    def mean_loss(self, loss: Floats) -> IntervalEstimate:
        return self.ratio(loss, np.ones(len(loss)))

    def root_mean_square(self, errors: Floats) -> IntervalEstimate:
        squared = self.mean_loss(errors**2)
        return IntervalEstimate(squared.value**0.5, squared.lower**0.5, squared.upper**0.5)

    def rmse_difference(self, errors: Floats, reference: Floats) -> IntervalEstimate:
        """Paired: both sets of errors are on the same patients."""
        (first, first_terms), (second, second_terms) = _linear_rmse(errors), _linear_rmse(reference)
        margin = self._margin(first_terms - second_terms)
        return IntervalEstimate(first - second, first - second - margin, first - second + margin)

    def ratio(self, above: Floats, below: Floats) -> IntervalEstimate:
        """Of two sums of non-negative terms, with an interval that is symmetric on the log scale."""
        value = float(above.sum() / below.sum())
        if value == 0:
            return IntervalEstimate(0.0, 0.0, 0.0)
        factor = float(np.exp(self._margin(above / above.sum() - below / below.sum())))
        return IntervalEstimate(value, value / factor, value * factor)

    def skill(self, loss: Floats, reference: Floats) -> IntervalEstimate | None:
        """The share of the reference's loss that is avoided; None if it has none."""
        if not reference.any():
            return None
        left = self.ratio(loss, reference)
        return IntervalEstimate(1 - left.value, 1 - left.upper, 1 - left.lower)

    def share(self, hits: Bools) -> IntervalEstimate:
        value = float(hits.mean())
        return self._wilson(value, self._variance((hits - value) / len(hits)), self.count())

    def auc(self, events: Bools, risks: Floats) -> IntervalEstimate | None:
        """None if no split has both outcomes.

        Pairs are formed within a split: across splits, the one with more events to test has had fewer to
        learn from, which would make a model with no signal look worse than chance.
        """
        won, pairs = np.zeros(len(events)), np.zeros(len(events))
        for split in np.unique(self.splits):
            cases, others = (self.splits == split) & events, (self.splits == split) & ~events
            won[cases], pairs[cases] = _count_below(risks[cases], risks[others]), others.sum()
            won[others], pairs[others] = _count_below(-risks[others], -risks[cases]), cases.sum()
        total = pairs[events].sum()
        if not total:
            return None
        value = float(won[events].sum() / total)
        rarer = min(self.count(events), self.count(~events))
        return self._wilson(value, self._variance((won - value * pairs) / total, times_counted=2), rarer)

    def _variance(self, terms: Floats, times_counted: int = 1) -> float:
        """A score of pairs has each pair in the terms of both its patients."""
        patients, splits = self.count(), int(self.splits.max()) + 1
        by_patient = np.sum(np.bincount(self.patients, terms) ** 2) * patients / max(patients - 1, 1)
        if splits == 1:
            return float(by_patient)
        between = np.var(splits * np.bincount(self.splits, terms) / times_counted, ddof=1)
        return float(max(by_patient, (1 / splits + 1 / (FOLDS - 1)) * between))

    def _quantile(self) -> float:
        return float(student.ppf(0.975, max(self.count() - 1, 1)))

    def _margin(self, terms: Floats) -> float:
        return self._quantile() * float(np.sqrt(self._variance(terms)))

    def _wilson(self, value: float, variance: float, size_if_uniform: int) -> IntervalEstimate:
        """Wilson's interval, at the number of independent trials that would give the same variance."""
        size = value * (1 - value) / variance if variance > 0 else size_if_uniform
        pull = self._quantile() ** 2 / size
        centre = (value + pull / 2) / (1 + pull)
        margin = float(np.sqrt(pull * value * (1 - value) + pull**2 / 4)) / (1 + pull)
        return IntervalEstimate(
            value, min(max(centre - margin, 0.0), value), max(min(centre + margin, 1.0), value)
        )


def _linear_rmse(errors: Floats) -> tuple[float, Floats]:
    value = float(np.sqrt(np.mean(errors**2)))
    if value == 0:
        return value, errors
    return value, (errors**2 - value**2) / (2 * value * len(errors))


def _count_below(values: Floats, others: Floats) -> Floats:
    """How many of `others` lie below each value; a tie counts as a half."""
    ordered = np.sort(others)
    return (np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")) / 2
