"""The linear form's outcome: a sum of terms, and the distribution of the target around it."""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from abslope.arrays import Floats, Ints
from abslope.model.document import Calibration, Noise, Term
from abslope.model.results import Distribution
from abslope.normal import central_scores, generator, normal_cdf, normal_score

_GAUSSIAN = Calibration(levels=(0.0,), scores=(-9.0, 9.0), quantiles=((-9.0, 9.0),))
_LEVEL_STEPS = 512
_NOISE_POINTS = 4000
_DENSITY_BINS = 160
_SHOWN_TAIL = 0.002
_BANDWIDTH = 0.35  # standard deviations
_NORMAL_IQR = 1.349


def term_name(factors: Sequence[int], columns: Sequence[str]) -> str:
    if len(factors) == 2 and factors[0] == factors[1]:
        return f"{columns[factors[0]]}²"
    return " × ".join(columns[j] for j in factors)


class Polynomial:
    """The regression function, in the scores of the columns that it uses: single terms, then pairs."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self.used = np.array(sorted({j for term in terms for j in term.factors}), dtype=np.int64)
        singles = [term for term in terms if len(term.factors) == 1]
        pairs = [term for term in terms if len(term.factors) == 2]
        self.terms = singles + pairs
        self.has_pairs = bool(pairs)
        self.singles = self.used.searchsorted([term.factors[0] for term in singles])
        self.left, self.right = (self.used.searchsorted([t.factors[k] for t in pairs]) for k in (0, 1))
        self.coefficients = np.array([term.coefficient for term in self.terms])
        self.centres = np.array([term.centre for term in self.terms])

        count = len(self.used)
        self.linear = np.zeros(count)
        self.linear[self.singles] = self.coefficients[: len(singles)]
        self.hessian = np.zeros((count, count))
        self.hessian[self.left, self.right] = self.coefficients[len(singles) :]
        self.hessian += self.hessian.T.copy()


class Spread(NamedTuple):
    """Per record; `landmarks` holds the interval's lower end, its upper end and the mode."""

    landmarks: Floats
    risks: Floats


class Residuals:
    """The residuals' quantiles at the predicted level, stretched by the uncertainty of the missing values."""

    def __init__(self, noise: Noise, thresholds: tuple[float, ...]) -> None:
        calibration = noise.calibration or _GAUSSIAN
        self.variance = noise.sd**2
        self.floor = -np.inf if noise.floor is None else noise.floor
        self.lowest_mean = self.lowest_centre = self.floor
        if noise.lowest_mean is not None:
            self.lowest_mean, self.lowest_centre = noise.lowest_mean, max(self.floor, calibration.levels[0])
        self._thresholds = np.array([t if t > self.floor else -np.inf for t in thresholds])
        self._scores = np.array(calibration.scores)

        # Tabulated so finely that a record takes the nearest level, and its risks and interval agree.
        levels, quantiles = calibration.levels, np.array(calibration.quantiles)
        grid = np.linspace(levels[0], levels[-1], _LEVEL_STEPS if len(levels) > 1 else 1)
        self._borders = (grid[1:] + grid[:-1]) / 2
        self._quantiles = np.column_stack([np.interp(grid, levels, column) for column in quantiles.T])
        modes = [_mode(np.interp(_noise_scores(), self._scores, row)) for row in quantiles]
        self._modes = np.interp(grid, levels, modes) if noise.calibration else np.zeros(1)

        # The rows are laid end to end, so that one lookup inverts the right row for every record.
        self._reach = float(np.abs(quantiles).max()) + 1.0
        self._lanes = 4.0 * self._reach * np.arange(len(grid))[:, None]
        edge = np.full((len(grid), 1), self._reach)
        self._track = (np.hstack([-edge, self._quantiles, edge]) + self._lanes).ravel()
        self._track_scores = np.tile(np.pad(self._scores, 1, mode="edge"), len(grid))
        self._landmarks = lru_cache(maxsize=16)(self._tabulate_landmarks)

    def spread(self, mean: Floats, missing_variance: Floats, level: float) -> Spread:
        rows = self._rows(mean)
        centre, scale = mean[:, None], np.sqrt(missing_variance + self.variance)[:, None]
        landmarks = np.maximum(centre + scale * self._landmarks(level).take(rows, axis=0), self.floor)
        residuals = np.minimum(np.maximum((self._thresholds - centre) / scale, -self._reach), self._reach)
        scores = np.interp(residuals + self._lanes.take(rows, axis=0), self._track, self._track_scores)
        return Spread(landmarks, normal_cdf(scores))

    def outcomes(self, mean: float, missing_variance: float) -> Floats:
        """Equally likely values of the target, in order, from the distribution that `spread` describes."""
        return mean + self._residuals(mean, _noise_scores()) * float(
            np.sqrt(missing_variance + self.variance)
        )

    def mixed_outcomes(self, mean: float, deviations: Floats) -> Floats:
        """The same, with the noise added to each draw of the regression function."""
        noise = self._residuals(mean, _noise_scores())[_noise_order()] * np.sqrt(self.variance)
        count = max(len(noise), len(deviations))
        return np.sort(mean + np.resize(deviations, count) + np.resize(noise, count))

    def spread_of(self, outcomes: Floats, level: float) -> Spread:
        shares = (np.arange(len(outcomes)) + 0.5) / len(outcomes)
        ends = np.interp([(1 - level) / 2, (1 + level) / 2], shares, outcomes)
        landmarks = np.maximum([*ends, _mode(outcomes)], self.floor)
        return Spread(landmarks, np.interp(self._thresholds, outcomes, shares))

    def distribution(self, outcomes: Floats) -> Distribution:
        values, density = _density(outcomes)
        shown = values >= self.floor
        return Distribution(values[shown].tolist(), density[shown].tolist())

    def _rows(self, mean: Floats) -> Ints:
        return self._borders.searchsorted(mean)

    def _residuals(self, mean: float, scores: Floats) -> Floats:
        [quantiles] = self._quantiles[self._rows(np.array([mean]))]
        return np.asarray(np.interp(scores, self._scores, quantiles))

    def _tabulate_landmarks(self, level: float) -> Floats:
        end = normal_score((1 - level) / 2)
        corners = np.eye(len(self._scores))
        weights = np.array([np.interp([end, -end], self._scores, corner) for corner in corners])
        return np.column_stack([self._quantiles @ weights, self._modes])


@cache
def _noise_scores() -> Floats:
    return central_scores(_NOISE_POINTS)


@cache
def _noise_order() -> Ints:
    return generator(0).permutation(_NOISE_POINTS)


def _density(outcomes: Floats) -> tuple[Floats, Floats]:
    """A kernel estimate from ordered, equally likely values, narrowed by what the kernel adds to a normal."""
    count = len(outcomes)
    shares = np.array([_SHOWN_TAIL, 0.25, 0.5, 0.75, 1 - _SHOWN_TAIL])
    low, first, median, third, high = outcomes[(shares * count).astype(int)]
    narrowed = median + (outcomes - median) * np.sqrt(1 - _BANDWIDTH**2)
    step = max((high - low) / _DENSITY_BINS, 4 * np.spacing(abs(low) + abs(high) + 1e-100))
    width = max(_BANDWIDTH * (third - first) / _NORMAL_IQR / step, 1.0)
    reach = int(3 * width) + 1
    edges = low + step * np.arange(-reach, _DENSITY_BINS + reach + 1)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    smooth = np.convolve(np.diff(narrowed.searchsorted(edges)), kernel / kernel.sum(), mode="valid")
    return low + step * (np.arange(_DENSITY_BINS) + 0.5), smooth / (count * step)


def _mode(outcomes: Floats) -> float:
    values, density = _density(outcomes)
    return float(values[density.argmax()])
