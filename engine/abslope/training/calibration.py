"""The noise model, from out-of-fold residuals."""

import numpy as np

from abslope.arrays import Floats
from abslope.model.document import Calibration
from abslope.normal import normal_cdf, normal_score
from abslope.training.robust import blurred_quantiles, bulk

FEWEST_ROWS = 200
_SCORES: Floats = np.concatenate([[-9.0], np.linspace(-4.0, 4.0, 41), [9.0]])
# Windows of ranks, evenly spaced in normal scores: wide where predictions crowd, narrow in the tails.
_WINDOWS = normal_cdf(np.linspace(-2.4, 2.4, 7)[:, None] + np.array([-0.6, 0.6]))
_LEAST_RISE = 1e-6
_EXTREME_TAIL = 0.0005
_MOST_HELD = 0.02
_FEWEST_HELD = 20
_CLEAR_GAIN = 2.0  # standard errors


def noise_sd(residuals: Floats, missing_variance: Floats) -> float:
    """The σ under which residuals with variances σ² + `missing_variance` are likeliest."""
    squares = residuals**2
    overall = max(float(squares.mean()), 1e-200)
    low, high = np.log(overall) - 14, np.log(overall) + 1
    for _ in range(30):
        middle = (low + high) / 2
        total = np.exp(middle) + missing_variance
        low, high = (middle, high) if np.sum((squares / total - 1) / total) > 0 else (low, middle)
    return float(np.exp(high / 2))


def lowest_supported_mean(predicted: Floats, y: Floats) -> float | None:
    """A sum of terms can fall without bound, and a count cannot. This is the level at which holding the
    lowest predictions lowers their error most, if it does so beyond chance."""
    order = np.argsort(predicted, kind="stable")[: int(_MOST_HELD * len(y))]
    if len(order) < _FEWEST_HELD:
        return None
    predicted, y = predicted[order], y[order]
    levels = blurred_quantiles(predicted, np.linspace(0.05, 1, 20))[:, None]
    gains = (y - predicted) ** 2 - (y - np.maximum(predicted, levels)) ** 2
    best = gains.sum(axis=1).argmax()
    beyond_chance = gains[best].sum() > _CLEAR_GAIN * np.linalg.norm(gains[best])
    return float(levels[best, 0]) if beyond_chance else None


def calibrate(predicted: Floats, standardised: Floats, by_level: bool) -> Calibration:
    order = np.argsort(predicted, kind="stable")
    predicted, standardised = predicted[order], standardised[order]
    windows = _windows(predicted) if by_level else [slice(None)]
    rows = {float(predicted[window].mean()): _quantiles(standardised[window]) for window in windows}
    if len(rows) > 1:
        # The most extreme predictions tend to overshoot, so the end windows' trend is followed out to them.
        for window, level in zip((windows[0], windows[-1]), bulk(predicted, _EXTREME_TAIL), strict=True):
            centre = float(predicted[window].mean())
            trend = _trend(predicted[window] - centre, standardised[window])
            rows.setdefault(level, rows[centre] + trend * (level - centre))
    levels = sorted(rows)
    quantiles = tuple(tuple(rows[level].tolist()) for level in levels)
    return Calibration(tuple(levels), tuple(_SCORES.tolist()), quantiles)


def _trend(centred_levels: Floats, residuals: Floats) -> float:
    """The least-squares slope, shrunk towards zero by as much as chance could explain."""
    weights = centred_levels / max(float(centred_levels @ centred_levels), 1e-300)
    residuals = residuals - residuals.mean()
    slope = float(weights @ residuals)
    chance = float(np.sum((weights * (residuals - slope * centred_levels)) ** 2))
    return slope - chance / slope if slope**2 > chance else 0.0


def _windows(predicted: Floats) -> list[slice]:
    """Runs of the ordered predictions that hold enough rows and never part equal predictions."""
    count, windows = len(predicted), []
    for low, high in _WINDOWS * count:
        size = min(count, max(FEWEST_ROWS, round(high - low)))
        start = min(max(round((low + high - size) / 2), 0), count - size)
        first, last = predicted[start], predicted[start + size - 1]
        windows.append(slice(predicted.searchsorted(first, "left"), predicted.searchsorted(last, "right")))
    return windows


def _quantiles(residuals: Floats) -> Floats:
    """Plotting positions k / (n + 1) give the stated coverage on new rows. Past the second most extreme
    residual each tail goes on at the slope of its last stretch."""
    edge = -normal_score(2 / (len(residuals) + 1))
    inside = np.clip(_SCORES, -edge, edge)
    probes = np.concatenate([inside, [-edge, 1 - edge, edge - 1, edge]])
    *quantiles, a, b, c, d = np.quantile(residuals, normal_cdf(probes), method="weibull")
    extended: Floats = quantiles + (_SCORES - inside) * np.where(_SCORES < 0, b - a, d - c)
    return extended + _LEAST_RISE * _SCORES
