"""The slab, the prior of a non-zero coefficient on a column of unit length.

It is mostly ½N(μ, τ²) + ½N(−μ, τ²), with a small share of N(0, μ² + τ²) for an effect unlike the others.
μ and τ are learnt: μ / σ and τ / μ have log-logistic priors.
"""

import math

import numpy as np

from abslope.compiled import subroutine

WIDE_SHARE = 0.05
SIDE_SHARE = (1 - WIDE_SHARE) / 2
CENTRE_MEDIAN, CENTRE_SHAPE = 4.0, 4.0
WIDTH_MEDIAN, WIDTH_SHAPE = 0.25, 2.0


@subroutine
def _log_logistic(ratio: float, shape: float) -> float:
    """The log density of log(ratio), up to a constant."""
    distance = shape * abs(math.log(ratio))
    return -distance - 2 * math.log1p(math.exp(-distance))


@subroutine
def log_hyperprior(sigma: float, centre: float, width: float) -> float:
    """The log density of (log σ, log μ, log τ); σ has a flat prior."""
    return (
        math.log(sigma)
        + _log_logistic(centre / (CENTRE_MEDIAN * sigma), CENTRE_SHAPE)
        + _log_logistic(width / (WIDTH_MEDIAN * centre), WIDTH_SHAPE)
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
