"""The slab, the prior of a non-zero coefficient on a column of unit length.

It is mostly ½N(μ, τ²) + ½N(−μ, τ²), with a small share of N(0, μ² + τ²) for an effect unlike the others.
μ and τ are learnt. Their priors fall steeply where the slab would reach zero (μ below 3σ, τ above μ / 4):
there a column could count as a signal with no effect at all. They also keep τ above about 0.7σ, since a
narrower slab would tie the coefficients together and stall the chain.
"""

import math

import numpy as np

from abslope.compiled import subroutine

WIDE_SHARE = 0.05
SIDE_SHARE = (1 - WIDE_SHARE) / 2
CENTRE_KNEE, CENTRE_RISE, CENTRE_FALL = 3.0, 8.0, 1.0
WIDTH_KNEE, WIDTH_FALL = 0.25, 6.0
NARROWEST, NARROWEST_RISE = 0.7, 6.0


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
