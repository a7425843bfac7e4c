"""One fit of the linear form: a transform, ABSLOPE on the scores and their products, and the result."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from dataclasses import replace as with_fields
from itertools import combinations_with_replacement

import numpy as np
from msgspec.structs import replace

from abslope.arrays import Floats, Ints
from abslope.errors import LimitError
from abslope.estimator import ABSLOPE
from abslope.model.covariates.coding import Coder
from abslope.model.covariates.gaussian import GaussianCovariates, condition, pack_precision, pattern_keys
from abslope.model.document import ColumnCoding, Regression, Term
from abslope.model.marginalisation.moments import Integrator
from abslope.model.outcome.linear import Polynomial, term_name
from abslope.schema.variables import Column
from abslope.training.columns import learn_coding
from abslope.training.mixture import fit_gaussian
from abslope.training.options import TrainOptions
from abslope.training.robust import ordered
from abslope.training.sample import TrainingTable
from abslope.training.selection import confirm, estimator_for, slope_errors

MAX_INTERACTING_COLUMNS = 100
MAX_DESIGN_CELLS = 150_000_000
_FEWEST_TOGETHER = 10
_ROWS_FOR_READINGS = 20_000
_STEPS_FOR_READINGS = 12

Factors = tuple[int, ...]


def refuse_too_many_pairs(rows: int, columns: int) -> None:
    if columns > MAX_INTERACTING_COLUMNS:
        raise LimitError(
            f"interactions take at most {MAX_INTERACTING_COLUMNS} columns, and the table has {columns:,}: "
            "ignore some",
            field="interactions",
        )
    terms = columns * (columns + 3) // 2
    if rows * terms > MAX_DESIGN_CELLS:
        raise LimitError(
            f"interactions take at most {MAX_DESIGN_CELLS:,} rows × terms, and the table has "
            f"{rows:,} × {terms:,}: ignore some columns, or use fewer rows",
            field="interactions",
        )


def candidate_pairs(scores: Floats, columns: Sequence[Column]) -> list[Factors]:
    """Products and squares, less those that repeat a main effect or are hardly ever observed."""
    distinct = [len(np.unique(ordered(column))) for column in scores.T]
    observed = (~np.isnan(scores)).astype(np.float64)
    together = observed.T @ observed
    return [
        (j, k)
        for j, k in combinations_with_replacement(range(len(columns)), 2)
        if min(distinct[j], distinct[k]) > (2 if j == k else 1)
        and (j == k or columns[j].variable is not columns[k].variable)
        and together[j, k] >= _FEWEST_TOGETHER
    ]


def expected_design(scores: Floats, precision: Floats, pairs: Sequence[Factors]) -> Floats:
    """The columns E[x_j], then E[x_j x_k] = m_j m_k + C_jk for each pair."""
    count, missing = scores.shape[1], np.isnan(scores)
    left, right = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    design = np.empty((len(scores), count + len(pairs)))
    groups = defaultdict(list)
    for row, key in enumerate(pattern_keys(missing)):
        groups[key].append(row)
    for rows in groups.values():
        pattern = missing[rows[0]]
        gaps = pattern.nonzero()[0]
        gain, block = condition(precision, pattern, gaps)
        mean = np.where(pattern, 0.0, scores[rows])
        mean[:, gaps] = mean @ gain.T
        design[rows, :count] = mean
        covariance = np.zeros((count, count))
        covariance[gaps[:, None], gaps] = block
        design[rows, count:] = mean.take(left, 1) * mean.take(right, 1) + covariance[left, right]
    return design


@dataclass(frozen=True)
class LinearFit:
    regression: Regression
    estimator: ABSLOPE
    factors: list[Factors]
    """The term behind each of the estimator's columns."""
    notices: tuple[str, ...]
    by_patient: dict[int, tuple[float, float]]
    """Where patients have several rows: for each selected term, its least probability and standard error."""


def fit_regression(sample: TrainingTable, transform: str, options: TrainOptions) -> LinearFit:
    columns, once = sample.columns, sample.one_row_each()
    names = [column.name for column in columns]
    codings = [learn_coding(column, transform) for column in once.X.T]
    scores = Coder(codings).scores(once.X)
    # With interactions this fit only supplies the covariate model, so the quickest method will do.
    main = estimator_for(
        with_fields(options, method="slobe") if options.interactions else options, sample.always
    )
    main.fit(scores, once.y, feature_names=names, warn=False)
    scores -= main.mean_

    factors: list[Factors] = [(j,) for j in range(len(names))]
    final, design, baseline = main, None, main.selected_intercept_ + float(main.mean_ @ main.selected_coef_)
    prior = None
    if options.interactions:
        pairs = candidate_pairs(scores, columns)
        factors += pairs
        design = expected_design(scores, main.precision_, pairs)
        prior = (1.0, float(len(factors)))
        final = estimator_for(options, sample.always, prior)
        final.fit(design, once.y, feature_names=[term_name(f, names) for f in factors], warn=False)
        baseline = final.selected_intercept_

    chosen, by_patient = np.flatnonzero(final.support_), {}
    if sample.repeats:
        scores = Coder(codings).scores(sample.X) - main.mean_
        design = expected_design(scores, main.precision_, factors[len(names) :])
        centred, y = design - design.mean(axis=0), sample.y - sample.y.mean()
        support = estimator_for(options, sample.always, prior).fit(design, y, warn=False).support_
        proposed, free = np.flatnonzero(support | final.support_), len(factors) - len(sample.always)
        exists = np.ones((len(factors), 1), np.bool_)
        chosen, sureness = confirm(
            centred[..., None], exists, y, sample, proposed, sample.always, free, options.q
        )
        errors = slope_errors(design[:, chosen], y, sample.patients)
        by_patient = dict(
            zip(chosen.tolist(), zip(sureness.tolist(), errors.tolist(), strict=True), strict=True)
        )
    terms = _terms(factors, chosen, final, main.precision_, design)
    regression = Regression(
        codings=tuple(map(_centred, codings, main.mean_.tolist())),
        precision=pack_precision(main.precision_),
        baseline=float(baseline + sum(term.coefficient * term.centre for term in terms)),
        terms=terms,
        probabilities=tuple(final.inclusion_probability_[: len(names)].tolist()),
    )
    if sample.repeats:
        regression = _refitted(regression, sample)
    return LinearFit(
        regression, final, factors, tuple(dict.fromkeys([*main.notices_, *final.notices_])), by_patient
    )


def _refitted(regression: Regression, sample: TrainingTable) -> Regression:
    """The selected terms by least squares on all the rows of each patient."""
    polynomial = Polynomial([replace(term, coefficient=1.0) for term in regression.terms])
    integrator = Integrator(GaussianCovariates(regression.codings, regression.precision), polynomial)
    design = integrator.moments(sample.X, np.isnan(sample.X), None).contributions
    baseline, *sizes = np.linalg.lstsq(np.column_stack([np.ones(len(design)), design]), sample.y)[0].tolist()
    terms = tuple(replace(term, coefficient=size) for term, size in zip(polynomial.terms, sizes, strict=True))
    return replace(regression, baseline=baseline, terms=terms)


def with_readings(regression: Regression, sample: TrainingTable, transform: str) -> Regression:
    """Join each reading to the covariates by its regression on them, which leaves their model as it is."""
    if not sample.reading_variables:
        return regression
    covariates = GaussianCovariates(regression.codings, regression.precision)
    codings = [learn_coding(column, transform) for column in sample.readings.T]
    scores = Coder([*regression.codings, *codings]).scores(np.hstack([sample.X, sample.readings]))
    gaussian, own = fit_gaussian(scores[:_ROWS_FOR_READINGS], _STEPS_FOR_READINGS), covariates.width
    [mean], [covariance] = gaussian.means, gaussian.covariances
    slopes = np.linalg.solve(covariance[:own, :own], covariance[:own, own:]).T
    link = np.hstack([-slopes, np.eye(len(codings))])
    joint = link.T @ np.linalg.inv(link @ covariance @ link.T) @ link
    joint[:own, :own] += covariates.precision
    centred = map(_centred, codings, (link @ mean).tolist())
    return replace(regression, codings=(*regression.codings, *centred), precision=pack_precision(joint))


def predicted_moments(regression: Regression, X: Floats) -> tuple[Floats, Floats]:
    """The closed-form mean of each row, and the variance that its missing values add."""
    covariates = GaussianCovariates(regression.codings, regression.precision)
    moments = Integrator(covariates, Polynomial(regression.terms)).moments(X, np.isnan(X), None)
    return regression.baseline + moments.contributions.sum(axis=1), moments.variance


def _centred(coding: ColumnCoding, mean: float) -> ColumnCoding:
    return replace(coding, scores=tuple(score - mean for score in coding.scores))


def _terms(
    factors: list[Factors], chosen: Ints, fit: ABSLOPE, precision: Floats, design: Floats | None
) -> tuple[Term, ...]:
    terms = []
    for index in chosen:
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
