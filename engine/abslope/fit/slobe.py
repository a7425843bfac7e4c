"""SLOBE (the paper's Algorithm 2): every latent variable is replaced by its conditional expectation."""

from abslope.arrays import Floats
from abslope.fit.covariates import CovariateFit
from abslope.fit.prior import (
    Latent,
    Prior,
    expected_c,
    first_latent,
    maximise,
    signal_probability,
    spike_costs,
)
from abslope.fit.result import MethodResult, RegressionParams

MAX_ITER = 1000
TOLERANCE = 1e-4
"""SLOBE stops when |Δβ|² / σ² is below this, on unit-length columns: a hundredth of a standard error."""
UNDAMPED = 50


def slobe(
    covariates: CovariateFit, params: RegressionParams, prior: Prior, max_iter: int, *, exact: bool = True
) -> MethodResult:
    """Iterate from `params`. Unless `exact`, imputed cells count as observed, as in the paper."""
    norms = covariates.completion.expected.norms
    latent = first_latent(params, norms, prior)
    refreshing = covariates.tall and not covariates.wide
    for iteration in range(1, max_iter + 1):
        # Imputation by expectation
        costs = spike_costs(params, norms, latent, prior)
        gamma = _damped(signal_probability(costs, latent), latent.gamma, iteration)  # step 1, equation 12
        signals = float(gamma.sum())
        theta = prior.expected_theta(signals)  # step 2, equation 13
        c = expected_c(shape=1 + signals, rate=float(gamma @ costs))  # step 3, equation 14
        completion = covariates.completion  # step 4, Proposition 1
        stats = completion.loss(params) if exact else completion.given(params, exact=False)
        latent, norms, previous = Latent(gamma, theta, c), stats.norms, params

        # Maximisation (section 3.3.1): μ and Σ, then β and σ
        moved = refreshing and covariates.refresh(params, stats if exact else None)
        params, solved = maximise(stats, covariates.n, params, latent, prior)

        if solved and not moved and _has_stopped(params, previous, norms, covariates.n):
            if refreshing or not covariates.depends_on_target(params):
                return MethodResult(params, params.coef[: len(gamma)] != 0, gamma, iteration, converged=True)
            refreshing = True  # the paper's "Standardization for MAR": go on, with μ and Σ given y
    return MethodResult(params, params.coef[: len(prior.lam)] != 0, latent.gamma, max_iter, converged=False)


def _damped(gamma: Floats, previous: Floats, iteration: int) -> Floats:
    """Damp late updates of γ. The ranks of the coefficients change by jumps, so it could cycle for ever."""
    if iteration <= UNDAMPED:
        return gamma
    return previous + (UNDAMPED / iteration) ** 2 * (gamma - previous)


def _has_stopped(params: RegressionParams, previous: RegressionParams, norms: Floats, n: int) -> bool:
    step = (params.coef - previous.coef) * norms
    return bool(step @ step + n * (params.sigma - previous.sigma) ** 2 < TOLERANCE * params.sigma**2)
