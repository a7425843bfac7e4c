"""Recalibrating source models by the likelihood of the local patients' whole targets.

Every patient informs that likelihood, and not only the few below a threshold.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

from abslope.arrays import Floats
from abslope.model.outcome.flexible import TARGET_SCORES, Bins, Singles
from abslope.training.additive import marginal_loss
from abslope.training.hyperparameters import Hyperparameters
from abslope.training.network import directions_of, floor_odds, likelihoods_of, softmax
from abslope.training.pooling import LINEAR_UNITS, SourcePool

HALF_KNOWN = 400
"""A source of this many patients has learnt about half of what there is to learn of an effect."""
_TRUSTED = 3000
"""Sources of fewer patients are less sure to be as sharp as they claim."""
_FREEDOM = 3
"""The priors are Student's t, which holds firm until the evidence is plain."""
_STEPS = 0.004 * np.vstack([np.eye(2), -np.eye(2)])


class Recalibration(NamedTuple):
    weights: Floats
    biases: Floats
    """What the sources and the tilts add to each bin's logit, whatever the record."""
    offset: Singles
    """All that they add, as bins × (rows × imputations)."""
    floor: Floats
    quantiles: Floats


def recalibrate(
    pool: SourcePool, effects: Floats, y: Floats, patients: int, bins: Bins, hyper: Hyperparameters
) -> Recalibration:
    """Fit a weight for each source, a tilt in each direction of the bins, and two terms of the scale.

    `effects` are sources × (rows × imputations) × linear units.
    """
    count, networks, centres = len(pool.shares), pool.networks, bins.centres
    biases = np.array([np.interp(centres, each.centres, each.biases) for each in networks])
    # An average of small sources' shrunken effects is too cautious, so their weights add up to more than 1.
    learnt = [patients / (patients + HALF_KNOWN) for patients in (pool.patients.sum(), pool.patients)]
    total = float((learnt[0] + 1) / (pool.shares @ learnt[1] + 1))
    contrasts = np.vstack([np.ones(count), np.eye(count) - pool.shares[:, None]])
    contrasts = block_diag(contrasts, np.eye(LINEAR_UNITS + 2))
    spreads = 0.3 * np.sqrt(pool.shares * (1 - pool.shares)) + 1e-9
    scales = np.r_[
        hyper.sharpness_sd * np.sqrt(1 + _TRUSTED / pool.patients.sum()),
        spreads,
        hyper.tilt_sds,
        hyper.scale_sds,
    ]
    centre, shares = np.r_[total * pool.shares, np.zeros(LINEAR_UNITS + 2)], pool.shares

    def parts(point: Floats, directions: Floats) -> tuple[Floats, Floats]:
        constant = point[:count] @ biases + point[count:-2] @ directions
        return constant, (np.tensordot(point[:count], effects, 1) @ directions + constant).T

    def loss(
        point: Floats, bins: Bins, quantiles: Floats, floor: Floats, widths: Floats
    ) -> tuple[float, Floats]:
        directions = directions_of(bins)
        logits = (parts(point, directions)[1] + np.log(bins.population)[:, None]).astype(np.float32)
        value, by_logit = marginal_loss(logits, floor, _densities(y, _stretched(quantiles, point[-2:]), bins))
        mixed = (
            softmax(logits).reshape(len(floor), len(y), -1).mean(axis=2) * (1 - floor.sum()) + floor[:, None]
        )
        # The scale acts through tables, so its gradient is a central difference.
        near = [_densities(y, _stretched(quantiles, point[-2:] + step), bins) for step in _STEPS]
        logs = np.log(np.sum(mixed * np.array(near), axis=1)).sum(axis=1)
        by_scale = (logs[2:] - logs[:2]) / (2 * _STEPS[0, 0])
        by_bin, by_unit = by_logit.sum(axis=1), (directions @ by_logit).T
        slope = np.r_[np.tensordot(effects, by_unit, 2) + biases @ by_bin, directions @ by_bin, by_scale]
        away = contrasts @ (point - centre) / widths
        penalty = (_FREEDOM + 1) / 2 * np.log1p(away**2 / _FREEDOM).sum()
        pull = ((_FREEDOM + 1) * away / (_FREEDOM + away**2) / widths) @ contrasts
        return value * patients / len(y) + penalty, slope * patients / len(y) + pull

    point = centre.copy()
    # The first pass has wide priors, so that the second does not start where a narrow prior would trap it.
    for widening in (5, 1):
        quantiles = shares @ [each.quantiles for each in networks]
        bins = Bins(quantiles, centres)
        floor = bins.population * (
            shares @ [np.interp(centres, each.centres, each.floor) for each in networks]
        )
        floor = np.maximum(floor, floor_odds(bins, hyper) / 10)
        if widening > 1:
            anchor = min(quantiles[0], 0)
            point[-2] = np.log(max(np.median(y) - anchor, 1e-9) / (np.median(quantiles) - anchor))
        bounds = [(0, None if informs else 0) for informs in pool.informs] + [(None, None)] * (
            LINEAR_UNITS + 2
        )
        arguments, limits = (bins, quantiles, floor, scales * widening), {"maxiter": 40, "ftol": 1e-6}
        point = minimize(loss, point, arguments, jac=True, bounds=bounds, options=limits).x
        shares = (point[:count] + 1e-6 * pool.shares) / (point[:count].sum() + 1e-6)
    constant, offset = parts(point, directions_of(bins))
    return Recalibration(
        point[:count], constant, offset.astype(np.float32), floor, _stretched(quantiles, point[-2:])
    )


def _stretched(quantiles: Floats, logs: Floats) -> Floats:
    """Apply the logarithms of a ratio, as between two analysers, and of a power, which widens the spread."""
    anchor = min(quantiles[0], 0)
    middle, (ratio, power) = np.median(quantiles) - anchor, np.exp(logs.clip((-20, -1), (20, 1)))
    stretched: Floats = anchor + ratio * middle * ((quantiles - anchor) / middle) ** power
    return stretched + np.linspace(0, 1e-4 * np.ptp(stretched), len(stretched))


def _densities(y: Floats, quantiles: Floats, bins: Bins) -> Floats:
    """Give bins × rows of the target's density. A little is spread everywhere, so that no outlier decides."""
    z = np.interp(y, quantiles, TARGET_SCORES)
    density = np.exp(-(z**2) / 2) / np.interp(z, TARGET_SCORES, np.gradient(quantiles, TARGET_SCORES))
    return np.asarray(likelihoods_of(z, bins) * density + 1e-3 / np.ptp(y))
