"""Estimates of a precision matrix from a correlation matrix."""

import math

import numpy as np

from abslope.arrays import Floats, Ints
from abslope.compiled import kernel, subroutine

LEAST_VARIANCE = 1e-6
"""The share of a column's variance that the others never explain; it keeps collinear columns invertible."""
MAX_PARENTS = 30
ROWS_PER_PARENT = 10


def ledoit_wolf_intensity(filled: Floats, gram: Floats) -> float:
    """The weight of the identity in the estimate of the correlation matrix (Ledoit and Wolf, 2004).

    `gram` is the centred Gram matrix of `filled`.
    """
    n, p = filled.shape
    inverse = 1 / gram.diagonal()
    size = float(inverse @ np.square(gram) @ inverse)
    centred = filled - np.ones(n) @ filled / n
    lengths = np.square(centred, out=centred) @ (n * inverse)
    noise = (float(lengths @ lengths) / n - size) / n
    return 1.0 if noise >= size - p else max(noise / (size - p), LEAST_VARIANCE)


def shrunk_precision(correlation: Floats, intensity: float) -> Floats:
    shrunk = (1 - intensity) * correlation
    np.fill_diagonal(shrunk, 1.0)
    inverse = np.linalg.inv(shrunk)
    return (inverse + inverse.T) / 2


def sparse_precision(correlation: Floats, n: int) -> Floats:
    """Regress each column on a few earlier ones, which gives a sparse Cholesky factor of the precision.

    The columns are taken in the order in which a maximum spanning tree of the correlations reaches them,
    so each comes after its closest neighbour, whatever the order of the file.
    """
    p = len(correlation)
    most = min(max(n // ROWS_PER_PARENT, 1), MAX_PARENTS)
    least_gain = -math.expm1(-2 * math.log(p) / n)  # a deviance of 2 log p, as a share of variance
    precision = np.zeros((p, p))
    _factorise(
        correlation,
        least_gain,
        np.zeros((4, p)),
        np.empty((most, p)),
        np.empty(most + 1, np.int64),
        precision,
    )
    return precision


@subroutine
def _select_parents(
    correlation: Floats, j: int, least_gain: float, scratch: Floats, basis: Floats, parents: Ints
) -> tuple[int, float]:
    """Forward selection among the placed columns; returns the number of parents and the variance left."""
    placed, cross, spread = scratch[0], scratch[2], scratch[3]
    for other in range(len(placed)):
        cross[other], spread[other] = correlation[j, other], 1.0
    left = 1.0
    for count in range(len(basis)):
        best, gain = -1, least_gain * left
        for other in range(len(placed)):
            if placed[other] * cross[other] * cross[other] > gain * (spread[other] + LEAST_VARIANCE):
                best, gain = other, cross[other] * cross[other] / (spread[other] + LEAST_VARIANCE)
        if best < 0 or left < LEAST_VARIANCE:
            return count, left
        length = math.sqrt(spread[best] + LEAST_VARIANCE)
        for other in range(len(placed)):
            basis[count, other] = correlation[best, other]
        for earlier in range(count):
            overlap = basis[earlier, best]
            for other in range(len(placed)):
                basis[count, other] -= overlap * basis[earlier, other]
        along = cross[best] / length
        for other in range(len(placed)):
            basis[count, other] /= length
            cross[other] -= along * basis[count, other]
            spread[other] -= basis[count, other] * basis[count, other]
        basis[count, best], cross[best], spread[best] = length, 0.0, math.inf
        parents[count], left = best, left - gain
    return len(basis), left


@kernel
def _factorise(
    correlation: Floats, least_gain: float, scratch: Floats, basis: Floats, parents: Ints, precision: Floats
) -> None:
    placed, closeness, factor = scratch[0], scratch[1], scratch[2]
    for _ in range(len(placed)):
        j, closest = 0, -1.0
        for other in range(len(placed)):
            if closeness[other] > closest and placed[other] == 0:
                j, closest = other, closeness[other]
        count, left = _select_parents(correlation, j, least_gain, scratch, basis, parents)
        parents[count], factor[count] = j, 1.0
        for a in range(count - 1, -1, -1):
            total = 0.0
            for b in range(a + 1, count + 1):
                total -= basis[a, parents[b]] * factor[b]
            factor[a] = total / basis[a, parents[a]]
        for a in range(count + 1):
            for b in range(count + 1):
                precision[parents[a], parents[b]] += factor[a] * factor[b] / (abs(left) + LEAST_VARIANCE)
        placed[j] = 1.0
        for other in range(len(placed)):
            size = abs(correlation[j, other])
            closeness[other] = size if size > closeness[other] else closeness[other]
