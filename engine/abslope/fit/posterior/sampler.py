"""Several chains of the spike-and-slab sampler, run until they agree, and selection by their draws."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from abslope.arrays import Bools, Floats, Ints
from abslope.fit.completion import Completion
from abslope.fit.posterior.gibbs import advance
from abslope.fit.posterior.likelihood import RATIO, Chain, SamplerData, complete_data, lay_out
from abslope.fit.posterior.mixing import effective_draws, indicator_r_hat, split_r_hat
from abslope.fit.posterior.slab import CENTRE_KNEE, PAIR_CASES, WIDTH_KNEE
from abslope.fit.result import Diagnostics, MethodResult, RegressionParams

MAX_ITER = 2000
PRIOR_SIGNALS, PRIOR_NULLS = 1.0, 15
"""This is the default (a, b). The posterior already corrects for multiplicity; b = p would do so twice."""
CHAINS = 4
WARM_UP = 5
STRETCH = 20
"""A stretch is a batch of this many sweeps, whose draws are kept or discarded together."""
FIRST_CHECK, FIRST_CHECK_IF_SMALL, SMALL_CELLS = 3, 8, 200_000
"""Convergence is first checked after this many stretches. Small tables can afford more of them."""
BURN_IN = 0.25
R_HAT_AIM, R_HAT_LIMIT, PATIENCE = 1.1, 1.2, 400
"""The chains stop at the aim, or at the limit once they have made this many sweeps."""
ENOUGH_DRAWS = 50
MODELS_KEPT = 1000
RIVALS = 4
RIVAL_CORRELATION = 0.5
NULL_MODEL_SHARE = 0.25


class SignalPrior(NamedTuple):
    """Of the first `candidates` columns, a share θ ~ Beta(a, b) are signals. The others are always in."""

    a: float
    b: float
    candidates: int


def signal_prior(stated: tuple[float, float] | None, candidates: int) -> SignalPrior:
    a, b = stated or (PRIOR_SIGNALS, float(np.clip(candidates, 1, PRIOR_NULLS)))
    return SignalPrior(a, b, candidates)


@dataclass(frozen=True)
class Draws:
    """What the chains drew after their burn-in."""

    mean: RegressionParams
    inclusion: Floats
    """The share of draws that hold each candidate."""
    models: Bools
    """Evenly spaced draws × candidates."""
    diagnostics: Diagnostics
    sweeps: int

    @property
    def converged(self) -> bool:
        return self.diagnostics.r_hat <= R_HAT_LIMIT and self.sweeps >= STRETCH


class _Stretch(NamedTuple):
    """What `advance` records, for each chain."""

    sums: Floats
    history: Floats
    models: Bools


def sample_posterior(
    completion: Completion,
    start: RegressionParams,
    prior: SignalPrior,
    max_iter: int,
    rng: np.random.Generator,
    enough: float = ENOUGH_DRAWS,
) -> Draws:
    """Sample under y_i | x_obs ~ N(α + m_iᵀβ, σ² + βᵀC_iβ), with the covariate model held fixed."""
    stats = completion.given(start)
    data, pattern = lay_out(completion, stats)
    extra = completion.gap_variance(start.coef)[pattern]
    first = RegressionParams(start.coef * stats.norms, 0.0, start.sigma)
    draws = run_chains(data, first, extra, completion.expected.gram(), prior, max_iter, rng, enough)
    coef = draws.mean.coef / stats.norms
    return replace(
        draws, mean=RegressionParams(coef, draws.mean.intercept - float(stats.mean @ coef), draws.mean.sigma)
    )


def conclude(draws: Draws, q: float) -> MethodResult:
    """Select by the inclusion probabilities, and estimate by the posterior mean."""
    support, params = select(draws.inclusion, q), draws.mean
    empty = not support.any() and np.mean(~draws.models.any(axis=1)) >= NULL_MODEL_SHARE
    if empty and len(params.coef) == len(support):  # plain noise: predict the mean
        params = RegressionParams(np.zeros(len(support)), 0.0, params.sigma)
    return MethodResult(
        params, support, draws.inclusion, draws.sweeps, draws.converged, None, draws.diagnostics
    )


def run_chains(
    data: SamplerData,
    start: RegressionParams,
    extra: Floats,
    gram: Floats,
    prior: SignalPrior,
    max_iter: int,
    rng: np.random.Generator,
    enough: float = ENOUGH_DRAWS,
) -> Draws:
    """Run the chains until they agree and hold `enough` effective draws.

    `extra` is each row's βᵀCβ at the start, and `gram` the columns' Gram matrix, which is overwritten.
    """
    rivals = _rivals(gram[: prior.candidates, : prior.candidates])
    chains = [_chain(data, start, extra, prior.candidates) for _ in range(CHAINS)]

    def run(sweeps: int, *, warm_up: bool = False) -> _Stretch:
        models = np.empty((CHAINS, sweeps, prior.candidates), dtype=np.bool_)
        stretch = _Stretch(np.zeros((CHAINS, len(start.coef))), np.empty((CHAINS, sweeps, 2)), models)
        for chain, *records in zip(chains, *stretch, strict=True):
            advance(data, chain, rivals, prior.a, prior.b, warm_up, rng, *records)
        return stretch

    run(WARM_UP, warm_up=True)
    stretches, sweeps = list[_Stretch](), 0
    next_check = FIRST_CHECK if data.columns.size > SMALL_CELLS else FIRST_CHECK_IF_SMALL
    while True:
        while len(stretches) < next_check and sweeps < max_iter:
            stretches.append(run(min(STRETCH, max_iter - sweeps)))
            sweeps = min(sweeps + STRETCH, max_iter)
        draws = _summarise(stretches[int(len(stretches) * BURN_IN) :], sweeps)
        agreed = draws.diagnostics.r_hat <= (R_HAT_AIM if sweeps < PATIENCE else R_HAT_LIMIT)
        if sweeps >= max_iter or (agreed and draws.diagnostics.effective_draws >= enough):
            return draws
        next_check = len(stretches) * 4 // 3 + 1


def compile_sampler() -> None:
    """Run the sampler on a tiny problem, so that other processes find it compiled in the cache."""
    data = complete_data(np.eye(2, 4), np.arange(4.0), np.ones(4), 4.0)
    start, rng = RegressionParams(np.zeros(2), 0.0, 1.0), np.random.default_rng(0)
    run_chains(data, start, np.zeros(4), np.eye(2), signal_prior(None, 2), STRETCH, rng)


def select(inclusion: Floats, q: float) -> Bools:
    """Select the likeliest columns, while each is above ½ and the Bayesian FDR is within q."""
    order = np.argsort(-inclusion, kind="stable")
    ranked = inclusion[order]
    chosen = np.zeros(len(inclusion), dtype=np.bool_)
    chosen[order] = (ranked > 0.5) & (np.cumsum(1 - ranked) <= q * np.arange(1, len(ranked) + 1))
    return chosen


def _summarise(stretches: list[_Stretch], sweeps: int) -> Draws:
    sums, histories, stretch_models = zip(*stretches, strict=True)
    history, models = np.concatenate(histories, axis=1), np.concatenate(stretch_models, axis=1)
    count, shares, noise = CHAINS * history.shape[1], models.mean(axis=1), np.log(history[..., 0])
    r_hat = max(split_r_hat(noise), indicator_r_hat(shares))
    error = shares.std(axis=0, ddof=1) / np.sqrt(CHAINS)
    sigma, intercept = history.mean(axis=(0, 1))
    return Draws(
        RegressionParams(np.sum(sums, axis=(0, 1)) / count, intercept, sigma),
        shares.mean(axis=0),
        np.concatenate(models[:, :: -(-count // MODELS_KEPT)]),
        Diagnostics(CHAINS, r_hat, effective_draws(noise), error),
        sweeps,
    )


def _rivals(gram: Floats) -> Ints:
    """For each column, those most correlated with it, or −1."""
    norms = np.sqrt(gram.diagonal())
    closeness = np.abs(gram, out=gram)
    closeness /= norms
    np.fill_diagonal(closeness, 0.0)
    every, rivals = np.arange(len(closeness)), np.empty((len(closeness), RIVALS), dtype=np.int64)
    for rank in range(RIVALS if len(every) else 0):
        best = closeness.argmax(axis=1)
        rivals[:, rank] = np.where(closeness[every, best] > RIVAL_CORRELATION * norms, best, -1)
        closeness[every, best] = 0.0
    return rivals


def _chain(data: SamplerData, start: RegressionParams, extra: Floats, candidates: int) -> Chain:
    signals = start.coef[:candidates]
    sizes = np.abs(signals[signals != 0])
    centre = (sizes.sum() + CENTRE_KNEE * start.sigma) / (len(sizes) + 1)
    width = np.sqrt((((sizes - centre) ** 2).sum() + (WIDTH_KNEE * centre) ** 2) / (len(sizes) + 1))
    return Chain(
        coef=start.coef.copy(),
        scalars=np.array([start.sigma, 0.0, centre, width]),
        residual=data.y - start.coef @ data.columns,
        extra=extra.copy(),
        weight=1 / (start.sigma**2 + extra),
        gaps=np.empty((RATIO + 1, len(data.y))),
        cases=np.empty(PAIR_CASES),
    )
