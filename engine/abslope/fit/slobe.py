"""SLOBE (the paper's Algorithm 2): every latent variable is replaced by its conditional expectation."""

from abslope.arrays import Floats
from abslope.fit.covariates import Covariates
from abslope.fit.moments import Line
from abslope.fit.prior import (
    Latent,
    Prior,
    expected_c,
    first_latent,
    maximise,
    signal_probability,
    spike_costs,
)
from abslope.fit.result import Estimate

MAX_ITER = 1000
TOLERANCE = 1e-4
"""On |Δβ|² / σ² for columns of unit length, which is a hundredth of a standard error."""
UNDAMPED = 50


def slobe(covariates: Covariates, line: Line, prior: Prior, max_iter: int, *, exact: bool = True) -> Estimate:
    norms = covariates.completion.expected.norms
    latent = first_latent(line, norms, prior)
    refreshing, converged, iteration = covariates.tall, False, 0
    while not converged and iteration < max_iter:
        iteration += 1
        latent = _expect(line, norms, latent, prior, min(1.0, (UNDAMPED / iteration) ** 2))
        moments = covariates.completion.given(line, exact=exact)
        moved = refreshing and covariates.refresh(moments if exact else covariates.completion.given(line))
        previous, norms = line, moments.norms
        line, solved = maximise(moments, covariates.n, line, latent, prior)
        step = (line.coef - previous.coef) * norms
        distance = step @ step + covariates.n * (line.sigma - previous.sigma) ** 2
        converged = solved and not moved and bool(distance < TOLERANCE * line.sigma**2)
        if converged and not refreshing and covariates.depends_on_target(line):
            refreshing, converged = True, False
    return Estimate(line, line.coef != 0, latent.gamma, iteration, converged)


def _expect(line: Line, norms: Floats, latent: Latent, prior: Prior, step: float) -> Latent:
    costs = spike_costs(line, norms, latent, prior)
    gamma = signal_probability(costs, latent)
    if step < 1:  # ranks jump, so γ can cycle for ever unless it is averaged
        gamma = latent.gamma + step * (gamma - latent.gamma)
    signals = float(gamma.sum())
    return Latent(gamma, prior.expected_theta(signals), expected_c(1 + signals, float(gamma @ costs)))
