"""One chain of the spike-and-slab sampler, with θ and the missing cells integrated out."""

import math

import numpy as np

from abslope.arrays import Bools, Floats, Ints
from abslope.compiled import kernel, subroutine
from abslope.fit.posterior.likelihood import (
    CENTRE,
    INTERCEPT,
    NEGLIGIBLE,
    RATIO,
    SIGMA,
    WIDTH,
    Chain,
    SamplerData,
    account,
    approximate,
    excess,
    load_gaps,
    log_likelihood,
    sum_of_logs,
    weigh,
)
from abslope.fit.posterior.slab import (
    WIDE_SHARE,
    blurred,
    draw_coefficient,
    draw_pair,
    log_evidence,
    log_hyperprior,
)
from abslope.fit.result import LEAST_SIGMA

Generator = np.random.Generator

PAIR_SHARE = 0.5
"""A column is drawn jointly with a correlated one, its rival, in this share of the sweeps."""
SCALAR_ROUNDS = 2
"""σ, μ and τ move by random walks, which are cheap and would otherwise hold the whole chain back."""
VAGUE_PRECISION = 0.01
"""This is the prior precision of the standardised effect of a column that is always in the model."""


@subroutine
def _accept(log_ratio: float, rng: Generator) -> bool:
    return log_ratio >= 0 or rng.random() < math.exp(log_ratio)


@subroutine
def _take_out(data: SamplerData, chain: Chain, j: int) -> float:
    value, chain.coef[j] = chain.coef[j], 0.0
    load_gaps(data, chain, j)
    account(data, chain, j, value, -1.0)
    return float(value)


@subroutine
def _put_in(data: SamplerData, chain: Chain, j: int, value: float) -> None:
    account(data, chain, j, value, 1.0)
    chain.coef[j] = value


@subroutine
def _stays_out(
    score: float, info: float, centre: float, width: float, prior_odds: float, chance: float
) -> bool:
    """Return whether the proposal is zero, as it mostly is. A cheap bound on the slab often decides."""
    mode = score / info
    short = max(centre - abs(mode), 0.0)
    spread = width * width + 1 / info
    most = (1 - WIDE_SHARE) / (1 + short * short / (2 * spread)) + WIDE_SHARE
    half = score * mode / 2
    growth = 1 + half * (1 + 1.1 * half)  # ≥ exp(half) up to 2
    if chance * math.sqrt(info * spread) > prior_odds * most * growth:
        return True
    return chance * (prior_odds + math.exp(-log_evidence(info, score, centre, width))) >= prior_odds


@subroutine
def _redraw(
    data: SamplerData, chain: Chain, j: int, prior_odds: float, warm_up: bool, rng: Generator
) -> None:
    """Propose β_j from a Laplace approximation of the likelihood, and correct by Metropolis-Hastings."""
    centre, width = chain.scalars[CENTRE], chain.scalars[WIDTH]
    old = _take_out(data, chain, j) if chain.coef[j] != 0 else 0.0
    score, info = weigh(data.columns[j], chain)
    chance = rng.random()
    if old == 0:
        if score * score <= NEGLIGIBLE * info and _stays_out(score, info, centre, width, prior_odds, chance):
            return
        load_gaps(data, chain, j)
    parabola = approximate(data, chain, j, score, info)
    evidence = parabola.offset + log_evidence(parabola.info, parabola.score, centre, width)
    new = 0.0
    if chance * (prior_odds + math.exp(-evidence)) < prior_odds:
        new = draw_coefficient(parabola.info, parabola.score, centre, width, rng)
    log_ratio = excess(data, chain, j, parabola, new) - excess(data, chain, j, parabola, old)
    if not (warm_up and log_ratio > -math.inf) and not _accept(log_ratio, rng):
        new = old
    if new != 0:
        _put_in(data, chain, j, new)


@subroutine
def _swap(data: SamplerData, chain: Chain, leaving: int, entering: int, rng: Generator) -> None:
    """Propose to replace a selected column by a correlated one."""
    centre, width = chain.scalars[CENTRE], chain.scalars[WIDTH]
    old = _take_out(data, chain, leaving)
    score, info = weigh(data.columns[leaving], chain)
    parabola = approximate(data, chain, leaving, score, info)
    held = parabola.offset + log_evidence(parabola.info, parabola.score, centre, width)
    held += excess(data, chain, leaving, parabola, old)
    load_gaps(data, chain, entering)
    score, info = weigh(data.columns[entering], chain)
    parabola = approximate(data, chain, entering, score, info)
    new = draw_coefficient(parabola.info, parabola.score, centre, width, rng)
    offered = parabola.offset + log_evidence(parabola.info, parabola.score, centre, width)
    if _accept(offered + excess(data, chain, entering, parabola, new) - held, rng):
        _put_in(data, chain, entering, new)
    else:
        load_gaps(data, chain, leaving)
        _put_in(data, chain, leaving, old)


@subroutine
def _set_pair(data: SamplerData, chain: Chain, pair: tuple[int, int], values: tuple[float, float]) -> None:
    for place in range(2):
        j, change = pair[place], values[place] - chain.coef[pair[place]]
        if change != 0:
            load_gaps(data, chain, j)
            account(data, chain, j, change, 1.0)
            chain.coef[j] = values[place]


@subroutine
def _parabola_gain(
    info: tuple[float, float, float], score: tuple[float, float], at: tuple[float, float]
) -> float:
    return at[0] * (score[0] - info[0] * at[0] / 2 - info[2] * at[1]) + at[1] * (
        score[1] - info[1] * at[1] / 2
    )


@subroutine
def _redraw_pair(
    data: SamplerData, chain: Chain, pair: tuple[int, int], odds: tuple[float, float], rng: Generator
) -> None:
    """Draw two correlated columns at once, so that effects can split, merge or appear as a contrast.

    Single-column updates would have to pass through a model that fits badly. The proposal fixes the rows'
    variances at their values without the pair.
    """
    first, second = data.columns[pair[0]], data.columns[pair[1]]
    old, none = (chain.coef[pair[0]], chain.coef[pair[1]]), (0.0, 0.0)
    level = 0.0 if old == none else log_likelihood(data, chain)
    _set_pair(data, chain, pair, none)
    (score_1, info_1), (score_2, info_2), between = weigh(first, chain), weigh(second, chain), 0.0
    for i in range(len(first)):
        between += chain.weight[i] * first[i] * second[i]
    info, score = (info_1, info_2, between), (score_1, score_2)
    new = draw_pair(info, score, odds, chain.scalars[CENTRE], chain.scalars[WIDTH], chain.cases, rng)
    if old == none:
        if new == none:
            return
        level = log_likelihood(data, chain)
    _set_pair(data, chain, pair, new)
    foreseen = _parabola_gain(info, score, new) - _parabola_gain(info, score, old)
    if not _accept(log_likelihood(data, chain) - level - foreseen, rng):
        _set_pair(data, chain, pair, old)


@subroutine
def _redraw_always(
    data: SamplerData, chain: Chain, j: int, patients: float, warm_up: bool, rng: Generator
) -> None:
    old = _take_out(data, chain, j)
    score, info = weigh(data.columns[j], chain)
    parabola = approximate(data, chain, j, score, info)
    precision = parabola.info + VAGUE_PRECISION / patients
    new = parabola.score / precision + rng.standard_normal() / math.sqrt(precision)
    log_ratio = excess(data, chain, j, parabola, new) - excess(data, chain, j, parabola, old)
    _put_in(data, chain, j, new if (warm_up and log_ratio > -math.inf) or _accept(log_ratio, rng) else old)


@subroutine
def _redraw_noise(data: SamplerData, chain: Chain, patients: float, rng: Generator) -> None:
    """Draw the intercept by Gibbs, then σ by a random walk on its logarithm."""
    scalars, residual, weight, trial_weight = chain.scalars, chain.residual, chain.weight, chain.gaps[RATIO]
    score, info = weigh(data.unit, chain)
    change = score / info + rng.standard_normal() / math.sqrt(info)
    scalars[INTERCEPT] += change
    for i in range(len(residual)):
        residual[i] -= change * data.unit[i]
    level = sum_of_logs(weight, data.patients) / 2 + log_hyperprior(
        scalars[SIGMA], scalars[CENTRE], scalars[WIDTH]
    )
    for stride in (1.5, 4.0, 10.0):  # σ is known less well when few rows are complete
        trial = scalars[SIGMA] * math.exp(rng.standard_normal() * stride / math.sqrt(patients))
        gain = 0.0
        for i in range(len(residual)):
            trial_weight[i] = 1 / (trial * trial + chain.extra[i])
            gain += residual[i] * residual[i] * (weight[i] - trial_weight[i]) / 2
        trial_level = sum_of_logs(trial_weight, data.patients) / 2
        trial_level += log_hyperprior(trial, scalars[CENTRE], scalars[WIDTH])
        if trial > LEAST_SIGMA and _accept(gain + trial_level - level, rng):
            scalars[SIGMA], level = trial, trial_level
            for i in range(len(residual)):
                weight[i] = trial_weight[i]


@subroutine
def _slab_level(chain: Chain, candidates: int, centre: float, width: float) -> float:
    total = log_hyperprior(chain.scalars[SIGMA], centre, width)
    for j in range(candidates):
        if chain.coef[j] != 0:
            total += blurred(chain.coef[j], 0.0, centre, width)[0]
    return total


@subroutine
def _redraw_slab(chain: Chain, candidates: int, size: int, rng: Generator) -> None:
    """Move μ, then log τ, by random walks. The step of μ depends on τ alone, so it is symmetric."""
    scalars = chain.scalars
    level = _slab_level(chain, candidates, scalars[CENTRE], scalars[WIDTH])
    for moving in range(2):
        stride = rng.standard_normal() / math.sqrt(size + 1)
        centre = abs(scalars[CENTRE] + (0.0 if moving else 2.5 * stride * scalars[WIDTH]))
        width = scalars[WIDTH] * math.exp(1.8 * stride if moving else 0.0)
        trial = _slab_level(chain, candidates, centre, width)
        if _accept(trial - level + math.log(scalars[CENTRE] / centre), rng):
            scalars[CENTRE], scalars[WIDTH], level = centre, width, trial


@kernel
def advance(
    data: SamplerData,
    chain: Chain,
    rivals: Ints,
    a: float,
    b: float,
    warm_up: bool,
    rng: Generator,
    sums: Floats,
    history: Floats,
    models: Bools,
) -> None:
    """Make one sweep for each row of `history`, which gets σ and α, and of `models`, which gets γ.

    `sums` gathers the coefficients. The columns past those of `rivals` are always in. During `warm_up` every
    proposal is accepted, or a chain that starts far in the tails of the proposal would never move.
    """
    coef, p = chain.coef, len(rivals)
    patients, size = 0.0, 0
    for i in range(len(data.patients)):
        patients += data.patients[i]
    for j in range(p):
        size += coef[j] != 0
    for sweep in range(len(history)):
        for _ in range(SCALAR_ROUNDS):
            _redraw_noise(data, chain, patients, rng)  # 1. α and σ
            _redraw_slab(chain, p, size, rng)  # 2. μ and τ
        for j in range(p):
            size -= coef[j] != 0
            odds = (a + size) / (b + (p - 1 - size))  # θ of equation 18, integrated out
            _redraw(data, chain, j, odds, warm_up, rng)  # 3. γ_j and β_j together
            size += coef[j] != 0

            # 4. j with a correlated column. That is chosen without looking at the state, to be reversible.
            rival = rivals[j, int(rng.random() * rivals.shape[1])] if rivals[j, 0] >= 0 else -1
            if rival >= 0 and rng.random() < PAIR_SHARE:
                size -= (coef[j] != 0) + (coef[rival] != 0)
                both = (a + size) / (b + (p - 1 - size)), (a + size + 1) / (b + (p - 2 - size))
                _redraw_pair(data, chain, (j, rival), both, rng)
                size += (coef[j] != 0) + (coef[rival] != 0)
            elif rival >= 0 and (coef[j] == 0) != (coef[rival] == 0):
                leaving = rival if coef[j] == 0 else j
                _swap(data, chain, leaving, j + rival - leaving, rng)
        for j in range(p, len(coef)):
            _redraw_always(data, chain, j, patients, warm_up, rng)  # 5. the columns that are always in

        for j in range(len(coef)):
            sums[j] += coef[j]
        for j in range(p):
            models[sweep, j] = coef[j] != 0
        history[sweep, 0], history[sweep, 1] = chain.scalars[SIGMA], chain.scalars[INTERCEPT]
