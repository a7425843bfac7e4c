"""Missing cells given the observed ones, under a Gaussian with precision K.

A row with missing set M has the conditional covariance C = (K_MM)⁻¹, which all rows of that pattern share.
Where K is sparse, K_MM falls into small blocks, and only those are inverted and stored.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri

from abslope.arrays import Bools, Floats, Ints
from abslope.compiled import kernel, subroutine
from abslope.errors import LimitError

MAX_COVARIANCE_ENTRIES = 300_000_000
LARGE_BLOCK = 64
"""Above this size LAPACK inverts a block faster than a plain loop does."""


class Patterns(NamedTuple):
    """Runs of rows that miss the same columns. A slot is one missing column of one pattern."""

    row_start: Ints
    """Pattern g has the rows row_start[g]:row_start[g + 1]."""
    slot_start: Ints
    """Pattern g has the slots slot_start[g]:slot_start[g + 1]."""
    column: Ints
    """The column of each slot."""


class Blocks(NamedTuple):
    """The conditional covariances, one row for each slot; the slots of a block are neighbours."""

    column: Ints
    first: Ints
    """The first slot of the block that each slot is in."""
    start: Ints
    """The row of slot s is values[start[s]:start[s + 1]]."""
    values: Floats


def find_patterns(missing: Bools) -> tuple[Ints, Patterns]:
    """An order of the rows that brings equal patterns together, and the patterns in that order."""
    n, p = missing.shape
    words = np.zeros((n, p // 16 + 1), dtype=np.uint16)  # 16-bit keys get a radix sort, linear in n
    words.view(np.uint8)[:, : -(-p // 8)] = np.packbits(missing, axis=1)
    order = np.lexsort(words.T)
    words = words[order]
    row_start = np.flatnonzero(np.concatenate(([True], (words[1:] != words[:-1]).any(axis=1), [True])))
    cells = np.flatnonzero(missing[order[row_start[:-1]]])
    return order, Patterns(row_start, cells.searchsorted(np.arange(len(row_start)) * p), cells % max(p, 1))


def find_blocks(patterns: Patterns, links: Floats) -> Blocks:
    """Lay out the blocks, without their values. Two columns are linked where `links` is not zero."""
    slots, waiting = len(patterns.column), np.zeros(len(links), np.int64)
    column, first, start = np.empty(slots, np.int64), np.empty(slots, np.int64), np.zeros(slots + 1, np.int64)
    _split(patterns.slot_start, patterns.column, *_neighbours(links), waiting, column, first, start)
    return Blocks(column, first, start, np.zeros(0))


def invert_blocks(layout: Blocks, precision: Floats) -> Blocks:
    if layout.start[-1] > MAX_COVARIANCE_ENTRIES:
        raise LimitError(
            f"The missing cells need {layout.start[-1]:,} conditional covariances and the limit is "
            f"{MAX_COVARIANCE_ENTRIES:,}. Leave out the emptiest columns, or use fewer rows."
        )
    blocks = layout._replace(values=np.empty(layout.start[-1]))
    if _invert(precision, *blocks):
        _invert_large(blocks)
    return blocks


def condition(filled: Floats, patterns: Patterns, mean: Floats, precision: Floats) -> Blocks:
    """Overwrite the missing cells of `filled` with E[x | observed], and return the covariances."""
    blocks = invert_blocks(find_blocks(patterns, precision), precision)
    starts = patterns.row_start, patterns.slot_start
    arguments = *_neighbours(precision), *starts, *blocks
    _fill(filled, mean, precision, *arguments, np.empty(len(mean)))
    return blocks


def _neighbours(links: Floats) -> tuple[Ints, Ints]:
    """Return the non-zero entries of `links` in compressed sparse row form: offsets and indices."""
    p, places = len(links), np.flatnonzero(links != 0)
    return places.searchsorted(np.arange(p + 1) * p), places % p


@kernel
def _split(
    slot_start: Ints,
    missing: Ints,
    link_start: Ints,
    linked: Ints,
    waiting: Ints,
    column: Ints,
    first: Ints,
    start: Ints,
) -> None:
    """Lay out each pattern's columns by connected component of K, found breadth first."""
    placed = 0
    for pattern in range(len(slot_start) - 1):
        end = slot_start[pattern + 1]
        for slot in range(slot_start[pattern], end):
            waiting[missing[slot]] = 1
        for slot in range(slot_start[pattern], end):
            if not waiting[missing[slot]]:
                continue
            head = visited = placed
            column[placed], waiting[missing[slot]] = missing[slot], 0
            placed += 1
            while visited < placed < end:
                for link in range(link_start[column[visited]], link_start[column[visited] + 1]):
                    if waiting[linked[link]]:
                        column[placed], waiting[linked[link]] = linked[link], 0
                        placed += 1
                visited += 1
            for member in range(head, placed):
                first[member], start[member + 1] = head, start[member] + placed - head


@subroutine
def _sweep(block: Floats, size: int) -> None:
    """Invert a flat positive definite matrix in place, by Gauss-Jordan elimination."""
    for k in range(size):
        pivot_row = block[k * size :]
        inverse, pivot_row[k] = 1 / pivot_row[k], 1.0
        for b in range(size):
            pivot_row[b] *= inverse
        for a in range(size):
            row = block[a * size :]
            if a != k and row[k] != 0:
                factor, row[k] = row[k], 0.0
                for b in range(size):
                    row[b] -= factor * pivot_row[b]


@kernel
def _invert(precision: Floats, column: Ints, first: Ints, start: Ints, values: Floats) -> bool:
    """Copy each block of K and invert the small ones. Return whether large ones are left."""
    large = False
    for slot in range(len(column)):
        head, size = first[slot], start[slot + 1] - start[slot]
        for b in range(size):
            values[start[slot] + b] = precision[column[slot], column[head + b]]
        if size > LARGE_BLOCK:
            large = True
        elif slot == head + size - 1:
            _sweep(values[start[head] :], size)
    return large


def _invert_large(blocks: Blocks) -> None:
    sizes = np.diff(blocks.start)
    for head in np.unique(blocks.first[sizes > LARGE_BLOCK]):
        size = sizes[head]
        block = blocks.values[blocks.start[head] : blocks.start[head + size]].reshape(size, size)
        upper = dpotri(dpotrf(block.T)[0], overwrite_c=True)[0]
        np.add(upper, upper.T, out=block)
        np.fill_diagonal(block, upper.diagonal())


@kernel
def _fill(
    filled: Floats,
    mean: Floats,
    precision: Floats,
    link_start: Ints,
    linked: Ints,
    row_start: Ints,
    slot_start: Ints,
    column: Ints,
    first: Ints,
    start: Ints,
    values: Floats,
    pull: Floats,
) -> None:
    """Fill the missing cells with their conditional mean, m_M = μ_M − C K_MO (x_O − μ_O)."""
    for pattern in range(len(row_start) - 1):
        low, high = slot_start[pattern], slot_start[pattern + 1]
        for i in range(row_start[pattern], row_start[pattern + 1]):
            for slot in range(low, high):
                filled[i, column[slot]] = mean[column[slot]]
            for slot in range(low, high):
                j, total = column[slot], 0.0
                if 4 * (link_start[j + 1] - link_start[j]) > len(mean):
                    for other in range(len(mean)):
                        total += precision[j, other] * (filled[i, other] - mean[other])
                else:
                    for link in range(link_start[j], link_start[j + 1]):
                        total += precision[j, linked[link]] * (filled[i, linked[link]] - mean[linked[link]])
                pull[slot - low] = total
            for slot in range(low, high):
                total = 0.0
                for b in range(start[slot + 1] - start[slot]):
                    total += values[start[slot] + b] * pull[first[slot] - low + b]
                filled[i, column[slot]] -= total
