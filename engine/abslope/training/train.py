"""From a dataset to a model: screen, choose a transform, fit, calibrate, seal."""

import hashlib
import inspect
import os
import warnings
from collections.abc import Callable
from dataclasses import asdict, fields, replace
from typing import TYPE_CHECKING, Any

import joblib
import msgspec
import numpy as np

from abslope.blas import one_blas_thread
from abslope.data.dataset import Dataset
from abslope.data.loading import load_dataset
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
from abslope.wording import listed

if TYPE_CHECKING:
    from narwhals.typing import IntoDataFrame

    Data = Dataset | IntoDataFrame | str | os.PathLike[str]

FEWEST_ROWS_TO_TRAIN = 10
FEWEST_ROWS_TO_VALIDATE = 20
_FINAL_SWEEPS = 4000
_DEFAULTS = TrainOptions()


def train_model(
    dataset: "Data",
    options: TrainOptions = _DEFAULTS,
    *,
    progress: Callable[[str], None] | None = None,
    n_jobs: int | None = None,
    **keywords: Any,
) -> Model:
    """Train a model on a table with missing values.

    The same data and options give the same model, whatever `n_jobs` is.

    Parameters
    ----------
    dataset : DataFrame, path or Dataset
        One row per patient. A pandas or polars DataFrame is read by the same rules as a file.
    options : TrainOptions, optional
        How to train.
    progress : callable, optional
        Gets a line for each step, note and warning, as `print` would. Without it, what reading did to the
        table comes as one warning.
    n_jobs : int, optional
        Threads to use; by default one per available CPU.
    **keywords
        `target`, the column to predict, and the other keywords of `load_dataset`; or any field of
        `TrainOptions`, such as `q=0.05`.

    Returns
    -------
    Model

    Examples
    --------
    >>> import numpy as np, pandas as pd, abslope
    >>> rng = np.random.default_rng(0)
    >>> frame = pd.DataFrame({"lactate": rng.gamma(3, 1, 300), "age": rng.uniform(18, 90, 300)})
    >>> frame["platelets"] = 260 - 18 * frame["lactate"] + rng.normal(0, 20, 300)
    >>> model = abslope.train_model(frame, target="platelets", q=0.05)
    >>> model.selected_variables
    ['lactate']
    """
    dataset, options = prepare(dataset, options, progress, **keywords)
    with one_blas_thread():
        return _train(dataset, options, progress or (lambda _: None), n_jobs)


def prepare(
    data: "Data",
    options: TrainOptions = _DEFAULTS,
    progress: Callable[[str], None] | None = None,
    **keywords: Any,
) -> tuple[Dataset, TrainOptions]:
    """Sort a caller's keywords into those of training and those of reading, and read the table."""
    training = {field.name: keywords.pop(field.name) for field in fields(options) if field.name in keywords}
    options = replace(options, **training)
    reading = list(inspect.signature(load_dataset).parameters)[1:]
    if unknown := keywords.keys() - reading:
        known = listed([*reading, *(field.name for field in fields(options))], 50)
        raise InputError(f"unknown keyword {min(unknown)!r}; the keywords are {known}", field=min(unknown))
    if isinstance(data, Dataset):
        if keywords:
            name = min(keywords)
            raise InputError(f"a Dataset is already read, so {name} cannot apply to it", field=name)
        return data, options
    dataset = load_dataset(data, **keywords)
    if progress:
        for notice in dataset.notices:
            progress(f"note: {notice}")
    elif dataset.notices:
        warnings.warn("\n".join(dataset.notices), stacklevel=3)
    return dataset, options


def _train(
    dataset: Dataset, options: TrainOptions, report: Callable[[str], None], n_jobs: int | None
) -> Model:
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
