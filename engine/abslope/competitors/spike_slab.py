"""The spike-and-slab lasso (Ročková and George, 2018), with σ unknown (Moran, Ročková and George, 2019)."""

import math

import numpy as np
from scipy.stats import chi2

from abslope.arrays import Bools, Floats
from abslope.competitors.linear import ImputedRegressor
from abslope.compiled import kernel, subroutine

LADDER_SIZE = 50
MAX_SWEEPS = 200


class SpikeSlabLasso(ImputedRegressor):
    """Mean imputation, then the posterior mode under a mixture of two Laplace priors.

    The slab's rate is 1 for standardised variables. The spike's rate climbs a ladder, each fit starting
    from the last, to n / σ, where the spike is in effect a point mass. The slab's share θ is Beta(1, p).
    """

    def _solve(self, x: Floats, y: Floats, observed: Bools, y_scale: float) -> Floats:
        n, p = x.shape
        gram, pull, coef = x.T @ x, x.T @ y, np.zeros(p)
        slab = 1 / math.sqrt(n)  # the columns have norm 1, not variance 1
        # The mode of a scaled inverse chi-squared with 3 degrees of freedom and var(y) as its 90% quantile.
        variance = float(chi2.ppf(0.1, 3)) / 5
        theta = 0.5
        for rung in np.geomspace(2 * slab, max(math.sqrt(n), 10), LADDER_SIZE):
            spike = rung / math.sqrt(variance)
            theta = _ascend(gram, pull, coef, variance, theta, slab, spike)
            # While the spike is mild the fit interpolates, and its residuals say nothing of σ.
            if rung > 1 and np.count_nonzero(coef) < n / 2:
                variance = max(float(((y - x @ coef) ** 2).sum()) / (n + 2), 1e-6)
        _ascend(gram, pull, coef, variance, theta, slab, spike)
        self.sigma_ = math.sqrt(variance) * y_scale
        return coef


@kernel
def _ascend(
    gram: Floats, pull: Floats, coef: Floats, variance: float, theta: float, slab: float, spike: float
) -> float:
    """Coordinate ascent on `coef`, keeping `pull` equal to X'(y - X coef). Returns θ."""
    p = len(coef)
    for _ in range(MAX_SWEEPS):
        moved, size = 0.0, 0
        for j in range(p):
            step = coordinate_mode(pull[j] + coef[j], variance, theta, slab, spike) - coef[j]
            if step != 0:
                coef[j] += step
                moved = max(moved, abs(step))
                for other in range(p):
                    pull[other] -= step * gram[j, other]
            size += coef[j] != 0
        theta = (1 + size) / (1 + 2 * p)
        if moved < 1e-3 * math.sqrt(variance):
            break
    return theta


@subroutine
def coordinate_mode(z: float, variance: float, theta: float, slab: float, spike: float) -> float:
    """The b that maximises N(z; b, variance) times the prior: the better of its two local modes."""
    best, least_cost = 0.0, math.inf
    log_odds = math.log((1 - theta) * spike / (theta * slab))  # of the spike against the slab, at b = 0
    for b in (0.0, abs(z)):
        for _ in range(100):  # monotone from either end, to the nearest stationary point
            in_slab = 1 / (1 + math.exp(log_odds - (spike - slab) * b))
            last, b = b, max(abs(z) - variance * (slab * in_slab + spike * (1 - in_slab)), 0.0)
            if abs(b - last) <= 1e-9 * abs(z):
                break
        log_prior = math.log1p(math.exp(log_odds - (spike - slab) * b)) - slab * b
        cost = (abs(z) - b) ** 2 / (2 * variance) - log_prior
        if cost < least_cost:
            best, least_cost = b, cost
    return math.copysign(best, z)
