"""Simulated patients from a model file's own distribution. They are never evidence, and are never stored."""

import numpy as np

from abslope.arrays import Floats
from abslope.model.covariates.gaussian import unpack_precision
from abslope.model.covariates.inputs import CovariateInputs
from abslope.model.covariates.mixture import Mixture, mixture_of
from abslope.model.document import ModelFile
from abslope.schema.variables import Schema


def draw_patients(
    model_file: ModelFile, schema: Schema, count: int, rng: np.random.RandomState
) -> tuple[Floats, Floats]:
    """Draw the columns, and a column for each reading of `schema`, which is NaN if the file lacks it."""
    drawn, width = draw_covariates(model_file, count, rng), len(schema.columns)
    names, readings = [each.name for each in schema.readings], np.full((count, len(schema.readings)), np.nan)
    readings[:, [names.index(name) for name in model_file.readings]] = drawn[:, width:]
    return drawn[:, :width], readings


def draw_covariates(model_file: ModelFile, count: int, rng: np.random.RandomState) -> Floats:
    """Draw the columns, then the file's readings, in the user's units. NaN marks one that it never learnt."""
    inputs = CovariateInputs(model_file)
    if form := model_file.flexible:
        codings, mixed, mixture = form.codings, form.mixed, mixture_of(form)
    else:
        assert model_file.regression
        codings, mixed = model_file.regression.codings, tuple(range(len(inputs.variables)))
        covariance = np.linalg.inv(unpack_precision(model_file.regression.precision)).astype(np.float64)
        mixture = Mixture(np.ones(1), np.zeros((1, len(mixed))), covariance[None])
    classes = rng.choice(mixture.classes, count, p=mixture.weights / mixture.weights.sum())
    scores = rng.standard_normal((count, len(mixed)))
    for number, root in enumerate(np.linalg.cholesky(mixture.covariances)):
        scores[classes == number] = mixture.means[number] + scores[classes == number] @ root.T

    values = np.full((count, len(codings)), np.nan)
    for j, column in zip(mixed, scores.T, strict=True):
        coding, variable, profile = codings[j], inputs.variables[j], inputs.profiles[j]
        if profile.sd == 0 or coding.scores[0] == coding.scores[-1]:
            continue
        if variable.kind != "number":
            values[:, j] = column > np.quantile(column, 1 - profile.mean)
            # A patient has one level of a category.
            earlier = [k for k in range(j) if inputs.variables[k] is variable]
            values[np.nansum(values[:, earlier], axis=1) > 0, j] = 0
            continue
        values[:, j] = np.interp(column, coding.scores, coding.knots).clip(profile.low, profile.high)
        # No patient lies in the wide gap between a point mass and the next value.
        if len(coding.knots) > 2 and coding.scores[1] - coding.scores[0] > 1.5:
            gap = column < coding.scores[1]
            values[gap, j] = np.where(column[gap] < np.mean(coding.scores[:2]), *coding.knots[:2])
    # A level that no patient had is absent, where the other levels of its category are known.
    for j, variable in enumerate(inputs.variables):
        if variable.kind == "category" and np.isnan(values[0, j]):
            values[:, j] = 0
    return values
