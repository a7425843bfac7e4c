"""The posterior as people read it: probabilities, intervals and credible sets, in the user's units.

The sampler says which columns are in the model. The sizes of the effects come from least squares within each
model that it drew, since its slab, which pulls the effects towards a common size, would make intervals too
narrow.
"""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, softmax, stdtrit

from abslope.arrays import Bools, Floats, Ints
from abslope.blas import one_blas_thread
from abslope.errors import InputError
from abslope.fit.posterior.evidence import CompressedLikelihood, sample_compressed
from abslope.fit.posterior.sampler import Draws
from abslope.fit.standardise import Scaling

MODELS_FITTED = 200
VAGUE = 10.0
"""The prior standard deviation of a standardised effect. It matters only among collinear columns."""
MODELS_PROBED = 4
SMALL_EFFECT = 2.0
"""The typical size of an effect that escapes selection, in standard errors of a lone column."""
SMALL_SHARES = np.linspace(0.02, 0.9, 9)
"""The share of columns with such a small effect has a uniform prior on these values."""
BISECTIONS = 40
SET_CORRELATION = 0.5
"""The least correlation between two columns of a credible set."""
LARGEST_SET = 20


class ColumnSet(NamedTuple):
    """Columns, by position, and the posterior probability that at least one of them has an effect."""

    columns: tuple[int, ...]
    probability: float


@dataclass(frozen=True)
class _ModelFits:
    """Least squares in each of the models, on the standard table."""

    share: Floats
    """The posterior probability of each model."""
    estimate: Floats
    """Models × columns. A column that is not in the model is added to it, alone."""
    error: Floats
    freedom: Floats
    """The residual degrees of freedom of each model."""
    noise: float
    """The variance of a row whose weight is 1."""
    used: Ints
    """The columns that are in any model, then the intercept."""
    mean: Floats
    covariance: Floats
    """`mean` and `covariance` are those of the coefficients in `used`, averaged over all models."""


@dataclass
class PosteriorSource:
    """What a fitted estimator keeps, to make its `EffectPosterior` when that is first asked for."""

    evidence: CompressedLikelihood
    draws: Draws | None
    """Only the method "posterior" has made draws already."""
    scaling: Scaling

    @cached_property
    def effects(self) -> "EffectPosterior":
        with one_blas_thread():
            return EffectPosterior(
                self.evidence, self.draws or sample_compressed(self.evidence), self.scaling
            )


class EffectPosterior:
    """How sure the effects are. `ABSLOPE.posterior` makes one.

    Attributes
    ----------
    inclusion_probability : ndarray of shape (p,)
        The posterior probability that each column has an effect. Exact duplicates share theirs.
    estimate : ndarray of shape (p,)
        Each effect, unshrunk, given that its column is in the model and averaged over which others are.
        NaN for a column that is constant or empty.
    std_error : ndarray of shape (p,)
        The standard error of `estimate`, including the uncertainty about which other columns are in.
    sigma : float
        The standard deviation of the noise, from the same unshrunk fits.
    converged : bool
        Whether the chains of the sampler agreed.
    """

    def __init__(self, evidence: CompressedLikelihood, draws: Draws, scaling: Scaling) -> None:
        self._evidence, self._draws, self._scaling = evidence, draws, scaling
        self._fits = fits = _fit_models(evidence, draws.models)
        self._inclusion = np.pad(
            draws.inclusion, (0, fits.estimate.shape[1] - len(draws.inclusion)), constant_values=1
        )
        self._usable = scaling.source >= 0
        estimate = fits.share @ fits.estimate
        error = np.sqrt(fits.share @ (fits.error**2 + (fits.estimate - estimate) ** 2))
        always = scaling.source >= evidence.prior.candidates
        self.inclusion_probability: Floats = scaling.spread(self._inclusion) / np.where(
            always, 1, scaling.copies
        )
        self.estimate: Floats = np.where(self._usable, scaling.coef(estimate), np.nan)
        self.std_error: Floats = np.where(self._usable, np.abs(scaling.coef(error)), np.nan)
        self.sigma: float = (
            abs(scaling.y_scale) * evidence.params.sigma * (fits.noise / evidence.typical_variance) ** 0.5
        )
        self.converged = bool(draws.converged)

    def __repr__(self) -> str:
        expected = self.inclusion_probability.sum()
        return f"<EffectPosterior: {expected:.1f} effects expected among {len(self.estimate):,} columns>"

    def interval(self, level: float = 0.95) -> Floats:
        """An interval for each effect: the central one given that its column is in the model.

        It is stretched to take in zero, unless the probability of no effect is under (1 − level) / 2.

        Parameters
        ----------
        level : float, default 0.95
            The probability that an interval holds its effect.

        Returns
        -------
        ndarray of shape (p, 2)
            The lower and upper ends; −inf and inf for a column that is constant or empty.
        """
        fits, scaling, tail = self._fits, self._scaling, (1 - _checked(level)) / 2
        # Each model's t distribution counts as the normal one with the same interval.
        spread = fits.error * (stdtrit(fits.freedom, tail) / ndtri(tail))[:, None]
        lower = _mixture_quantile(fits.share, fits.estimate, spread, tail)
        upper = -_mixture_quantile(fits.share, -fits.estimate, spread, tail)
        ends = np.sort(scaling.coef(np.stack((lower, upper))) * scaling.copies, axis=0).T
        doubtful = (self.inclusion_probability < 1 - tail) | (scaling.copies > 1)
        ends[doubtful] = np.column_stack((np.minimum(ends[doubtful, 0], 0), np.maximum(ends[doubtful, 1], 0)))
        ends[~self._usable] = -np.inf, np.inf
        return ends

    def intercept(self, level: float = 0.95) -> tuple[float, float, float, float]:
        """The intercept, averaged over the models: its estimate, standard error, and interval.

        Parameters
        ----------
        level : float, default 0.95
            The probability that the interval holds it.
        """
        centre, variance = self._line(np.zeros((1, len(self.estimate))))
        estimate, error = float(centre[0]), float(variance[0]) ** 0.5
        margin = self._quantile(level) * error
        return estimate, error, estimate - margin, estimate + margin

    def credible_sets(self, level: float = 0.9) -> list[ColumnSet]:
        """Small groups of correlated columns that each hold an effect, though it may be unclear which column.

        Parameters
        ----------
        level : float, default 0.9
            The least probability that a set holds a column with an effect.

        Returns
        -------
        list of ColumnSet
            Sets that do not overlap, the likeliest first. A column that is sure enough is a set by itself.
            Columns named in `always` are in none.
        """
        level, columns, draws = _checked(level), self._evidence.centred_candidates(), self._draws
        columns /= np.linalg.norm(columns, axis=0)
        free, sets = draws.inclusion > 0, []
        for first in np.argsort(-draws.inclusion, kind="stable").tolist():
            if not free[first] or draws.inclusion[first] < level / LARGEST_SET:
                continue
            members, probability = [first], float(draws.inclusion[first])
            if probability < level:
                members, probability = _grow_set(
                    first, free & (draws.inclusion < level), columns, draws.models, level
                )
            if probability >= level:
                free[members] = False
                positions = np.flatnonzero(np.isin(self._scaling.source, members))
                sets.append(ColumnSet(tuple(positions.tolist()), probability))
        return sorted(sets, key=lambda found: -found.probability)

    def prediction_margin(self, completed: Floats, predicted: Floats, extra: Floats, level: float) -> Floats:
        """Half the width of the intervals of `ABSLOPE.predict_interval`, which is the way to call this.

        Parameters
        ----------
        completed : ndarray of shape (rows, p)
            The rows, with conditional means in their gaps.
        predicted : ndarray of shape (rows,)
            The centres of the intervals.
        extra : ndarray of shape (rows,)
            The variance that each row's gaps add.
        level : float
            The probability that an interval holds its target.
        """
        centre, variance = self._line(completed)
        variance += self.sigma**2 + extra * self._fits.noise / self._evidence.typical_variance
        return np.asarray(self._quantile(level) * np.sqrt(variance + (centre - predicted) ** 2))

    def _line(self, rows: Floats) -> tuple[Floats, Floats]:
        """The posterior mean and variance of the regression at some complete rows."""
        fits, scaling = self._fits, self._scaling
        design = np.column_stack((scaling.standard_rows(rows)[:, fits.used[:-1]], np.ones(len(rows))))
        variance = np.einsum("ij,ij->i", design @ fits.covariance, design)
        return scaling.y_centre + scaling.y_scale * (design @ fits.mean), scaling.y_scale**2 * variance

    def _quantile(self, level: float) -> float:
        return float(stdtrit(self._fits.share @ self._fits.freedom, (1 + _checked(level)) / 2))


def _checked(level: object) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}", field="level")
    return float(level)


def _fit_models(evidence: CompressedLikelihood, drawn: Bools) -> _ModelFits:
    root, n = evidence.root, evidence.rows
    p = root.shape[1] - 2
    spaced = drawn[:: -(-len(drawn) // MODELS_FITTED)]
    models, counts = np.unique(
        np.pad(spaced, ((0, 0), (0, p + 1 - drawn.shape[1])), constant_values=True),
        axis=0,
        return_counts=True,
    )
    share, used = counts / counts.sum(), np.flatnonzero(models.any(axis=0))
    gram, cross, energy = (
        root[:, used].T @ root[:, :-1],
        root[:, -1] @ root[:, :-1],
        root[:, -1] @ root[:, -1],
    )
    ridge = max(evidence.typical_variance / VAGUE**2, 1e-12 * n)
    gram[np.arange(len(used)), used] += ridge
    diagonal = np.einsum("ij,ij->j", root, root)[:-1] + ridge

    estimate, variance = np.empty((2, len(models), p + 1))
    freedom, noise = np.maximum(n - models.sum(axis=1), 1.0), np.empty(len(models))
    coefs, covariance = np.zeros((len(models), len(used))), np.zeros((len(used), len(used)))
    for m, model in enumerate(models):
        inside = model[used]
        rows = gram[inside]
        inverse = np.linalg.inv(rows[:, model])
        coefs[m, inside] = coef = inverse @ cross[model]
        rss = max(energy - coef @ cross[model] - ridge * coef @ coef, 1e-12 * n)
        noise[m] = rss / freedom[m]
        # Adding one column, by its partial regression on those of the model
        info, score = (
            np.maximum(diagonal - np.einsum("kj,kj->j", rows, inverse @ rows), ridge),
            cross - coef @ rows,
        )
        estimate[m] = score / info
        variance[m] = np.maximum(rss - score**2 / info, 1e-12 * n) / max(freedom[m] - 1, 1) / info
        estimate[m, model], variance[m, model] = coef, noise[m] * inverse.diagonal()
        covariance[np.ix_(inside, inside)] += share[m] * noise[m] * evidence.inflation * inverse
    mean = share @ coefs
    covariance += ((coefs - mean).T * share) @ (coefs - mean)
    some = models[np.searchsorted(share.cumsum(), (np.arange(MODELS_PROBED) + 0.5) / MODELS_PROBED)]
    bias = np.mean([_squared_bias(evidence, model, ridge) for model in some], axis=0)
    error = np.sqrt(variance * evidence.inflation + bias)[:, :p]
    return _ModelFits(share, estimate[:, :p], error, freedom, float(share @ noise), used, mean, covariance)


def _squared_bias(evidence: CompressedLikelihood, model: Bools, ridge: float) -> Floats:
    """Return each estimate's expected squared omitted-variable bias, from small unselected effects.

    The slab excludes small effects, so empirical Bayes estimates here how many unselected columns have one.
    """
    columns, y = evidence.root[:, :-1], evidence.root[:, -1]
    inside, outside = columns[:, model], columns[:, ~model]
    estimators = np.linalg.solve(inside.T @ inside + ridge * np.eye(inside.shape[1]), inside.T)
    lean, residual = estimators @ outside, y - inside @ (estimators @ y)
    partial = outside - inside @ lean
    info = np.einsum("ij,ij->j", partial, partial) + ridge
    noise = max(float(residual @ residual), 1e-12) / max(evidence.rows - model.sum(), 1) * evidence.inflation

    prior = SMALL_EFFECT**2 * noise / evidence.rows
    shrinkage = prior / (prior + noise / info)
    estimate = residual @ partial / info
    log_factor = np.log1p(-shrinkage) / 2 + shrinkage * estimate**2 * info / (2 * noise)
    shares = SMALL_SHARES[:, None]
    log_real = np.log(shares) + log_factor
    log_either = np.logaddexp(log_real, np.log1p(-shares))
    real = softmax(log_either.sum(axis=1)) @ np.exp(log_real - log_either)
    squares = real * ((shrinkage * estimate) ** 2 + shrinkage * noise / info)

    bias = np.empty(len(model))
    bias[model] = lean**2 @ squares
    spread = (partial * squares) @ partial.T
    bias[~model] = np.maximum(np.einsum("ij,ij->j", partial, spread @ partial) / info**2 - squares, 0.0)
    return bias


def _mixture_quantile(share: Floats, centre: Floats, spread: Floats, tail: float) -> Floats:
    """Find each column's quantile of a mixture of normals, by bisection between the components' own."""
    own = centre + spread * ndtri(tail)
    low, high = own.min(axis=0), own.max(axis=0)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        below = share @ ndtr((middle - centre) / spread) < tail
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return np.asarray((low + high) / 2)


def _grow_set(
    first: int, free: Bools, columns: Floats, models: Bools, level: float
) -> tuple[list[int], float]:
    """Grow a credible set greedily, by the correlated column that covers most of the uncovered draws."""
    members, held = [first], models[:, first].copy()
    while held.mean() < level and len(members) < LARGEST_SET:
        free = free & (np.abs(columns[:, members[-1]] @ columns) >= SET_CORRELATION)
        gains = models[~held].sum(axis=0) * free
        if not gains.any():
            break
        members.append(int(gains.argmax()))
        held |= models[:, members[-1]]
    for member in members[:-1]:  # later members may have made it needless
        others = [other for other in members if other != member]
        if others and models[:, others].any(axis=1).mean() >= level:
            members = others
    return members, float(models[:, members].any(axis=1).mean())
