"""The Gaussian model of the covariates, fitted by EM."""

import math

import numpy as np

from abslope.arrays import Floats
from abslope.fit.gaps import Patterns
from abslope.fit.moments import Completion, Line, Moments, complete_moments
from abslope.fit.precision import ledoit_wolf_intensity, shrunk_precision, sparse_precision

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


class Covariates:
    """N(mean, precision⁻¹) and the completion of the table under it. Both change as the fit goes on."""

    def __init__(self, filled: Floats, y: Floats, patterns: Patterns) -> None:
        """Fit without y, from the first guess of the missing cells in `filled`, which is taken over."""
        self.filled, self.y, self.patterns = filled, y, patterns
        self.n, self.p = filled.shape
        self.tall = self.n >= TALL * self.p
        self.has_gaps = len(patterns.column) > 0
        self._refreshes = 0
        moments = complete_moments(filled, y)
        gram = moments.gram()
        self._intensity = ledoit_wolf_intensity(filled, gram) if self.tall else 0.0
        if not self.has_gaps:
            self.estimate(moments.mean, gram)
            self.completion.expected = self.completion.imputed = moments
            return
        gram[np.diag_indices(self.p)] += np.bincount(patterns.column, self._rows_per_slot(), self.p)
        self.estimate(moments.mean, gram)
        for _ in range(FIRST_ROUNDS - 1):
            moments = self.completion.expected
            self.estimate(moments.mean, moments.gram())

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

    def refresh(self, moments: Moments) -> bool:
        """Follow moments that are conditioned on y. Says whether they differed enough to do so."""
        allowed = min(SPARSE_REFRESHES, 1 + REFRESH_WORK // (self.p**2 + len(self.completion.blocks.values)))
        if not self.has_gaps or (not self.tall and self._refreshes >= allowed):
            return False
        spread = moments.norms / math.sqrt(self.n)
        change = (np.maximum(np.abs(moments.mean - self.mean), np.abs(spread - self.spread)) / spread).max()
        gram = moments.gram()
        if self.tall:
            change = max(change, np.abs(_rescale(gram.copy(), moments.norms) - self._correlation).max())
        if change * math.sqrt(self.n) < SETTLED:
            return False
        self._refreshes += 1
        self.estimate(moments.mean, gram)
        return True

    def depends_on_target(self, line: Line) -> bool:
        """Whether y moves the mean or the variance of a column's missing cells by more than chance would."""
        if not self.has_gaps:
            return False
        starts = self.patterns.row_start
        loadings, counts = self.completion.loadings(line.coef), np.diff(starts)
        deviation = np.sqrt(line.sigma**2 + loadings @ line.coef)
        loadings /= deviation[:, None]
        score = (self.y - line.intercept - self.filled @ line.coef) / np.repeat(deviation, counts)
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
