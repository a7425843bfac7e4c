"""A whole fit on the standard table: covariate model, start values, then the chosen algorithm."""

from dataclasses import dataclass

import numpy as np

from abslope.arrays import Floats
from abslope.fit import slobe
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
    a, b = settings.prior or (1.0, 1.0 if covariates.tall else float(p))
    prior = Prior(bh_sequence(p, settings.q), a, b)
    estimate = slobe.slobe(
        covariates, start, prior, settings.max_iter or slobe.MAX_ITER, exact=settings.exact
    )
    return Outcome(estimate, estimate.line, covariates.mean, covariates.precision)


def _start(table: Table, imputation: str) -> tuple[Covariates, Line]:
    if imputation == "pca":
        impute_by_pca(table.filled, table.missing)
    line = None if imputation == "conditional" else lasso_start(table.filled, table.y)
    covariates = Covariates(table.filled, table.y, table.patterns)
    return covariates, line or lasso_start(covariates.filled, table.y)
