"""Fitting the mixture of Gaussians by EM despite gaps, and drawing the gaps from it."""

from typing import NamedTuple

import numpy as np

from abslope.arrays import Bools, Floats, Ints
from abslope.model.covariates.gaussian import pattern_keys
from abslope.model.covariates.mixture import Mixture, alike, padded_gaps, with_padding
from abslope.model.outcome.flexible import Singles
from abslope.training.hyperparameters import Hyperparameters

FEWEST_IN_CLASS = 10
"""A smaller class is dropped: its mean would come close to describing one patient."""
_GAUSSIAN_STEPS = 5
_CLUSTER_STEPS = 10
_SHIFT_STEPS = 8
_PATIENTS_OF_WEIGHTS = 100
_WORKING_CELLS = 2**19


class _Batch(NamedTuple):
    """Rows with equally many gaps."""

    rows: Ints
    filled: Floats
    patterns: Ints
    pattern_of_row: Ints


def fit_gaussian(scores: Floats, steps: int = _GAUSSIAN_STEPS, *, small: bool = False) -> Mixture:
    """On a `small` table, the correlations are shrunk by as many independent rows as there are columns."""
    identity = np.eye(scores.shape[1])
    start = Mixture(np.ones(1), np.zeros((1, len(identity))), identity[None])
    return _em(start, _batches(scores, 1), identity / (1 if small else 10), identity / 100, steps)[0]


def fit_mixture(
    scores: Floats, classes: int, apart: list[Bools], hyper: Hyperparameters, rng: np.random.RandomState
) -> tuple[Mixture, bool]:
    """Run EM several times from k-means, and say whether every run converged.

    The last column is the target, and each set of rows in `apart` starts as a further class.
    """
    gaussian = fit_gaussian(scores, small=hyper.additive)
    [pooled] = gaussian.covariances
    filled = complete(gaussian, scores, 2, rng).mean(axis=1).astype(np.float64)
    # k-means splits the bulk, and would leave the few whose signs are all bad without a class.
    outlook = filled[:, :-1] @ np.linalg.solve(pooled[:-1, :-1], pooled[:-1, -1])
    for rows in apart:
        outlook[rows] = np.inf
    worst = [outlook < np.quantile(outlook, share, method="lower") for share in hyper.sickest_shares]
    if classes > 2 * len(worst):
        classes, apart = classes - len(worst), [*worst, *apart]
    batches, runs, converged = _batches(scores, classes + len(apart)), [], True
    ridge = np.diag([hyper.ridge + hyper.tie_ridge * _tied(column) for column in scores.T])
    for _ in range(hyper.em_starts):
        labels = _clusters(filled, classes, rng)
        for number, rows in enumerate(apart, classes):
            labels[rows] = number
        members = [rows for _, rows in alike(labels) if len(rows) >= FEWEST_IN_CLASS] or [
            np.arange(len(labels))
        ]
        means = np.array([filled[rows].mean(axis=0) for rows in members])
        weights = np.array([len(rows) for rows in members]) / len(labels)
        run, moved = _em(
            Mixture(weights, means, np.array([pooled] * len(means))), batches, pooled, ridge, hyper.em_steps
        )
        if moved > hyper.em_tolerance:
            run, moved = _em(run, batches, pooled, ridge, 2 * hyper.em_steps)
        runs.append(run)
        converged &= moved <= hyper.em_tolerance
    joined = (
        np.concatenate([getattr(run, part) for run in runs]) for part in ("weights", "means", "covariances")
    )
    weights, means, covariances = joined
    return Mixture(weights, means, covariances, tuple(run.classes for run in runs)), converged


def complete(mixture: Mixture, scores: Floats, draws: int, rng: np.random.RandomState) -> Singles:
    """Rows × draws × columns: mirrored pairs of completions, from classes drawn by strata.

    The strata start anywhere, so that each draw is a fair one by itself.
    """
    completed = np.empty((len(scores), draws, mixture.width + 1), np.float32)
    for batch in _batches(scores, max(mixture.classes, draws)):
        gaps, roots, weights, means = _condition(mixture, batch)
        own, rows = roots.astype(np.float32)[batch.pattern_of_row], np.arange(len(gaps))[:, None]
        strata = (np.arange(draws // 2) / (draws // 2) + rng.random_sample(rows.shape)) % 1
        chosen = (strata[:, :, None] > weights.cumsum(axis=1)[:, None, :-1]).sum(axis=2)
        normals = rng.standard_normal((*chosen.shape, gaps.shape[1])).astype(np.float32)
        centres, offsets = means[rows, chosen], np.einsum("ndij,ndj->ndi", own[rows, chosen], normals)
        block = np.repeat(batch.filled[:, None].astype(np.float32), draws, axis=1)
        block[rows, :, gaps] = np.concatenate([centres + offsets, centres - offsets], axis=1).swapaxes(1, 2)
        completed[batch.rows] = block
    return completed[:, :, :-1]


def shift_mixture(mixture: Mixture, scores: Floats, sd: float) -> tuple[Mixture, Floats]:
    """Adapt a mixture to another case mix by EM: its classes get new weights, and all move by one shift.

    The prior of the shift has the patients' own correlations, so a column that no row has follows the others.
    """
    batches, precisions = _batches(scores, mixture.classes), np.linalg.inv(mixture.covariances)
    prior, fitted = np.linalg.inv(mixture.covariance()) / sd**2, mixture
    for _ in range(_SHIFT_STEPS):
        moments = [_moments(fitted, batch) for batch in batches]
        sizes, sums, _ = (np.sum(part, axis=0) for part in zip(*moments, strict=True))
        pull = np.einsum("kij,kj->i", precisions, sums - sizes[:, None] * mixture.means)
        shift = np.linalg.solve(np.tensordot(sizes, precisions, 1) + prior, pull)
        # The source's weights count as enough patients to keep a rare class that has not been seen here.
        weights = sizes + _PATIENTS_OF_WEIGHTS * mixture.weights / mixture.weights.sum()
        fitted = Mixture(weights / weights.sum(), mixture.means + shift, mixture.covariances, mixture.runs)
    return fitted, (fitted.weights @ fitted.means) - np.average(mixture.means, 0, mixture.weights)


def _batches(scores: Floats, classes: int) -> list[_Batch]:
    missing, batches = np.isnan(scores), []
    keys = np.array(pattern_keys(missing), dtype=f"S{missing.shape[1]}")
    for size, rows in alike(missing.sum(axis=1)):
        rows = rows[keys[rows].argsort(kind="stable")]
        step = max(1, _WORKING_CELLS // (classes * (size**2 + 2 * missing.shape[1])))
        for part in np.array_split(rows, -(-len(rows) // step)):
            _, first, inverse = np.unique(keys[part], return_index=True, return_inverse=True)
            patterns = padded_gaps(missing[part[first]], size)
            batches.append(_Batch(part, with_padding(scores[part]), patterns, inverse))
    return batches


def _condition(mixture: Mixture, batch: _Batch) -> tuple[Ints, Floats, Floats, Floats]:
    gaps, roots = batch.patterns[batch.pattern_of_row], mixture.roots(batch.patterns)
    return gaps, roots, *mixture.condition(batch.filled, gaps, roots[batch.pattern_of_row])


def _em(
    mixture: Mixture, batches: list[_Batch], pooled: Floats, ridge: Floats, steps: int
) -> tuple[Mixture, float]:
    """Run EM, and give the root mean square by which its last step moved the classes' means.

    Each class's covariance is pulled towards `pooled` by as many rows as there are columns.
    """
    width, moved = mixture.width, 0.0
    for _ in range(steps):
        moments = [_moments(mixture, batch) for batch in batches]
        sizes, sums, squares = (np.sum(part, axis=0) for part in zip(*moments, strict=True))
        kept = (sizes >= FEWEST_IN_CLASS) | (sizes == sizes.max())
        sizes, sums, squares = sizes[kept], sums[kept], squares[kept]
        means = sums / sizes[:, None]
        scatter = squares - sums[:, :, None] * means[:, None, :] + width * pooled
        covariances = scatter / (sizes + width)[:, None, None] + ridge
        moved = float(np.average((means - mixture.means[kept]) ** 2, axis=0, weights=sizes).mean() ** 0.5)
        mixture = Mixture(sizes / sizes.sum(), means, covariances)
    return mixture, moved


def _moments(mixture: Mixture, batch: _Batch) -> tuple[Floats, Floats, Floats]:
    """By class, the expected count, sum and sum of squares of the rows."""
    gaps, roots, weights, means = _condition(mixture, batch)
    classes, width = mixture.classes, mixture.width
    completed = np.repeat(batch.filled[None, :, :-1], classes, axis=0)
    completed[:, np.arange(len(gaps))[:, None], gaps] = means.swapaxes(0, 1)
    weighted = completed * weights.T[:, :, None]
    squares = weighted.swapaxes(1, 2) @ completed

    firsts = batch.pattern_of_row.searchsorted(np.arange(len(roots)))
    spread = (roots * np.add.reduceat(weights, firsts)[:, :, None, None]) @ roots.swapaxes(2, 3)
    cells = batch.patterns[:, None, :, None] * width + batch.patterns[:, None, None, :]
    cells = cells + np.arange(classes)[:, None, None] * width**2
    squares += np.bincount(cells.ravel(), spread.ravel(), squares.size).reshape(squares.shape)
    return weights.sum(axis=0), weighted.sum(axis=1), squares


def _tied(column: Floats) -> float:
    """About the variance that tied values hide. Without it, classes are spent on collapsing onto them."""
    counts = np.unique(column[~np.isnan(column)], return_counts=True)[1]
    return float(np.sum((counts / counts.sum()) ** 3))


def _clusters(points: Floats, count: int, rng: np.random.RandomState) -> Ints:
    """k-means from random rows."""
    centres = points[rng.choice(len(points), count, replace=False)]
    for _ in range(_CLUSTER_STEPS):
        labels: Ints = (points @ centres.T - (centres**2).sum(axis=1) / 2).argmax(axis=1)
        centres = np.array([points[rows].mean(axis=0) for _, rows in alike(labels)])
    return labels
