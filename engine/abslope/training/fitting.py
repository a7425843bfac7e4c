"""One fit: a transform, ABSLOPE on the scores, and the result in the form that a model keeps."""

from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from abslope.arrays import Floats
from abslope.data.dataset import Dataset
from abslope.estimator import ABSLOPE
from abslope.model.coding import Coder
from abslope.model.conditional import pack_precision
from abslope.model.document import Coding, Regression, Term
from abslope.model.estimates import term_name
from abslope.model.marginal import Marginaliser
from abslope.training.design import Factors, candidate_pairs, expected_design
from abslope.training.options import TrainOptions
from abslope.training.transforms import learn_coding


@dataclass(frozen=True)
class Fit:
    regression: Regression
    sigma: float
    converged: bool
    iterations: int
    notices: tuple[str, ...]


def fit_regression(dataset: Dataset, transform: str, options: TrainOptions) -> Fit:
    columns = dataset.schema.columns
    names = [column.name for column in columns]
    codings = [learn_coding(column, transform) for column in dataset.X.T]
    scores = Coder(codings).scores(dataset.X)
    # With interactions this fit only supplies the covariate model, so the quickest method will do.
    main = _estimator(options, "slobe" if options.interactions else options.method)
    main.fit(scores, dataset.y, feature_names=names, warn=False)
    scores -= main.mean_

    factors: list[Factors] = [(j,) for j in range(len(names))]
    final, design, baseline = main, None, main.selected_intercept_ + float(main.mean_ @ main.selected_coef_)
    if options.interactions:
        pairs = candidate_pairs(scores, columns)
        factors += pairs
        design = expected_design(scores, main.precision_, pairs)
        final = _estimator(options, options.method, prior=(1.0, float(len(factors))))
        final.fit(design, dataset.y, feature_names=[term_name(f, names) for f in factors], warn=False)
        baseline = final.selected_intercept_

    terms = _terms(factors, final, main.precision_, design)
    regression = Regression(
        codings=tuple(map(_centred, codings, main.mean_.tolist())),
        precision=pack_precision(main.precision_),
        baseline=float(baseline + sum(term.coefficient * term.centre for term in terms)),
        terms=terms,
        probabilities=tuple(final.inclusion_probability_[: len(names)].tolist()),
    )
    notices = tuple(dict.fromkeys([*main.notices_, *final.notices_]))
    return Fit(regression, float(final.sigma_), bool(final.converged_), int(final.n_iter_), notices)


def predicted_moments(regression: Regression, X: Floats) -> tuple[Floats, Floats]:
    """The closed-form mean of each row, and the variance that its missing values add."""
    moments = Marginaliser(regression).moments(X, np.isnan(X), None)
    return regression.baseline + moments.contributions.sum(axis=1), moments.variance


def _estimator(options: TrainOptions, method: str, prior: tuple[float, float] | None = None) -> ABSLOPE:
    return ABSLOPE(
        q=options.q, method=method, random_state=options.seed, max_iter=options.max_iter, prior=prior
    )


def _centred(coding: Coding, mean: float) -> Coding:
    return replace(coding, scores=tuple(score - mean for score in coding.scores))


def _terms(
    factors: list[Factors], fit: ABSLOPE, precision: Floats, design: Floats | None
) -> tuple[Term, ...]:
    terms = []
    for index in np.flatnonzero(fit.support_):
        term = Term(
            factors[index], float(fit.selected_coef_[index]), float(fit.inclusion_probability_[index])
        )
        if len(term.factors) == 2 and design is not None:
            j, k = term.factors
            # Centred on its mean under the covariate model, so that it adds nothing for an empty record.
            centre = np.linalg.solve(precision, np.eye(len(precision))[j])[k]
            term = replace(term, centre=float(centre), sd=float(design[:, index].std()))
        terms.append(term)
    return tuple(terms)
