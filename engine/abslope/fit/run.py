"""A whole fit on the standard table: covariate model, start values, then the chosen method."""

from dataclasses import dataclass, replace

import numpy as np

from abslope.arrays import Floats
from abslope.fit import saem, slobe
from abslope.fit.covariates import CovariateFit
from abslope.fit.posterior import sampler
from abslope.fit.prior import Prior
from abslope.fit.result import MethodResult, RegressionParams
from abslope.fit.standardise import StandardTable
from abslope.fit.start import impute_by_pca, lasso_start
from abslope.slope.penalty import bh_sequence


@dataclass(frozen=True)
class FitOptions:
    """The estimator's parameters, checked."""

    method: str
    q: float
    max_iter: int | None
    prior: tuple[float, float] | None
    start: str
    exact: bool
    rng: np.random.Generator


@dataclass(frozen=True)
class StandardFit:
    """A whole fit, on the scale of the standard table."""

    estimate: MethodResult
    selected: RegressionParams
    """The closest regression to the estimate that uses only the selected columns."""
    mean: Floats
    precision: Floats


def fit_table(table: StandardTable, options: FitOptions) -> StandardFit:
    p = table.filled.shape[1]
    if not p:
        nothing = np.zeros(0)
        params = RegressionParams(nothing, 0.0, 1.0)
        return StandardFit(
            MethodResult(params, nothing != 0, nothing, 0, True), params, nothing, np.zeros((0, 0))
        )
    covariates, start = _start(table, options.start)
    prior = Prior(bh_sequence(p, options.q), *(options.prior or (1.0, 1.0 if covariates.tall else p)))
    estimate = _METHODS[options.method](covariates, start, prior, options)
    selected = _project(estimate, covariates)
    if options.method == "saem":
        estimate = replace(estimate, params=selected)
    return StandardFit(estimate, selected, covariates.mean, covariates.precision)


def _by_slobe(
    covariates: CovariateFit, start: RegressionParams, prior: Prior, options: FitOptions
) -> MethodResult:
    return slobe.slobe(covariates, start, prior, options.max_iter or slobe.MAX_ITER, exact=options.exact)


def _by_saem(
    covariates: CovariateFit, start: RegressionParams, prior: Prior, options: FitOptions
) -> MethodResult:
    if covariates.tall or covariates.depends_on_target(start):
        # The lasso can be many standard errors off here, further than twenty full steps would go.
        start = slobe.slobe(covariates, start, prior, slobe.MAX_ITER).params
    return saem.saem(covariates, start, prior, options.max_iter or saem.MAX_ITER, options.rng)


def _by_posterior(
    covariates: CovariateFit, start: RegressionParams, prior: Prior, options: FitOptions
) -> MethodResult:
    mode = slobe.slobe(covariates, start, prior, slobe.MAX_ITER).params
    if covariates.has_gaps and not covariates.tall:
        covariates.allow_for_tails()
    if options.prior is None:
        prior = replace(prior, b=float(min(covariates.p, sampler.PRIOR_NULLS)))
    max_iter = options.max_iter or sampler.MAX_ITER
    return sampler.sample_posterior(covariates.completion, mode, prior, options.q, max_iter, options.rng)


_METHODS = {"slobe": _by_slobe, "saem": _by_saem, "posterior": _by_posterior}


def _project(estimate: MethodResult, covariates: CovariateFit) -> RegressionParams:
    """Hand the effects of the other columns to the selected ones, by least squares."""
    params, chosen = estimate.params, np.flatnonzero(estimate.support)
    coef = np.where(estimate.support, params.coef, 0.0)
    rest = params.coef - coef
    if not rest.any():
        return params
    stats = covariates.completion.given(params)
    coef[chosen] += np.linalg.lstsq(stats.block(chosen), stats.times(rest)[chosen], rcond=1e-8)[0]
    return RegressionParams(coef, params.intercept + float(stats.mean @ (params.coef - coef)), params.sigma)


def _start(table: StandardTable, imputation: str) -> tuple[CovariateFit, RegressionParams]:
    if imputation == "pca":
        impute_by_pca(table.filled, table.missing)
    params = None if imputation == "conditional" else lasso_start(table.filled, table.y)
    covariates = CovariateFit(table.filled, table.y, table.patterns)
    known = None if covariates.has_gaps else covariates.completion.imputed
    return covariates, params or lasso_start(covariates.filled, table.y, known)
