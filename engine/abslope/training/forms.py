"""Training each form of model: on the folds, and then on all rows."""

from collections.abc import Callable
from dataclasses import dataclass
from dataclasses import replace as with_fields
from functools import cached_property
from typing import Self

import numpy as np
from joblib import Parallel, delayed
from msgspec.structs import replace

from abslope.data.dataset import Dataset
from abslope.estimator import ABSLOPE
from abslope.model.document import ModelFile, Posterior, Validation
from abslope.model.marginalisation.forms import marginalisation_of
from abslope.model.notice_codes import notice
from abslope.model.options import PredictOptions
from abslope.schema.records import Encoded
from abslope.scoring.uncertainty import FOLDS
from abslope.training import uncertainty
from abslope.training.calibration import FEWEST_ROWS, fit_noise
from abslope.training.columns import SIMPLEST_FIRST
from abslope.training.cross_validation import CrossValidation
from abslope.training.flexible import FlexibleFit, fit_flexible
from abslope.training.hyperparameters import Hyperparameters, for_table
from abslope.training.linear import LinearFit, fit_regression, with_readings
from abslope.training.options import TrainOptions
from abslope.training.sample import TrainingTable
from abslope.training.transform_choice import OutOfFold, cross_validate

FEWEST_ROWS_TO_VALIDATE = 20
_FINAL_SWEEPS = 4000
_ROWS_FOR_SIGMA = 2000


class Step(str):
    """A line of progress that starts a step of training. A display may show it as a bar."""

    share: float
    """Roughly how much of the work is done by then."""

    def __new__(cls, text: str, share: float = 0.0) -> Self:
        step = super().__new__(cls, text)
        step.share = share
        return step


@dataclass
class Trainer:
    dataset: Dataset
    sample: TrainingTable
    blank: ModelFile
    """All of the model that does not depend on its form."""
    options: TrainOptions
    report: Callable[[str], None]
    n_jobs: int

    def __post_init__(self) -> None:
        """A subclass prepares here what all its fits share."""

    @cached_property
    def cross_validation(self) -> CrossValidation | None:
        raise NotImplementedError

    def document(self, described: bool) -> ModelFile:
        """Fit all rows. Unless `described`, the model answers alike but lacks what only people read."""
        raise NotImplementedError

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
    def _fold_options(self) -> TrainOptions:
        """The folds take no seed, so that no choice flips with it."""
        return with_fields(self.options, seed=0)

    @property
    def _final_options(self) -> TrainOptions:
        """The selection rests on one fit, so its chains get longer to agree than those of the folds."""
        if self.options.method == "posterior" and self.options.max_iter is None:
            return with_fields(self.options, max_iter=_FINAL_SWEEPS)
        return self.options

    def _summarised(
        self, document: ModelFile, estimator: ABSLOPE | None, settled: bool, *notices: str, **facts: object
    ) -> ModelFile:
        converged = settled and (estimator is None or bool(estimator.converged_))
        facts |= {"converged": converged, "iterations": int(estimator.n_iter_) if estimator else 0}
        notices = notices if converged else (notice("not_converged"), *notices)
        return replace(document, training=replace(document.training, notices=notices, **facts))


class LinearTrainer(Trainer):
    @cached_property
    def cross_validation(self) -> CrossValidation | None:
        if self._out_of_fold is None:
            return None
        sample, fitted = self.sample, self._fitted[1]
        fitted = replace(fitted, training=replace(fitted.training, notices=()))
        files = [
            replace(
                fitted,
                regression=with_readings(r, sample.take(sample.folds != fold), fitted.training.transform),
            )
            for fold, r in enumerate(self._out_of_fold.regressions)
        ]
        return CrossValidation(self.dataset, sample, files)

    def document(self, described: bool) -> ModelFile:
        fit, document = self._fitted
        regression = with_readings(fit.regression, self.sample, document.training.transform)
        posterior = uncertainty.of_linear(fit, self._names) if described else None
        return replace(document, regression=regression, posterior=posterior)

    @cached_property
    def _out_of_fold(self) -> OutOfFold | None:
        if not self.can_validate:
            return None
        self.report(Step("Cross-validating the linear form", 0.05))
        return cross_validate(self.sample, self._transforms, self._fold_options, self.n_jobs)

    @property
    def _transforms(self) -> tuple[str, ...]:
        return SIMPLEST_FIRST if self.options.transform == "auto" else (self.options.transform,)

    @cached_property
    def _fitted(self) -> tuple[LinearFit, ModelFile]:
        sample, options, out_of_fold = self.sample, self.options, self._out_of_fold
        transform = out_of_fold.transform if out_of_fold else self._transforms[0]
        fit = fit_regression(sample, transform, self._final_options)
        noise = fit_noise(sample, fit, out_of_fold, self.blank.schema.target.minimum)
        pairs = [text.partition(": ")[2] for text in fit.notices if text.startswith("Duplicate")]
        notices = [notice("duplicate_columns", pairs[:1], pairs[0])] if pairs else []
        if noise.calibration is None and (len(sample.one_of_each) < FEWEST_ROWS or not out_of_fold):
            notices.append(notice("uncalibrated", patients=len(sample.one_of_each), needed=FEWEST_ROWS))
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
            True,
            *notices,
            form="linear",
            transform=transform,
            sigma=noise.sd if options.interactions else float(fit.estimator.sigma_),
            calibrated=noise.calibration is not None,
            validation=validation,
        )


class FlexibleTrainer(Trainer):
    step = Step("Cross-validating the flexible form", 0.3)

    @cached_property
    def cross_validation(self) -> CrossValidation | None:
        if not self.can_validate:
            return None
        self.report(self.step)
        sample = self.sample
        fits = Parallel(n_jobs=self.n_jobs, backend="threading")(
            delayed(self._fit)(sample.take(sample.folds != fold), self._fold_options, final=False)
            for fold in range(FOLDS)
        )
        return CrossValidation(self.dataset, sample, [replace(self.blank, flexible=fit.form) for fit in fits])

    @cached_property
    def fit(self) -> FlexibleFit:
        return self._fit(self.sample, self._final_options, final=True)

    def document(self, described: bool) -> ModelFile:
        held_out, fit = self.cross_validation if described else None, self.fit
        model, X, y = marginalisation_of(replace(self.blank, flexible=fit.form)), self.sample.X, self.sample.y
        [baseline] = model.forecast(Encoded(X[:1] * np.nan), PredictOptions("exact")).prediction.tolist()
        if held_out:
            validation = Validation(FOLDS, *held_out.rmse(), {})
            sigma = validation.rmse
        else:
            some = slice(None, None, 1 + len(y) // _ROWS_FOR_SIGMA)
            errors = y[some] - model.forecast(Encoded(X[some]), PredictOptions(samples=2)).prediction
            validation, sigma = None, float(np.sqrt(np.mean(errors**2)))
        form, posterior = replace(fit.form, baseline=baseline), self._posterior() if described else None
        return self._summarised(
            replace(self.blank, flexible=form, posterior=posterior),
            fit.selection and fit.selection.estimator,
            fit.converged,
            form="flexible",
            transform="normal",
            sigma=sigma,
            validation=validation,
        )

    @property
    def _hyper(self) -> Hyperparameters:
        """The whole table sets the size of the network, so that the folds judge the kind that is served."""
        return for_table(len(self.sample.one_of_each), sum(profile.sd > 0 for profile in self.blank.profiles))

    def _fit(self, sample: TrainingTable, options: TrainOptions, final: bool) -> FlexibleFit:
        return fit_flexible(sample, options, self._hyper if final else self._hyper.for_folds(), final=final)

    def _posterior(self) -> Posterior:
        return uncertainty.of_flexible(self.fit, self._names, self.blank.profiles)
