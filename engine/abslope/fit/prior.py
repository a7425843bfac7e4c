"""The adaptive SLOPE prior: its latent γ, θ and c, and the M step for β and σ that SLOBE and SAEM share."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, gammainc, gammaincinv, hyp1f1

from abslope.arrays import Floats, Ints
from abslope.fit.completion import SufficientStats
from abslope.fit.result import LEAST_SIGMA, RegressionParams
from abslope.slope.penalty import sorted_l1
from abslope.slope.solver import minimise

SOLVER_TOLERANCE = 1e-5
"""The duality gap of an M step, in units of σ²."""
SOLVER_PASSES = 2000
EDGE = 1e-12


@dataclass(frozen=True)
class Prior:
    lam: Floats
    """The λ sequence has one entry for each candidate column. Further columns are never penalised."""
    a: float
    b: float
    """θ ~ Beta(a, b)."""

    def expected_theta(self, signals: float) -> float:
        return (self.a + signals) / (self.a + self.b + len(self.lam))

    def draw_theta(self, signals: float, rng: np.random.Generator) -> float:
        return rng.beta(self.a + signals, self.b + (len(self.lam) - signals))


@dataclass(frozen=True)
class Latent:
    gamma: Floats
    """Which columns are signals, or with what probability."""
    theta: float
    """The share of signals."""
    c: float
    """The penalty on a signal, as a share of that on noise."""

    @property
    def weights(self) -> Floats:
        return self.c * self.gamma + (1 - self.gamma)


def first_latent(params: RegressionParams, norms: Floats, prior: Prior) -> Latent:
    """Start as the paper does, by taking every column that the lasso selected for a signal."""
    coef, norms = params.coef[: len(prior.lam)], norms[: len(prior.lam)]
    gamma = (coef != 0).astype(np.float64)
    count, total = float(gamma.sum()), float(np.abs(coef) @ norms)
    c = min(1.0, params.sigma * (count + 1) / (prior.lam[-1] * total)) if total else 1.0
    return Latent(gamma, prior.expected_theta(count), c)


def spike_costs(params: RegressionParams, norms: Floats, latent: Latent, prior: Prior) -> Floats:
    """Return each column's penalty as noise, |β_j| λ_r(Wβ, j) / σ. Tied columns share their λ evenly."""
    sizes = (np.abs(params.coef) * norms)[: len(prior.lam)]
    weighted = sizes * latent.weights
    order = (-weighted).argsort()[: np.count_nonzero(weighted)]
    ranked = weighted[order]
    cluster = np.zeros(len(order), dtype=np.int64)
    (ranked[1:] < ranked[:-1] * (1 - 1e-9)).cumsum(out=cluster[1:])
    shared = np.bincount(cluster, prior.lam[: len(order)]) / np.bincount(cluster)
    sizes[order] *= shared[cluster] / params.sigma
    return sizes


def signal_probability(costs: Floats, latent: Latent) -> Floats:
    """Return P(γ_j = 1), given the other parameters."""
    theta = min(max(latent.theta, EDGE), 1 - EDGE)
    return np.asarray(expit(math.log(theta * latent.c / (1 - theta)) + (1 - latent.c) * costs))


def expected_c(shape: float, rate: float) -> float:
    """The mean of Gamma(shape, rate) truncated to [0, 1]."""
    if rate > shape:
        return float(shape / rate * gammainc(shape + 1, rate) / gammainc(shape, rate))
    # Here both incomplete gamma functions can underflow; Kummer's form cancels their common factor.
    return float(shape / (shape + 1) * hyp1f1(1.0, shape + 2, rate) / hyp1f1(1.0, shape + 1, rate))


def draw_c(shape: float, rate: float, rng: np.random.Generator) -> float:
    """A draw from Gamma(shape, rate) truncated to [0, 1]."""
    mass = gammainc(shape, rate)
    if mass > EDGE:
        return min(float(gammaincinv(shape, mass * (1 - rng.random()))) / rate, 1.0)
    while True:  # the mass lies against 1, where Beta(shape − rate, 1) is a tight envelope
        c = float((1 - rng.random()) ** (1 / (shape - rate)))
        if rng.random() < math.exp(rate * (math.log(c) + 1 - c)):
            return c


def maximise(
    stats: SufficientStats, n: int, params: RegressionParams, latent: Latent, prior: Prior
) -> tuple[RegressionParams, bool]:
    """Find β by weighted SLOPE, then σ by equation 10. Also return whether the solver converged."""
    count = len(prior.lam)
    profile = _Profile(stats, count) if count < len(params.coef) else None
    weights, lam = latent.weights * stats.norms[:count], params.sigma * prior.lam
    solution = minimise(
        profile or stats, lam, weights, params.coef[:count], 2 * SOLVER_TOLERANCE / n, SOLVER_PASSES
    )
    penalty = sorted_l1(weights * solution.coef, prior.lam)
    sigma = (penalty + math.sqrt(penalty**2 + 4 * n * solution.rss)) / (2 * n)
    coef = profile.whole(solution.coef) if profile else solution.coef
    return RegressionParams(coef, -float(stats.mean @ coef), max(sigma, LEAST_SIGMA)), solution.converged


class _Profile:
    """The loss of the first `count` columns, when the others take their least-squares values."""

    def __init__(self, stats: SufficientStats, count: int) -> None:
        rows = stats.rows(np.arange(count, len(stats.mean)))
        inverse = np.linalg.pinv(rows[:, count:], 1e-10, hermitian=True)
        self._stats, self._links = stats, rows[:, :count]
        self._lean, self._alone = inverse @ self._links, inverse @ stats.cross[count:]
        self.cross = stats.cross[:count] - self._alone @ self._links
        self.energy = stats.energy - float(self._alone @ stats.cross[count:])

    def block(self, columns: Ints) -> Floats:
        return self._stats.block(columns) - self._links[:, columns].T @ self._lean[:, columns]

    def times(self, coef: Floats) -> Floats:
        return self._stats.times(np.concatenate((coef, -self._lean @ coef)))[: len(coef)]

    def whole(self, coef: Floats) -> Floats:
        return np.concatenate((coef, self._alone - self._lean @ coef))
