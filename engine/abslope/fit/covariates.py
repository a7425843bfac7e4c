"""The Gaussian model of the covariates, fitted by EM."""

import math

import numpy as np

from abslope.arrays import Floats, Ints
from abslope.compiled import kernel, subroutine
from abslope.fit.completion import Completion, SufficientStats, complete_stats
from abslope.fit.gaps import Patterns
from abslope.fit.result import RegressionParams

TALL = 10
"""Rows per column from which a table counts as n ≫ p."""
FIRST_ROUNDS = 3
SETTLED = 0.02
"""A change of the moments that no longer matters, in standard errors of a mean."""
SPARSE_REFRESHES = 40
"""Links come and go in the sparse model, which may therefore never settle."""
REFRESH_WORK = 200_000_000
"""Matrix entries that all its refreshes together may compute; this binds only with thousands of columns."""
SURPRISE = 4.0
"""By how much a squared z score must pass 2 log p to show that missingness depends on y."""
LEAST_VARIANCE = 1e-6
"""The share of a column's variance that the others never explain; it keeps collinear columns invertible."""
MAX_PARENTS = 30
ROWS_PER_PARENT = 10


class CovariateFit:
    """N(mean, precision⁻¹) and the completion of the table under it. Both change as the fit goes on."""

    def __init__(self, filled: Floats, y: Floats, patterns: Patterns) -> None:
        """Fit without y, from the first guess of the missing cells in `filled`, which is taken over."""
        self.filled, self.y, self.patterns = filled, y, patterns
        self.n, self.p = filled.shape
        self.tall = self.n >= TALL * self.p
        self.has_gaps = len(patterns.column) > 0
        self._refreshes = 0
        stats = complete_stats(filled, y)
        gram = stats.gram()
        self._intensity = ledoit_wolf_intensity(filled, gram) if self.tall else 0.0
        if not self.has_gaps:
            self.estimate(stats.mean, gram)
            self.completion.expected = self.completion.imputed = stats
            return
        gram[np.diag_indices(self.p)] += np.bincount(patterns.column, self._rows_per_slot(), self.p)
        self.estimate(stats.mean, gram)
        for _ in range(FIRST_ROUNDS - 1):
            stats = self.completion.expected
            self.estimate(stats.mean, stats.gram())

    def estimate(self, mean: Floats, gram: Floats) -> None:
        """The M step, from a mean and a centred Gram matrix, which is used up; then the E step."""
        self.mean, self.spread = mean, np.sqrt(gram.diagonal() / self.n)
        correlation = _rescale(gram, self.spread * math.sqrt(self.n))
        if self.tall:
            self._correlation = correlation
            precision = shrunk_precision(correlation, self._intensity)
        else:
            precision = sparse_precision(correlation, self.n)
        self.precision = _rescale(precision, self.spread)
        vars(self).pop("completion", None)  # free the old covariances before the new ones are made
        self.completion = Completion(self.filled, self.y, self.patterns, mean, self.precision)

    def refresh(self, stats: SufficientStats) -> bool:
        """Follow moments that are conditioned on y. Says whether they differed enough to do so."""
        allowed = min(SPARSE_REFRESHES, 1 + REFRESH_WORK // (self.p**2 + len(self.completion.blocks.values)))
        if not self.has_gaps or (not self.tall and self._refreshes >= allowed):
            return False
        spread = stats.norms / math.sqrt(self.n)
        change = (np.maximum(np.abs(stats.mean - self.mean), np.abs(spread - self.spread)) / spread).max()
        gram = stats.gram()
        if self.tall:
            change = max(change, np.abs(_rescale(gram.copy(), stats.norms) - self._correlation).max())
        if change * math.sqrt(self.n) < SETTLED:
            return False
        self._refreshes += 1
        self.estimate(stats.mean, gram)
        return True

    def depends_on_target(self, params: RegressionParams) -> bool:
        """Whether y moves the mean or the variance of a column's missing cells by more than chance would."""
        if not self.has_gaps:
            return False
        starts = self.patterns.row_start
        (_, loadings), counts = self.completion.loadings(params.coef), np.diff(starts)
        deviation = np.sqrt(params.sigma**2 + loadings @ params.coef)
        loadings /= deviation[:, None]
        score = (self.y - params.intercept - self.filled @ params.coef) / np.repeat(deviation, counts)
        for weights, surprise in ((loadings, score), (loadings**2, (score**2 - 1) / math.sqrt(2))):
            shift = np.add.reduceat(surprise, starts[:-1]) @ weights
            if (shift**2 > (SURPRISE + 2 * math.log(self.p)) * (counts @ weights**2)).any():
                return True
        return False

    def allow_for_tails(self) -> None:
        """Scale each pattern's conditional covariance by how far out its observed cells lie.

        Under heavy tails a row with extreme values has extreme gaps too. The factors are shrunk towards 1
        by as much as chance explains, so Gaussian data is left nearly as it is.
        """
        starts, sizes = self.patterns.row_start, np.diff(self.patterns.slot_start)
        centred = self.filled - self.mean
        distances = np.add.reduceat(np.einsum("ij,ij->i", centred @ self.precision, centred), starts[:-1])
        cells = np.diff(starts) * (self.p - sizes)
        usual = distances.sum() / cells.sum()
        deviation = distances / usual - cells
        variance = max((deviation @ deviation - 2 * cells.sum()) / (cells @ cells), 0.0)
        self.completion.rescale(1 + deviation * variance / (cells * variance + 2))

    def _rows_per_slot(self) -> Floats:
        return np.repeat(np.diff(self.patterns.row_start), np.diff(self.patterns.slot_start)).astype(
            np.float64
        )


def _rescale(matrix: Floats, scale: Floats) -> Floats:
    """Divide rows and columns by `scale`, in place."""
    inverse = 1 / scale
    matrix *= inverse
    matrix *= inverse[:, None]
    return matrix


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
