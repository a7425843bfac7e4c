"""Start values: a first guess of the missing cells, and the cross-validated lasso."""

import math

import numpy as np

from abslope.arrays import Bools, Floats
from abslope.compiled import kernel
from abslope.fit.completion import SufficientStats
from abslope.fit.result import LEAST_SIGMA, RegressionParams

FOLDS = 5
PENALTIES = np.geomspace(1, 0.03, 15)
"""The lasso path, as shares of the penalty that selects nothing."""
LASSO_TOLERANCE = 0.003
LASSO_PASSES = 100
PCA_COMPONENTS = 2
PCA_ROUNDS = 50


def impute_by_pca(filled: Floats, missing: Bools) -> None:
    """Regularised iterative PCA (Josse and Husson's imputePCA), in place, from the column means."""
    rank = min(PCA_COMPONENTS, min(filled.shape) - 1)
    for _ in range(PCA_ROUNDS if rank and missing.any() else 0):
        mean = filled.mean(axis=0)
        left, singular, right = np.linalg.svd(filled - mean, full_matrices=False)
        noise = np.mean(singular[rank:] ** 2)
        kept = singular[:rank] - noise / np.maximum(singular[:rank], 1e-12)
        guess = (mean + (left[:, :rank] * kept) @ right[:rank])[missing]
        change = np.abs(guess - filled[missing]).max()
        filled[missing] = guess
        if change < 1e-3:
            return


def start_values(
    filled: Floats, y: Floats, candidates: int, known: SufficientStats | None = None
) -> RegressionParams:
    """Fit the lasso to the candidates, after regressing out the columns that are always in the model."""
    if candidates == filled.shape[1]:
        return lasso_start(filled, y, known)
    fixed = np.column_stack((filled[:, candidates:], np.ones(len(y))))
    rest = np.column_stack((filled[:, :candidates], y))
    lean = np.linalg.pinv(fixed, 1e-6) @ rest
    rest -= fixed @ lean
    lasso = lasso_start(rest[:, :-1], rest[:, -1])
    others = lean[:, -1] - lean[:, :-1] @ lasso.coef
    return RegressionParams(np.append(lasso.coef, others[:-1]), others[-1], lasso.sigma)


def lasso_start(filled: Floats, y: Floats, known: SufficientStats | None = None) -> RegressionParams:
    """The lasso at the penalty with the least cross-validated error. The columns have variance near 1."""
    n, p = filled.shape
    mean = np.ones(n) @ filled / n
    x = filled - mean
    gram, cross = known.gram() if known else x.T @ x, y @ x
    penalties = np.abs(cross).max(initial=0.0) * PENALTIES
    tolerance = LASSO_TOLERANCE / math.sqrt(n)
    errors, path = np.zeros(len(penalties)), np.empty((len(penalties), p))
    for fold in range(FOLDS):
        held_x, held_y = x[fold::FOLDS], y[fold::FOLDS]
        kept = held_x.T @ held_x
        np.subtract(gram, kept, out=kept)
        _lasso_path(kept, cross - held_y @ held_x, penalties * (1 - 1 / FOLDS), tolerance, np.zeros(p), path)
        misses = path @ held_x.T - held_y
        errors += np.einsum("ti,ti->t", misses, misses)
    coef = np.zeros(p)
    _lasso_path(gram, cross, penalties[: errors.argmin() + 1], tolerance, coef, path)
    sigma = float(np.linalg.norm(y - x @ coef)) / math.sqrt(n - 1)
    return RegressionParams(coef, -float(mean @ coef), max(sigma, LEAST_SIGMA))


@kernel
def _lasso_path(
    gram: Floats, pull: Floats, penalties: Floats, tolerance: float, coef: Floats, path: Floats
) -> None:
    """Run coordinate descent with warm starts. `pull` comes in as Xᵀy and is overwritten."""
    for stage in range(len(penalties)):
        for _ in range(LASSO_PASSES):
            moving = False
            for j in range(len(coef)):
                target = pull[j] + gram[j, j] * coef[j]
                excess = abs(target) - penalties[stage]
                value = (
                    math.copysign(excess, target) / gram[j, j] if excess > 0 and gram[j, j] > 1e-9 else 0.0
                )
                change, coef[j] = value - coef[j], value
                if change != 0:
                    moving = moving or abs(change) > tolerance
                    for other in range(len(coef)):
                        pull[other] -= change * gram[j, other]
            if not moving:
                break
        for j in range(len(coef)):
            path[stage, j] = coef[j]
