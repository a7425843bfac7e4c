"""The cross-validated lasso, Zou's adaptive lasso, and the non-convex lasso of Loh and Wainwright (2012)."""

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
MAX_STEPS = 3000
# Candidates for an unknown radius, as multiples of the l1 norm of the cross-validated lasso.
RADII = np.array([0.25, 0.5, 0.7, 0.85, 1.0, 1.2, 1.5])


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


class NonConvexLasso(ImputedRegressor):
    """Least squares within an l1 ball, on second moments corrected for values missing completely at random.

    The corrected Gram matrix can be indefinite, hence the name. `radius` bounds the l1 norm of the
    coefficients of unit-norm columns; without it, it is cross-validated. Prediction imputes the mean.
    """

    def __init__(self, radius: float | None = None, random_state: int = 0) -> None:
        self.radius = radius
        self.random_state = random_state

    def _solve(self, x: Floats, y: Floats, observed: Bools, y_scale: float) -> Floats:
        rescale = np.sqrt(observed.mean(axis=0))  # so that a column would have norm 1 if it were complete
        x = x * rescale
        radius = self._tune(x, y, observed) if self.radius is None else self.radius / y_scale
        coef: Floats = (
            _path_within_balls(*corrected_moments(x, y, observed), np.array([radius]))[:, 0] * rescale
        )
        return coef

    def _tune(self, x: Floats, y: Floats, observed: Bools) -> float:
        radii = RADII * np.abs(cross_validated_lasso(x, y, self.random_state)[0]).sum()
        error = np.zeros(len(radii))
        for train, test in folds(len(y), self.random_state):
            path = _path_within_balls(*corrected_moments(x[train], y[train], observed[train]), radii)
            error += ((x[test] @ path - y[test, None]) ** 2).sum(axis=0)
        return float(radii[error.argmin()])


def corrected_moments(x: Floats, y: Floats, observed: Bools) -> tuple[Floats, Floats]:
    """Estimates of E[xx'] and E[xy] from zero-filled x: each product is averaged where it was seen."""
    seen = observed.astype(np.float64)
    pairs = np.maximum(seen.T @ seen, 1)
    return x.T @ x / pairs, x.T @ y / np.diag(pairs)


def project_on_l1_ball(v: Floats, radius: float) -> Floats:
    size = np.abs(v)
    excess = (np.cumsum(np.sort(size)[::-1]) - radius) / np.arange(1, len(v) + 1)
    projection: Floats = np.sign(v) * np.maximum(size - max(excess.max(), 0.0), 0.0)
    return projection


def _path_within_balls(gram: Floats, cross: Floats, radii: Floats) -> Floats:
    """Projected gradient descent with momentum, which is dropped whenever it points uphill."""
    curvature = max(np.abs(np.linalg.eigvalsh(gram)).max(), 1e-300)
    path, coef = np.zeros((len(cross), len(radii))), np.zeros(len(cross))
    for position, radius in enumerate(radii):
        ahead, run = coef, 0
        for _ in range(MAX_STEPS):
            last, coef = coef, project_on_l1_ball(ahead - (gram @ ahead - cross) / curvature, radius)
            if np.abs(coef - ahead).max() <= 1e-6 * np.abs(coef).max():
                break
            run = 0 if (ahead - coef) @ (coef - last) > 0 else run + 1
            ahead = coef + run / (run + 3) * (coef - last)
        path[:, position] = coef
    return path
