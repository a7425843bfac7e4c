"""The target as training sees it: its detection limits, its rounding, and its smoothed distribution."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtr, ndtri

from abslope.arrays import Floats
from abslope.model.outcome.flexible import TARGET_SCORES
from abslope.normal import generator
from abslope.training.columns import rank_scores
from abslope.training.hyperparameters import Hyperparameters
from abslope.training.robust import blurred_quantiles, ordered

_COARSE = 0.05
"""A step of this many standard deviations moves a risk by about a tenth."""
_FEWEST_ROUNDED_VALUES = 5
_FEWEST_AT_LIMIT = 5
_REACH = 4.5  # standard deviations
_MARGIN = 10
"""The reach of the kernel that smooths the target's quantiles, in steps of their grid."""


class Limit(NamedTuple):
    value: float
    side: int
    """-1 if lower values are recorded as the limit, and 1 if higher ones are."""
    share: float


def rounding_step(y: Floats) -> float:
    """Return the step of which nearly all values are multiples, or 0 unless that step is coarse."""
    distinct = np.unique(y)
    if len(distinct) < _FEWEST_ROUNDED_VALUES:
        return 0.0
    gaps = np.diff(distinct)
    for step in sorted({float(f"{gap:.6g}") for gap in gaps[gaps > _COARSE * y.std()]}, reverse=True):
        if np.mean(np.abs(y / step - np.rint(y / step)) < 1e-4) >= 0.95 and np.ptp(y) >= 4 * step:
            return step
    return 0.0


def detection_limits(y: Floats) -> list[Limit]:
    """Find an end value that far more patients share than any value near it. A zero is a true count."""
    values, counts = np.unique(y, return_counts=True)
    ends = ((-1, values[0], counts[0], counts[1:6]), (1, values[-1], counts[-1], counts[-6:-1]))
    return [
        Limit(float(value), side, count / len(y))
        for side, value, count, near in ends
        if len(values) > 2 * _FEWEST_ROUNDED_VALUES
        and value != 0
        and count >= max(_FEWEST_AT_LIMIT, 0.01 * len(y), 3 * near.max())
    ]


def beyond_limits(X: Floats, y: Floats, limits: list[Limit]) -> Floats:
    """Impute the values that a limit hides, by a Tobit model of the target's normal scores.

    The regression puts the patients at the limit in order, and the slope of the quantiles next to the limit
    gives their values.
    """
    if not limits:
        return y
    rng, values, imputed = generator(0), np.sort(y), y.copy()
    z = rank_scores(y, values)
    design = np.nan_to_num(np.column_stack([rank_scores(column, ordered(column)) for column in X.T]))
    design[np.isnan(X)] = 0
    design -= design.mean(axis=0)
    outlook = design @ np.linalg.solve(design.T @ design + 2 * X.shape[1] * np.eye(X.shape[1]), design.T @ z)
    noise = np.std(z - outlook)
    for value, side, share in limits:
        rows, edge = np.flatnonzero(y == value), ndtri(share)
        # With the sign turned, an upper limit is a lower one.
        mean = -side * outlook[rows]
        drawn = mean + noise * ndtri(ndtr((edge - mean) / noise) * rng.uniform(1e-9, 1, len(rows)))
        depths = edge - ndtri((drawn.argsort().argsort() + 0.5) / len(y))
        inner = np.quantile(y, ndtr(-side * (edge + 0.7)))
        if side < 0 < value:  # a positive count stays positive
            imputed[rows] = value * (value / inner) ** (depths / 0.7)
        else:
            imputed[rows] = value + (value - inner) * depths / 0.7
    return imputed


def unrounded(y: Floats, step: float, rng: np.random.RandomState) -> Floats:
    """Spread each rounded value over the values that it stands for."""
    if not step:
        return y
    spread = y + step * (rng.random_sample(len(y)) - 0.5)
    return np.abs(spread) if y.min() >= 0 else spread


def target_quantiles(y: Floats, hyper: Hyperparameters) -> Floats:
    """Give the smoothed quantiles at `TARGET_SCORES`. None of them is a patient's own value."""
    smooth = _by_kernel(y, hyper) if hyper.additive else _by_rank(y, hyper.target_smoothing)
    rising: Floats = smooth + np.linspace(0, 1e-3 * y.std(), len(smooth))
    return rising


def _by_rank(y: Floats, smoothing: float) -> Floats:
    """Past the most extreme patients, the quantiles go on at the slope of their last stretch."""
    edge = -ndtri(min(2.5 / len(y), 0.2))
    scores = np.linspace(-4.5, 4.5, len(TARGET_SCORES) + 2 * _MARGIN)
    inside = scores.clip(-edge, edge)
    probes = np.concatenate([inside, [-edge, -edge / 1.3, edge / 1.3, edge]])
    *values, a, b, c, d = blurred_quantiles(ordered(y), ndtr(probes))
    line = values + (scores - inside) * np.where(scores < 0, b - a, d - c) / (edge - edge / 1.3)
    if y.min() >= 0:  # where the line would cross zero, a count is spread evenly down to it
        line = np.maximum(line, a * np.minimum(ndtr(scores) / ndtr(-edge), 1))
    return np.asarray(gaussian_filter1d(line, smoothing)[_MARGIN:-_MARGIN])


def _by_kernel(y: Floats, hyper: Hyperparameters) -> Floats:
    """A few hundred patients leave the tails empty, so this takes an adaptive kernel density estimate."""
    is_count, middle = y.min() >= 0, np.median(y)
    values = np.sort(np.sqrt(y) if is_count else y)[:: 1 + len(y) // 1500]
    centre, sd = values.mean(), values.std() or 1.0
    width = hyper.bandwidth * (np.ptp(np.quantile(values, [0.25, 0.75])) or sd) * len(y) ** -0.2
    density = np.exp(-0.5 * ((values[:, None] - values) / width) ** 2).mean(axis=1)
    widths = width * (density / np.exp(np.log(density).mean())) ** -0.3
    # The kernels would widen the distribution, so it is drawn back to the patients' own spread.
    shrink = sd / np.hypot(sd, np.sqrt(np.mean(widths**2)))
    grid = np.linspace(max(values[0] - 6 * sd, 0 if is_count else -np.inf), values[-1] + 6 * sd, 600)
    below = ndtr(((grid[:, None] - centre) / shrink + centre - values) / widths).mean(axis=1)
    grid = grid**2 if is_count else grid
    # A few imagined patients, spread evenly, keep a value that none has had from being all but impossible.
    ends = max(middle - _REACH * y.std(), grid[0]), middle + _REACH * y.std()
    below = len(y) * below + hyper.imagined_patients * np.interp(
        grid, (ends[0], middle, ends[1]), (0, 0.5, 1)
    )
    return np.asarray(np.interp(ndtr(TARGET_SCORES), (below - below[0]) / np.ptp(below), grid))
