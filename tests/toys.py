"""Small datasets and hand-built models whose right answers are known."""

import numpy as np

from abslope.data.dataset import Dataset
from abslope.model.covariates.gaussian import pack_precision
from abslope.model.document import ColumnCoding, ModelFile, Noise, Profile, Regression, Term, TrainingSummary
from abslope.model.file import encode_document
from abslope.model.model import Model
from abslope.schema.variables import Schema, Variable

NAMES = [*"abcdefghijkl", *(f"x{j}" for j in range(100))]


def schema_of(columns, thresholds=(), minimum=None):
    variables = tuple(Variable(name) for name in NAMES[:columns])
    return Schema(Variable("y", minimum=minimum), variables, thresholds=thresholds)


def dataset_of(X, y, **schema):
    return Dataset(schema_of(X.shape[1], **schema), X, y, np.arange(len(y)) + 2)


def records_of(X):
    return [dict(zip(NAMES, row, strict=False)) for row in X.tolist()]


def toeplitz(size, rho):
    return rho ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))


def correlated(rng, rows, columns, rho=0.5):
    return rng.standard_normal((rows, columns)) @ np.linalg.cholesky(toeplitz(columns, rho)).T


def with_holes(rng, X, share):
    return np.where(rng.random(X.shape) < share, np.nan, X)


def conditional(covariance, row):
    """The textbook formula, from the covariance rather than the precision, for a mean of zero."""
    seen = ~np.isnan(row)
    gain = covariance[:, seen] @ np.linalg.inv(covariance[np.ix_(seen, seen)])
    return gain @ row[seen], covariance - gain @ covariance[seen]


def model_of(covariance, terms, *, baseline=10.0, sd=1.0, thresholds=(8.0, 10.0), floor=None, format=2):
    """Scores equal values, and `terms` maps a term's factors to its coefficient."""
    size = len(covariance)
    regression = Regression(
        codings=(ColumnCoding((-50.0, 50.0), (-50.0, 50.0)),) * size,
        precision=pack_precision(np.linalg.inv(covariance)),
        baseline=baseline,
        terms=tuple(Term(factors, float(value), 1.0) for factors, value in terms.items()),
        probabilities=(1.0,) * size,
    )
    summary = TrainingSummary(100, "slobe", 0.1, 0, False, "none", True, 1, sd, False, None, "", ())
    profiles = (Profile(0.1, 0.0, 1.0, -20.0, 20.0, (), (1.0,)),) * size
    noise = Noise(sd, None, floor)
    return Model(
        encode_document(
            ModelFile(False, schema_of(size, thresholds), summary, profiles, regression, noise, format=format)
        )
    )


def bent_table(rows, seed=0, missing=0.15, **schema):
    """y rises with a, is V-shaped in b, and falls where c and d are high together; e and f only correlate."""
    rng = np.random.default_rng(seed)
    X = correlated(rng, rows, 6, rho=0.4)
    y = bent_mean(X) + 15 * rng.standard_normal(rows)
    return dataset_of(with_holes(rng, X, missing), y, **{"thresholds": (150.0, 180.0)} | schema)


def bent_mean(X):
    a, b, c, d = X[:, :4].T
    return 220 + 10 * a - 20 * np.abs(b) - 20 * np.maximum(c + d - 1, 0)
