"""Plain SLOPE (Bogdan and others, 2015) and stepwise BIC, which select and then refit by least squares."""

import numpy as np

from abslope.arrays import Bools, Floats
from abslope.competitors.linear import ImputedRegressor
from abslope.slope import bh_sequence, solve_slope

MAX_ROUNDS = 30
COLLINEAR = 1e-8


class SlopeOLS(ImputedRegressor):
    """Mean imputation, SLOPE with the BH sequence at level q, then least squares on what it selected.

    Without `sigma`, the selection and the residual deviation of its fit are updated in turn.
    """

    def __init__(self, q: float = 0.1, sigma: float | None = None) -> None:
        self.q = q
        self.sigma = sigma

    def _solve(self, x: Floats, y: Floats, observed: Bools, y_scale: float) -> Floats:
        n, p = x.shape
        sequence = bh_sequence(p, self.q)
        if self.sigma is not None:
            return least_squares(x, y, solve_slope(x, y, self.sigma / y_scale * sequence).coef != 0)
        coef, seen = np.zeros(p), set()
        for _ in range(MAX_ROUNDS):
            sigma = np.linalg.norm(y - x @ coef) / np.sqrt(n - np.count_nonzero(coef) - 1)
            chosen = solve_slope(x, y, max(sigma, 1e-6) * sequence).coef != 0
            if chosen.tobytes() in seen or chosen.sum() >= n - 1:
                break
            seen.add(chosen.tobytes())
            coef = least_squares(x, y, chosen)
        return coef


class StepwiseBIC(ImputedRegressor):
    """Mean imputation; then, from the empty model, the addition or removal that lowers BIC most.

    A model has at most n / 2 terms, since BIC falls without bound as a fit nears interpolation.
    """

    def _solve(self, x: Floats, y: Floats, observed: Bools, y_scale: float) -> Floats:
        n, p = x.shape
        joint = np.column_stack([x, y])
        moments, chosen = joint.T @ joint, np.zeros(p, dtype=bool)
        floor = 1e-12 * n  # of the residual sum of squares, for a target that is an exact linear function
        while True:
            rss, pivots = max(moments[p, p], floor), np.diag(moments)[:p]
            allowed = np.flatnonzero(chosen | ((pivots > COLLINEAR) & (chosen.sum() < n // 2)))
            # A swept column's pivot is negative, so one formula serves additions and removals.
            new_rss = np.maximum(rss - moments[p, allowed] ** 2 / pivots[allowed], floor)
            change = n * np.log(new_rss / rss) + np.where(chosen[allowed], -1, 1) * np.log(n)
            if change.min() > -1e-6:
                return least_squares(x, y, chosen)
            best = allowed[change.argmin()]
            _sweep(moments, best)
            chosen[best] = not chosen[best]


def least_squares(x: Floats, y: Floats, chosen: Bools) -> Floats:
    """The ordinary least-squares coefficients of the chosen columns, and zero for the others."""
    coef = np.zeros(x.shape[1])
    coef[chosen] = np.linalg.lstsq(x[:, chosen], y)[0]
    return coef


def _sweep(moments: Floats, column: int) -> None:
    """The sweep operator: it enters a column into the regression, or removes one that is in."""
    pivot, row = moments[column, column], moments[column].copy()
    moments -= np.outer(row, row / pivot)
    moments[column] = moments[:, column] = row / abs(pivot)
    moments[column, column] = -1 / pivot
