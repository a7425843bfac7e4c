"""From a dataset to a model: screen, choose a form, fit, audit, seal."""

import hashlib
import inspect
import os
import warnings
from collections.abc import Callable
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import joblib
import msgspec
import numpy as np

from abslope.blas import one_blas_thread
from abslope.data.dataset import Dataset
from abslope.data.loading import load_dataset
from abslope.errors import InputError
from abslope.model.document import ModelFile, TrainingSummary
from abslope.model.file import encode_document
from abslope.model.model import Model
from abslope.scoring.calibration import CalibrationCheck
from abslope.training.columns import profile
from abslope.training.cross_validation import CrossValidation
from abslope.training.forms import FlexibleTrainer, LinearTrainer
from abslope.training.linear import refuse_too_many_pairs
from abslope.training.options import TrainOptions
from abslope.training.robust import screen
from abslope.training.sample import TrainingTable, sample_of
from abslope.wording import listed

if TYPE_CHECKING:
    from narwhals.typing import IntoDataFrame

    Data = Dataset | IntoDataFrame | str | os.PathLike[str]

FEWEST_ROWS_TO_TRAIN = 10
FEWEST_PATIENTS_TO_BEND = 100
"""Below this the flexible form is refused."""
FEWEST_PATIENTS_TO_GAIN = 500
PATIENTS_PER_COLUMN = 20
MOST_COLUMNS_TO_GAIN = 100
FEWEST_TARGET_VALUES = 15
CLEAR_GAIN = 1.5
"""In standard errors; short of that, and of a better audit, the simpler form wins."""
CLOSE_SCORES = 0.1
"""As a share of the linear form's score."""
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
    return _train(dataset, options, progress or (lambda _: None), n_jobs, described=True)


def train_stand_in(dataset: Dataset, options: TrainOptions, n_jobs: int | None = None) -> Model:
    """A model that answers as `train_model`'s does, without the figures that only people read."""
    return _train(dataset, options, lambda _: None, n_jobs, described=False)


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
            progress(f"{'warning' if notice in dataset.doubts else 'note'}: {notice}")
    elif dataset.notices:
        warnings.warn("\n".join(dataset.notices), stacklevel=3)
    return dataset, options


@one_blas_thread()
def _train(
    dataset: Dataset,
    options: TrainOptions,
    report: Callable[[str], None],
    n_jobs: int | None,
    described: bool,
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

    sample = sample_of(dataset, options)
    shared = (
        dataset,
        sample,
        _blank(dataset, sample, options, job),
        options,
        report,
        n_jobs or joblib.cpu_count(),
    )
    chosen, reason, scores = _choose(LinearTrainer(*shared), FlexibleTrainer(*shared))
    if reason:
        report(reason)
    document = chosen.document(described)
    validation, notices = document.training.validation, document.training.notices
    calibrated = document.training.calibrated
    if described and validation and (held_out := chosen.cross_validation):
        validation = msgspec.structs.replace(validation, skill=held_out.skill(), score_by_form=scores)
        problems = held_out.calibration_problems()
        calibrated = (calibrated or document.flexible is not None) and not problems
        notices = (*map(_miscalibration, problems), *held_out.audit(), *notices)
    for notice in notices:
        report(f"warning: {notice}")
    summary = msgspec.structs.replace(
        document.training,
        calibrated=calibrated,
        validation=validation,
        notices=(*screened, *notices),
        form_reason=reason,
    )
    return Model(encode_document(msgspec.structs.replace(document, training=summary)))


def _miscalibration(check: CalibrationCheck) -> str:
    if check.kind == "coverage":
        return f"Out of fold, the {check.expected:.0%} intervals held {check.observed:.0%} of the patients."
    expected, observed = round(check.expected), round(check.observed)
    return f"Out of fold, {expected:,} patients were expected below {check.at:g}, and {observed:,} were."


def _choose(
    linear: LinearTrainer, flexible: FlexibleTrainer
) -> tuple[LinearTrainer | FlexibleTrainer, str, dict[str, float]]:
    """The form, and where "auto" chose it, the reason and the scores."""
    options, once = linear.options, linear.sample.one_row_each()
    if options.asks_for_a_line or options.form == "flexible":
        return linear if options.asks_for_a_line else flexible, "", {}
    patients, columns = once.X.shape
    needed = max(FEWEST_PATIENTS_TO_GAIN, PATIENTS_PER_COLUMN * columns)
    if columns > MOST_COLUMNS_TO_GAIN:
        why = f"{columns:,} columns are too many for the flexible one to gain (over {MOST_COLUMNS_TO_GAIN})"
    elif patients < needed:
        why = f"{patients:,} patients are too few for the flexible one to gain (under {needed:,})"
    elif len(np.unique(once.y)) < FEWEST_TARGET_VALUES or not (
        linear.cross_validation and flexible.cross_validation
    ):
        why = "the target has too few different values for the flexible one"
    else:
        return _by_score(linear, linear.cross_validation, flexible, flexible.cross_validation)
    return linear, f"Chose the linear form: {why}.", {}


def _by_score(
    linear: LinearTrainer, of_linear: CrossValidation, flexible: FlexibleTrainer, of_flexible: CrossValidation
) -> tuple[LinearTrainer | FlexibleTrainer, str, dict[str, float]]:
    """The sickest are too few to move a mean score, so where the scores are close the audit decides."""
    credits = {"linear": of_linear.credits(), "flexible": of_flexible.credits()}
    scores = {name: float(shares.sum()) for name, shares in credits.items()}
    by_row = credits["flexible"] - credits["linear"]
    gain, audits = by_row.sum(), ""
    gains = gain > CLEAR_GAIN * by_row.std() * np.sqrt(len(by_row))
    if not gains and gain > -CLOSE_SCORES * abs(scores["linear"]):
        failing = len(of_flexible.failing_groups), len(of_linear.failing_groups)
        # One group may fail by chance, so it does not outweigh a lower score.
        if gains := failing[0] + (gain <= 0) < failing[1]:
            audits = " That is close, and it misjudges fewer groups of extreme readings: {} against {}."
            audits = audits.format(*failing)
        elif gain > 0:
            audits = " That difference may be chance, so the simpler form is kept."
    name, other = ("flexible", "linear") if gains else ("linear", "flexible")
    reason = (
        f"Chose the {name} form: out of fold, over full and masked rows, its risks have a skill of "
        f"{scores[name]:z.1f}, and the {other} form's {scores[other]:z.1f}.{audits}"
    )
    return flexible if gains else linear, reason, scores


def _blank(dataset: Dataset, sample: TrainingTable, options: TrainOptions, job: str) -> ModelFile:
    """A model's file before any fit."""
    summary = TrainingSummary(
        rows=len(sample.y),
        method=options.method,
        q=float(options.q),
        seed=int(options.seed),
        interactions=options.interactions,
        transform=options.transform,
        converged=False,
        iterations=0,
        sigma=0.0,
        calibrated=False,
        validation=None,
        fingerprint=job,
        notices=(),
    )
    return ModelFile(
        dataset.synthetic,
        dataset.schema,
        summary,
        profiles=tuple(map(profile, sample.X.T)),
        regression=None,
        noise=None,
        readings=dict(zip(sample.reading_names, map(profile, sample.readings.T), strict=True)),
        rates=tuple(float(np.mean(sample.y < threshold)) for threshold in dataset.schema.thresholds),
    )


def fingerprint(dataset: Dataset, options: TrainOptions) -> str:
    digest = hashlib.sha256(msgspec.json.encode([dataset.schema, dataset.synthetic]))
    stated = {
        field.name: str(getattr(options, field.name)) for field in fields(options) if field.name != "sources"
    }
    digest.update(repr(sorted(stated.items())).encode())
    digest.update("".join(source.version for source in options.sources).encode())
    parts = (dataset.X, dataset.y, dataset.readings, dataset.patients)
    for values in (part for part in parts if part is not None):
        # One bit pattern for all NaNs and for both zeros.
        digest.update(np.ascontiguousarray(np.where(np.isnan(values), np.nan, values + 0.0)).data)
    return digest.hexdigest()


def _check(dataset: Dataset, options: TrainOptions) -> None:
    rows = len(dataset.y if dataset.patients is None else np.unique(dataset.patients))
    target, counted = dataset.schema.target.name, "rows" if rows == len(dataset.y) else "patients"
    needed = FEWEST_PATIENTS_TO_BEND if options.form == "flexible" else FEWEST_ROWS_TO_TRAIN
    if rows < needed:
        what = "the flexible form" if options.form == "flexible" else "training"
        raise InputError(f"too few {counted}: {what} needs {needed} with a value of {target}, and has {rows}")
    if dataset.y.min() == dataset.y.max():
        raise InputError(f"the target {target} is constant, so there is nothing to predict", field=target)
    if options.interactions:
        refuse_too_many_pairs(*dataset.X.shape)
