"""What the missing values may be, given the observed ones."""

import numpy as np

from abslope.arrays import Floats
from abslope.model.covariates.gaussian import unpack_precision
from abslope.model.covariates.mixture import mixture_of
from abslope.model.document import ModelFile


def correlations(model_file: ModelFile) -> Floats:
    """The correlations of the covariates' scores: the schema's columns, then the file's readings."""
    covariance: Floats = np.eye(len(model_file.profiles) + len(model_file.readings))
    if model_file.regression:
        covariance[:] = np.linalg.inv(unpack_precision(model_file.regression.precision))
    elif (form := model_file.flexible) and form.mixed:
        covariance[np.ix_(form.mixed, form.mixed)] = mixture_of(form).covariance()
    sd = np.sqrt(covariance.diagonal())
    return np.asarray(covariance / np.outer(sd, sd))
