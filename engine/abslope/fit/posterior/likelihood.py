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
from abslope.fit.completion import Completion, SufficientStats

Indices = NDArray[np.uint32]
"""Unsigned, so that compiled loops need not allow for counting from the end."""

SIGMA, INTERCEPT, CENTRE, WIDTH = range(4)
LOADING, RESIDUAL, BASE, RATIO = range(4)
VALUE, VARIANCE, COUNT = range(3)
NEGLIGIBLE = 4.0
"""Below this squared z score, a proposal does not adjust the rows' variances."""
SCORING_STEPS = 12
LOGS_AT_ONCE = 64


class SamplerData(NamedTuple):
    """The data by column, with each column centred and of unit length."""

    columns: Floats
    y: Floats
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
    """The variance that each row's missing cells add, βᵀC_iβ."""
    weight: Floats
    """The precision of each row, 1 / (σ² + extra)."""
    gaps: Floats
    """Scratch space for the gaps of one column, indexed by LOADING to RATIO."""
    cases: Floats
    """Scratch space for `draw_pair`."""


class Parabola(NamedTuple):
    """A Laplace approximation: the log likelihood gains about offset + score β − info β² / 2 over β = 0."""

    offset: float
    score: float
    info: float
    observed_score: float
    observed_info: float
    """The rows that observe the column contribute exactly `observed_score` and `observed_info`."""


def lay_out(completion: Completion, stats: SufficientStats) -> tuple[SamplerData, Ints]:
    """The sampler's view of the data, with the pattern of each of its rows."""
    patterns, blocks, norms = completion.patterns, completion.blocks, stats.norms
    table = np.column_stack(
        ((completion.filled - stats.mean) / norms, np.ones(len(completion.y)), completion.y)
    )
    table, count, pattern = _compress(table, patterns.row_start)
    row_start = pattern.searchsorted(np.arange(len(patterns.row_start)))
    slots = np.argsort(blocks.column, kind="stable")
    owner = np.repeat(np.arange(len(row_start) - 1), np.diff(patterns.slot_start))[slots]
    repeats = np.diff(row_start)[owner]
    gap_slot = np.repeat(slots, repeats)
    gap_start = blocks.column[gap_slot].searchsorted(np.arange(len(norms) + 1))
    gap_row = _ranges(row_start[owner], repeats)
    widths, slot_norms = np.diff(blocks.start), norms[blocks.column]
    values = blocks.values / np.repeat(slot_norms, widths)
    values /= slot_norms[_ranges(blocks.first, widths)]
    at, head = blocks.start[gap_slot], blocks.first[gap_slot]
    facts = np.stack((table[gap_row, blocks.column[gap_slot]], values[at + gap_slot - head], count[gap_row]))
    gap_block = np.column_stack((at, head, widths[gap_slot])).astype(np.uint32)
    by_column = np.ascontiguousarray(table.T)
    gaps = gap_start, gap_row.astype(np.uint32), facts, gap_block, values, blocks.column.astype(np.uint32)
    return SamplerData(by_column[:-2], by_column[-1], by_column[-2], count, *gaps), pattern


def complete_data(columns: Floats, y: Floats, unit: Floats, patients: float) -> SamplerData:
    """Lay out complete rows for the sampler. Together they represent `patients` patients."""
    count, none = np.ones(len(y)), np.zeros(0, np.uint32)
    count[0] += patients - len(y)
    gaps = np.zeros(len(columns) + 1, np.int64), none, np.zeros((3, 0)), none.reshape(0, 3), np.zeros(0), none
    return SamplerData(columns, y, unit, count, *gaps)


def _ranges(starts: Ints, lengths: Ints) -> Ints:
    """Concatenate range(start, start + length) over the pairs."""
    joined = np.repeat(starts - (lengths.cumsum() - lengths), lengths)
    joined += np.arange(len(joined))
    return joined


def _compress(table: Floats, row_start: Ints) -> tuple[Floats, Floats, Ints]:
    """Replace the rows of each large pattern by their QR factor R. They share a variance, so it is exact."""
    n, width = table.shape
    sizes = np.diff(row_start)
    count, kept = np.ones(n), np.ones(n, dtype=np.bool_)
    for pattern in np.flatnonzero(sizes > 2 * width):
        low, high = row_start[pattern], row_start[pattern + 1]
        table[low : low + width] = np.linalg.qr(table[low:high], mode="r")
        count[low], kept[low + width : high] = high - low - width + 1, False
    return table[kept], count[kept], np.repeat(np.arange(len(sizes)), sizes)[kept]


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
            if counts[i] != safe:
                total += (counts[i] - safe) * math.log(some[i])
    return total


@subroutine
def log_likelihood(data: SamplerData, chain: Chain) -> float:
    return (sum_of_logs(chain.weight, data.patients) - weigh(chain.residual, chain)[1]) / 2


@subroutine
def load_gaps(data: SamplerData, chain: Chain, j: int) -> None:
    """Store (Cβ)_j for each gap of column j."""
    places, loadings = data.gap_block[data.gap_start[j] : data.gap_start[j + 1]], chain.gaps[LOADING]
    for gap in range(len(places)):
        at, head, left = np.uint64(places[gap, 0]), np.uint64(places[gap, 1]), places[gap, 2]
        loading, b = 0.0, np.uint64(0)
        while b < left:
            loading += data.block_values[at + b] * chain.coef[data.block_columns[head + b]]
            b += np.uint64(1)
        loadings[gap] = loading


@subroutine
def account(data: SamplerData, chain: Chain, j: int, value: float, direction: float) -> None:
    """Put a coefficient into the residuals and variances (direction 1) or take it out (−1)."""
    column, residual, extra, weight = data.columns[j], chain.residual, chain.extra, chain.weight
    for i in range(len(column)):
        residual[i] -= direction * value * column[i]
    noise, low, high = chain.scalars[SIGMA] * chain.scalars[SIGMA], data.gap_start[j], data.gap_start[j + 1]
    places, variances, loadings = (
        data.gap_row[low:high],
        data.gap_facts[VARIANCE][low:high],
        chain.gaps[LOADING],
    )
    for gap in range(len(places)):
        i = places[gap]
        changed = abs(extra[i] + direction * value * (2 * loadings[gap] + value * variances[gap]))
        extra[i], weight[i] = changed, 1 / (noise + changed)


@subroutine
def _gap_terms(data: SamplerData, gaps: Floats, j: int, value: float) -> tuple[float, float, float]:
    """The gaps' gain in log likelihood over β = 0, with its slope and Fisher information."""
    low, high, facts = data.gap_start[j], data.gap_start[j + 1], data.gap_facts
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
def approximate(data: SamplerData, chain: Chain, j: int, score: float, info: float) -> Parabola:
    """Fit a parabola at the column's best coefficient, by Fisher scoring. Call `load_gaps` first."""
    low, high = data.gap_start[j], data.gap_start[j + 1]
    places, x = data.gap_row[low:high], data.gap_facts[VALUE][low:high]
    residuals, weights = chain.gaps[RESIDUAL], chain.gaps[BASE]
    observed_score, observed_info, offset = score, info, 0.0
    for gap in range(len(places)):
        residual, weight = chain.residual[places[gap]], chain.weight[places[gap]]
        residuals[gap], weights[gap] = residual, weight
        observed_score -= weight * x[gap] * residual
        observed_info -= weight * x[gap] * x[gap]
    for _ in range(SCORING_STEPS if len(places) and score * score > NEGLIGIBLE * info else 0):
        value = score / info
        gain, slope, curvature = _gap_terms(data, chain.gaps, j, value)
        offset = gain - value * (slope + curvature * value / 2)
        score, info = observed_score + slope + curvature * value, observed_info + curvature
        if (score - info * value) * (score - info * value) < info:
            break
    return Parabola(offset, score, info, observed_score, observed_info)


@subroutine
def excess(data: SamplerData, chain: Chain, j: int, parabola: Parabola, value: float) -> float:
    """Return a proposal's log importance weight: the exact gain in log likelihood less the parabola's."""
    if value == 0 or data.gap_start[j] == data.gap_start[j + 1]:
        return 0.0
    gain = _gap_terms(data, chain.gaps, j, value)[0]
    score, info = parabola.score - parabola.observed_score, parabola.info - parabola.observed_info
    return gain - parabola.offset - value * (score - info * value / 2)
