"""ABSLOPE as a scikit-learn regressor."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from typing import Any, Self, TypeGuard

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_array, check_is_fitted, check_X_y, validate_data

from abslope.arrays import Bools, Floats, Ints
from abslope.blas import one_blas_thread
from abslope.errors import InputError
from abslope.fit.coding import DummyCoding, find_coding, may_hold_labels
from abslope.fit.completion import complete_rows
from abslope.fit.options import checked_options
from abslope.fit.posterior.effects import EffectPosterior, PosteriorSource
from abslope.fit.result import Diagnostics, Trace
from abslope.fit.run import StandardFit, fit_table
from abslope.fit.standardise import Scaling, check_size, standardise
from abslope.fit.summary import FitFacts, FitSummary, typical_steps

_NUMBERS: dict[str, Any] = {"dtype": np.float64, "ensure_all_finite": "allow-nan"}


class ABSLOPE(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Adaptive Bayesian SLOPE: linear regression that selects variables; NaN marks a missing value.

    The regression has p *terms*. A column of numbers is one term. A DataFrame's text or categorical column
    has one for each level but the first, which is the first category, or for text the first when sorted.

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
    term_names_ : list of str
        The name of each term, such as "age" or "ward=ICU".
    term_columns_ : ndarray of int, shape (p,)
        The position in X of each term's column.
    coef_ : ndarray of shape (p,)
        The effects, in the units of X and y; `predict` uses them. For "posterior" they are the posterior
        mean, to which columns that are not selected contribute too.
    intercept_ : float
        The intercept that goes with `coef_`.
    sigma_ : float
        The standard deviation of the noise.
    support_ : ndarray of bool, shape (p,)
        Which terms are in the model: those selected, and those of `always`.
    always_ : ndarray of bool, shape (p,)
        Which terms `always` names.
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

    _coding: DummyCoding | None = None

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
        X : array or DataFrame of shape (n, columns)
            The covariates, with NaN or None for a missing value. A DataFrame may hold text and categories.
        y : array of shape (n,)
            The target, with no missing value.
        feature_names : sequence of str, optional
            Names for the columns of an array, used by `always`, the notices and the summary.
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
        options = checked_options(vars(self))
        x, target, columns = self._training_arrays(X, y, feature_names)
        check_size(*x.shape)
        coding = self._coding or DummyCoding(((),) * len(columns))
        self.term_names_: list[str] = coding.term_names(columns)
        self.term_columns_: Ints = coding.owners
        self.always_ = self._always(columns)
        with one_blas_thread():
            table = standardise(x, target, self.term_names_, self.always_)
            self._adopt(fit_table(table, options), table.scaling)
        problems: list[tuple[str, type[Warning]]] = [(notice, UserWarning) for notice in table.notices]
        if not self.converged_:
            problems.append((self._convergence_notice(), ConvergenceWarning))
        self.notices_ = [notice for notice, _ in problems]
        self._facts = FitFacts(
            target="y" if getattr(y, "name", None) in (None, "") else str(y.name),  # type: ignore[union-attr]
            method=options.method,
            q=options.q,
            rows=len(x),
            names=self.term_names_,
            references={
                name: labels[0] for name, labels in zip(columns, coding.levels, strict=True) if labels
            },
            coef=self.coef_,
            support=self.support_,
            always=self.always_,
            missing=np.count_nonzero(np.isnan(x), axis=0) / len(x),
            step=typical_steps(x, table.scaling.scale),
            notices=self.notices_,
        )
        if warn:
            for notice, category in problems:
                warnings.warn(notice, category, stacklevel=2)
        return self

    def predict(self, X: ArrayLike) -> Floats:
        """Predict the target, averaging over the missing values.

        Parameters
        ----------
        X : array or DataFrame of shape (rows, columns)
            The columns that `fit` was given, with NaN for a missing value.

        Returns
        -------
        ndarray of shape (rows,)
            E[y | the observed values of each row].
        """
        return self._line(self._complete(X)[0])

    def predict_interval(self, X: ArrayLike, level: float = 0.9) -> Floats:
        """An interval for each row's target, which allows for the noise, its gaps and the doubt in the fit.

        Parameters
        ----------
        X : array or DataFrame of shape (rows, columns)
            The columns that `fit` was given, with NaN for a missing value.
        level : float, default 0.9
            The probability that an interval holds its target.

        Returns
        -------
        ndarray of shape (rows, 2)
            The lower and upper ends, at equal distances from `predict`.
        """
        completed, extra = self._complete(X)
        predicted = self._line(completed)
        margin = self.posterior().prediction_margin(completed, predicted, extra, level)
        return np.column_stack((predicted - margin, predicted + margin))

    def impute(self, X: ArrayLike) -> Floats:
        """Fill in the missing values from the model of the covariates.

        Parameters
        ----------
        X : array or DataFrame of shape (rows, columns)
            The columns that `fit` was given, with NaN for a missing value.

        Returns
        -------
        ndarray of shape (rows, p)
            The terms of X, with each missing value replaced by its mean given the rest of its row.
        """
        return self._complete(X)[0]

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

    def summary(self, level: float = 0.95) -> FitSummary:
        """The table of effects, with standard errors, intervals and inclusion probabilities.

        Parameters
        ----------
        level : float, default 0.95
            The probability that an interval holds its effect.

        Returns
        -------
        FitSummary
            It prints as a table, and has `to_frame` and `plot`.
        """
        posterior = self.posterior()
        return FitSummary(self._facts, posterior, level)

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

    def _training_arrays(
        self, X: ArrayLike, y: ArrayLike, given_names: Sequence[str] | None
    ) -> tuple[Floats, Floats, list[str]]:
        """The terms, the target and the names of X's columns."""
        self._coding = None
        if _is_plain(X, 2) and _is_plain(y, 1) and len(X) == len(y) and not np.isnan(y).any():
            # scikit-learn's validation would have nothing to do, and takes a fifth of a small fit.
            self.n_features_in_ = X.shape[1]
            if hasattr(self, "feature_names_in_"):
                del self.feature_names_in_
            return X, y, self._names(given_names)
        with _as_input_error():
            if may_hold_labels(X):
                validate_data(self, X, y, skip_check_array=True)
                names = self._names(given_names)
                coding = find_coding(X, names)
                x, target = check_X_y(coding.encode(X, names)[0], y, **_NUMBERS)
                self._coding = coding if any(coding.levels) else None
            else:
                x, target = validate_data(self, X, y, **_NUMBERS)
            return x, np.asarray_chkfinite(target, dtype=np.float64), self._names(given_names)

    def _complete(self, X: ArrayLike) -> tuple[Floats, Floats]:
        """The terms with conditional means in their gaps, and the variance that those add to each target."""
        check_is_fitted(self)
        notices: list[str] = []
        with _as_input_error():
            if self._coding or may_hold_labels(X):
                validate_data(self, X, reset=False, skip_check_array=True)
                coding = self._coding or DummyCoding(((),) * self.n_features_in_)
                terms, notices = coding.encode(X, self._names(None))
                x = check_array(terms, order="C", **_NUMBERS)
            else:
                x = validate_data(self, X, reset=False, order="C", copy=True, **_NUMBERS)
        for notice in notices:
            warnings.warn(notice, stacklevel=3)
        # A model that joblib maps from disk is read-only, and the kernels would be compiled anew for that.
        model = (
            np.require(a, requirements=["C", "W", "E"]) for a in (self.mean_, self.precision_, self.coef_)
        )
        with one_blas_thread():
            return x, complete_rows(x, *model)

    def _line(self, completed: Floats) -> Floats:
        return np.asarray(np.einsum("ij,j->i", completed, self.coef_) + self.intercept_)

    def _names(self, given: Sequence[str] | None) -> list[str]:
        p = self.n_features_in_
        names = getattr(self, "feature_names_in_", None) if given is None else given
        if names is None:
            return [f"x{j}" for j in range(p)]
        if len(names) != p:
            raise InputError(f"X has {p} columns but {len(names)} names", field="feature_names")
        return [str(name) for name in names]

    def _always(self, columns: list[str]) -> Bools:
        mask = np.zeros(len(self.term_names_), dtype=np.bool_)
        given: Any = () if self.always is None else self.always
        for entry in given if np.iterable(given) and not isinstance(given, str) else [given]:
            is_position = isinstance(entry, Integral) and not isinstance(entry, bool)
            if isinstance(entry, str) and entry in columns:
                mask |= self.term_columns_ == columns.index(entry)
            elif isinstance(entry, str) and entry in self.term_names_:
                mask[self.term_names_.index(entry)] = True
            elif is_position and -len(columns) <= entry < len(columns):
                mask |= self.term_columns_ == entry % len(columns)
            else:
                message = f"always names {entry!r}, which is no name or position of a column"
                raise InputError(message, field="always")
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


@contextmanager
def _as_input_error() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, OverflowError) as error:
        raise InputError(str(error)) from error
