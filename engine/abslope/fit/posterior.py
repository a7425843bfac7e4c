"""Selection by posterior inclusion probabilities, from several chains of a spike-and-slab sampler."""

import numpy as np

from abslope.arrays import Bools, Floats, Ints
from abslope.fit.gibbs import advance
from abslope.fit.likelihood import RATIO, Chain, Rows
from abslope.fit.mixing import effective_draws, indicator_r_hat, split_r_hat
from abslope.fit.moments import Completion, Line, Moments
from abslope.fit.prior import Prior
from abslope.fit.result import Diagnostics, Estimate
from abslope.fit.slab import CENTRE_KNEE, WIDTH_KNEE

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


def posterior(
    completion: Completion,
    start: Line,
    prior: Prior,
    q: float,
    max_iter: int,
    rng: np.random.Generator,
    enough: float = ENOUGH_DRAWS,
) -> Estimate:
    """Run the chains until they agree and hold `enough` effective draws."""
    moments = completion.given(start)
    rows, y, pattern = _lay_out(completion, moments)
    rivals, p = _rivals(completion.expected), len(moments.mean)
    chains = [_chain(completion, moments, rows, y, pattern, start) for _ in range(CHAINS)]
    for chain in chains:
        advance(rows, chain, rivals, prior.a, prior.b, True, rng, np.zeros((2, p)), np.empty((SETTLING, 3)))
    sums, histories = list[Floats](), list[Floats]()
    sweeps, next_check = 0, FIRST_CHECK if completion.filled.size > SMALL_CELLS else FIRST_CHECK_IF_SMALL
    while True:
        length = min(STRETCH, max_iter - sweeps)
        sums.append(np.zeros((CHAINS, 2, p)))
        histories.append(np.empty((CHAINS, length, 3)))
        for chain, total, history in zip(chains, sums[-1], histories[-1], strict=True):
            advance(rows, chain, rivals, prior.a, prior.b, False, rng, total, history)
        sweeps += length
        if len(sums) < next_check and sweeps < max_iter:
            continue
        next_check, first = len(sums) * 3 // 2 + 1, int(len(sums) * BURN_IN)
        draws, totals = np.concatenate(histories[first:], axis=1), np.sum(sums[first:], axis=0)
        diagnostics = _diagnose(draws, totals[:, 0] / draws.shape[1])
        if sweeps >= max_iter or (diagnostics.r_hat <= R_HAT_AIM and diagnostics.effective_draws >= enough):
            line, support, inclusion = _summarise(draws, totals, diagnostics.inclusion_error, moments, q)
            converged = diagnostics.r_hat <= R_HAT_LIMIT and sweeps >= STRETCH
            return Estimate(line, support, inclusion, sweeps, converged, diagnostics=diagnostics)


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


def _diagnose(draws: Floats, inclusion: Floats) -> Diagnostics:
    noise = np.log(draws[..., 0])
    r_hat = max(split_r_hat(noise), indicator_r_hat(inclusion))
    return Diagnostics(CHAINS, r_hat, effective_draws(noise), inclusion.std(axis=0, ddof=1) / np.sqrt(CHAINS))


def _summarise(
    draws: Floats, totals: Floats, error: Floats, moments: Moments, q: float
) -> tuple[Line, Bools, Floats]:
    inclusion, coef = totals.sum(axis=0) / draws[..., 0].size
    sigma, _, level = draws.mean(axis=(0, 1))
    support = select(inclusion, error, q)
    if not support.any() and np.mean(draws[..., 1] == 0) >= NULL_MODEL_SHARE:
        return Line(np.zeros_like(coef), 0.0, sigma), support, inclusion  # plain noise: predict the mean
    coef /= moments.norms
    return Line(coef, level - float(moments.mean @ coef), sigma), support, inclusion


def _lay_out(completion: Completion, moments: Moments) -> tuple[Rows, Floats, Ints]:
    """The sampler's view of the data, with the target and the pattern of each of its rows."""
    patterns, blocks, norms = completion.patterns, completion.blocks, moments.norms
    table = np.column_stack(
        ((completion.filled - moments.mean) / norms, np.ones(len(completion.y)), completion.y)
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
    return Rows(by_column[:-2], by_column[-2], count, *gaps), by_column[-1], pattern


def _ranges(starts: Ints, lengths: Ints) -> Ints:
    """range(start, start + length) for each pair, joined."""
    joined = np.repeat(starts - (lengths.cumsum() - lengths), lengths)
    joined += np.arange(len(joined))
    return joined


def _compress(table: Floats, row_start: Ints) -> tuple[Floats, Floats, Ints]:
    """The rows of a pattern share one variance, so the triangle of their QR factors can stand for them."""
    n, width = table.shape
    sizes = np.diff(row_start)
    count, kept = np.ones(n), np.ones(n, dtype=np.bool_)
    for pattern in np.flatnonzero(sizes > 2 * width):
        low, high = row_start[pattern], row_start[pattern + 1]
        table[low : low + width] = np.linalg.qr(table[low:high], mode="r")
        count[low], kept[low + width : high] = high - low - width + 1, False
    return table[kept], count[kept], np.repeat(np.arange(len(sizes)), sizes)[kept]


def _rivals(moments: Moments) -> Ints:
    """For each column, those most correlated with it, or −1."""
    closeness = moments.gram()
    np.abs(closeness, out=closeness)
    closeness /= moments.norms
    np.fill_diagonal(closeness, 0.0)
    every, rivals = np.arange(len(closeness)), np.empty((len(closeness), RIVALS), dtype=np.int64)
    for rank in range(RIVALS):
        best = closeness.argmax(axis=1)
        rivals[:, rank] = np.where(closeness[every, best] > RIVAL_CORRELATION * moments.norms, best, -1)
        closeness[every, best] = 0.0
    return rivals


def _chain(
    completion: Completion, moments: Moments, rows: Rows, y: Floats, pattern: Ints, line: Line
) -> Chain:
    coef = line.coef * moments.norms
    sizes = np.abs(coef[coef != 0])
    centre = (sizes.sum() + CENTRE_KNEE * line.sigma) / (len(sizes) + 1)
    width = np.sqrt((((sizes - centre) ** 2).sum() + (WIDTH_KNEE * centre) ** 2) / (len(sizes) + 1))
    extra = (completion.loadings(line.coef) @ line.coef)[pattern]
    scalars, scratch = np.array([line.sigma, 0.0, centre, width]), np.empty((RATIO + 1, len(y)))
    return Chain(coef, scalars, y - coef @ rows.columns, extra, 1 / (line.sigma**2 + extra), scratch)
