"""The likelihood y_i | x_obs ~ N(α + m_iᵀβ, σ² + βᵀC_iβ), as a function of one coefficient at a time.

The rows that observe the column are Gaussian in its coefficient and reduce to two sums. Only the column's
gaps, whose variance depends on it too, are visited again.
"""

import math
from typing import NamedTuple

from abslope.arrays import Floats, Ints
from abslope.compiled import subroutine
from abslope.fit.gaps import Blocks

SIGMA, INTERCEPT, CENTRE, WIDTH = range(4)
LOADING, VARIANCE, RESIDUAL, VALUE, BASE, COUNT, RATIO = range(7)
NEGLIGIBLE = 2.0
"""A squared z score below which the variances are not worth adjusting in a proposal."""
SCORING_STEPS = 12


class Rows(NamedTuple):
    """The data by column, with each column centred and of unit length."""

    columns: Floats
    unit: Floats
    """The column of the intercept."""
    count: Floats
    """The patients whose log variance each row stands for."""
    gap_start: Ints
    """The gaps of column j are gap_start[j]:gap_start[j + 1]."""
    gap_row: Ints
    gap_slot: Ints
    blocks: Blocks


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
    total, product = 0.0, 1.0
    for i in range(len(values)):
        if count[i] != 1:
            total += count[i] * math.log(values[i])
            continue
        product *= values[i]
        if not 1e-200 < product < 1e200:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@subroutine
def load_gaps(rows: Rows, chain: Chain, j: int) -> None:
    """Note (Cβ)_j and C_jj for each gap of column j, whose own coefficient must be zero."""
    column, first, start, values = rows.blocks
    slots = rows.gap_slot[rows.gap_start[j] : rows.gap_start[j + 1]]
    for gap in range(len(slots)):
        slot = slots[gap]
        head, at, loading = first[slot], start[slot], 0.0
        for b in range(start[slot + 1] - at):
            loading += values[at + b] * chain.coef[column[head + b]]
        chain.gaps[LOADING, gap], chain.gaps[VARIANCE, gap] = loading, values[at + slot - head]


@subroutine
def account(rows: Rows, chain: Chain, j: int, value: float, direction: float) -> None:
    """Put a coefficient into the residuals and variances (direction 1) or take it out (−1); after load_gaps."""
    column, residual = rows.columns[j], chain.residual
    for i in range(len(column)):
        residual[i] -= direction * value * column[i]
    noise = chain.scalars[SIGMA] * chain.scalars[SIGMA]
    places = rows.gap_row[rows.gap_start[j] : rows.gap_start[j + 1]]
    for gap in range(len(places)):
        i = places[gap]
        change = value * (2 * chain.gaps[LOADING, gap] + value * chain.gaps[VARIANCE, gap])
        chain.extra[i] = abs(chain.extra[i] + direction * change)
        chain.weight[i] = 1 / (noise + chain.extra[i])


@subroutine
def _gap_terms(gaps: Floats, size: int, value: float) -> tuple[float, float, float]:
    """The gaps' gain in log likelihood over β = 0, with its slope and Fisher information."""
    gain = slope = info = 0.0
    for gap in range(size):
        growth = gaps[LOADING, gap] + value * gaps[VARIANCE, gap]
        weight = 1 / (1 / gaps[BASE, gap] + value * (gaps[LOADING, gap] + growth))
        before, x = gaps[RESIDUAL, gap], gaps[VALUE, gap]
        after = before - value * x
        gain += before * before * gaps[BASE, gap] - after * after * weight
        slope += weight * (after * x + growth * (after * after * weight - gaps[COUNT, gap]))
        info += weight * (x * x + 2 * gaps[COUNT, gap] * growth * growth * weight)
        gaps[RATIO, gap] = weight / gaps[BASE, gap]
    return (gain + sum_of_logs(gaps[RATIO, :size], gaps[COUNT])) / 2, slope, info


@subroutine
def approximate(rows: Rows, chain: Chain, j: int, score: float, info: float) -> Curve:
    """Fit a parabola at the column's best coefficient, by Fisher scoring; after load_gaps and weigh."""
    places, gaps = rows.gap_row[rows.gap_start[j] : rows.gap_start[j + 1]], chain.gaps
    observed_score, observed_info, offset = score, info, 0.0
    for gap in range(len(places)):
        i = places[gap]
        x, residual, weight = rows.columns[j, i], chain.residual[i], chain.weight[i]
        gaps[VALUE, gap], gaps[RESIDUAL, gap] = x, residual
        gaps[BASE, gap], gaps[COUNT, gap] = weight, rows.count[i]
        observed_score -= weight * x * residual
        observed_info -= weight * x * x
    for _ in range(SCORING_STEPS if len(places) and score * score > NEGLIGIBLE * info else 0):
        value = score / info
        gain, slope, curvature = _gap_terms(gaps, len(places), value)
        offset = gain - value * (slope + curvature * value / 2)
        score, info = observed_score + slope + curvature * value, observed_info + curvature
        if (score - info * value) * (score - info * value) < info:
            break
    return Curve(offset, score, info, observed_score, observed_info)


@subroutine
def excess(rows: Rows, chain: Chain, j: int, curve: Curve, value: float) -> float:
    """The exact gain in log likelihood less the curve's: the log importance weight of a proposal."""
    size = rows.gap_start[j + 1] - rows.gap_start[j]
    if value == 0 or size == 0:
        return 0.0
    gain = _gap_terms(chain.gaps, size, value)[0]
    score, info = curve.score - curve.observed_score, curve.info - curve.observed_info
    return gain - curve.offset - value * (score - info * value / 2)
