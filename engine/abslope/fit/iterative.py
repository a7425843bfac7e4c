"""The missing cells of rows with many gaps, by conjugate gradients in place of one inverse for each row.

Each quantity that a fit needs of C = (K_MM)⁻¹ is the solution of a system in K_MM: the conditional mean,
v = Cβ, and a draw. One step for all rows is a single product with K, and no block is stored but the small
ones of closely linked columns, which precondition the steps.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky, solve_triangular

from abslope.arrays import Floats, Ints
from abslope.compiled import kernel
from abslope.fit.completion import Completion, SufficientStats, complete_stats
from abslope.fit.gaps import Patterns, find_blocks, invert_blocks
from abslope.fit.result import RegressionParams

Reals = NDArray[np.floating[Any]]

LEAST_WORK = 30_000_000
"""Blocks whose cubed sizes sum to less than this are always inverted directly."""
WORK_PER_ENTRY, WORK_PER_GAP = 0.6, 300
"""Conjugate gradients cost this much a row, in the same units, per entry of K and per missing cell."""
TOLERANCE = 0.03
"""The error left in a row's gaps, as a share of their conditional standard deviation."""
MAX_STEPS = 100
ROWS_AT_ONCE = 256
STRONG_LINK, LARGEST_GROUP = 0.15, 12
"""The preconditioner joins columns with this partial correlation, in groups of at most this size."""
SINGLE_PRECISION = 1000.0
"""While no entry of K exceeds this, float32's rounding errors are far below the tolerance."""
DRAWN_SHARE, DRAWN_PER_COLUMN = 0.25, 10
"""ΣC is estimated from draws for this share of the rows, or for this many rows a column if that is more."""
DRIFT = 0.1
"""Cβ is solved again once β has changed by this share."""


def too_costly_to_invert(patterns: Patterns, precision: Floats) -> bool:
    n, p = patterns.row_start[-1], len(precision)
    gaps = np.diff(patterns.slot_start).astype(np.float64)
    allowed = max(LEAST_WORK, WORK_PER_ENTRY * n * p**2 + WORK_PER_GAP * gaps @ np.diff(patterns.row_start))
    if np.sum(gaps**3) <= allowed or precision.all():
        return bool(np.sum(gaps**3) > allowed)
    widths = np.diff(find_blocks(patterns, precision).start).astype(np.float64)
    return bool(widths @ widths > allowed)


class IterativeCompletion(Completion):
    """A completion whose `blocks` are only the preconditioner. The gaps of `filled` are its first guess."""

    def __init__(
        self, filled: Floats, y: Floats, patterns: Patterns, mean: Floats, precision: Floats, seed: int
    ) -> None:
        self.filled, self.y, self.patterns = filled, y, patterns
        self.blocks = invert_blocks(find_blocks(patterns, _strong_links(precision)), precision)
        self._precision, self._seed = precision, seed
        single = precision.max() < SINGLE_PRECISION
        self._stiffness: NDArray[Any] = precision.astype(np.float32 if single else np.float64)
        self._pattern = np.repeat(np.arange(len(patterns.row_start) - 1), np.diff(patterns.row_start))
        self._factors = np.ones(len(patterns.row_start) - 1)
        self._solved_for: Floats | None = None
        for rows in _slices(len(filled)):
            centred = np.subtract(filled[rows], mean, dtype=self._stiffness.dtype)
            self._solve(centred, self._pattern[rows])
            _write_gaps(
                centred, mean, self._pattern[rows], patterns.slot_start, patterns.column, filled[rows]
            )

    @cached_property
    def gap_gram(self) -> Floats:
        """An unbiased estimate of the sum of C over the rows."""
        n, p = self.filled.shape
        count = min(n, max(int(DRAWN_SHARE * n), DRAWN_PER_COLUMN * p))
        rng, total = np.random.default_rng(self._seed), np.zeros((p, p))
        drawn = self._pattern[((np.arange(count) + rng.random()) * n / count).astype(np.int64)]
        for rows in _slices(count, 8 * ROWS_AT_ONCE):
            # Only second moments matter here, and random signs come far quicker than normal draws.
            signs = np.unpackbits(
                rng.integers(256, size=(len(drawn[rows]), p // 8 + 1), dtype=np.uint8), axis=1, count=p
            )
            errors = self._errors(np.subtract(2 * signs, 1, dtype=self._stiffness.dtype), drawn[rows])
            total += errors.T @ errors
        return np.asarray(total * (n / count))

    @cached_property
    def expected(self) -> SufficientStats:
        stats = complete_stats(self.filled, self.y)
        stats.base[:] += self.gap_gram
        return stats

    def rescale(self, factors: Floats) -> None:
        self._factors, self._solved_for = self._factors * factors, None

    def loadings(self, coef: Floats) -> Floats:
        """Return Cβ, which may have been solved for an earlier β within `DRIFT` of `coef`."""
        if self._solved_for is None or np.linalg.norm(coef - self._solved_for) > DRIFT * np.linalg.norm(coef):
            # Scaled so that a gap's part of βᵀCβ is about 1, as the tolerance assumes.
            size = math.sqrt(np.mean(coef**2 / self._precision.diagonal())) or 1.0
            self._loadings, self._solved_for = np.empty((len(self._factors), len(coef))), coef
            for rows in _slices(len(self._factors)):
                patterns = np.arange(len(self._factors))[rows]
                solution = np.zeros((len(patterns), len(coef)), self._stiffness.dtype)
                self._solve(solution, patterns, coef / size)
                np.multiply(solution, size * self._factors[rows, None], out=self._loadings[rows])
            self._gap_variance = np.maximum(self._loadings @ coef, 0.0)
        return self._loadings

    def gap_variance(self, coef: Floats) -> Floats:
        self.loadings(coef)
        return np.asarray(self._gap_variance)

    def loss(self, params: RegressionParams) -> SufficientStats:
        """Return a quadratic surrogate of the expected loss, exact in value and gradient at `params`.

        It has the curvature of `expected`. EM keeps its fixed point, at three passes over the table.
        """
        n, noise, coef = len(self.y), params.sigma**2, params.coef
        loadings, before = self.loadings(coef), self.expected
        weight = 1 / (noise + self.gap_variance(coef))[self._pattern]
        step = (self.y - params.intercept - self.filled @ coef) * weight
        by_pattern = np.add.reduceat(np.stack((step, step**2 - weight)), self.patterns.row_start[:-1], axis=1)
        shift, spread = by_pattern @ loadings
        mean, total = before.mean + shift / n, noise * step.sum()
        pull = noise * (step @ self.filled + spread) - total * mean
        rss = noise * np.sum(noise * (step**2 - weight) + 1) - total**2 / n
        cross = before.times(coef) + pull
        return SufficientStats(
            before.base, before.left, before.right, mean, cross, rss + coef @ (cross + pull)
        )

    def draw_without_y(self, rng: np.random.Generator) -> Floats:
        noise = rng.standard_normal(self.filled.shape, self._stiffness.dtype)
        return self.filled + self._errors(noise, self._pattern)

    @cached_property
    def _covariance_root(self) -> Reals:
        factor = cholesky(self._precision, lower=True)
        return np.asarray(
            solve_triangular(factor, np.eye(len(factor)), lower=True), self._stiffness.dtype, order="C"
        )

    def _errors(self, noise: Reals, patterns: Ints) -> Reals:
        """Draw from N(0, C): simulate complete rows, impute their missing cells, and keep the errors."""
        errors = noise @ self._covariance_root
        for rows in _slices(len(errors)):
            guess = errors[rows].copy()
            zero = np.zeros(guess.shape[1])
            _write_gaps(
                np.zeros_like(guess),
                zero,
                patterns[rows],
                self.patterns.slot_start,
                self.patterns.column,
                guess,
            )
            self._solve(guess, patterns[rows])
            errors[rows] -= guess
        return errors

    def _solve(self, x: Reals, patterns: Ints, pull: Floats | None = None) -> None:
        """Minimise xᵀKx / 2 − pullᵀx over the gaps of each row, in place. With `pull`, x must be zero."""
        product = x @ self._stiffness if pull is None else np.zeros_like(x)
        direction, residuals = np.zeros_like(x), np.empty_like(x)
        energy, scratch = np.zeros(len(x)), np.empty(x.shape[1])
        target = np.zeros(x.shape[1]) if pull is None else pull
        problem = target, patterns, self.patterns.slot_start, *self.blocks
        for step in range(MAX_STEPS):
            if _step(step == 0, product, *problem, x, direction, residuals, energy, scratch) < TOLERANCE**2:
                return
            np.matmul(direction, self._stiffness, out=product)


def _slices(count: int, length: int = ROWS_AT_ONCE) -> list[slice]:
    return [slice(first, first + length) for first in range(0, count, length)]


def _strong_links(precision: Floats) -> Floats:
    """Group the columns by their strongest partial correlations; return a matrix of the links kept."""
    scale = np.sqrt(precision.diagonal())
    strength = np.abs(precision) / scale / scale[:, None]
    firsts, seconds = np.nonzero(np.triu(strength > STRONG_LINK, 1))
    group, sizes = np.arange(len(scale)), np.ones(len(scale), np.int64)
    for link in np.argsort(-strength[firsts, seconds].round(6), kind="stable").tolist():
        one, other = group[firsts[link]], group[seconds[link]]
        if one != other and sizes[one] + sizes[other] <= LARGEST_GROUP:
            group[group == other] = one
            sizes[one] += sizes[other]
    strength *= (group == group[:, None]) & (strength > STRONG_LINK)
    return np.asarray(np.minimum(strength, strength.T))


@kernel
def _write_gaps(
    values: Reals, mean: Floats, patterns: Ints, slot_start: Ints, column: Ints, out: Reals
) -> None:
    for i in range(len(patterns)):
        for slot in range(slot_start[patterns[i]], slot_start[patterns[i] + 1]):
            j = np.uint64(column[slot])
            out[i, j] = mean[j] + values[i, j]


@kernel
def _step(
    is_first: bool,
    product: Reals,
    pull: Floats,
    patterns: Ints,
    slot_start: Ints,
    column: Ints,
    first: Ints,
    start: Ints,
    values: Floats,
    x: Reals,
    direction: Reals,
    residuals: Reals,
    energy: Floats,
    scratch: Floats,
) -> float:
    """Make one conjugate gradient step for each row. Return the largest mean squared error left.

    `product` is K times `direction`, or at first K times x. `residuals` are in the order of a row's slots.
    """
    worst = 0.0
    for i in range(len(patterns)):
        low, high = slot_start[patterns[i]], slot_start[patterns[i] + 1]
        gaps, residual, heading, stiff = column[low:high], residuals[i], direction[i], product[i]
        if is_first:
            for gap in range(len(gaps)):
                residual[gap] = pull[np.uint64(gaps[gap])] - stiff[np.uint64(gaps[gap])]
        else:
            curvature = stiff[0] * heading[0]
            for j in range(len(heading) - 1):
                curvature += stiff[j + 1] * heading[j + 1]
            if not (curvature > 0 and energy[i] > 1e-12):
                continue
            length, row = energy[i] / curvature, x[i]
            for j in range(len(heading)):
                row[j] += length * heading[j]
            for gap in range(len(gaps)):
                residual[gap] -= length * stiff[np.uint64(gaps[gap])]
        left, heads, starts = 0.0, first[low:high], start[low : high + 1]
        for gap in range(len(gaps)):
            at, head = np.uint64(starts[gap]), np.uint64(heads[gap] - low)
            total, b = values[at] * residual[head], np.uint64(1)
            while at + b < np.uint64(starts[gap + 1]):
                total += values[at + b] * residual[head + b]
                b += np.uint64(1)
            scratch[gap] = total
            left += total * residual[gap]
        memory = 0.0 if is_first else left / energy[i]
        for gap in range(len(gaps)):
            heading[np.uint64(gaps[gap])] = scratch[gap] + memory * heading[np.uint64(gaps[gap])]
        energy[i], worst = left, max(worst, left / max(len(gaps), 1))
    return worst
