"""Stepwise regression by BIC."""

import numpy as np

from abslope.arrays import Bools, Floats
from abslope.competitors.linear import ImputedRegressor, least_squares

COLLINEAR = 1e-8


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


def _sweep(moments: Floats, column: int) -> None:
    """The sweep operator: it enters a column into the regression, or removes one that is in."""
    pivot, row = moments[column, column], moments[column].copy()
    moments -= np.outer(row, row / pivot)
    moments[column] = moments[:, column] = row / abs(pivot)
    moments[column, column] = -1 / pivot
