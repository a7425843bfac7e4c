"""Fitting the flexible form's outcome with no hidden units: for a small table, or to correct a source model.

Selection on a few hundred patients throws away weak effects that matter together. So every variable gets a
trend and two bends, shrunk by a normal prior whose width the evidence adjusts. Shrunken effects leave more
to chance than the fit can see, so the bins' biases are then set to give the right distribution over all
patients.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from abslope.arrays import Bools, Floats
from abslope.model.document import ColumnCoding
from abslope.model.outcome.flexible import Bins, Singles, tabulate
from abslope.training.hyperparameters import Hyperparameters
from abslope.training.network import FittedNetwork, directions_of, softmax
from abslope.training.selection import steps_of

_TERMS = 3
_RELEVANCE_STEPS = 8
_MATCHING_STEPS = 30
_MOST_STEPS = 300
_MOST_IMPUTED = 16_000


class Shrinkage(NamedTuple):
    """What a Bayesian ridge regression of normal scores says of the variables."""

    variances: Floats
    """The prior variance of each variable's trend."""
    slopes: Floats
    """The posterior mean of each variable's terms."""
    noise: float
    log_bayes_factors: Floats


class AdditiveDesign:
    """The terms of each variable, in rows × imputations. All of a patient's rows count as one patient."""

    def __init__(
        self, codings: Sequence[ColumnCoding], completed: Singles, patients: int, hyper: Hyperparameters
    ) -> None:
        self._patients, self._hyper = patients, hyper
        self._bases = [_basis(coding, completed[:, 0, j], hyper) for j, coding in enumerate(codings)]
        self._terms = np.zeros((*completed.shape[:2], 0, _TERMS), np.float32)
        if codings:
            table = np.concatenate([tabulate(c, b)[1] for c, b in zip(codings, self._bases, strict=True)])
            self._terms = table.astype(np.float32).take(steps_of(codings, completed), axis=0)

    def log_evidence(self, target: Floats, variances: Floats) -> float:
        """Give the log marginal likelihood of a ridge regression with these priors, less a constant."""
        design, weight = self._terms.mean(axis=1) * np.sqrt(variances)[:, None], self._patients / len(target)
        design, target = (design - design.mean(axis=0)).reshape(len(target), -1), target - target.mean()
        sizes, ways = np.linalg.eigh(weight * design.T @ design)
        pulls, noises = (
            weight * target @ design @ ways,
            max(target.var(), 0.01) * np.linspace(0.1, 1.1, 21)[:, None],
        )
        left = weight * target @ target - np.sum(pulls**2 / (sizes + noises), axis=1, keepdims=True)
        costs = (
            left / noises + self._patients * np.log(noises) + np.log1p(sizes / noises).sum(axis=1)[:, None]
        )
        return float(-costs.min() / 2)

    def shrinkage(self, target: Floats, variances: Floats, outlook: Floats | None = None) -> Shrinkage:
        """Adjust each variable's prior variance by automatic relevance determination (MacKay, 1992).

        `outlook` is a source's prediction, which gives way where a new column explains the same.
        """
        rows, count = len(target), len(variances)
        design = np.zeros((rows, count + 1, _TERMS))
        design[:, :-1], design[:, -1, 0] = self._terms.mean(axis=1), 0 if outlook is None else outlook
        start = np.append(variances, self._hyper.sharpness_sd**2)
        design = ((design - design.mean(axis=0)) * np.sqrt(start)[:, None]).reshape(rows, -1)
        target, weight = target - target.mean(), self._patients / rows
        gram, pull = weight * design.T @ design, weight * design.T @ target
        factors, noise, firmness = np.ones(count + 1), max(target.var(), 0.01), self._hyper.prior_firmness
        for _ in range(_RELEVANCE_STEPS):
            widths, settled = factors.repeat(_TERMS), factors
            covariance = np.linalg.inv(gram / noise + np.diag(1 / widths))
            slopes = (covariance @ pull / noise).reshape(-1, _TERMS)
            determined = (1 - covariance.diagonal() / widths).reshape(-1, _TERMS).sum(axis=1)
            factors = (np.sum(slopes**2, axis=1) + firmness) / (determined + firmness)
            left = max(1 - (determined.sum() + 1) / self._patients, 0.1)
            noise = max(np.mean((target - design @ slopes.ravel()) ** 2) / left, 0.01)
        # This is the Savage-Dickey ratio of each variable's terms.
        blocks = np.einsum("jajb->jab", covariance.reshape(count + 1, _TERMS, count + 1, _TERMS))
        distances = np.vecdot(slopes, np.linalg.solve(blocks, slopes[..., None])[..., 0])
        evidence = (distances + np.linalg.slogdet(blocks / settled[:, None, None])[1]) / 2
        return Shrinkage(start * settled, slopes * np.sqrt(start)[:, None], float(noise**0.5), evidence[:-1])

    def fit(
        self,
        kept: Bools,
        shrinkage: Shrinkage,
        bins: Bins,
        likelihoods: Floats,
        floor: Floats,
        marginal: Floats,
        offset: Singles | None = None,
        spread: float = 1.0,
    ) -> tuple[FittedNetwork, float]:
        """Fit the `kept` variables. Above the floor, the bins' mean weights become `marginal`.

        `offset` is what a source adds to the logits, and `spread` is the SD of the normal scores that the
        source leaves unexplained. The second result is the factor that the offset gets.
        """
        (rows, draws), precision = self._terms.shape[:2], shrinkage.noise**-2
        terms, directions = self._terms[:, :, kept].reshape(rows * draws, -1), directions_of(bins)
        offset = np.zeros((len(floor), rows * draws), np.float32) if offset is None else offset
        widths = np.sqrt(shrinkage.variances) * precision
        sds = np.outer(widths[:-1][kept].repeat(_TERMS), self._hyper.direction_sds)
        sds = np.vstack([sds, np.ones(len(directions)) * precision**0.5])
        terms = np.column_stack([terms, np.ones(len(terms), np.float32)])
        # Less noise makes the logits steeper, those of the source too.
        steeper = spread**2 * precision
        base = np.log(bins.population) - (steeper - 1) * bins.centres**2 / 2

        def logits_at(point: Floats) -> tuple[Singles, float]:
            factor = float(steeper + point[-1] * widths[-1] * spread**2)
            units = terms @ (point[:-1].reshape(sds.shape) * sds).astype(np.float32)
            logits = directions.T.astype(np.float32) @ units.T + base[:, None].astype(np.float32)
            return logits + factor * offset, factor

        def loss(point: Floats) -> tuple[float, Floats]:
            value, by_logit = marginal_loss(logits_at(point)[0], floor, likelihoods)
            by_weight = (directions.astype(np.float32) @ by_logit @ terms).T * sds
            gradient = np.append(by_weight, np.vdot(by_logit, offset) * widths[-1] * spread**2)
            weight = self._patients / rows
            return weight * value + float(point @ point) / 2, weight * gradient + point

        start = np.zeros(sds.shape)
        start[:-1, 0] = shrinkage.slopes[:-1][kept].ravel() * precision / sds[:-1, 0]
        options = {"maxiter": _MOST_STEPS, "ftol": 1e-6}
        found = minimize(loss, np.append(start, 0.0), jac=True, method="L-BFGS-B", options=options)
        (logits, factor), weights = logits_at(found.x), found.x[:-1].reshape(sds.shape) * sds
        bases = [basis for basis, keep in zip(self._bases, kept, strict=True) if keep]
        parts = weights[:-1].reshape(len(bases), _TERMS, len(directions))
        curves = [basis @ part for basis, part in zip(bases, parts, strict=True)]
        biases = base + weights[-1] @ directions + _matching(logits, marginal)
        units, converged = len(directions), found.nit < _MOST_STEPS
        return FittedNetwork(curves, np.zeros(units), units, directions, biases, floor, converged), factor


def imputations_for(rows: int, hyper: Hyperparameters) -> int:
    """Every imputation enters every step, so a longer table gets fewer."""
    return 2 * int(np.clip(_MOST_IMPUTED // (2 * rows), 2, hyper.imputations // 2))


def marginal_loss(logits: Singles, floor: Floats, likelihoods: Floats) -> tuple[float, Singles]:
    """Give the negative log likelihood, with each row's imputations averaged, and its gradient by the logits.

    `logits` are bins × (rows × imputations), and `likelihoods` are bins × rows.
    """
    weights = softmax(logits).reshape(*likelihoods.shape, -1)
    own = likelihoods.astype(logits.dtype)[:, :, None]
    explained, above = (weights * own).sum(axis=0), 1 - floor.sum()
    total = above * explained.mean(axis=1, dtype=np.float64) + floor @ likelihoods
    weights *= explained - own
    weights *= (above / explained.shape[1] / total).astype(logits.dtype)[:, None]
    return float(-np.log(total).sum()), weights.reshape(logits.shape)


def _matching(logits: Singles, wanted: Floats) -> Floats:
    """Find the change of the bins' biases by iterative proportional fitting."""
    weights, factors = softmax(logits).astype(np.float64), np.ones(len(wanted))
    for _ in range(_MATCHING_STEPS):
        factors = wanted / (weights @ (1 / (factors @ weights)))
        factors /= factors.mean()
    return np.log(factors)


def _basis(coding: ColumnCoding, column: Singles, hyper: Hyperparameters) -> Floats:
    """Give knots × terms: the score and a hinge in each tail, centred, each as wide as its prior."""
    scores = np.array(coding.scores)
    hinges = np.maximum(np.outer(scores, [-1, 1]) - hyper.hinge_at, 0) * hyper.hinge_sd * (len(scores) > 2)
    basis = np.column_stack([scores, hinges])
    centred: Floats = basis - [np.interp(column, scores, term).mean() for term in basis.T]
    return centred
