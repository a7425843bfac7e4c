"""The likelihood y_i | x_obs ~ N(α + m_iᵀβ, σ² + βᵀC_iβ), as a function of one coefficient at a time.

The rows that observe the column are Gaussian in its coefficient and reduce to two sums. Only the column's
gaps, whose variance depends on it too, are visited again.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from abslope.arrays import Floats, Ints
from abslope.compiled import subroutine

Indices = NDArray[np.uint32]
"""Unsigned, so that compiled loops need not allow for counting from the end."""

SIGMA, INTERCEPT, CENTRE, WIDTH = range(4)
LOADING, RESIDUAL, BASE, RATIO = range(4)
VALUE, VARIANCE, COUNT = range(3)
NEGLIGIBLE = 4.0
"""A squared z score below which the variances are not worth adjusting in a proposal."""
SCORING_STEPS = 12
LOGS_AT_ONCE = 64


class Rows(NamedTuple):
    """The data by column, with each column centred and of unit length."""

    columns: Floats
    unit: Floats
    """The column of the intercept."""
    patients: Floats
    """How many patients' log variance each row stands for: 1, unless its pattern is compressed."""
    gap_start: Ints
    """The gaps of column j are gap_start[j]:gap_start[j + 1]."""
    gap_row: Indices
    gap_facts: Floats
    """The conditional mean and variance of each gap and its row's count: VALUE, VARIANCE, COUNT."""
    gap_block: Indices
    """For each gap, where its row of C starts in `block_values` and in `block_columns`, and its length."""
    block_values: Floats
    block_columns: Indices


class Chain(NamedTuple):
    coef: Floats
    scalars: Floats
    """Indexed by SIGMA, INTERCEPT, CENTRE and WIDTH."""
    residual: Floats
    extra: Floats
    """βᵀC_iβ."""
    weight: Floats
    """1 / (σ² + extra)."""
    gaps: Floats
    """Scratch space for the gaps of one column, indexed by LOADING to RATIO."""


class Curve(NamedTuple):
    """offset + score β − info β² / 2, close to the gain in log likelihood over β = 0."""

    offset: float
    score: float
    info: float
    observed_score: float
    observed_info: float
    """The exact share of the rows that observe the column."""


@subroutine
def weigh(column: Floats, chain: Chain) -> tuple[float, float]:
    """The score and the information of a column, with the variances held as they are."""
    weight, residual = chain.weight, chain.residual
    score = info = 0.0
    for i in range(len(column)):
        score += weight[i] * column[i] * residual[i]
        info += weight[i] * column[i] * column[i]
    return score, info


@subroutine
def sum_of_logs(values: Floats, count: Floats) -> float:
    """Σ count × log(value), mostly by multiplying: logarithms would take most of the sampler's time."""
    total = 0.0
    for low in range(0, len(values), LOGS_AT_ONCE):
        some, counts = values[low : low + LOGS_AT_ONCE], count[low : low + LOGS_AT_ONCE]
        product, patients = 1.0, 0.0
        for i in range(len(some)):
            product *= some[i]
            patients += counts[i]
        safe = 1e-250 < product < 1e250
        total += math.log(product) if safe else 0.0
        for i in range(0 if safe and patients == len(some) else len(some)):
            if counts[i] > safe:
                total += (counts[i] - safe) * math.log(some[i])
    return total


@subroutine
def load_gaps(rows: Rows, chain: Chain, j: int) -> None:
    """Note (Cβ)_j for each gap of column j, whose own coefficient must be zero."""
    places, loadings = rows.gap_block[rows.gap_start[j] : rows.gap_start[j + 1]], chain.gaps[LOADING]
    for gap in range(len(places)):
        at, head, left = np.uint64(places[gap, 0]), np.uint64(places[gap, 1]), places[gap, 2]
        loading, b = 0.0, np.uint64(0)
        while b < left:
            loading += rows.block_values[at + b] * chain.coef[rows.block_columns[head + b]]
            b += np.uint64(1)
        loadings[gap] = loading


@subroutine
def account(rows: Rows, chain: Chain, j: int, value: float, direction: float) -> None:
    """Put a coefficient into the residuals and variances (direction 1) or take it out (−1)."""
    column, residual, extra, weight = rows.columns[j], chain.residual, chain.extra, chain.weight
    for i in range(len(column)):
        residual[i] -= direction * value * column[i]
    noise, low, high = chain.scalars[SIGMA] * chain.scalars[SIGMA], rows.gap_start[j], rows.gap_start[j + 1]
    places, variances, loadings = (
        rows.gap_row[low:high],
        rows.gap_facts[VARIANCE][low:high],
        chain.gaps[LOADING],
    )
    for gap in range(len(places)):
        i = places[gap]
        changed = abs(extra[i] + direction * value * (2 * loadings[gap] + value * variances[gap]))
        extra[i], weight[i] = changed, 1 / (noise + changed)


@subroutine
def _gap_terms(rows: Rows, gaps: Floats, j: int, value: float) -> tuple[float, float, float]:
    """The gaps' gain in log likelihood over β = 0, with its slope and Fisher information."""
    low, high, facts = rows.gap_start[j], rows.gap_start[j + 1], rows.gap_facts
    x, variance, count = facts[VALUE][low:high], facts[VARIANCE][low:high], facts[COUNT][low:high]
    loading, residual, base, ratio = gaps[LOADING], gaps[RESIDUAL], gaps[BASE], gaps[RATIO][: len(x)]
    for gap in range(len(x)):
        ratio[gap] = 1 / (1 + base[gap] * value * (2 * loading[gap] + value * variance[gap]))
    gain = slope = info = 0.0
    for gap in range(len(x)):
        growth, after, w = (
            loading[gap] + value * variance[gap],
            residual[gap] - value * x[gap],
            base[gap] * ratio[gap],
        )
        gain += residual[gap] * residual[gap] * base[gap] - after * after * w
        slope += w * (after * x[gap] + growth * (after * after * w - count[gap]))
        info += w * (x[gap] * x[gap] + 2 * count[gap] * growth * growth * w)
    return (gain + sum_of_logs(ratio, count)) / 2, slope, info


@subroutine
def approximate(rows: Rows, chain: Chain, j: int, score: float, info: float) -> Curve:
    """Fit a parabola at the column's best coefficient, by Fisher scoring; after load_gaps and weigh."""
    low, high = rows.gap_start[j], rows.gap_start[j + 1]
    places, x = rows.gap_row[low:high], rows.gap_facts[VALUE][low:high]
    residuals, weights = chain.gaps[RESIDUAL], chain.gaps[BASE]
    observed_score, observed_info, offset = score, info, 0.0
    for gap in range(len(places)):
        residual, weight = chain.residual[places[gap]], chain.weight[places[gap]]
        residuals[gap], weights[gap] = residual, weight
        observed_score -= weight * x[gap] * residual
        observed_info -= weight * x[gap] * x[gap]
    for _ in range(SCORING_STEPS if len(places) and score * score > NEGLIGIBLE * info else 0):
        value = score / info
        gain, slope, curvature = _gap_terms(rows, chain.gaps, j, value)
        offset = gain - value * (slope + curvature * value / 2)
        score, info = observed_score + slope + curvature * value, observed_info + curvature
        if (score - info * value) * (score - info * value) < info:
            break
    return Curve(offset, score, info, observed_score, observed_info)


@subroutine
def excess(rows: Rows, chain: Chain, j: int, curve: Curve, value: float) -> float:
    """The exact gain in log likelihood less the curve's: the log importance weight of a proposal."""
    if value == 0 or rows.gap_start[j] == rows.gap_start[j + 1]:
        return 0.0
    gain = _gap_terms(rows, chain.gaps, j, value)[0]
    score, info = curve.score - curve.observed_score, curve.info - curve.observed_info
    return gain - curve.offset - value * (score - info * value / 2)
