"""The flexible form's covariates: a mixture of Gaussians over the scores, one for each kind of patient.

Within a class with precision K, the gaps M of a record have the covariance (K_MM)⁻¹ = U Uᵀ. Records are
conditioned in batches with equally many gaps; one with fewer is padded with `width`, a column that is not
there. Every step treats each record by itself, so that its result is the same to the last bit in any batch.
"""

from collections.abc import Iterator

import numpy as np

from abslope.arrays import Bools, Floats, Ints
from abslope.model.document import FlexibleForm


class Mixture:
    def __init__(
        self, weights: Floats, means: Floats, covariances: Floats, runs: tuple[int, ...] = ()
    ) -> None:
        """`runs` count the classes of several mixtures, laid end to end, whose answers are averaged."""
        self.runs = runs or (len(weights),)
        self._firsts = np.cumsum([0, *self.runs[:-1]])
        self._run_of = np.arange(len(self.runs)).repeat(self.runs)
        self.weights, self.means, self.covariances = weights, means, covariances
        self.classes, self.width = means.shape
        precisions = np.linalg.inv(covariances)
        self._precisions = np.pad(precisions, ((0, 0), (0, 1), (0, 1)))
        self._side_by_side = self._precisions.transpose(1, 2, 0).reshape(self.width + 1, -1).copy()
        pull = np.vecdot(precisions, means[:, None])
        self._pull_of_means = np.pad(pull.T, ((0, 1), (0, 0)))[None].copy()
        log_weights = np.log(weights) - (np.linalg.slogdet(covariances)[1] + np.vecdot(pull, means)) / 2
        self._log_weights = log_weights[None]

    def marginal(self, columns: Ints) -> "Mixture":
        return Mixture(
            self.weights, self.means[:, columns], self.covariances[:, columns[:, None], columns], self.runs
        )

    def covariance(self) -> Floats:
        """The covariance of the scores over all classes."""
        within = np.average(self.covariances, axis=0, weights=self.weights)
        return np.asarray(within + np.cov(self.means, rowvar=False, ddof=0, aweights=self.weights))

    def roots(self, gaps: Ints) -> Floats:
        """U for each row of `gaps` and each class. It is upper triangular, so the last few gaps have a
        root of their own in its last corner."""
        count, size = gaps.shape
        diagonal = np.arange(size)
        # The Cholesky factor of [[K, I], [I, large]] holds U below that of K, in half the time of an inverse.
        bordered = np.zeros((count, self.classes, 2 * size, 2 * size))
        blocks = self._precisions[:, gaps[:, :, None], gaps[:, None, :]]
        bordered[:, :, :size, :size] = blocks.swapaxes(0, 1)
        bordered[:, :, diagonal, diagonal] += (gaps == self.width)[:, None, :]
        bordered[:, :, size + diagonal, diagonal] = 1.0
        bordered[:, :, size + diagonal, size + diagonal] = 1e12
        return np.ascontiguousarray(np.linalg.cholesky(bordered)[:, :, size:, :size], np.float64)

    def condition(self, filled: Floats, gaps: Ints, roots: Floats) -> tuple[Floats, Floats]:
        """Each record's probability of each class, and the means of its gaps within each.

        `filled` comes from `with_padding`.
        """
        count, rows = len(filled), filled[:, None, :]
        pull = self._pull_of_means - (rows @ self._side_by_side).reshape(count, -1, self.classes)
        closeness = (rows @ (pull + self._pull_of_means))[:, 0]
        places = gaps + np.arange(0, filled.size, self.width + 1)[:, None]
        of_gaps = pull.reshape(-1, self.classes).take(places, axis=0).swapaxes(1, 2).copy()
        whitened = (of_gaps[:, :, None] @ roots)[:, :, 0]
        log = self._log_weights + np.log(np.multiply.reduce(roots.diagonal(0, 2, 3), axis=2))
        log += (np.vecdot(whitened, whitened) + closeness) / 2
        odds = np.exp(log - np.maximum.reduceat(log, self._firsts, axis=1).take(self._run_of, axis=1))
        odds /= np.add.reduceat(odds, self._firsts, axis=1).take(self._run_of, axis=1) * len(self.runs)
        return odds, (roots @ whitened[..., None])[..., 0]


def mixture_of(form: FlexibleForm) -> Mixture:
    """The mixture that a model file holds."""
    width = len(form.mixed)
    rows, columns = np.tril_indices(width)
    covariances = np.zeros((len(form.classes), width, width))
    covariances[:, rows, columns] = covariances[:, columns, rows] = [c.covariance for c in form.classes]
    means = np.array([c.mean for c in form.classes]).reshape(len(form.classes), width)
    return Mixture(np.array([c.weight for c in form.classes]), means, covariances, form.runs)


def with_padding(scores: Floats) -> Floats:
    """Zeros in the gaps, and in a further column."""
    filled = np.zeros((len(scores), scores.shape[1] + 1))
    np.copyto(filled[:, :-1], scores, where=scores == scores)
    return filled


def padded_gaps(missing: Bools, size: int) -> Ints:
    """The missing columns of each row in their order, after as much padding as makes `size`."""
    width = missing.shape[1]
    gaps = np.full((len(missing), size), width)
    counts = np.add.reduce(missing, axis=1, dtype=np.int64)
    gaps[np.arange(size) >= size - counts[:, None]] = missing.nonzero()[1]
    return gaps


def alike(keys: Ints) -> Iterator[tuple[int, Ints]]:
    """Each key, with the rows that have it."""
    for key in sorted(set(keys.tolist())):
        yield key, (keys == key).nonzero()[0]
