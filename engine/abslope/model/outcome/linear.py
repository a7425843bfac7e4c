"""The linear form's outcome: a sum of terms, and the distribution of the target around it."""

from collections.abc import Sequence
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from abslope.arrays import Floats, Ints
from abslope.model.document import Calibration, Noise, Term
from abslope.model.results import Distribution
from abslope.normal import central_scores, generator, normal_cdf, normal_score

_GAUSSIAN = Calibration(levels=(0.0,), scores=(-9.0, 9.0), quantiles=((-9.0, 9.0),))
_LEVEL_STEPS = 512
_GRID_SCORES = np.linspace(-4.0, 4.0, 81)
_NOISE_POINTS = 4000
_DENSITY_BINS = 160
_SHOWN_TAIL = 0.002
_FAINT_TAIL = 0.0005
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
    """Each record has a row. `landmarks` holds the interval's lower end, its upper end and the mode."""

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

        # The table is so fine that a record can take the nearest level. Its risks and interval then agree.
        levels, quantiles = calibration.levels, np.array(calibration.quantiles)
        self._levels, self._biases = levels, calibration.biases or (0.0,) * len(levels)
        levels = tuple(np.add(levels, self._biases))
        grid = np.linspace(levels[0], levels[-1], _LEVEL_STEPS if len(levels) > 1 else 1)
        self._borders = (grid[1:] + grid[:-1]) / 2
        self._quantiles = np.column_stack([np.interp(grid, levels, column) for column in quantiles.T])
        modes = [_mode(np.interp(_noise_scores(), self._scores, row)) for row in quantiles]
        self._modes = np.interp(grid, levels, modes) if noise.calibration else np.zeros(1)

        # The rows are laid end to end, so that one lookup inverts the right row for every record.
        self._reach = float(np.abs(quantiles).max()) + 1.0
        self._offsets = 4.0 * self._reach * np.arange(len(grid))[:, None]
        edge = np.full((len(grid), 1), self._reach)
        self._track = (np.hstack([-edge, self._quantiles, edge]) + self._offsets).ravel()
        self._track_scores = np.tile(np.pad(self._scores, 1, mode="edge"), len(grid))
        self._landmarks = lru_cache(maxsize=16)(self._tabulate_landmarks)

    def bias(self, total: Floats) -> Floats:
        """Return by how much the target exceeded such predictions, out of fold."""
        return np.asarray(np.interp(total, self._levels, self._biases))

    def mean(self, centre: Floats, missing_variance: Floats) -> Floats:
        """Return the mean of the distribution that `spread` describes, which is censored at the floor."""
        if self.floor == -np.inf:
            return centre.copy()
        scale = np.sqrt(missing_variance + self.variance)
        depth = np.minimum(np.maximum((self.floor - centre) / scale, -self._reach), self._reach)
        lift = np.interp(depth + self._offsets[self._rows(centre), 0], *self._lifts)
        return np.asarray(np.maximum(centre + scale * lift, self.floor))

    @cached_property
    def _lifts(self) -> tuple[Floats, Floats]:
        """Tabulate E[max(a - residual, 0)] against a, with the rows of all levels laid end to end."""
        scores = np.linspace(-7.0, 7.0, 141)
        points = np.array([np.interp(scores, self._scores, row) for row in self._quantiles])
        points = np.pad(points, ((0, 0), (1, 1)), constant_values=(-self._reach, self._reach))
        below = np.pad(normal_cdf((scores[1:] + scores[:-1]) / 2), 1, constant_values=(0, 1))
        lifts = np.pad((np.diff(points) * below).cumsum(axis=1), ((0, 0), (1, 0)))
        return (points + self._offsets).ravel(), lifts.ravel()

    def spread(self, mean: Floats, missing_variance: Floats, level: float) -> Spread:
        rows = self._rows(mean)
        centre, scale = mean[:, None], np.sqrt(missing_variance + self.variance)[:, None]
        landmarks = np.maximum(centre + scale * self._landmarks(level).take(rows, axis=0), self.floor)
        residuals = np.minimum(np.maximum((self._thresholds - centre) / scale, -self._reach), self._reach)
        scores = np.interp(residuals + self._offsets.take(rows, axis=0), self._track, self._track_scores)
        return Spread(landmarks, normal_cdf(scores))

    def cumulative(self, mean: Floats, missing_variance: Floats) -> tuple[Floats, Floats]:
        """Return a rising grid of values for each record, and the probability below each value."""
        quantiles, below = self._grid
        scale = np.sqrt(missing_variance + self.variance)[:, None]
        values = np.maximum(mean[:, None] + scale * quantiles[self._rows(mean)], self.floor)
        return values, np.broadcast_to(below, values.shape)

    @cached_property
    def _grid(self) -> tuple[Floats, Floats]:
        quantiles = [np.interp(_GRID_SCORES, self._scores, row) for row in self._quantiles]
        return np.array(quantiles), normal_cdf(_GRID_SCORES)

    def outcomes(self, mean: float, missing_variance: float) -> Floats:
        """Equally likely values of the target, in order, from the distribution that `spread` describes."""
        return mean + self._residuals(mean, _noise_scores()) * float(
            np.sqrt(missing_variance + self.variance)
        )

    def mixed_outcomes(self, mean: float, deviations: Floats) -> Floats:
        """Return sorted values of the target, by adding noise to each draw of the regression function."""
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

    def whole_distribution(self, outcomes: Floats) -> Distribution:
        """Estimate a density that keeps the outcomes' mean, and is reflected at the floor."""
        held = np.maximum(outcomes, self.floor)
        values, density = _density(held, _FAINT_TAIL, float(held.mean()), self.floor)
        return Distribution(values.tolist(), density.tolist())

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


def _density(
    outcomes: Floats, tail: float = _SHOWN_TAIL, pivot: float | None = None, floor: float = -np.inf
) -> tuple[Floats, Floats]:
    """Estimate a kernel density from sorted values, shrunk first so that smoothing adds no variance."""
    count = len(outcomes)
    shares = np.array([tail, 0.25, 0.5, 0.75, 1 - tail])
    low, first, median, third, high = outcomes[(shares * count).astype(int)]
    pivot = median if pivot is None else pivot
    narrowed = pivot + (outcomes - pivot) * np.sqrt(1 - _BANDWIDTH**2)
    step = max((high - low) / _DENSITY_BINS, 4 * np.spacing(abs(low) + abs(high) + 1e-100))
    width = max(_BANDWIDTH * (third - first) / _NORMAL_IQR / step, 1.0)
    reach = int(3 * width) + 1
    edges = low + step * np.arange(-reach, _DENSITY_BINS + reach + 1)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    counts = np.diff(narrowed.searchsorted(edges))
    if low <= floor:
        counts[:reach] = counts[reach : 2 * reach][::-1]
    smooth = np.convolve(counts, kernel / kernel.sum(), mode="valid")
    return low + step * (np.arange(_DENSITY_BINS) + 0.5), smooth / (count * step)


def _mode(outcomes: Floats) -> float:
    values, density = _density(outcomes)
    return float(values[density.argmax()])
