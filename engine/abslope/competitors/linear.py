"""What the linear competitors share: the paper's scale, and mean imputation for fitting and predicting."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.model_selection import KFold
from sklearn.utils.validation import check_is_fitted, validate_data

from abslope.arrays import Bools, Floats, Ints

FOLDS = 5


class ImputedRegressor(RegressorMixin, BaseEstimator, ABC):  # type: ignore[misc]
    """A sparse linear fit that replaces a missing value by its column's mean."""

    @abstractmethod
    def _solve(self, x: Floats, y: Floats, observed: Bools, y_scale: float) -> Floats:
        """Coefficients for centred columns of unit norm and a centred y divided by `y_scale`."""

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        table, target = validate_data(
            self, X, y, dtype=np.float64, ensure_all_finite="allow-nan", ensure_min_samples=2, y_numeric=True
        )
        observed = ~np.isnan(table)
        self.mean_: Floats = np.nansum(table, axis=0) / np.maximum(observed.sum(axis=0), 1)
        centred = np.where(observed, table - self.mean_, 0.0)
        norms = np.linalg.norm(centred, axis=0)
        usable = norms > 1e-12 * np.sqrt(len(table)) * np.abs(self.mean_)
        self.coef_: Floats = np.zeros(table.shape[1])
        if usable.any() and np.ptp(target) > 0:
            x, y_scale = centred[:, usable] / norms[usable], float(target.std())
            scaled = self._solve(x, (target - target.mean()) / y_scale, observed[:, usable], y_scale)
            self.coef_[usable] = scaled * y_scale / norms[usable]
        self.intercept_ = float(target.mean() - self.mean_ @ self.coef_)
        self.support_: Bools = self.coef_ != 0
        return self

    def predict(self, X: ArrayLike) -> Floats:
        check_is_fitted(self)
        table = validate_data(self, X, reset=False, dtype=np.float64, ensure_all_finite="allow-nan")
        return self.intercept_ + np.where(np.isnan(table), self.mean_, table) @ self.coef_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def folds(rows: int, seed: int) -> list[tuple[Ints, Ints]]:
    return list(KFold(min(FOLDS, rows), shuffle=True, random_state=seed).split(np.arange(rows)))
