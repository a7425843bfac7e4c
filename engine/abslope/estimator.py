"""ABSLOPE as a scikit-learn regressor."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, Self, TypeGuard

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, validate_data

from abslope.arrays import Bools, Floats
from abslope.blas import one_blas_thread
from abslope.errors import InputError
from abslope.fit.gaps import condition, find_patterns
from abslope.fit.posterior.effects import EffectPosterior, PosteriorSource
from abslope.fit.result import Diagnostics, Trace
from abslope.fit.run import FitOptions, StandardFit, fit_table
from abslope.fit.standardise import Scaling, check_size, standardise

CHOICES = {
    "method": ("slobe", "saem", "posterior"),
    "start": ("conditional", "mean", "pca"),
    "expectation": ("exact", "plug-in"),
}
PREDICTION_CELLS = 100_000_000
"""Rows are completed in batches of at most this many rows × columns², which bounds the covariances held."""


class ABSLOPE(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Adaptive Bayesian SLOPE: linear regression that selects variables; NaN marks a missing value.

    Parameters
    ----------
    q : float, default 0.1
        The false discovery rate to aim for.
    method : {"slobe", "saem", "posterior"}, default "slobe"
        SLOBE is quick and deterministic. SAEM is the paper's stochastic algorithm. The posterior is a
        sampler, which holds the false discovery rate among correlated columns too.
    random_state : int, Generator, RandomState or None, default None
        Seeds "saem" and "posterior"; None takes a fresh seed.
    max_iter : int or None, default None
        The cap on iterations, or on the sweeps of each chain; None leaves it to the method.
    prior : (float, float) or None, default None
        (a, b) of the Beta prior on the share of signals among the p columns. For "slobe" and "saem", None
        means (1, 1) with ten rows or more for each column, and (1, p) with fewer. For "posterior" it means
        (1, min(p, 15)).
    start : {"conditional", "mean", "pca"}, default "conditional"
        How missing cells are filled for the first lasso.
    expectation : {"exact", "plug-in"}, default "exact"
        "plug-in" is SLOBE as the paper has it, which underestimates σ. The other methods ignore it.
    always : sequence of str or int, optional
        Columns, by name or position, that stay in the model with no penalty. They are not discoveries: `q`
        and `prior` concern the other columns.

    Attributes
    ----------
    coef_ : ndarray of shape (p,)
        The effects, in the units of X and y; `predict` uses them. For "posterior" they are the posterior
        mean, to which columns that are not selected contribute too.
    intercept_ : float
        The intercept that goes with `coef_`.
    sigma_ : float
        The standard deviation of the noise.
    support_ : ndarray of bool, shape (p,)
        Which columns are in the model: those selected, and those of `always`.
    always_ : ndarray of bool, shape (p,)
        Which columns `always` names.
    inclusion_probability_ : ndarray of shape (p,)
        The method's own probability that each column is a signal. For "slobe" and "saem" it is conditional
        on the estimate, and so overconfident: report those of `posterior()`.
    selected_coef_ : ndarray of shape (p,)
        The closest regression to `coef_` that uses the selected columns alone.
    selected_intercept_ : float
        The intercept that goes with `selected_coef_`.
    mean_ : ndarray of shape (p,)
        The mean of the Gaussian model of the covariates, in the units of X.
    precision_ : ndarray of shape (p, p)
        The inverse of its covariance.
    converged_ : bool
        Whether the stopping rule was met.
    n_iter_ : int
        The iterations made, or the sweeps of each chain.
    notices_ : list of str
        The text of each warning.
    trace_ : Trace or None
        The path of "saem".
    diagnostics_ : Diagnostics or None
        The agreement of the chains of "posterior".

    Examples
    --------
    >>> import numpy as np
    >>> from abslope import ABSLOPE
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((200, 30))
    >>> y = 2 * X[:, 0] - X[:, 1] + rng.standard_normal(200)
    >>> X[rng.random(X.shape) < 0.1] = np.nan
    >>> fit = ABSLOPE().fit(X, y)
    >>> np.flatnonzero(fit.support_)
    array([0, 1])
    >>> fit.coef_[:3].round()
    array([ 2., -1.,  0.])
    >>> fit.predict(X[:5]).shape
    (5,)
    """

    def __init__(
        self,
        q: float = 0.1,
        method: str = "slobe",
        random_state: int | np.random.Generator | np.random.RandomState | None = None,
        max_iter: int | None = None,
        prior: tuple[float, float] | None = None,
        start: str = "conditional",
        expectation: str = "exact",
        always: Sequence[str | int] | None = None,
    ) -> None:
        self.q = q
        self.method = method
        self.random_state = random_state
        self.max_iter = max_iter
        self.prior = prior
        self.start = start
        self.expectation = expectation
        self.always = always

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"always": None} | state)  # earlier releases lack this parameter

    def fit(
        self, X: ArrayLike, y: ArrayLike, feature_names: Sequence[str] | None = None, *, warn: bool = True
    ) -> Self:
        """Select the columns and estimate their effects.

        Parameters
        ----------
        X : array or DataFrame of shape (n, p)
            The covariates, with NaN for a missing value.
        y : array of shape (n,)
            The target, with no missing value.
        feature_names : sequence of str, optional
            Names for the columns of an array, used in notices.
        warn : bool, default True
            Whether to issue the notices as warnings. `notices_` records them either way.

        Returns
        -------
        ABSLOPE
            This estimator.

        Raises
        ------
        InputError
            If the data or a parameter cannot be used; `LimitError` if the table is too large.
        """
        options = self._options()
        x, target = self._training_arrays(X, y)
        check_size(*x.shape)
        names = self._names(feature_names)
        self.always_ = self._always(names)
        with one_blas_thread():
            table = standardise(x, target, names, self.always_)
            self._adopt(fit_table(table, options), table.scaling)
        problems: list[tuple[str, type[Warning]]] = [(notice, UserWarning) for notice in table.notices]
        if not self.converged_:
            problems.append((self._convergence_notice(), ConvergenceWarning))
        self.notices_ = [notice for notice, _ in problems]
        if warn:
            for notice, category in problems:
                warnings.warn(notice, category, stacklevel=2)
        return self

    def predict(self, X: ArrayLike) -> Floats:
        """Predict the target, averaging over the missing values.

        Parameters
        ----------
        X : array or DataFrame of shape (rows, p)
            The columns that `fit` was given, with NaN for a missing value.

        Returns
        -------
        ndarray of shape (rows,)
            E[y | the observed values of each row].
        """
        completed = self.impute(X)
        return np.asarray(np.einsum("ij,j->i", completed, self.coef_) + self.intercept_)

    def impute(self, X: ArrayLike) -> Floats:
        """Fill in the missing values from the model of the covariates.

        Parameters
        ----------
        X : array or DataFrame of shape (rows, p)
            The columns that `fit` was given, with NaN for a missing value.

        Returns
        -------
        ndarray of shape (rows, p)
            A copy of X with each missing value replaced by its mean given the rest of its row.
        """
        check_is_fitted(self)
        with _as_input_error():
            x: Floats = validate_data(
                self, X, reset=False, dtype=np.float64, order="C", copy=True, ensure_all_finite="allow-nan"
            )
        missing = np.isnan(x)
        incomplete = np.flatnonzero(missing.any(axis=1))
        batch = max(PREDICTION_CELLS // int(missing.sum(axis=1).max() ** 2 + 1), 1)
        # A model that joblib maps from disk is read-only, and the kernels would be compiled anew for that.
        mean, precision = (np.require(a, requirements=["C", "W", "E"]) for a in (self.mean_, self.precision_))
        for first in range(0, len(incomplete), batch):
            rows = incomplete[first : first + batch]
            order, patterns = find_patterns(missing[rows])
            filled = x[rows[order]]
            with one_blas_thread():
                condition(filled, patterns, mean, precision)
            x[rows[order]] = filled
        return x

    def posterior(self) -> EffectPosterior:
        """Inclusion probabilities, intervals and credible sets from the posterior, whichever method selected.

        After "slobe" and "saem" the first call runs the sampler, with a fixed seed, on sums that `fit` kept.
        """
        check_is_fitted(self)
        if not hasattr(self, "_source"):
            raise InputError("This estimator was fitted by a release that kept no posterior: fit it again")
        return self._source.effects

    def coef_interval(self, level: float = 0.95) -> Floats:
        """An interval for each effect, which allows for the missing values and for the selection.

        Parameters
        ----------
        level : float, default 0.95
            The probability that an interval holds its effect.

        Returns
        -------
        ndarray of shape (p, 2)
            The lower and upper ends. They take in zero unless the column almost surely has an effect.
        """
        return self.posterior().interval(level)

    @property
    def penalty(self) -> str:
        """The family of the penalty. On "l1", SelectFromModel keeps the non-zero coefficients by default."""
        return "spike-and-slab" if self.method == "posterior" else "l1"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def _training_arrays(self, X: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
        if _is_plain(X, 2) and _is_plain(y, 1) and len(X) == len(y) and not np.isnan(y).any():
            # scikit-learn's validation would have nothing to do, and takes a fifth of a small fit.
            self.n_features_in_ = X.shape[1]
            if hasattr(self, "feature_names_in_"):
                del self.feature_names_in_
            return X, y
        with _as_input_error():
            x, target = validate_data(self, X, y, dtype=np.float64, ensure_all_finite="allow-nan")
            return x, np.asarray_chkfinite(target, dtype=np.float64)

    def _options(self) -> FitOptions:
        for name, choices in CHOICES.items():
            value = getattr(self, name)
            if not isinstance(value, str) or value not in choices:
                raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}", field=name)
        if not _is_positive(self.q) or self.q >= 1:
            raise InputError(f"q must lie between 0 and 1, not {self.q!r}", field="q")
        if self.max_iter is not None and not (isinstance(self.max_iter, Integral) and self.max_iter >= 1):
            raise InputError(
                f"max_iter must be a whole number from 1, not {self.max_iter!r}", field="max_iter"
            )
        exact = self.expectation == "exact"
        return FitOptions(
            self.method, float(self.q), self.max_iter, self._prior(), self.start, exact, self._generator()
        )

    def _prior(self) -> tuple[float, float] | None:
        if self.prior is None:
            return None
        pair = list(self.prior) if np.iterable(self.prior) else []
        if len(pair) != 2 or not all(map(_is_positive, pair)):
            raise InputError(f"prior must be two positive numbers (a, b), not {self.prior!r}", field="prior")
        return float(pair[0]), float(pair[1])

    def _generator(self) -> np.random.Generator:
        seed = self.random_state
        if isinstance(seed, np.random.RandomState):
            seed = int(seed.randint(2**31))
        try:
            return np.random.default_rng(seed)
        except (TypeError, ValueError) as error:
            message = f"random_state must be a whole number from 0, a generator or None, not {seed!r}"
            raise InputError(message, field="random_state") from error

    def _names(self, given: Sequence[str] | None) -> list[str]:
        p = self.n_features_in_
        names = getattr(self, "feature_names_in_", None) if given is None else given
        if names is None:
            return [f"x{j}" for j in range(p)]
        if len(names) != p:
            raise InputError(f"X has {p} columns but {len(names)} names", field="feature_names")
        return [str(name) for name in names]

    def _always(self, names: list[str]) -> Bools:
        mask = np.zeros(len(names), dtype=np.bool_)
        given: Any = () if self.always is None else self.always
        for entry in given if np.iterable(given) and not isinstance(given, str) else [given]:
            if isinstance(entry, str) and entry in names:
                mask[names.index(entry)] = True
            elif (
                isinstance(entry, Integral)
                and not isinstance(entry, bool)
                and -len(names) <= int(entry) < len(names)
            ):
                mask[int(entry)] = True
            else:
                raise InputError(
                    f"always names {entry!r}, which is no name or position of a column", field="always"
                )
        return mask

    def _adopt(self, fit: StandardFit, scaling: Scaling) -> None:
        estimate = fit.estimate
        self._source = PosteriorSource(fit.evidence, fit.draws, scaling)
        self.coef_: Floats = scaling.coef(estimate.params.coef)
        self.intercept_: float = scaling.intercept(estimate.params.intercept, self.coef_)
        self.sigma_: float = float(estimate.params.sigma * abs(scaling.y_scale))
        self.selected_coef_: Floats = scaling.coef(fit.selected.coef)
        self.selected_intercept_: float = scaling.intercept(fit.selected.intercept, self.selected_coef_)
        self.support_: Bools = scaling.spread(estimate.support.astype(np.float64)) > 0
        self.inclusion_probability_: Floats = scaling.spread(estimate.inclusion)
        self.mean_: Floats = scaling.mean(fit.mean)
        self.precision_: Floats = scaling.standard_precision(fit.precision)
        self.precision_ /= np.outer(scaling.scale, scaling.scale)
        self.converged_: bool = bool(estimate.converged)
        self.n_iter_: int = estimate.n_iter
        trace, checks = estimate.trace, estimate.diagnostics
        self.trace_: Trace | None = trace and Trace(
            scaling.coef(trace.beta), trace.sigma * abs(scaling.y_scale)
        )
        self.diagnostics_: Diagnostics | None = checks and replace(
            checks,
            inclusion_error=scaling.spread(
                np.pad(checks.inclusion_error, (0, len(fit.mean) - len(checks.inclusion_error)))
            ),
        )

    def _convergence_notice(self) -> str:
        detail = f" (R-hat {self.diagnostics_.r_hat:.2f})" if self.diagnostics_ else ""
        return (
            f"The fit ({self.method}) did not converge in {self.n_iter_} iterations{detail}. "
            "Raise max_iter, or treat the estimates with caution."
        )


def _is_plain(values: object, dimensions: int) -> TypeGuard[Floats]:
    if type(values) is not np.ndarray or values.dtype != np.float64 or values.ndim != dimensions:
        return False
    return values.size > 0 and not np.isinf(values).any()


def _is_positive(value: object) -> bool:
    return isinstance(value, Real) and 0 < float(value) < math.inf


@contextmanager
def _as_input_error() -> Iterator[None]:
    try:
        yield
    except (ValueError, OverflowError) as error:
        raise InputError(str(error)) from error
