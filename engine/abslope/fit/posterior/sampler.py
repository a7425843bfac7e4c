"""Selection by posterior inclusion probabilities, from several chains of a spike-and-slab sampler."""

from typing import NamedTuple

import numpy as np

from abslope.arrays import Bools, Floats, Ints
from abslope.fit.completion import Completion, SufficientStats
from abslope.fit.posterior.gibbs import advance
from abslope.fit.posterior.likelihood import RATIO, Chain, SamplerData, lay_out
from abslope.fit.posterior.mixing import effective_draws, indicator_r_hat, split_r_hat
from abslope.fit.posterior.slab import CENTRE_KNEE, WIDTH_KNEE
from abslope.fit.prior import Prior
from abslope.fit.result import Diagnostics, MethodResult, RegressionParams

MAX_ITER = 400
PRIOR_NULLS = 15
"""The default b. A posterior pays for each further column by itself; under b = p it would pay twice."""
CHAINS = 4
SETTLING = 5
STRETCH = 20
"""Sweeps whose draws are summed together, and kept or discarded together."""
FIRST_CHECK, FIRST_CHECK_IF_SMALL, SMALL_CELLS = 3, 8, 20_000
"""Stretches before the first check; where sweeps are cheap, more of them sharpen the probabilities."""
BURN_IN = 0.25
R_HAT_AIM, R_HAT_LIMIT = 1.1, 1.2
"""The chains stop early at the first; if they end above the second, they have not converged."""
ENOUGH_DRAWS = 50
RIVALS = 4
RIVAL_CORRELATION = 0.5
NULL_MODEL_SHARE = 0.25


class _Stretch(NamedTuple):
    """What `advance` records, for each chain."""

    sums: Floats
    history: Floats


def sample_posterior(
    completion: Completion,
    start: RegressionParams,
    prior: Prior,
    q: float,
    max_iter: int,
    rng: np.random.Generator,
    enough: float = ENOUGH_DRAWS,
) -> MethodResult:
    """Run the chains until they agree and hold `enough` effective draws."""
    stats = completion.given(start)
    data, y, pattern = lay_out(completion, stats)
    rivals, p = _rivals(completion.expected), len(stats.mean)
    chains = [_chain(completion, stats, data, y, pattern, start) for _ in range(CHAINS)]

    def run_chains(sweeps: int, *, settling: bool = False) -> _Stretch:
        stretch = _Stretch(np.zeros((CHAINS, 2, p)), np.empty((CHAINS, sweeps, 3)))
        for chain, sums, history in zip(chains, *stretch, strict=True):
            advance(data, chain, rivals, prior.a, prior.b, settling, rng, sums, history)
        return stretch

    run_chains(SETTLING, settling=True)
    stretches, sweeps = list[_Stretch](), 0
    next_check = FIRST_CHECK if completion.filled.size > SMALL_CELLS else FIRST_CHECK_IF_SMALL
    while sweeps < max_iter:
        while len(stretches) < next_check and sweeps < max_iter:
            stretches.append(run_chains(min(STRETCH, max_iter - sweeps)))
            sweeps = min(sweeps + STRETCH, max_iter)
        totals, draws = _after_burn_in(stretches)
        diagnostics = _diagnose(draws, totals[:, 0] / draws.shape[1])
        if diagnostics.r_hat <= R_HAT_AIM and diagnostics.effective_draws >= enough:
            break
        next_check = len(stretches) * 3 // 2 + 1
    params, support, inclusion = _summarise(draws, totals, diagnostics.inclusion_error, stats, q)
    converged = diagnostics.r_hat <= R_HAT_LIMIT and sweeps >= STRETCH
    return MethodResult(params, support, inclusion, sweeps, converged, diagnostics=diagnostics)


def select(inclusion: Floats, error: Floats, q: float) -> Bools:
    """The likeliest columns, while each is above ½ and the expected share of false ones is within q.

    That share is raised by the Monte Carlo error, or columns that a short chain favoured by luck would pass.
    """
    order = np.argsort(-inclusion, kind="stable")
    ranked = inclusion[order]
    chosen = np.zeros(len(inclusion), dtype=np.bool_)
    chosen[order] = (ranked > 0.5) & (
        np.cumsum(1 - ranked + error[order]) <= q * np.arange(1, len(ranked) + 1)
    )
    return chosen


def _after_burn_in(stretches: list[_Stretch]) -> _Stretch:
    sums, histories = zip(*stretches[int(len(stretches) * BURN_IN) :], strict=True)
    return _Stretch(np.sum(sums, axis=0), np.concatenate(histories, axis=1))


def _diagnose(draws: Floats, inclusion: Floats) -> Diagnostics:
    noise = np.log(draws[..., 0])
    r_hat = max(split_r_hat(noise), indicator_r_hat(inclusion))
    return Diagnostics(CHAINS, r_hat, effective_draws(noise), inclusion.std(axis=0, ddof=1) / np.sqrt(CHAINS))


def _summarise(
    draws: Floats, totals: Floats, error: Floats, stats: SufficientStats, q: float
) -> tuple[RegressionParams, Bools, Floats]:
    inclusion, coef = totals.sum(axis=0) / draws[..., 0].size
    sigma, _, level = draws.mean(axis=(0, 1))
    support = select(inclusion, error, q)
    if not support.any() and np.mean(draws[..., 1] == 0) >= NULL_MODEL_SHARE:
        return (
            RegressionParams(np.zeros_like(coef), 0.0, sigma),
            support,
            inclusion,
        )  # plain noise: predict the mean
    coef /= stats.norms
    return RegressionParams(coef, level - float(stats.mean @ coef), sigma), support, inclusion


def _rivals(stats: SufficientStats) -> Ints:
    """For each column, those most correlated with it, or −1."""
    closeness = stats.gram()
    np.abs(closeness, out=closeness)
    closeness /= stats.norms
    np.fill_diagonal(closeness, 0.0)
    every, rivals = np.arange(len(closeness)), np.empty((len(closeness), RIVALS), dtype=np.int64)
    for rank in range(RIVALS):
        best = closeness.argmax(axis=1)
        rivals[:, rank] = np.where(closeness[every, best] > RIVAL_CORRELATION * stats.norms, best, -1)
        closeness[every, best] = 0.0
    return rivals


def _chain(
    completion: Completion,
    stats: SufficientStats,
    data: SamplerData,
    y: Floats,
    pattern: Ints,
    params: RegressionParams,
) -> Chain:
    coef = params.coef * stats.norms
    sizes = np.abs(coef[coef != 0])
    centre = (sizes.sum() + CENTRE_KNEE * params.sigma) / (len(sizes) + 1)
    width = np.sqrt((((sizes - centre) ** 2).sum() + (WIDTH_KNEE * centre) ** 2) / (len(sizes) + 1))
    extra = (completion.loadings(params.coef) @ params.coef)[pattern]
    scalars, scratch = np.array([params.sigma, 0.0, centre, width]), np.empty((RATIO + 1, len(y)))
    return Chain(coef, scalars, y - coef @ data.columns, extra, 1 / (params.sigma**2 + extra), scratch)
