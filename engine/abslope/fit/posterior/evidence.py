"""The likelihood of the effects, compressed to a form that holds no patient's row.

With each row's variance σ² + βᵀC_iβ held at the fit, the likelihood is that of a weighted regression on the
conditional means. A Cholesky factor of its Gram matrix replaces the rows, so the sampler can run later.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.lapack import dpstrf

from abslope.arrays import Floats
from abslope.fit.covariates import CovariateFit
from abslope.fit.posterior.likelihood import complete_data
from abslope.fit.posterior.sampler import MAX_ITER, Draws, SignalPrior, run_chains
from abslope.fit.result import RegressionParams

LEAST_NOISE = 0.05
"""The floor of σ² in the weights, as a share of the mean variance that the gaps add."""
CELLS_AT_ONCE = 500_000
ENOUGH_DRAWS = 200
SEED = 0


@dataclass(frozen=True)
class CompressedLikelihood:
    root: Floats
    """R with RᵀR = ZᵀWZ, for Z = (the columns, 1, y) and weights of mean 1."""
    rows: int
    params: RegressionParams
    """The fit that gave the weights."""
    typical_variance: float
    """The variance of a row whose weight is 1."""
    inflation: float
    """By what factor the error of the covariate model raises the variance of an effect."""
    prior: SignalPrior
    discount: float = 1.0
    """The number of rows is divided by this, since a dense covariate model's errors reach every column."""

    def centred_candidates(self) -> Floats:
        unit, columns = self.root[:, -2], self.root[:, : self.prior.candidates]
        return columns - np.outer(unit, unit @ columns / (unit @ unit))


def empty_likelihood(n: int) -> CompressedLikelihood:
    """Return the likelihood of a table that has no usable column."""
    return CompressedLikelihood(
        np.eye(2) * n**0.5, n, RegressionParams(np.zeros(0), 0.0, 1.0), 1.0, 1.0, SignalPrior(1.0, 1.0, 0)
    )


def compress_likelihood(
    covariates: CovariateFit, params: RegressionParams, prior: SignalPrior
) -> CompressedLikelihood:
    n, p, completion = covariates.n, covariates.p, covariates.completion
    if not covariates.has_gaps:
        stats = completion.imputed
        border = np.array([np.append(n * stats.mean, [n, 0.0]), np.append(stats.cross, [0.0, stats.energy])])
        gram = np.block([[stats.base, border[:, :p].T], [border]])
        return CompressedLikelihood(_root(gram), n, params, params.sigma**2, 1.0, prior)
    counts = np.diff(completion.patterns.row_start)
    loadings, extra = completion.loadings(params.coef), completion.gap_variance(params.coef)
    noise = max(params.sigma**2, LEAST_NOISE * float(counts @ extra) / n)
    weight = 1 / (noise + extra)
    total = float(counts @ weight)
    root = _root(_weighted_gram(covariates, np.repeat(weight * n / total, counts)))

    if n > 2 * p:
        # The variances depend on β too. Their score is noise unless the gaps depend on y, but then it
        # removes the bias of the weighted regression. It enters as a shift of y along the columns.
        residual = covariates.y - params.intercept - covariates.filled @ params.coef
        misfit = np.add.reduceat(residual**2, completion.patterns.row_start[:-1]) * weight
        score = np.zeros(p + 1)
        score[:p] = ((misfit - counts * (misfit @ weight) / total) * weight) @ loadings * n / total
        gram = root[:, :-1].T @ root[:, :-1]
        root[:, -1] += root[:, :-1] @ np.linalg.solve(gram + 1e-3 * np.eye(p + 1), score)

    # A gap is filled by a regression on the rows that observe its column. The errors of that regression are
    # shared by all the rows that miss the column, so they do not average out.
    patterns = completion.patterns
    sizes = np.diff(patterns.slot_start)
    missed, missed_weight = (
        np.bincount(patterns.column, np.repeat(w, sizes), p) for w in (counts, counts * weight)
    )
    shared = ((counts * weight) @ loadings * params.coef) @ (missed_weight / (n - missed)) / total
    fitted = RegressionParams(params.coef, params.intercept, noise**0.5)
    inflation = 1 + max(float(shared), 0.0)
    return CompressedLikelihood(
        root, n, fitted, n / total, inflation, prior, inflation if covariates.dense else 1.0
    )


def sample_compressed(
    evidence: CompressedLikelihood, max_iter: int = MAX_ITER, rng: np.random.Generator | None = None
) -> Draws:
    """The sampler's draws, with the intercept and the columns that are always in integrated out."""
    count, root = evidence.prior.candidates, evidence.root
    fixed = root[:, count:-1]
    rest = np.column_stack((root[:, :count], root[:, -1]))
    lean, _, rank, _ = np.linalg.lstsq(fixed, rest, rcond=1e-8)
    rest -= fixed @ lean
    unit = root[:, -2]
    norms = np.linalg.norm(evidence.centred_candidates(), axis=0)
    columns = np.ascontiguousarray((rest[:, :-1] / norms).T)
    rows = max((evidence.rows - rank + 1) / evidence.discount, 3.0)
    # A column that those always in explain in full would have no information, so add a tiny row.
    data = complete_data(
        np.column_stack((columns, np.full(count, 1e-6))), np.append(rest[:, -1], 0), np.append(unit, 0), rows
    )
    start = RegressionParams(evidence.params.coef[:count] * norms, 0.0, evidence.typical_variance**0.5)
    extra, gram = np.zeros(len(data.y)), data.columns @ data.columns.T
    draws = run_chains(
        data, start, extra, gram, evidence.prior, max_iter, rng or np.random.default_rng(SEED), ENOUGH_DRAWS
    )
    coef = draws.mean.coef / norms
    others = lean[:, -1] - lean[:, :-1] @ coef
    sigma = evidence.params.sigma * draws.mean.sigma / (evidence.typical_variance * evidence.discount) ** 0.5
    return replace(draws, mean=RegressionParams(np.append(coef, others[:-1]), others[-1], sigma))


def _weighted_gram(covariates: CovariateFit, weight: Floats) -> Floats:
    gram, step = np.zeros((covariates.p + 2, covariates.p + 2)), max(CELLS_AT_ONCE // covariates.p, 1000)
    for first in range(0, covariates.n, step):
        rows = slice(first, first + step)
        part = np.column_stack((covariates.filled[rows], np.ones_like(weight[rows]), covariates.y[rows]))
        part *= np.sqrt(weight[rows, None])
        gram += part.T @ part
    return gram


def _root(gram: Floats) -> Floats:
    """Factor `gram`, which is overwritten. Pivoted Cholesky gives no more rows than the table has."""
    factor, pivots, rank, _ = dpstrf(gram.T, overwrite_a=True)
    return np.asarray(np.triu(factor[:rank]).take(np.argsort(pivots), axis=1))
