"""SAEM (the paper's Algorithm 1): the latent variables are drawn, and the estimates averaged over draws."""

import numpy as np

from abslope.arrays import Floats
from abslope.fit.completion import complete_stats
from abslope.fit.covariates import CovariateFit
from abslope.fit.prior import Latent, Prior, draw_c, first_latent, maximise, signal_probability, spike_costs
from abslope.fit.result import MethodResult, RegressionParams, Trace

MAX_ITER = 500
BURN_IN = 20
"""Iterations with a step of 1; after them the step is 1 / (t − 20)."""
FEWEST_AVERAGED = 40
TOLERANCE = 0.05
"""An iteration is calm if no coefficient changes by more than this many standard errors."""
CALM_ITERATIONS = 3


def saem(
    covariates: CovariateFit, params: RegressionParams, prior: Prior, max_iter: int, rng: np.random.Generator
) -> MethodResult:
    """Iterate from `params`, and select the columns that were drawn as signals more often than not."""
    stats = covariates.completion.given(params)
    mean, gram = stats.mean, stats.gram()
    latent, best = first_latent(params, stats.norms, prior), params
    inclusion, path, calm = latent.gamma, list[RegressionParams](), 0
    for iteration in range(1, max_iter + 1):
        # Simulation
        costs = spike_costs(params, stats.norms, latent, prior)
        drawn = rng.random(len(costs)) < signal_probability(costs, latent)  # step 1, equation 17
        gamma = drawn.astype(np.float64)
        signals = float(gamma.sum())
        theta = prior.draw_theta(signals, rng)  # step 2, equation 18
        c = draw_c(shape=1 + signals, rate=float(gamma @ costs), rng=rng)  # step 3, equation 19
        if covariates.has_gaps:
            stats = complete_stats(covariates.completion.draw(params, rng), covariates.y)  # step 4
        latent, previous = Latent(gamma, theta, c), params

        # Stochastic approximation. Step 1: the maximum for this draw (section 3.3.1)
        best, _ = maximise(stats, covariates.n, RegressionParams(best.coef, 0.0, params.sigma), latent, prior)
        # Step 2: move μ and Σ, then β and σ, towards it (equation 11)
        step = 1 / max(iteration - BURN_IN, 1)
        if covariates.has_gaps:
            mean = _towards(mean, stats.mean, step)
            gram += step * (stats.gram() - gram)
            covariates.estimate(mean, gram.copy())
        coef = _towards(params.coef, best.coef, step)
        params = RegressionParams(
            coef, -float(mean @ coef), params.sigma + step * (best.sigma - params.sigma)
        )
        inclusion = _towards(inclusion, gamma, step)

        path.append(params)
        calm = calm + 1 if _has_stopped(params, previous, stats.norms) else 0
        converged = calm >= CALM_ITERATIONS and iteration >= BURN_IN + FEWEST_AVERAGED
        if converged:
            break
    trace = Trace(np.array([past.coef for past in path]), np.array([past.sigma for past in path]))
    support = (inclusion > 0.5 + 1e-9) & (params.coef[: len(inclusion)] != 0)
    return MethodResult(params, support, inclusion.clip(0, 1), len(path), converged, trace)


def _towards(old: Floats, new: Floats, step: float) -> Floats:
    return (1 - step) * old + step * new


def _has_stopped(params: RegressionParams, previous: RegressionParams, norms: Floats) -> bool:
    return bool(np.abs((params.coef - previous.coef) * norms).max() < TOLERANCE * params.sigma)
