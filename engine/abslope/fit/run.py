"""A whole fit on the standard table: covariate model, start values, then the chosen algorithm."""

from dataclasses import dataclass, replace

import numpy as np

from abslope.arrays import Floats
from abslope.fit import posterior, saem, slobe
from abslope.fit.covariates import Covariates
from abslope.fit.moments import Line
from abslope.fit.prior import Prior
from abslope.fit.result import Estimate
from abslope.fit.start import impute_by_pca, lasso_start
from abslope.fit.table import Table
from abslope.slope.penalty import bh_sequence


@dataclass(frozen=True)
class Settings:
    method: str
    q: float
    max_iter: int | None
    prior: tuple[float, float] | None
    start: str
    exact: bool
    rng: np.random.Generator


@dataclass(frozen=True)
class Outcome:
    estimate: Estimate
    selected: Line
    """The closest line to the estimate that uses only the selected columns."""
    mean: Floats
    precision: Floats


def run(table: Table, settings: Settings) -> Outcome:
    p = table.filled.shape[1]
    if not p:
        nothing = np.zeros(0)
        line = Line(nothing, 0.0, 1.0)
        return Outcome(Estimate(line, nothing != 0, nothing, 0, True), line, nothing, np.zeros((0, 0)))
    covariates, start = _start(table, settings.start)
    prior = Prior(bh_sequence(p, settings.q), *(settings.prior or (1.0, 1.0 if covariates.tall else p)))
    estimate = _ALGORITHMS[settings.method](covariates, start, prior, settings)
    selected = _project(estimate, covariates)
    if settings.method == "saem":
        estimate = replace(estimate, line=selected)
    return Outcome(estimate, selected, covariates.mean, covariates.precision)


def _by_slobe(covariates: Covariates, start: Line, prior: Prior, settings: Settings) -> Estimate:
    return slobe.slobe(covariates, start, prior, settings.max_iter or slobe.MAX_ITER, exact=settings.exact)


def _by_saem(covariates: Covariates, start: Line, prior: Prior, settings: Settings) -> Estimate:
    if covariates.tall or covariates.depends_on_target(start):
        # The lasso can be many standard errors off here, further than twenty full steps would go.
        start = slobe.slobe(covariates, start, prior, slobe.MAX_ITER).line
    return saem.saem(covariates, start, prior, settings.max_iter or saem.MAX_ITER, settings.rng)


def _by_posterior(covariates: Covariates, start: Line, prior: Prior, settings: Settings) -> Estimate:
    mode = slobe.slobe(covariates, start, prior, slobe.MAX_ITER).line
    if covariates.has_gaps and not covariates.tall:
        covariates.allow_for_tails()
    if settings.prior is None:
        prior = replace(prior, b=float(min(covariates.p, posterior.PRIOR_NULLS)))
    max_iter = settings.max_iter or posterior.MAX_ITER
    return posterior.posterior(covariates.completion, mode, prior, settings.q, max_iter, settings.rng)


_ALGORITHMS = {"slobe": _by_slobe, "saem": _by_saem, "posterior": _by_posterior}


def _project(estimate: Estimate, covariates: Covariates) -> Line:
    """Hand the effects of the other columns to the selected ones, by least squares."""
    line, chosen = estimate.line, np.flatnonzero(estimate.support)
    coef = np.where(estimate.support, line.coef, 0.0)
    rest = line.coef - coef
    if not rest.any():
        return line
    moments = covariates.completion.given(line)
    coef[chosen] += np.linalg.lstsq(moments.block(chosen), moments.times(rest)[chosen], rcond=1e-8)[0]
    return Line(coef, line.intercept + float(moments.mean @ (line.coef - coef)), line.sigma)


def _start(table: Table, imputation: str) -> tuple[Covariates, Line]:
    if imputation == "pca":
        impute_by_pca(table.filled, table.missing)
    line = None if imputation == "conditional" else lasso_start(table.filled, table.y)
    covariates = Covariates(table.filled, table.y, table.patterns)
    known = None if covariates.has_gaps else covariates.completion.imputed
    return covariates, line or lasso_start(covariates.filled, table.y, known)
