"""The Gaussian model of the covariates, fitted by EM."""

import math

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import chdtrc, chdtri

from abslope.arrays import Floats, Ints
from abslope.compiled import kernel, subroutine
from abslope.fit.completion import Completion, SufficientStats, complete_stats
from abslope.fit.gaps import Patterns, find_blocks
from abslope.fit.iterative import IterativeCompletion, too_costly_to_invert
from abslope.fit.result import RegressionParams

TALL = 10
"""A table with at least this many rows per column is tall."""
WIDE = 40
"""With more columns than this, a round of EM costs too much to repeat in every iteration."""
DENSE_ROWS = 2
"""A wide table needs this many rows per column to estimate a dense covariance."""
FIRST_ROUNDS, WIDE_ROUNDS, FURTHER_ROUNDS = 3, 4, 3
EM_TOLERANCE = 0.02
"""EM has converged when the moments change by less than this, in standard errors of a mean."""
EM_TOLERANCE_IF_WIDE = 0.2
MOST_STORED = 20_000_000
"""At most this many conditional covariances are stored for the sampler."""
MOST_REFRESHES = 40
"""The sparse model's non-zero entries can come and go for ever, so its updates are capped."""
REFRESH_WORK = 200_000_000
"""All updates together may compute this many matrix entries, which binds only with thousands of columns."""
FEWEST_TOGETHER = 0.1
"""A pair of columns that shares less than this part of the rows starts with a shrunk correlation."""
SPARSE_MISFIT = 1.3
"""The sparse model is kept if its residual correlations have a mean squared z score below this."""
SPARSE_LINKS = 0.25
"""The sparse model saves no time once this share of the precision's entries is non-zero."""
TEST_MARGIN = 4.0
"""A squared z score must exceed 2 log p by this margin to show that missingness depends on y."""
LEAST_VARIANCE = 1e-6
"""The share of a column's variance that the others never explain; it keeps collinear columns invertible."""
LINKS_PER_FALSE_LINK, COLUMNS_SCREENED = 2.5, 200
MAX_PARENTS = 30
ROWS_PER_PARENT = 10


class CovariateFit:
    """N(mean, precision⁻¹) and the completion of the table under it. Both change as the fit goes on."""

    def __init__(self, filled: Floats, y: Floats, patterns: Patterns) -> None:
        """Fit without y. `filled` holds a first guess of the missing cells, and is overwritten."""
        self.filled, self.y, self.patterns = filled, y, patterns
        self.n, self.p = filled.shape
        self.tall = self.n >= TALL * self.p
        self.has_gaps = len(patterns.column) > 0
        self.wide = self.p > WIDE and self.n >= DENSE_ROWS * self.p
        self._rounds = self._refreshes = 0
        stats = complete_stats(filled, y)
        gram = stats.gram()
        self.dense = self.tall
        self._intensity = ledoit_wolf_intensity(filled, gram) if self.tall or self.wide else 0.0
        if not self.has_gaps:
            self.estimate(stats.mean, gram)
            self.completion.expected = self.completion.imputed = stats
            return
        seen = gram.diagonal().copy()
        gram[np.diag_indices(self.p)] += np.bincount(patterns.column, self._rows_per_slot(), self.p)
        if not self.tall and not self.wide and links_beyond_chance(gram, seen, self.n):
            # The missing cells' variance weakens the correlations, and EM cannot find a non-zero entry
            # of the precision that its start lacks. So start from the unweakened ones.
            whole = gram.diagonal().copy()
            np.fill_diagonal(_rescale(gram, np.sqrt(seen / whole)), whole)
        if self.wide:
            self._fit_wide(stats.mean, gram)
        else:
            self._iterate(stats.mean, gram, FIRST_ROUNDS)

    def _fit_wide(self, mean: Floats, gram: Floats) -> None:
        """Fit the sparse model if it is cheap and explains the correlations, or else the dense one."""
        correlation, together = pairwise_correlation(self.filled, self.patterns)
        first = sparse_precision(_rescale(gram.copy(), np.sqrt(gram.diagonal())), self.n)
        if np.mean(first != 0) < SPARSE_LINKS and not too_costly_to_invert(self.patterns, first):
            self.dense = False
            self._iterate(mean, gram, WIDE_ROUNDS)
            implied = np.linalg.inv(self.precision) / np.outer(self.spread, self.spread)
            if np.mean(together * (correlation - implied) ** 2) < SPARSE_MISFIT:
                return
        self.dense = True
        self._iterate(mean, self.n * lift_spectrum(correlation, together, self.n), WIDE_ROUNDS)

    def _iterate(self, mean: Floats, gram: Floats, rounds: int) -> None:
        """Run rounds of EM. On a wide table, all but the first and the last take a double step."""
        self.estimate(mean, gram)
        for done in range(rounds - 1):
            stats, self._rounds = self.completion.expected, self._rounds + 1
            gap_gram = vars(self.completion).get("gap_gram")
            self.estimate(stats.mean, stats.gram(), doubled=self.wide and done < rounds - 2)
        if gap_gram is not None and isinstance(self.completion, IterativeCompletion):
            self.completion.gap_gram = gap_gram  # it is now needed only for the curvature and the norms

    def estimate(self, mean: Floats, gram: Floats, *, doubled: bool = False) -> None:
        """Make the M step from a mean and a centred Gram matrix, which is overwritten, then the E step."""
        self.mean, self.spread = mean, np.sqrt(gram.diagonal() / self.n)
        correlation = _rescale(gram, self.spread * math.sqrt(self.n))
        if self.dense:
            self._correlation = correlation
            precision = _rescale(shrunk_precision(correlation, self._intensity), self.spread)
        else:
            precision = _rescale(sparse_precision(correlation, self.n), self.spread)
        if doubled:  # twice as far along the geodesic, which keeps K positive definite
            half = solve_triangular(cholesky(self.precision, lower=True), precision, lower=True)
            precision = half.T @ half
            if not self.dense:
                covariance = np.linalg.inv(precision)
                spread = np.sqrt(covariance.diagonal())
                precision = _rescale(sparse_precision(_rescale(covariance, spread), self.n), spread)
        self.precision: Floats = precision
        vars(self).pop("completion", None)  # free the old covariances before the new ones are made
        table = self.filled, self.y, self.patterns, mean, precision
        if too_costly_to_invert(self.patterns, precision):
            self.completion: Completion = IterativeCompletion(*table, seed=self._rounds)
        else:
            self.completion = Completion(*table)

    def refine(self) -> None:
        """Run further rounds of EM, which cost little beside the sampler."""
        if self.has_gaps and not (self.tall or self.wide or self._refreshes):
            stats = self.completion.expected
            self._iterate(stats.mean, stats.gram(), FURTHER_ROUNDS)

    def invert_if_small(self) -> bool:
        """Store each pattern's conditional covariance if all fit in memory. Return whether they do."""
        if isinstance(self.completion, IterativeCompletion):
            if find_blocks(self.patterns, self.precision).start[-1] > MOST_STORED:
                return False
            self.completion = Completion(self.filled, self.y, self.patterns, self.mean, self.precision)
        return True

    def refresh(self, params: RegressionParams, loss: SufficientStats | None) -> bool:
        """Refit to the moments given y, if those have moved enough. Return whether they had.

        `loss` is `completion.loss(params)`, if the caller has computed it already.
        """
        iterative = isinstance(self.completion, IterativeCompletion)
        allowed = min(MOST_REFRESHES, 1 + REFRESH_WORK // (self.p**2 + len(self.completion.blocks.values)))
        thorough = self.tall and not self.wide
        if not self.has_gaps or (not thorough and self._refreshes >= allowed):
            return False
        stats = self.completion.given(params) if loss is None or iterative else loss
        spread = stats.norms / math.sqrt(self.n)
        change = (np.maximum(np.abs(stats.mean - self.mean), np.abs(spread - self.spread)) / spread).max()
        gram = stats.gram()
        if thorough:
            change = max(change, np.abs(_rescale(gram.copy(), stats.norms) - self._correlation).max())
        if change * math.sqrt(self.n) < (EM_TOLERANCE_IF_WIDE if self.wide or iterative else EM_TOLERANCE):
            return False
        self._refreshes += 1
        self.estimate(stats.mean, gram)
        return True

    def depends_on_target(self, params: RegressionParams) -> bool:
        """Whether y moves the mean or the variance of a column's missing cells by more than chance would."""
        if not self.has_gaps:
            return False
        starts = self.patterns.row_start
        loadings, counts = self.completion.loadings(params.coef), np.diff(starts)
        variance = params.sigma**2 + self.completion.gap_variance(params.coef)
        score = (self.y - params.intercept - self.filled @ params.coef) / np.repeat(np.sqrt(variance), counts)
        excess = (score**2 - 1) / max(math.sqrt(2), np.std(score**2))  # skewed noise has wilder squares
        limit = TEST_MARGIN + 2 * math.log(self.p)
        for power, statistic in ((1, score), (2, excess)):
            weights = loadings if power == 1 else np.square(loadings)
            shift = (np.add.reduceat(statistic, starts[:-1]) / variance ** (power / 2)) @ weights
            chance = np.einsum("g,gj,gj->j", counts / variance**power, weights, weights)
            if power == 2:  # a sum of squares that a few rows dominate has a long upper tail (Cornish-Fisher)
                cubes = np.einsum("g,gj,gj,gj->j", counts / variance**3, weights, weights, weights)
                tail = math.sqrt(2) / 3 * (limit - 1) * cubes / np.maximum(chance, 1e-300)
                shift -= np.clip(shift, 0, tail)
            if (shift**2 > limit * chance).any():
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


def links_beyond_chance(gram: Floats, squares: Floats, n: int) -> bool:
    """Whether most of the correlations that are strong enough for a link are real.

    `squares` replaces the diagonal of `gram`. Chance is judged by the median, since heavy tails raise it.
    """
    p = len(gram)
    some = np.arange(0, p, -(-p // COLUMNS_SCREENED))
    scores = (n * gram[some] ** 2 / np.outer(squares[some], squares))[some[:, None] != np.arange(p)]
    if not len(scores):
        return False
    limit, chance = 2 * math.log(p), max(np.median(scores) / chdtri(1, 0.5), 1.0)
    return bool(np.mean(scores > limit) > LINKS_PER_FALSE_LINK * chdtrc(1, limit / chance))


def lift_spectrum(correlation: Floats, together: Floats, n: int) -> Floats:
    """Make pairwise correlations positive definite, by raising small eigenvalues to the noise level."""
    noise = math.sqrt(max(np.sum(1 / together - 1 / n), 0.0) / len(together))
    values, vectors = np.linalg.eigh(correlation)
    vectors *= np.sqrt(np.maximum(values, max(noise, LEAST_VARIANCE)))
    return np.asarray(vectors @ vectors.T)


def pairwise_correlation(filled: Floats, patterns: Patterns) -> tuple[Floats, Floats]:
    """Return the pairwise-complete correlations of centred columns, and each pair's number of rows."""
    n, p = filled.shape
    seen = np.ones((len(patterns.row_start) - 1, p), dtype=np.float32)
    seen[np.repeat(np.arange(len(seen)), np.diff(patterns.slot_start)), patterns.column] = 0
    seen = np.repeat(seen, np.diff(patterns.row_start), axis=0)
    values = np.multiply(filled, seen, dtype=np.float32)
    together, products = (seen.T @ seen).astype(np.float64), values.T @ values
    lacking = np.maximum(FEWEST_TOGETHER * n - together, 0)
    squares = np.square(values, out=values).T @ seen + lacking + 1  # as if those rows were uncorrelated
    correlation = products / np.sqrt(squares * squares.T)
    np.fill_diagonal(correlation, 1.0)
    return correlation, together + lacking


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
