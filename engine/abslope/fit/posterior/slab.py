"""The slab is the prior of a non-zero coefficient on a column of unit length.

It is mostly ½N(μ, τ²) + ½N(−μ, τ²), with a small share of N(0, μ² + τ²) for an effect unlike the others.
μ and τ are learnt. Their priors fall steeply where the slab would reach zero (μ below 3σ, τ above μ / 4):
there a column could count as a signal with no effect at all. They also keep τ above about 0.7σ, since a
narrower slab would tie the coefficients together and stall the chain.
"""

import math

import numpy as np

from abslope.arrays import Floats
from abslope.compiled import subroutine

WIDE_SHARE = 0.05
SIDE_SHARE = (1 - WIDE_SHARE) / 2
CENTRE_KNEE, CENTRE_RISE, CENTRE_FALL = 3.0, 8.0, 1.0
WIDTH_KNEE, WIDTH_FALL = 0.25, 6.0
NARROWEST, NARROWEST_RISE = 0.7, 6.0
PAIR_CASES = 8
"""The first of two coefficients is zero or from one of three components; the second is zero or not."""


@subroutine
def _log_tent(ratio: float, rise: float, fall: float) -> float:
    """The log density of log(ratio) that is proportional to 1 / (ratio^−rise + ratio^fall)."""
    below, above = -rise * math.log(ratio), fall * math.log(ratio)
    return -max(below, above) - math.log1p(math.exp(-abs(below - above)))


@subroutine
def log_hyperprior(sigma: float, centre: float, width: float) -> float:
    """The log density of (log σ, log μ, log τ); σ has a flat prior."""
    return (
        math.log(sigma)
        + _log_tent(centre / (CENTRE_KNEE * sigma), CENTRE_RISE, CENTRE_FALL)
        + _log_tent(width / (WIDTH_KNEE * centre), 0.0, WIDTH_FALL)
        + _log_tent(width / (NARROWEST * sigma), NARROWEST_RISE, 0.0)
    )


@subroutine
def blurred(value: float, blur: float, centre: float, width: float) -> tuple[float, float, float]:
    """The slab convolved with N(0, blur), at `value`.

    Returns the log of its density times √2π, and the shares of the positive and the negative component.
    """
    narrow = width * width + blur
    wide = narrow + centre * centre
    up = -0.5 * (value - centre) * (value - centre) / narrow
    down = -0.5 * (value + centre) * (value + centre) / narrow
    flat = -0.5 * value * value / wide
    top = max(up, down, flat)
    up, down = SIDE_SHARE * math.exp(up - top), SIDE_SHARE * math.exp(down - top)
    total = up + down + WIDE_SHARE * math.sqrt(narrow / wide) * math.exp(flat - top)
    return top + math.log(total / math.sqrt(narrow)), up / total, down / total


@subroutine
def log_evidence(info: float, score: float, centre: float, width: float) -> float:
    """log E[exp(score β − info β² / 2)] under the slab."""
    return score * score / (2 * info) - math.log(info) / 2 + blurred(score / info, 1 / info, centre, width)[0]


@subroutine
def draw_coefficient(
    info: float, score: float, centre: float, width: float, rng: np.random.Generator
) -> float:
    """A draw from the slab times exp(score β − info β² / 2)."""
    _, up, down = blurred(score / info, 1 / info, centre, width)
    chance = rng.random()
    mean, variance = (centre if chance < up else -centre), width * width
    if chance >= up + down:
        mean, variance = 0.0, variance + centre * centre
    precision = info + 1 / variance
    return (score + mean / variance) / precision + rng.standard_normal() / math.sqrt(precision)


@subroutine
def _component(index: int, centre: float, width: float) -> tuple[float, float, float]:
    """The share, mean and variance of the slab's component 1, 2 or 3."""
    if index == 3:
        return WIDE_SHARE, 0.0, centre * centre + width * width
    return SIDE_SHARE, centre if index == 1 else -centre, width * width


@subroutine
def draw_pair(
    info: tuple[float, float, float],
    score: tuple[float, float],
    odds: tuple[float, float],
    centre: float,
    width: float,
    cases: Floats,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """A draw of two coefficients from their prior times exp(scoreᵀβ − βᵀ info β / 2).

    `info` is that of the first, of the second and between them. `odds` are the prior odds that one is a
    signal when the other is not, and when it is.
    """
    cases[0], cases[1] = 0.0, math.log(odds[0]) + log_evidence(info[1], score[1], centre, width)
    top = max(cases[0], cases[1])
    for index in range(1, 4):  # integrate the first out, under each component
        share, mean, variance = _component(index, centre, width)
        precision, pull = info[0] + 1 / variance, score[0] + mean / variance
        alone = (pull * pull / precision - mean * mean / variance) / 2
        alone += math.log(odds[0] * share / math.sqrt(precision * variance))
        left = max(info[1] - info[2] * info[2] / precision, 1e-12 * info[1])
        both = (
            alone
            + math.log(odds[1])
            + log_evidence(left, score[1] - info[2] * pull / precision, centre, width)
        )
        cases[2 * index], cases[2 * index + 1], top = alone, both, max(top, alone, both)
    total = 0.0
    for case in range(PAIR_CASES):
        total += math.exp(cases[case] - top)
        cases[case] = total
    chance, case = rng.random() * total, 0
    while case < PAIR_CASES - 1 and cases[case] <= chance:
        case += 1
    if case == 0:
        return 0.0, 0.0
    _, mean, variance = _component(case // 2, centre, width)
    precision = info[0] + 1 / variance if case > 1 else math.inf
    pull, second = score[0] + mean / variance, 0.0
    if case % 2:
        left = max(info[1] - info[2] * info[2] / precision, 1e-12 * info[1])
        second = draw_coefficient(left, score[1] - info[2] * pull / precision, centre, width, rng)
    return (pull - info[2] * second) / precision + rng.standard_normal() / math.sqrt(precision), second
