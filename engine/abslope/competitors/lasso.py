"""The cross-validated lasso and Zou's adaptive lasso, on scikit-learn's coordinate descent."""

from collections.abc import Iterator
from contextlib import contextmanager
from warnings import catch_warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoCV, lasso_path

from abslope.arrays import Bools, Floats
from abslope.competitors.linear import ImputedRegressor, folds

GRID_SIZE = 40
TOLERANCE = 1e-6  # at scikit-learn's 1e-4, the order of the columns can decide which penalty wins


class Lasso(ImputedRegressor):
    """Mean imputation, then the lasso at the penalty of least cross-validated error."""

    def __init__(self, random_state: int = 0) -> None:
        self.random_state = random_state

    def _solve(self, x: Floats, y: Floats, observed: Bools, y_scale: float) -> Floats:
        return cross_validated_lasso(x, y, self.random_state)[0]


class AdaptiveLasso(ImputedRegressor):
    """Mean imputation, then a second lasso that penalises each column by 1 / |its lasso coefficient|."""

    def __init__(self, random_state: int = 0) -> None:
        self.random_state = random_state

    def _solve(self, x: Floats, y: Floats, observed: Bools, y_scale: float) -> Floats:
        pilot, pilot_penalty = cross_validated_lasso(x, y, self.random_state)
        if not pilot.any():
            return pilot
        penalties = np.abs(y @ x * pilot).max() / len(y) * np.geomspace(1, 1e-4, GRID_SIZE)
        error = np.zeros(GRID_SIZE)
        for train, test in folds(len(y), self.random_state):
            # Weights that had seen the test rows would make the smallest penalty look the best.
            fold_pilot = _path(x[train], y[train], pilot_penalty * np.geomspace(10, 1, 5))[:, -1]
            path = _weighted_path(x[train], y[train], fold_pilot, penalties)
            error += ((x[test] @ path - y[test, None]) ** 2).sum(axis=0)
        return _weighted_path(x, y, pilot, penalties[: error.argmin() + 1])[:, -1]


def cross_validated_lasso(x: Floats, y: Floats, seed: int) -> tuple[Floats, float]:
    """The coefficients and their penalty. Near interpolation the path is slow, so it stops short of it."""
    depth = 1e-3 if len(y) > 100 * x.shape[1] else 1e-2
    lasso = LassoCV(eps=depth, alphas=GRID_SIZE, cv=folds(len(y), seed), fit_intercept=False, tol=TOLERANCE)
    with _tolerating_slow_tails():
        lasso.fit(x, y)
    return lasso.coef_, lasso.alpha_


def _weighted_path(x: Floats, y: Floats, pilot: Floats, penalties: Floats) -> Floats:
    path, kept = np.zeros((len(pilot), len(penalties))), pilot != 0
    if kept.any():
        size = np.abs(pilot[kept])
        path[kept] = _path(x[:, kept] * size, y, penalties) * size[:, None]
    return path


def _path(x: Floats, y: Floats, penalties: Floats) -> Floats:
    with _tolerating_slow_tails():
        path: Floats = lasso_path(x, y, alphas=penalties, tol=TOLERANCE)[1]
    return path


@contextmanager
def _tolerating_slow_tails() -> Iterator[None]:
    """The smallest penalties of a path may stop at the iteration cap; they overfit and are not chosen."""
    with catch_warnings(action="ignore", category=ConvergenceWarning):
        yield
