"""What a fit reports."""

from dataclasses import dataclass

from abslope.arrays import Bools, Floats

LEAST_SIGMA = 1e-6
"""The floor of σ, as a share of the target's standard deviation."""


@dataclass(frozen=True)
class RegressionParams:
    """A regression of the standardised target on the standardised columns."""

    coef: Floats
    intercept: float
    sigma: float


@dataclass(frozen=True)
class Trace:
    """The estimates of SAEM after each iteration."""

    beta: Floats
    """Iterations × columns."""
    sigma: Floats


@dataclass(frozen=True)
class Diagnostics:
    """How well the chains of the posterior sampler agree."""

    chains: int
    r_hat: float
    """The largest R̂ among σ and the columns' inclusion; near 1 when the chains agree."""
    effective_draws: float
    """The effective sample size of σ."""
    inclusion_error: Floats
    """The Monte Carlo standard error of each inclusion probability."""


@dataclass(frozen=True)
class MethodResult:
    """What one of the three methods found, on the standardised table."""

    params: RegressionParams
    support: Bools
    inclusion: Floats
    """The inclusion probabilities. Like `support`, they cover only the columns open to selection."""
    n_iter: int
    converged: bool
    trace: Trace | None = None
    diagnostics: Diagnostics | None = None
