"""One chain of the spike-and-slab sampler, with θ and the missing cells integrated out."""

import math

import numpy as np

from abslope.arrays import Floats, Ints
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
    sum_of_logs,
    weigh,
)
from abslope.fit.posterior.slab import WIDE_SHARE, blurred, draw_coefficient, log_evidence, log_hyperprior
from abslope.fit.result import LEAST_SIGMA

Generator = np.random.Generator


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
    """Whether the proposal is zero, as for most columns it is. A bound on the slab often settles that."""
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
    data: SamplerData, chain: Chain, j: int, prior_odds: float, settling: bool, rng: Generator
) -> None:
    """Propose β_j from its conditional law under the parabola, and correct that by Metropolis-Hastings."""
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
    if not (settling and log_ratio > -math.inf) and not _accept(log_ratio, rng):
        new = old
    if new != 0:
        _put_in(data, chain, j, new)


@subroutine
def _swap(data: SamplerData, chain: Chain, leaving: int, entering: int, rng: Generator) -> None:
    """Offer the place of a selected column to a correlated one."""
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
def _offer_swap(data: SamplerData, chain: Chain, j: int, rivals: Ints, rng: Generator) -> None:
    """The pair is chosen without looking at the state, so the swap is reversible."""
    rival = rivals[j, int(rng.random() * rivals.shape[1])] if rivals[j, 0] >= 0 else -1
    if rival >= 0 and (chain.coef[j] == 0) != (chain.coef[rival] == 0):
        leaving = rival if chain.coef[j] == 0 else j
        _swap(data, chain, leaving, j + rival - leaving, rng)


@subroutine
def _redraw_noise(data: SamplerData, chain: Chain, patients: float, rng: Generator) -> None:
    """The intercept by Gibbs, then σ by a random walk on its logarithm."""
    scalars, residual, weight, trial_weight = chain.scalars, chain.residual, chain.weight, chain.gaps[RATIO]
    score, info = weigh(data.unit, chain)
    change = score / info + rng.standard_normal() / math.sqrt(info)
    scalars[INTERCEPT] += change
    for i in range(len(residual)):
        residual[i] -= change * data.unit[i]
    level = sum_of_logs(weight, data.patients) / 2 + log_hyperprior(
        scalars[SIGMA], scalars[CENTRE], scalars[WIDTH]
    )
    for stride in (1.5, 4.0):  # σ is known less well when few rows are complete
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
def _slab_level(chain: Chain, centre: float, width: float) -> float:
    total = log_hyperprior(chain.scalars[SIGMA], centre, width)
    for j in range(len(chain.coef)):
        if chain.coef[j] != 0:
            total += blurred(chain.coef[j], 0.0, centre, width)[0]
    return total


@subroutine
def _redraw_slab(chain: Chain, size: int, rng: Generator) -> None:
    """Random walks on log μ and log τ. The first stride depends on τ alone, so it is the same both ways."""
    scalars = chain.scalars
    level = _slab_level(chain, scalars[CENTRE], scalars[WIDTH])
    for moving in range(2):
        stride = rng.standard_normal() / math.sqrt(size + 1)
        centre = abs(scalars[CENTRE] + (0.0 if moving else 2.5 * stride * scalars[WIDTH]))
        width = scalars[WIDTH] * math.exp(1.8 * stride if moving else 0.0)
        trial = _slab_level(chain, centre, width)
        if _accept(trial - level + math.log(scalars[CENTRE] / centre), rng):
            scalars[CENTRE], scalars[WIDTH], level = centre, width, trial


@kernel
def advance(
    data: SamplerData,
    chain: Chain,
    rivals: Ints,
    a: float,
    b: float,
    settling: bool,
    rng: Generator,
    sums: Floats,
    history: Floats,
) -> None:
    """Make one sweep for each row of `history`, which gets σ, the size of the model and the intercept.

    `sums` gathers how often each column is in, and its coefficient. While `settling` every proposal is
    accepted, since a start far in the tails of the parabola would otherwise never be left.
    """
    coef, p = chain.coef, len(chain.coef)
    patients, size = 0.0, 0
    for i in range(len(data.patients)):
        patients += data.patients[i]
    for j in range(p):
        size += coef[j] != 0
    for sweep in range(len(history)):
        _redraw_noise(data, chain, patients, rng)  # 1. α and σ
        _redraw_slab(chain, size, rng)  # 2. μ and τ
        for j in range(p):
            size -= coef[j] != 0
            prior_odds = (a + size) / (b + (p - 1 - size))  # θ of equation 18, integrated out
            _redraw(data, chain, j, prior_odds, settling, rng)  # 3. γ_j and β_j together
            size += coef[j] != 0
            _offer_swap(data, chain, j, rivals, rng)  # 4. j and a correlated column change places
        for j in range(p):
            sums[0, j] += coef[j] != 0
            sums[1, j] += coef[j]
        history[sweep, 0], history[sweep, 1] = chain.scalars[SIGMA], size
        history[sweep, 2] = chain.scalars[INTERCEPT]
