"""The two competitors that predict without selecting, both from scikit-learn."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.impute import SimpleImputer
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

from abslope.arrays import Floats

SMALLEST_LEAF = 20  # scikit-learn's default for boosting


def random_forest(seed: int) -> Pipeline:
    """Mean imputation, then Breiman's settings for regression: a third of the columns tried, leaves of 5."""
    forest = RandomForestRegressor(max_features=1 / 3, min_samples_leaf=5, random_state=seed)
    # Scaled because the trees work in single precision, and take values within 1e-7 for ties.
    return make_pipeline(SimpleImputer(keep_empty_features=True), StandardScaler(), forest)


def gradient_boosting(seed: int) -> Pipeline:
    """Each split learns where its missing values go, so nothing is imputed."""
    return make_pipeline(_BlankRareColumns(), HistGradientBoostingRegressor(random_state=seed))


class _BlankRareColumns(TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """A column with too few values to fill a leaf is of no use, and an empty one crashes the binning."""

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        self.rare_ = (~np.isnan(np.asarray(X, dtype=np.float64))).sum(axis=0) < SMALLEST_LEAF
        return self

    def transform(self, X: ArrayLike) -> Floats:
        return np.where(self.rare_, 0.0, np.asarray(X, dtype=np.float64))
