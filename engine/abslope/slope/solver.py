"""The SLOPE solver: a working set that grows until every column meets the optimality conditions."""

import warnings
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from abslope.arrays import Floats, Ints
from abslope.blas import one_blas_thread
from abslope.errors import InputError
from abslope.slope.descent import descend
from abslope.slope.penalty import checked_sequence, finite_array, sorted_l1

MAX_PASSES = 100_000
FEWEST_ENTRANTS = 20
PASSES_PER_NEWTON_STEP = 48


class Quadratic(Protocol):
    """The loss |y − Xβ|² / 2, known through the products that the solver needs."""

    @property
    def cross(self) -> Floats:
        """Xᵀy."""

    @property
    def energy(self) -> float:
        """yᵀy."""

    def block(self, columns: Ints) -> Floats:
        """The Gram matrix of some columns."""

    def times(self, coef: Floats) -> Floats:
        """XᵀXβ."""


class Design:
    """The loss of a design matrix. No more of its Gram matrix is formed than is asked for."""

    def __init__(self, x: Floats, y: Floats) -> None:
        self.x = x
        self.cross: Floats = y @ x
        self.energy = float(y @ y)

    def block(self, columns: Ints) -> Floats:
        part = self.x.take(columns, axis=1)
        return part.T @ part

    def times(self, coef: Floats) -> Floats:
        return (self.x @ coef) @ self.x


@dataclass(frozen=True)
class Solution:
    """What `solve_slope` found.

    Attributes
    ----------
    coef : ndarray of shape (p,)
        The minimiser.
    rss : float
        Its residual sum of squares.
    gap : float
        The duality gap as a share of the objective.
    n_passes : int
        The passes made over the working set.
    converged : bool
        Whether the gap is within the tolerance.
    """

    coef: Floats
    rss: float
    gap: float
    n_passes: int
    converged: bool


def solve_slope(
    X: ArrayLike,
    y: ArrayLike,
    lam: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    start: ArrayLike | None = None,
    tol: float = 1e-10,
    max_passes: int = MAX_PASSES,
) -> Solution:
    """Minimise |y − Xβ|² / 2 + Σ λ_j |wβ|_(j), with no intercept and no scaling.

    Parameters
    ----------
    X : array of shape (n, p)
        The design, with no missing value.
    y : array of shape (n,)
        The response.
    lam : array of shape (p,)
        Non-negative, non-increasing penalties, such as σ times `bh_sequence(p, q)`.
    weights : array of shape (p,), optional
        The positive w; all 1 by default.
    start : array of shape (p,), optional
        A warm start.
    tol : float, default 1e-10
        The solver stops when the duality gap is within this share of the objective.
    max_passes : int, default 100000
        The cap on passes over the working set; reaching it issues a `ConvergenceWarning`.

    Examples
    --------
    >>> import numpy as np
    >>> solve_slope(np.eye(4), [8, 6, 4, 2], [4, 3, 2, 1]).coef
    array([4., 3., 2., 1.])
    """
    x, response = finite_array(X, "X", dimensions=2, copy=None), finite_array(y, "y", dimensions=1)
    n, p = x.shape
    sequence = checked_sequence(lam, p)
    scales = np.ones(p) if weights is None else finite_array(weights, "weights", dimensions=1)
    coef = np.zeros(p) if start is None else finite_array(start, "start", dimensions=1)
    if len(response) != n:
        raise InputError(f"X has {n} rows but y has {len(response)}", field="y")
    if sequence[0] == 0:
        raise InputError("lam is all zero, which is ordinary least squares", field="lam")
    if len(scales) != p or scales.min() <= 0:
        raise InputError(f"weights must be {p} positive numbers", field="weights")
    if len(coef) != p:
        raise InputError(f"start must have {p} entries, not {len(coef)}", field="start")
    with one_blas_thread():
        solution = minimise(Design(x, response), sequence, scales, coef * x.any(axis=0), tol, max_passes)
    if not solution.converged:
        from sklearn.exceptions import ConvergenceWarning

        message = f"SLOPE stopped after {solution.n_passes} passes with a relative gap of {solution.gap:.1e}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return solution


def minimise(
    loss: Quadratic, lam: Floats, weights: Floats, start: Floats, tol: float, max_passes: int = MAX_PASSES
) -> Solution:
    """Solve as `solve_slope` does, for any quadratic loss and without checking the arguments."""
    coef, work = start.copy(), start.nonzero()[0]
    gap, passes = 0.0, 0
    while True:
        if len(work):
            w = weights[work]
            scaled = coef[work] * w
            gram, cross = loss.block(work) / (w[:, None] * w), loss.cross[work] / w
            gap, made = _solve_block(gram, cross, loss.energy, lam, scaled, tol, max_passes - passes)
            coef[work] = scaled / w
            passes += made
        pull = loss.cross - loss.times(coef)
        entrants = _violators(np.abs(pull) / weights, lam, work)
        if not len(entrants):
            rss = max(loss.energy - float(coef @ (loss.cross + pull)), 0.0)
            return Solution(coef, rss, max(gap, 0.0), passes, gap <= tol)
        work = np.concatenate((work, entrants))


def _violators(pull: Floats, lam: Floats, work: Ints) -> Ints:
    """The columns outside the working set that take the gradient out of the dual ball, worst first."""
    order = (-pull).argsort()
    broken = ((pull[order] - lam).cumsum() > 0).nonzero()[0]
    if not len(broken):
        return broken
    outside = np.ones(len(pull), dtype=np.bool_)
    outside[work] = False
    suspects = order[: broken[-1] + 1]
    return suspects[outside[suspects]][: max(FEWEST_ENTRANTS, len(work))]


def _solve_block(
    gram: Floats, cross: Floats, energy: float, lam: Floats, coef: Floats, tol: float, max_passes: int
) -> tuple[float, int]:
    orders = np.empty((2, len(coef)), dtype=np.int64)
    orders[:] = (-np.abs(coef)).argsort()
    scratch, passes = np.empty((4, len(coef) + 1)), 0
    while True:
        allowed = min(PASSES_PER_NEWTON_STEP, max_passes - passes)
        gap, made = descend(gram, cross, energy, lam, coef, orders, scratch, float(tol), allowed)
        passes += made
        if gap <= tol or passes >= max_passes:
            return gap, passes
        _newton_step(gram, cross, lam, coef, orders[0])


def _newton_step(gram: Floats, cross: Floats, lam: Floats, coef: Floats, order: Ints) -> None:
    """Make a Newton step with the clusters and signs fixed, since descent is slow on collinear data."""
    active = order[: np.count_nonzero(coef)]
    if not len(active):
        return
    sizes, signs = np.abs(coef[active]), np.sign(coef[active])
    starts = np.flatnonzero(np.diff(sizes, prepend=np.inf))
    signed = gram[np.ix_(active, active)] * (signs[:, None] * signs)
    pull = signs * cross[active] - signed @ sizes
    hessian = np.add.reduceat(np.add.reduceat(signed, starts), starts, axis=1)
    hessian[np.diag_indices_from(hessian)] += 1e-10 * np.add.reduceat(signed.diagonal(), starts)
    step = np.linalg.solve(hessian, np.add.reduceat(pull - lam[: len(active)], starts))
    move = np.repeat(step, np.diff(starts, append=len(active)))
    # Up to the first meeting of two clusters the objective falls for certain; a longer step may do better.
    closing = np.diff(step, append=0.0)
    room = -np.diff(sizes[starts], append=0.0)
    safe = (room[closing > 0] / closing[closing > 0]).min(initial=1.0)
    lowest, best = sorted_l1(sizes, lam), sizes
    for length in (1.0, safe**0.25, safe**0.5, safe):
        trial = np.maximum(sizes + length * move, 0.0)
        change = trial - sizes
        objective = change @ (signed @ change / 2 - pull) + sorted_l1(trial, lam)
        if objective < lowest:
            lowest, best = objective, trial
    coef[active] = signs * best
