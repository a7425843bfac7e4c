"""From a dataset to a model: screen, choose a transform, fit, calibrate, seal."""

import hashlib
from collections.abc import Callable
from dataclasses import asdict, replace

import joblib
import msgspec
import numpy as np

from abslope.blas import one_blas_thread
from abslope.data.dataset import Dataset
from abslope.errors import InputError
from abslope.model.document import Document, Noise, TrainingSummary
from abslope.model.file import encode_document
from abslope.model.model import Model
from abslope.training.calibration import FEWEST_ROWS, calibrate, lowest_supported_mean, noise_sd
from abslope.training.columns import SIMPLEST_FIRST, profile
from abslope.training.folds import OutOfFold, assign_folds, cross_validate
from abslope.training.linear import Fit, fit_regression, refuse_too_many_pairs
from abslope.training.options import TrainOptions
from abslope.training.robust import screen

FEWEST_ROWS_TO_TRAIN = 10
FEWEST_ROWS_TO_VALIDATE = 20
_FINAL_SWEEPS = 4000
_DEFAULTS = TrainOptions()


@one_blas_thread()
def train_model(
    dataset: Dataset,
    options: TrainOptions = _DEFAULTS,
    *,
    progress: Callable[[str], None] | None = None,
    n_jobs: int | None = None,
) -> Model:
    """The same data and options give the same model, whatever `n_jobs` is.

    `progress` gets a line for each step, note and warning.
    """
    report = progress or (lambda _: None)
    _check(dataset, options)
    job = fingerprint(dataset, options)
    screened: tuple[str, ...] = ()
    if options.transform != "none":
        dataset = screen(dataset)
        # The model keeps only counts: row numbers point at patients, and move with a title above the header.
        screened = dataset.audit
        for notice in dataset.notices:
            report(f"note: {notice}")

    transforms = SIMPLEST_FIRST if options.transform == "auto" else (options.transform,)
    out_of_fold = None
    if _can_validate(dataset, options.seed):
        out_of_fold = cross_validate(dataset, transforms, options, report, n_jobs or joblib.cpu_count())
    transform = out_of_fold.transform if out_of_fold else transforms[0]
    report(f"Fitting all {len(dataset.y):,} rows with {options.method} and the transform {transform}")
    fit = fit_regression(dataset, transform, _for_the_final_fit(options))
    noise = _noise(dataset, fit, out_of_fold)

    notices = list(fit.notices)
    if noise.calibration is None:
        notices.append(
            f"The table is too small to calibrate ({len(dataset.y)} rows; that takes {FEWEST_ROWS} with a "
            "varied target): intervals and risks fall back to the Gaussian form."
        )
    for notice in notices:
        report(f"warning: {notice}")
    summary = TrainingSummary(
        rows=len(dataset.y),
        method=options.method,
        q=float(options.q),
        seed=int(options.seed),
        interactions=options.interactions,
        transform=transform,
        converged=fit.converged,
        iterations=fit.iterations,
        sigma=noise.sd if options.interactions else fit.sigma,
        calibrated=noise.calibration is not None,
        validation=out_of_fold.validation if out_of_fold else None,
        fingerprint=job,
        notices=(*screened, *notices),
    )
    profiles = tuple(map(profile, dataset.X.T))
    document = Document(dataset.synthetic, dataset.schema, summary, profiles, fit.regression, noise)
    return Model(encode_document(document))


def fingerprint(dataset: Dataset, options: TrainOptions) -> str:
    digest = hashlib.sha256(msgspec.json.encode([dataset.schema, dataset.synthetic]))
    digest.update(repr(sorted((name, str(value)) for name, value in asdict(options).items())).encode())
    for values in (dataset.X, dataset.y):
        # One bit pattern for all NaNs and for both zeros.
        digest.update(np.ascontiguousarray(np.where(np.isnan(values), np.nan, values + 0.0)).data)
    return digest.hexdigest()


def _check(dataset: Dataset, options: TrainOptions) -> None:
    rows, target = len(dataset.y), dataset.schema.target.name
    if rows < FEWEST_ROWS_TO_TRAIN:
        raise InputError(
            f"too few rows: training needs {FEWEST_ROWS_TO_TRAIN} with a value of {target}, and has {rows}"
        )
    if dataset.y.min() == dataset.y.max():
        raise InputError(f"the target {target} is constant, so there is nothing to predict", field=target)
    if options.interactions:
        refuse_too_many_pairs(*dataset.X.shape)


def _for_the_final_fit(options: TrainOptions) -> TrainOptions:
    """The selection rests on this one fit, so its chains get longer to agree than those of the folds."""
    if options.method == "posterior" and options.max_iter is None:
        return replace(options, max_iter=_FINAL_SWEEPS)
    return options


def _can_validate(dataset: Dataset, seed: int) -> bool:
    y = dataset.y
    return len(y) >= FEWEST_ROWS_TO_VALIDATE and all(
        np.ptp(y[~fold]) > 0 for fold in assign_folds(len(y), seed)
    )


def _noise(dataset: Dataset, fit: Fit, out_of_fold: OutOfFold | None) -> Noise:
    floor = _floor(dataset, fit.regression.baseline)
    if out_of_fold is None:
        return Noise(fit.sigma, None, floor)
    predicted = out_of_fold.mean if floor is None else np.maximum(out_of_fold.mean, floor)
    residuals = dataset.y - predicted
    sd = noise_sd(residuals, out_of_fold.missing_variance)
    if len(residuals) < FEWEST_ROWS:
        return Noise(sd, None, floor)
    standardised = residuals / np.sqrt(sd**2 + out_of_fold.missing_variance)
    calibration = calibrate(predicted, standardised, by_level=bool(fit.regression.terms))
    lowest = (
        None if floor is None or not fit.regression.terms else lowest_supported_mean(predicted, dataset.y)
    )
    return Noise(sd, calibration, floor, None if lowest is None else min(lowest, fit.regression.baseline))


def _floor(dataset: Dataset, baseline: float) -> float | None:
    """The schema's minimum; failing that zero, for a target that was never negative."""
    floor = dataset.schema.target.minimum
    if floor is None and dataset.y.min() >= 0:
        floor = 0.0
    return None if floor is None else min(float(floor), baseline)
