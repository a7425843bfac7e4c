"""Gradient boosting with LightGBM: the peer of `accuracy.py --peer benchmarks/boosting.py`.

One regressor gives the mean, and one classifier for each threshold gives its risk. Trees send missing values
down a branch of their own, which is learnt well only if training has many. So each row also enters as copies
with cells hidden at random. Cross-validation by row chooses the number of trees, and the folds' models are
then averaged (bagging).
"""

import lightgbm
import numpy as np

FOLDS = 4
HIDDEN_SHARES = ((0.0, 0.0), (0.05, 0.4), (0.3, 0.8))
"""For each copy of the table, the range of the share of a row's cells that is hidden."""
MOST_TREES = 1000
PATIENCE = 30
PARAMETERS = {
    "learning_rate": 0.08,
    "num_leaves": 16,
    "min_data_in_leaf": 80,
    "feature_fraction": 0.4,
    "lambda_l2": 20,
    "max_bin": 63,
    "extra_trees": True,
    "force_col_wise": True,
    "num_threads": 1,
    "seed": 0,
    "verbosity": -1,
}


def fit(X, y, thresholds):
    """Return a function from rows to their means and their risks, with one column for each threshold."""
    rng = np.random.default_rng(0)
    features = np.concatenate([hide_cells(X, *shares, rng) for shares in HIDDEN_SHARES])
    target = np.tile(y, len(HIDDEN_SHARES))
    # The copies of a row share its fold, or early stopping would score rows that were learnt.
    fold = np.tile(rng.permutation(len(y)) % FOLDS, len(HIDDEN_SHARES))
    folds = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(FOLDS)]
    mean = bagged_trees("regression", features, target, folds)
    risks = [bagged_trees("binary", features, target < threshold, folds) for threshold in thresholds]
    return lambda rows: (mean(rows), np.column_stack([risk(rows) for risk in risks]))


def hide_cells(X, least, most, rng):
    shares = rng.uniform(least, most, size=len(X))
    masked = X.astype(float)
    masked[rng.random(X.shape) < shares[:, None]] = np.nan
    return masked


def bagged_trees(objective, features, labels, folds):
    ensemble = lightgbm.cv(
        PARAMETERS | {"objective": objective},
        lightgbm.Dataset(features, labels.astype(float)),
        MOST_TREES,
        folds=folds,
        callbacks=[lightgbm.early_stopping(PATIENCE, verbose=False)],
        return_cvbooster=True,
    )["cvbooster"]
    return lambda rows: np.mean(ensemble.predict(rows, num_iteration=ensemble.best_iteration), axis=0)
