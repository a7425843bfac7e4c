"""A whole fit on the standard table: covariate model, start values, then the chosen method."""

from dataclasses import dataclass, replace

import numpy as np

from abslope.arrays import Floats
from abslope.fit import saem, slobe
from abslope.fit.covariates import CovariateFit
from abslope.fit.options import FitOptions
from abslope.fit.posterior import sampler
from abslope.fit.posterior.evidence import (
    CompressedLikelihood,
    compress_likelihood,
    empty_likelihood,
    sample_compressed,
)
from abslope.fit.prior import Prior
from abslope.fit.result import MethodResult, RegressionParams
from abslope.fit.standardise import StandardTable
from abslope.fit.start import impute_by_pca, start_values
from abslope.slope.penalty import bh_sequence


@dataclass(frozen=True)
class StandardFit:
    """A whole fit, on the scale of the standard table."""

    estimate: MethodResult
    """Its `support` and `inclusion` also cover the columns that are always in the model."""
    selected: RegressionParams
    """The closest regression to the estimate that uses only the selected columns."""
    mean: Floats
    precision: Floats
    evidence: CompressedLikelihood
    draws: sampler.Draws | None


def fit_table(table: StandardTable, options: FitOptions) -> StandardFit:
    (n, p), candidates = table.filled.shape, table.candidates
    if not p:
        evidence, nothing = empty_likelihood(n), np.zeros(0)
        estimate = MethodResult(evidence.params, nothing != 0, nothing, 0, True)
        return StandardFit(estimate, evidence.params, nothing, np.zeros((0, 0)), evidence, None)
    covariates, start = _start(table, options.start)
    lam = bh_sequence(candidates, options.q) if candidates else np.zeros(0)
    prior = Prior(lam, *(options.prior or (1.0, 1.0 if covariates.tall else max(candidates, 1))))
    signals, draws = sampler.signal_prior(options.prior, candidates), None
    if options.method == "slobe":
        estimate = slobe.slobe(
            covariates, start, prior, options.max_iter or slobe.MAX_ITER, exact=options.exact
        )
    elif options.method == "saem":
        if covariates.tall or covariates.depends_on_target(start):
            # The lasso can be many standard errors off here, further than twenty full steps would go.
            start = slobe.slobe(covariates, start, prior, slobe.MAX_ITER).params
        estimate = saem.saem(covariates, start, prior, options.max_iter or saem.MAX_ITER, options.rng)
    else:
        mode = slobe.slobe(covariates, start, prior, slobe.MAX_ITER).params
        draws = _sample(covariates, mode, signals, options)
        estimate = sampler.conclude(draws, options.q)

    always = np.ones(p - candidates, dtype=np.bool_)
    estimate = replace(
        estimate, support=np.append(estimate.support, always), inclusion=np.append(estimate.inclusion, always)
    )
    selected = _project(estimate, covariates)
    if options.method == "saem":
        estimate = replace(estimate, params=selected)
    evidence = compress_likelihood(covariates, estimate.params, signals)
    return StandardFit(estimate, selected, covariates.mean, covariates.precision, evidence, draws)


def _sample(
    covariates: CovariateFit, mode: RegressionParams, prior: sampler.SignalPrior, options: FitOptions
) -> sampler.Draws:
    """Sample exactly if each pattern's C can be stored, or else with the rows' variances fixed."""
    covariates.refine()
    exact, sweeps = covariates.invert_if_small(), options.max_iter or sampler.MAX_ITER
    if covariates.has_gaps and not covariates.tall:
        covariates.allow_for_tails()
    if exact:
        return sampler.sample_posterior(covariates.completion, mode, prior, sweeps, options.rng)
    return sample_compressed(compress_likelihood(covariates, mode, prior), sweeps, options.rng)


def _project(estimate: MethodResult, covariates: CovariateFit) -> RegressionParams:
    """Project the fitted regression onto the selected columns, by least squares."""
    params, chosen = estimate.params, np.flatnonzero(estimate.support)
    coef = np.where(estimate.support, params.coef, 0.0)
    rest = params.coef - coef
    if not rest.any():
        return params
    stats = covariates.completion.loss(params)
    coef[chosen] += np.linalg.lstsq(stats.block(chosen), stats.times(rest)[chosen], rcond=1e-8)[0]
    return RegressionParams(coef, params.intercept + float(stats.mean @ (params.coef - coef)), params.sigma)


def _start(table: StandardTable, imputation: str) -> tuple[CovariateFit, RegressionParams]:
    if imputation == "pca":
        impute_by_pca(table.filled, table.missing)
    params = None if imputation == "conditional" else start_values(table.filled, table.y, table.candidates)
    covariates = CovariateFit(table.filled, table.y, table.patterns)
    known = None if covariates.has_gaps else covariates.completion.imputed
    return covariates, params or start_values(covariates.filled, table.y, table.candidates, known)
