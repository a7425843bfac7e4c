"""Expected moments of the covariates, given what is observed and, by Proposition 1, given y as well.

With v = Cβ, s = σ² + βᵀv and r = y − α − mᵀβ, conditioning on y is an update of rank one:
E[x] = m + v r / s and Cov[x] = C − v vᵀ / s.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from abslope.arrays import Floats, Ints
from abslope.compiled import kernel
from abslope.fit.gaps import Blocks, Patterns, condition, find_patterns
from abslope.fit.result import RegressionParams

ENTRIES_AT_ONCE = 10_000_000
"""New rows are completed in batches, which hold at most this many conditional covariances."""


@dataclass(frozen=True)
class SufficientStats:
    """These sufficient statistics define SLOPE's least-squares loss.

    The centred E[XᵀX] is base + leftᵀ right + rightᵀ left, `cross` is E[Xᵀy], and `energy` is yᵀy.
    """

    base: Floats
    left: Floats
    right: Floats
    mean: Floats
    cross: Floats
    energy: float

    def block(self, columns: Ints) -> Floats:
        half = self.left.take(columns, axis=1).T @ self.right.take(columns, axis=1)
        return self.base[columns[:, None], columns] + half + half.T

    def rows(self, columns: Ints) -> Floats:
        return (
            self.base[columns] + self.left[:, columns].T @ self.right + self.right[:, columns].T @ self.left
        )

    def times(self, coef: Floats) -> Floats:
        used = coef.nonzero()[0]
        return (
            coef[used] @ self.base[used] + (self.left @ coef) @ self.right + (self.right @ coef) @ self.left
        )

    def gram(self) -> Floats:
        half = self.left.T @ self.right
        gram = half + half.T
        gram += self.base
        return gram

    @cached_property
    def norms(self) -> Floats:
        """The length of each centred column: the paper's scale."""
        return np.asarray(np.sqrt(self.base.diagonal() + 2 * np.einsum("gj,gj->j", self.left, self.right)))


def complete_stats(x: Floats, y: Floats) -> SufficientStats:
    """Return the sufficient statistics of a table without missing cells. `y` must be centred."""
    sums = np.ones(len(y)) @ x
    mean = sums / len(y)
    return SufficientStats(x.T @ x, -sums[None] / 2, mean[None], mean, y @ x, float(y @ y))


class Completion:
    """A table with the distribution of its missing cells under one covariate model.

    It keeps `filled` without a copy, and writes the conditional means into it.
    """

    def __init__(
        self, filled: Floats, y: Floats, patterns: Patterns, mean: Floats, precision: Floats
    ) -> None:
        self.filled, self.y, self.patterns = filled, y, patterns
        self.blocks: Blocks = condition(filled, patterns, mean, precision)

    @cached_property
    def imputed(self) -> SufficientStats:
        """The moments of the conditional means, as if they had been observed."""
        return complete_stats(self.filled, self.y)

    @cached_property
    def expected(self) -> SufficientStats:
        """The moments given the observed covariates alone."""
        stats = complete_stats(self.filled, self.y)
        _add_covariances(stats.base, self.patterns.row_start, self.patterns.slot_start, *self.blocks)
        return stats

    def rescale(self, factors: Floats) -> None:
        """Multiply the conditional covariance of each pattern by its factor."""
        self.blocks.values[:] *= np.repeat(factors, np.diff(self.blocks.start[self.patterns.slot_start]))
        vars(self).pop("expected", None)

    def loadings(self, coef: Floats) -> Floats:
        """Return v = Cβ, the covariance of the missing cells with xᵀβ, for each pattern."""
        loadings = np.zeros((len(self.patterns.row_start) - 1, len(coef)))
        _load(coef, self.patterns.slot_start, *self.blocks, loadings)
        return loadings

    def gap_variance(self, coef: Floats) -> Floats:
        """Return βᵀCβ, the variance that the missing cells add to y, for each pattern."""
        return self.loadings(coef) @ coef

    def loss(self, params: RegressionParams) -> SufficientStats:
        """Return the expected least-squares loss, which the M step for β and σ minimises."""
        return self.given(params)

    def given(self, params: RegressionParams, *, exact: bool = True) -> SufficientStats:
        """Condition the moments on y too. Unless `exact`, leave out the covariances, as the paper does."""
        before = self.expected if exact else self.imputed
        if not len(self.patterns.column):
            return before
        n, groups = len(self.y), len(self.patterns.row_start) - 1
        left, right = np.zeros((2, groups + 1, len(params.coef)))
        right[:-1] = self.loadings(params.coef)
        residual = self.y - params.intercept - self.filled @ params.coef
        variance = params.sigma**2 + right @ params.coef
        shifts = np.zeros((2, groups + 1))
        _update(self.filled, self.y, residual, variance, self.patterns.row_start, exact, right, left, shifts)
        sums, cross = shifts @ right
        mean = before.mean + sums / n
        left[-1], right[-1] = mean * (-n / 2), mean  # the last pair of rows centres the matrix
        return SufficientStats(before.base, left, right, mean, before.cross + cross, before.energy)

    def draw(self, params: RegressionParams, rng: np.random.Generator) -> Floats:
        """The table with its missing cells drawn given the observed cells and y (Proposition 1).

        By Matheron's rule, a draw that ignores y is moved along Cβ in proportion to its prediction error.
        """
        drawn, row_start = self.draw_without_y(rng), self.patterns.row_start
        loadings, noise = self.loadings(params.coef), params.sigma * rng.standard_normal(len(drawn))
        error = self.y - params.intercept - drawn @ params.coef - noise
        variance = np.repeat(params.sigma**2 + loadings @ params.coef, np.diff(row_start))
        _shift(drawn, row_start, loadings, error / variance)
        return drawn

    def draw_without_y(self, rng: np.random.Generator) -> Floats:
        drawn, patterns, blocks = self.filled.copy(), self.patterns, self.blocks
        roots = np.empty_like(blocks.values)
        _cholesky(blocks.first, blocks.start, blocks.values, roots)
        noise = rng.standard_normal(np.diff(patterns.row_start) @ np.diff(patterns.slot_start))
        _scatter(drawn, patterns.row_start, patterns.slot_start, *blocks[:3], roots, noise)
        return drawn


def complete_rows(x: Floats, mean: Floats, precision: Floats, coef: Floats) -> Floats:
    """Replace each NaN by its conditional mean, in place. Returns each row's βᵀCβ."""
    missing, extra = np.isnan(x), np.zeros(len(x))
    incomplete = np.flatnonzero(missing.any(axis=1))
    batch = max(ENTRIES_AT_ONCE // int(missing.sum(axis=1).max() ** 2 + x.shape[1]), 1)
    for first in range(0, len(incomplete), batch):
        order, patterns = find_patterns(missing[incomplete[first : first + batch]])
        rows = incomplete[first + order]
        completion = Completion(x[rows], np.zeros(len(rows)), patterns, mean, precision)
        x[rows] = completion.filled
        extra[rows] = np.repeat(completion.gap_variance(coef), np.diff(patterns.row_start))
    return extra


@kernel
def _add_covariances(
    gram: Floats, row_start: Ints, slot_start: Ints, column: Ints, first: Ints, start: Ints, values: Floats
) -> None:
    for pattern in range(len(row_start) - 1):
        count = row_start[pattern + 1] - row_start[pattern]
        for slot in range(slot_start[pattern], slot_start[pattern + 1]):
            for b in range(start[slot + 1] - start[slot]):
                gram[column[slot], column[first[slot] + b]] += count * values[start[slot] + b]


@kernel
def _load(
    coef: Floats, slot_start: Ints, column: Ints, first: Ints, start: Ints, values: Floats, loadings: Floats
) -> None:
    for pattern in range(len(slot_start) - 1):
        for slot in range(slot_start[pattern], slot_start[pattern + 1]):
            weight = coef[column[slot]]
            if weight != 0:
                for b in range(start[slot + 1] - start[slot]):
                    loadings[pattern, column[first[slot] + b]] += weight * values[start[slot] + b]


@kernel
def _update(
    filled: Floats,
    y: Floats,
    residual: Floats,
    variance: Floats,
    row_start: Ints,
    exact: bool,
    loadings: Floats,
    partners: Floats,
    shifts: Floats,
) -> None:
    """Write each pattern's change to XᵀX as u vᵀ + v uᵀ, with u in `partners`.

    Its changes to Xᵀ1 and Xᵀy are multiples of v, whose factors go in `shifts`.
    """
    for pattern in range(len(row_start) - 1):
        spread = 0.0
        for i in range(row_start[pattern], row_start[pattern + 1]):
            step = residual[i] / variance[pattern]
            shifts[0, pattern] += step
            shifts[1, pattern] += step * y[i]
            spread += step * step - (1 / variance[pattern] if exact else 0.0)
            for j in range(filled.shape[1]):
                partners[pattern, j] += step * filled[i, j]
        for j in range(filled.shape[1]):
            partners[pattern, j] += spread / 2 * loadings[pattern, j]


@kernel
def _cholesky(first: Ints, start: Ints, values: Floats, roots: Floats) -> None:
    """Write each block's lower Cholesky factor into `roots`, in the layout of the blocks."""
    for slot in range(len(first)):
        row, place = roots[start[slot] :], slot - first[slot]
        for b in range(place + 1):
            above, total = roots[start[first[slot] + b] :], values[start[slot] + b]
            for k in range(b):
                total -= row[k] * above[k]
            row[b] = total / above[b] if b < place else math.sqrt(abs(total))


@kernel
def _scatter(
    drawn: Floats,
    row_start: Ints,
    slot_start: Ints,
    column: Ints,
    first: Ints,
    start: Ints,
    roots: Floats,
    noise: Floats,
) -> None:
    used = 0
    for pattern in range(len(row_start) - 1):
        low, high = slot_start[pattern], slot_start[pattern + 1]
        for i in range(row_start[pattern], row_start[pattern + 1]):
            for slot in range(low, high):
                total = 0.0
                for b in range(slot - first[slot] + 1):
                    total += roots[start[slot] + b] * noise[used + first[slot] - low + b]
                drawn[i, column[slot]] += total
            used += high - low


@kernel
def _shift(drawn: Floats, row_start: Ints, loadings: Floats, distance: Floats) -> None:
    for pattern in range(len(row_start) - 1):
        for i in range(row_start[pattern], row_start[pattern + 1]):
            for j in range(drawn.shape[1]):
                drawn[i, j] += distance[i] * loadings[pattern, j]
