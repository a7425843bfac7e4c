"""The regression function averaged over the missing values: the paper's "Prediction performance".

A completion is `m + L e`, where `m` is the conditional mean, `L Lᵀ` the conditional covariance and `e` a
seeded draw. The offsets `L e` depend on the missing pattern alone, and the regression function is at most
quadratic in them. So its sample mean and variance follow, exactly, from a few sample moments of the
offsets, which are kept per pattern.

Every step treats each row by itself, so that an answer is the same to the last bit in any batch.
"""

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from abslope.arrays import Bools, Floats, Ints
from abslope.checkpoint import checkpoint
from abslope.errors import LimitError
from abslope.model.covariates.gaussian import GaussianCovariates, pattern_keys
from abslope.model.outcome.linear import Polynomial
from abslope.normal import generator

MAX_DRAWN_VALUES = 10_000_000
_SMALL = 2**17
CACHE_BYTES = 16 * 2**20
_BLOCK_BYTES = 2**20
_ENTRY_OVERHEAD = 400
Sampling = tuple[int, int] | None
"""The seed and the number of samples; None asks for the closed form."""


@dataclass(frozen=True)
class NormalSample:
    mean: Floats
    covariance: Floats
    centred: Floats
    """The centred draws have a row for each variable. They are kept only for second-order terms."""


def standard_draws(seed: int, samples: int, variables: int, keep: bool) -> NormalSample:
    if samples * variables > MAX_DRAWN_VALUES:
        raise LimitError(
            f"this model draws {variables} variables, so samples may be "
            f"{MAX_DRAWN_VALUES // variables:,} at most",
            field="samples",
        )
    cached = _small_draws if samples * variables <= _SMALL else _large_draws
    return cached(seed, samples, variables, keep)


def _draw(seed: int, samples: int, variables: int, keep: bool) -> NormalSample:
    normals = generator(seed).standard_normal((variables, samples))
    mean = normals.mean(axis=1)
    normals -= mean[:, None]
    return NormalSample(mean, normals @ normals.T / samples, normals if keep else np.empty((0, samples)))


_small_draws = lru_cache(maxsize=8)(_draw)
_large_draws = lru_cache(maxsize=1)(_draw)


class Moments(NamedTuple):
    """Each field has a row for each record. `mean` and `sd` describe the scores of `Polynomial.used`."""

    contributions: Floats
    variance: Floats
    curved_variance: Floats
    """The variance of the products of two offsets, which makes the draws skewed."""
    mean: Floats
    sd: Floats
    pair_covariance: Floats
    """The covariance between the two factors of each second-order term."""


class Integrator:
    """The moments of a polynomial under Gaussian covariates."""

    def __init__(self, covariates: GaussianCovariates, polynomial: Polynomial) -> None:
        self._covariates, self._polynomial, self._used = covariates, polynomial, polynomial.used
        count, pairs = len(self._used), polynomial.has_pairs
        # Each missing pattern is cached as one row of bytes, so that a batch gathers them in one step.
        sizes = [count * covariates.width, count, count, 1, *((count**2, count) if pairs else (0, 0))]
        ends = np.cumsum(sizes).tolist()
        self._gain, self._shift, self._sd, self._variance, self._covariance, self._skew = map(
            slice, [0, *ends], ends
        )
        self._width = ends[-1]
        self._block_rows = max(1, _BLOCK_BYTES // (8 * self._width))
        entry_bytes = 8 * self._width + covariates.width + _ENTRY_OVERHEAD
        self.pattern = lru_cache(maxsize=max(1, CACHE_BYTES // entry_bytes))(self._packed_summary)

    def moments(self, values: Floats, missing: Bools, sampling: Sampling) -> Moments:
        scores = self._covariates.coder.scores(values)
        scores[missing] = 0.0
        keys, step = pattern_keys(missing), self._block_rows
        if len(keys) <= step:
            return self._block(scores, keys, sampling)
        blocks = [
            self._block(scores[start : start + step], keys[start : start + step], sampling)
            for start in range(0, len(keys), step)
        ]
        return Moments(*map(np.concatenate, zip(*blocks, strict=True)))

    def deviations(self, mean: Floats, missing: Bools, sampling: tuple[int, int]) -> Floats:
        """One record's draws of the regression function, less their mean."""
        polynomial = self._polynomial
        unknown, _, root = self._conditional(missing)
        offsets = root @ standard_draws(*sampling, len(self._used), True).centred[unknown]
        drawn = (polynomial.linear + polynomial.hessian @ mean)[unknown] @ offsets + self._curvature(
            unknown, offsets
        )
        centred: Floats = drawn - drawn.mean()
        return centred

    def _block(self, scores: Floats, keys: list[bytes], sampling: Sampling) -> Moments:
        checkpoint()
        polynomial = self._polynomial
        (rows, columns), count = scores.shape, len(self._used)
        table = np.frombuffer(b"".join(map(partial(self.pattern, sampling), keys))).reshape(rows, self._width)
        gain = table[:, self._gain].reshape(rows, count, columns)
        mean = np.vecdot(gain, scores[:, None, :]) + table[:, self._shift]
        # These are copied, so that the table is freed after each block.
        variance, sd = table[:, self._variance.start].copy(), table[:, self._sd].copy()
        if not polynomial.has_pairs:
            return Moments(mean * polynomial.linear, variance, np.zeros(rows), mean, sd, mean[:, :0])

        covariance = table[:, self._covariance].reshape(rows, count, count)
        pair_covariance = covariance[:, polynomial.left, polynomial.right]
        products = mean.take(polynomial.left, axis=1) * mean.take(polynomial.right, axis=1) + pair_covariance
        expected = np.concatenate([mean.take(polynomial.singles, axis=1), products], axis=1)
        gradient = polynomial.linear + np.vecdot(polynomial.hessian, mean[:, None, :])
        spread = np.vecdot(gradient, np.vecdot(covariance, gradient[:, None, :]) + table[:, self._skew])
        contributions = np.ascontiguousarray((expected - polynomial.centres) * polynomial.coefficients)
        return Moments(contributions, np.maximum(spread + variance, 0.0), variance, mean, sd, pair_covariance)

    def _conditional(self, missing: Bools) -> tuple[Ints, Floats, Floats]:
        """Which used columns are unknown, their gain, and a square root of their covariance."""
        unknown = missing[self._used].nonzero()[0]
        return unknown, *self._covariates.given(missing, self._used[unknown])

    def _curvature(self, unknown: Ints, offsets: Floats) -> Floats:
        curved: Floats = 0.5 * (
            offsets * (self._polynomial.hessian[unknown[:, None], unknown] @ offsets)
        ).sum(axis=0)
        return curved

    def _packed_summary(self, sampling: Sampling, key: bytes) -> bytes:
        checkpoint()
        return self._summarise(sampling, key).tobytes()

    def _summarise(self, sampling: Sampling, key: bytes) -> Floats:
        polynomial = self._polynomial
        count, entry = len(self._used), np.zeros(self._width)
        gain = entry[self._gain].reshape(count, len(key))
        gain[np.arange(count), self._used] = 1.0
        missing = np.frombuffer(key, np.bool_)
        if not missing[self._used].any():
            return entry
        unknown, unknown_gain, root = self._conditional(missing)
        gain[unknown] = unknown_gain
        block = (unknown[:, None], unknown)

        if sampling is None:
            covariance = root @ root.T
        else:
            draws = standard_draws(*sampling, count, polynomial.has_pairs)
            entry[self._shift][unknown] = root @ draws.mean[unknown]
            covariance = root @ draws.covariance[block] @ root.T
        entry[self._sd][unknown] = np.sqrt(np.abs(covariance.diagonal()))

        if not polynomial.has_pairs:
            entry[self._variance] = abs(polynomial.linear[unknown] @ covariance @ polynomial.linear[unknown])
            return entry
        entry[self._covariance].reshape(count, count)[block] = covariance
        if sampling is None:
            bent = polynomial.hessian[block] @ covariance
            entry[self._variance] = 0.5 * (bent * bent.T).sum()
        else:
            offsets = root @ draws.centred[unknown]
            curved = self._curvature(unknown, offsets)
            entry[self._variance] = curved.var()
            entry[self._skew][unknown] = 2.0 * (offsets @ curved) / len(curved)
        return entry
