"""The linear form's noise model, from out-of-fold residuals."""

import numpy as np

from abslope.arrays import Floats
from abslope.model.document import Calibration, Noise
from abslope.normal import central_scores, normal_cdf, normal_score
from abslope.training.linear import LinearFit
from abslope.training.robust import bulk
from abslope.training.sample import TrainingTable
from abslope.training.transform_choice import OutOfFold

FEWEST_ROWS = 200
_SCORES: Floats = np.concatenate([[-9.0], np.linspace(-4.0, 4.0, 41), [9.0]])
# Windows of ranks, evenly spaced in normal scores: wide where predictions crowd, narrow in the tails.
_WINDOWS = normal_cdf(np.linspace(-2.4, 2.4, 7)[:, None] + np.array([-0.6, 0.6]))
_LEAST_RISE = 1e-6
_EXTREME_TAIL = 0.0005
_EXACT = 1e-3
_CHANCE = 2.0  # standard errors
_EQUALLY_LIKELY = central_scores(4000)


def fit_noise(
    sample: TrainingTable, fit: LinearFit, out_of_fold: OutOfFold | None, minimum: float | None
) -> Noise:
    """The floor is the schema's `minimum`; failing that zero, for a target that was never negative."""
    floor = 0.0 if minimum is None and sample.y.min() >= 0 else minimum
    floor = None if floor is None else min(float(floor), fit.regression.baseline)
    if out_of_fold is None:
        return Noise(float(fit.estimator.sigma_), None, floor)
    predicted = out_of_fold.mean if floor is None else np.maximum(out_of_fold.mean, floor)
    residuals = sample.y - predicted
    sd = noise_sd(residuals, out_of_fold.missing_variance)
    # The residuals of an exact relation say nothing of the shape of what a missing value adds.
    if len(sample.one_of_each) < FEWEST_ROWS or sd < _EXACT * sample.y.std():
        return Noise(sd, None, floor)
    scales = np.sqrt(sd**2 + out_of_fold.missing_variance)
    # An answer takes the bias in proportion to what is known of its record, so the bias is scaled up by that.
    explained = float(out_of_fold.mean.var())
    known = explained / max(explained + float(out_of_fold.missing_variance.mean()), 1e-300)
    calibration = _calibrate(predicted, residuals, scales, max(known, 0.5), bool(fit.regression.terms))
    return Noise(sd, calibration, floor)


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


def _calibrate(
    predicted: Floats, residuals: Floats, scales: Floats, known: float, by_level: bool
) -> Calibration:
    order = np.argsort(predicted, kind="stable")
    predicted, residuals, standardised = predicted[order], residuals[order], (residuals / scales)[order]
    windows = _windows(predicted) if by_level else [slice(None)]
    rows = {
        float(predicted[window].mean()): (_bias(residuals[window]), _quantiles(standardised[window]))
        for window in windows
    }
    if len(rows) > 1:
        # The most extreme predictions tend to overshoot, so the end windows' trend is followed out to them.
        for window, level in zip((windows[0], windows[-1]), bulk(predicted, _EXTREME_TAIL), strict=True):
            centre = float(predicted[window].mean())
            trend = max(_trend(predicted[window] - centre, residuals[window]), -known)
            bias, quantiles = rows[centre]
            rows.setdefault(level, (bias + trend * (level - centre), quantiles))
    levels = np.array(sorted(rows))
    # A higher sum of terms never gives a lower prediction.
    corrected = np.maximum.accumulate([level + rows[level][0] / known for level in levels])
    biases = corrected - levels + _LEAST_RISE * (levels - levels.mean())
    table = tuple(tuple(rows[level][1].tolist()) for level in levels)
    return Calibration(tuple(levels.tolist()), tuple(_SCORES.tolist()), table, tuple(biases.tolist()))


def _bias(residuals: Floats) -> float:
    """Their mean, shrunk a little; or zero where chance can explain it, so that the line stays as it is."""
    mean, variance = float(residuals.mean()), float(residuals.var()) / len(residuals)
    return mean - variance / mean if mean**2 > _CHANCE**2 * variance else 0.0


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
    residual each tail goes on at the slope of its last stretch. Their mean is moved to zero."""
    edge = -normal_score(2 / (len(residuals) + 1))
    inside = np.clip(_SCORES, -edge, edge)
    probes = np.concatenate([inside, [-edge, 1 - edge, edge - 1, edge]])
    *quantiles, a, b, c, d = np.quantile(residuals, normal_cdf(probes), method="weibull")
    extended: Floats = quantiles + (_SCORES - inside) * np.where(_SCORES < 0, b - a, d - c)
    extended -= np.interp(_EQUALLY_LIKELY, _SCORES, extended).mean()
    return extended + _LEAST_RISE * _SCORES
