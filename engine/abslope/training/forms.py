"""Training each form of model: on the folds, and then on all rows."""

from collections.abc import Callable
from dataclasses import dataclass
from dataclasses import replace as with_fields
from functools import cached_property

import numpy as np
from joblib import Parallel, delayed
from msgspec.structs import replace

from abslope.data.dataset import Dataset
from abslope.estimator import ABSLOPE
from abslope.model.document import ModelFile, Validation
from abslope.model.marginalisation.forms import marginalisation_of
from abslope.model.options import PredictOptions
from abslope.schema.records import Encoded
from abslope.scoring.uncertainty import FOLDS
from abslope.training import uncertainty
from abslope.training.calibration import FEWEST_ROWS, fit_noise
from abslope.training.columns import SIMPLEST_FIRST
from abslope.training.cross_validation import CrossValidation
from abslope.training.flexible import fit_flexible
from abslope.training.hyperparameters import DEFAULT, FOR_FOLDS
from abslope.training.linear import LinearFit, fit_regression, with_readings
from abslope.training.options import TrainOptions
from abslope.training.sample import TrainingTable
from abslope.training.transform_choice import OutOfFold, cross_validate

FEWEST_ROWS_TO_VALIDATE = 20
POSTERIOR_STEP = "Sampling the posterior of the effects"
_UNSETTLED = "The mixture or the network was still improving at its last step; try another --seed."
_FINAL_SWEEPS = 4000
_ROWS_FOR_SIGMA = 2000


@dataclass
class Trainer:
    dataset: Dataset
    sample: TrainingTable
    blank: ModelFile
    """All of the model that does not depend on its form."""
    options: TrainOptions
    report: Callable[[str], None]
    n_jobs: int

    @cached_property
    def can_validate(self) -> bool:
        once = self.sample.one_row_each()
        return len(once.y) >= FEWEST_ROWS_TO_VALIDATE and all(
            np.ptp(once.y[once.folds != fold]) > 0 for fold in range(FOLDS)
        )

    @property
    def _names(self) -> list[str]:
        return [column.name for column in self.sample.columns]

    @property
    def _final_options(self) -> TrainOptions:
        """The selection rests on one fit, so its chains get longer to agree than those of the folds."""
        if self.options.method == "posterior" and self.options.max_iter is None:
            return with_fields(self.options, max_iter=_FINAL_SWEEPS)
        return self.options

    def _summarised(
        self, document: ModelFile, estimator: ABSLOPE, settled: bool = True, **facts: object
    ) -> ModelFile:
        fitted = {"converged": bool(estimator.converged_) and settled, "iterations": int(estimator.n_iter_)}
        return replace(document, training=replace(document.training, **fitted, **facts))


class LinearTrainer(Trainer):
    @cached_property
    def cross_validation(self) -> CrossValidation | None:
        if self._out_of_fold is None:
            return None
        sample, fitted = self.sample, self._fitted[1]
        files = [
            replace(
                fitted,
                regression=with_readings(r, sample.take(sample.folds != fold), fitted.training.transform),
            )
            for fold, r in enumerate(self._out_of_fold.regressions)
        ]
        return CrossValidation(self.dataset, sample.folds, files, self.options.seed)

    def document(self, described: bool) -> ModelFile:
        """Unless `described`, it answers alike but lacks what only people read."""
        fit, document = self._fitted
        regression = with_readings(fit.regression, self.sample, document.training.transform)
        posterior = None
        if described:
            self.report(POSTERIOR_STEP)
            posterior = uncertainty.of_linear(fit, self._names)
        return replace(document, regression=regression, posterior=posterior)

    @cached_property
    def _out_of_fold(self) -> OutOfFold | None:
        if not self.can_validate:
            return None
        return cross_validate(self.sample, self._transforms, self.options, self.report, self.n_jobs)

    @property
    def _transforms(self) -> tuple[str, ...]:
        return SIMPLEST_FIRST if self.options.transform == "auto" else (self.options.transform,)

    @cached_property
    def _fitted(self) -> tuple[LinearFit, ModelFile]:
        sample, options, out_of_fold = self.sample, self.options, self._out_of_fold
        transform = out_of_fold.transform if out_of_fold else self._transforms[0]
        self.report(f"Fitting all {len(sample.y):,} rows with {options.method} and the transform {transform}")
        fit = fit_regression(sample, transform, self._final_options)
        noise = fit_noise(sample, fit, out_of_fold, self.blank.schema.target.minimum)
        notices = fit.notices
        if noise.calibration is None:
            notices += (
                f"The table is too small to calibrate ({len(sample.one_row_each().y)} patients; that takes "
                f"{FEWEST_ROWS} with a varied target): intervals and risks fall back to the Gaussian form.",
            )
        validation = None
        if out_of_fold:
            means = np.array([sample.y[sample.folds != fold].mean() for fold in range(FOLDS)])
            of_mean, errors = (
                np.sqrt(np.mean((sample.y - means[sample.folds]) ** 2)),
                out_of_fold.rmse_by_transform,
            )
            validation = Validation(FOLDS, errors[transform], float(of_mean), errors)
        return fit, self._summarised(
            replace(self.blank, noise=noise),
            fit.estimator,
            form="linear",
            transform=transform,
            sigma=noise.sd if options.interactions else float(fit.estimator.sigma_),
            calibrated=noise.calibration is not None,
            validation=validation,
            notices=notices,
        )


class FlexibleTrainer(Trainer):
    @cached_property
    def cross_validation(self) -> CrossValidation | None:
        if not self.can_validate:
            return None
        sample = self.sample
        parallel = Parallel(n_jobs=self.n_jobs, backend="threading", return_as="generator")
        folds = []
        for fit in parallel(
            delayed(fit_flexible)(sample.take(sample.folds != fold), self.options, FOR_FOLDS)
            for fold in range(FOLDS)
        ):
            folds.append(replace(self.blank, flexible=fit.form))
            self.report(f"Cross-validated fold {len(folds)} of {FOLDS} with the flexible form")
        return CrossValidation(self.dataset, sample.folds, folds, self.options.seed)

    def document(self, described: bool) -> ModelFile:
        """Unless `described`, it answers alike but lacks what only people read, and takes no folds."""
        held_out = self.cross_validation if described else None
        self.report(
            f"Fitting all {len(self.sample.y):,} rows with {self.options.method} and the flexible form"
        )
        fit = fit_flexible(self.sample, self._final_options, DEFAULT)
        model, X, y = marginalisation_of(replace(self.blank, flexible=fit.form)), self.sample.X, self.sample.y
        [baseline] = model.forecast(Encoded(X[:1] * np.nan), PredictOptions("exact")).prediction.tolist()
        if held_out:
            validation = Validation(FOLDS, *held_out.rmse(), {})
            sigma = validation.rmse
        else:
            some = slice(None, None, 1 + len(y) // _ROWS_FOR_SIGMA)
            errors = y[some] - model.forecast(Encoded(X[some]), PredictOptions(samples=2)).prediction
            validation, sigma = None, float(np.sqrt(np.mean(errors**2)))
        posterior = None
        if described:
            self.report(POSTERIOR_STEP)
            posterior = uncertainty.of_flexible(fit, self._names, self.blank.profiles)
        return self._summarised(
            replace(self.blank, flexible=replace(fit.form, baseline=baseline), posterior=posterior),
            fit.selection.estimator,
            fit.converged,
            form="flexible",
            transform="normal",
            sigma=sigma,
            validation=validation,
            notices=(*fit.selection.estimator.notices_, *(() if fit.converged else (_UNSETTLED,))),
        )
