"""From a dataset to a model: screen, choose a form, fit, audit, seal."""

import hashlib
import inspect
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import joblib
import msgspec
import numpy as np

from abslope.blas import one_blas_thread
from abslope.data.dataset import Dataset
from abslope.data.loading import load_dataset
from abslope.errors import InputError
from abslope.model.document import ModelFile, TrainingSummary, Validation
from abslope.model.file import encode_document
from abslope.model.marginalisation.forecast import risk_names
from abslope.model.model import Model
from abslope.model.notice_codes import REMARKS, detail_of, notice
from abslope.normal import generator
from abslope.scoring.folds import canonical_order, patient_ranks
from abslope.scoring.lone_readings import audited_threshold
from abslope.scoring.sample_size import patients_to_develop
from abslope.training.choice import FEWEST_PATIENTS_TO_BEND, choose_form
from abslope.training.columns import profile
from abslope.training.cross_validation import CrossValidation
from abslope.training.direction import direction_warnings, guard
from abslope.training.forms import FlexibleTrainer, LinearTrainer, Step, Trainer
from abslope.training.inheritance import profiles_of, widened
from abslope.training.linear import refuse_too_many_pairs
from abslope.training.options import MAX_SEED, TrainOptions
from abslope.training.robust import screen
from abslope.training.sample import TrainingTable, sample_of
from abslope.training.sources import BorrowingTrainer
from abslope.wording import listed

if TYPE_CHECKING:
    from narwhals.typing import IntoDataFrame

    Data = Dataset | IntoDataFrame | str | os.PathLike[str]

FEWEST_ROWS_TO_TRAIN = 10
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

    The same data and options give the same model, whatever the order of the rows and `n_jobs` are.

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
        `TrainOptions`, such as `q=0.05`, or `sources=[model]` to start from other hospitals' models.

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
    dataset = load_dataset(data, sources=options.sources, **keywords)
    if progress:
        for text in dataset.notices:
            progress(f"{'warning' if text in dataset.doubts else 'note'}: {text}")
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
    _check(dataset, options, described)
    job, dataset = fingerprint(dataset, options), _in_order(dataset)
    screened: tuple[str, ...] = ()
    if options.transform != "none":
        dataset = screen(dataset)
        # The model keeps only counts: row numbers point at patients, and move with a title above the header.
        screened = dataset.audit
        for text in dataset.notices:
            report(f"note: {text}")
    own_columns = {column.name for column in dataset.schema.columns}
    dataset = widened(dataset, options.sources) if options.sources else dataset
    inherited = {name for source in options.sources for name in profiles_of(source, dataset.schema)}
    sample = sample_of(dataset, options, inherited)
    blank = _blank(dataset, sample, options, job)
    shared = (dataset, sample, blank, options, report, n_jobs or joblib.cpu_count())

    borrowing = BorrowingTrainer(*shared) if options.sources else None
    alone: Trainer | None = None
    reason, scores = None, dict[str, float]()
    if described or not (borrowing and borrowing.is_plain_choice):
        alone, reason, scores = choose_form(LinearTrainer(*shared), FlexibleTrainer(*shared))
    chosen = borrowing if borrowing and (not alone or borrowing.is_better_than(alone)) else alone
    assert chosen
    held_out = chosen.cross_validation if described else None
    report(Step(f"Fitting all {len(sample.y):,} rows with {options.method}", 0.7))
    document, notices = chosen.document(described), list[str]()
    if borrowing:
        document, reason, notices = borrowing.account(document, chosen, alone if described else None)
    if reason:
        report(reason)

    report(Step("Auditing the model", 0.9))
    document, found = _audited(guard(document), held_out, scores if chosen is alone else {})
    notices += [*found, *(direction_warnings(document) if described else ())]
    notices += [*_of_table(document, sample, own_columns, chosen is borrowing), *document.training.notices]
    for text in notices:
        report(f"{'note' if detail_of(text).code in REMARKS else 'warning'}: {text}")
    summary = msgspec.structs.replace(
        document.training,
        notices=tuple(map(str, (*screened, *notices))),
        notice_details=tuple(map(detail_of, (*screened, *notices))),
        form_reason=str(reason or ""),
        form_detail=detail_of(reason) if reason else None,
    )
    return Model(encode_document(msgspec.structs.replace(document, training=summary)))


def _audited(
    document: ModelFile, held_out: CrossValidation | None, scores: dict[str, float]
) -> tuple[ModelFile, list[str]]:
    """Add the scores of the folds, and warn where their answers are miscalibrated."""
    summary = document.training
    if not (held_out and summary.validation):
        return document, []
    validation = msgspec.structs.replace(summary.validation, skill=held_out.skill(), score_by_form=scores)
    problems = held_out.miscalibration()
    calibrated = (summary.calibrated or document.flexible is not None) and not problems
    summary = msgspec.structs.replace(summary, validation=validation, calibrated=calibrated)
    return msgspec.structs.replace(document, training=summary), [*problems, *held_out.audit()]


def _of_table(document: ModelFile, sample: TrainingTable, own: set[str], borrows: bool) -> Iterator[str]:
    """Say what is wrong with the table's target, its columns and its size."""
    target, validation = [document.schema.target.name], document.training.validation
    for limit in sample.limits:
        yield notice("target_limit", target, share=limit.share, limit=limit.value)
    if sample.step:
        yield notice("target_rounded", target, step=sample.step)
    profiles = zip(sample.columns, document.profiles, strict=True)
    if constant := [column.name for column, each in profiles if not each.sd and column.name in own]:
        yield notice("constant_columns", constant)
    patients, columns = len(sample.one_of_each), max(len(own) - len(constant), 1)
    needed = patients_needed(columns, validation, document.schema.thresholds, document.rates)
    if not borrows and patients < needed:
        yield notice("small_table", patients=patients, columns=columns, needed=needed)


def patients_needed(
    columns: int, validation: Validation | None, thresholds: tuple[float, ...], rates: Sequence[float]
) -> int:
    """Apply the criteria of Riley and colleagues to the figures of training's own folds."""
    explained = 1 - (validation.rmse / validation.rmse_of_mean) ** 2 if validation else None
    if not rates:
        return patients_to_develop(columns, explained)
    main = audited_threshold(thresholds)
    skill = validation.skill.get(risk_names(thresholds)[main]) if validation else None
    return patients_to_develop(columns, explained, rates[main], skill)


def _in_order(dataset: Dataset) -> Dataset:
    """Shuffle the rows into an order that depends on their values alone."""
    # No user can give this seed. A later draw with the same one would sort the rows by their target again.
    table = dataset.take(canonical_order(dataset)[generator(MAX_SEED + 1).permutation(len(dataset.y))])
    return table if table.patients is None else replace(table, patients=patient_ranks(table))


def _blank(dataset: Dataset, sample: TrainingTable, options: TrainOptions, job: str) -> ModelFile:
    """Make a model's file before any fit."""
    thresholds, once = dataset.schema.thresholds, sample.one_of_each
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
        patients=len(once),
    )
    return ModelFile(
        dataset.synthetic,
        dataset.schema,
        summary,
        profiles=tuple(map(profile, sample.X.T)),
        regression=None,
        noise=None,
        readings={
            v.name: profile(x) for v, x in zip(sample.reading_variables, sample.readings.T, strict=True)
        },
        rates=tuple(float(np.mean(sample.y < threshold)) for threshold in thresholds),
        # A value at a detection limit is known to lie below a threshold only as far as that limit.
        events=tuple(
            len(np.unique(sample.patients[(sample.y < threshold) & (dataset.y <= threshold)]))
            for threshold in thresholds
        ),
        target_step=sample.step,
    )


def fingerprint(dataset: Dataset, options: TrainOptions) -> str:
    digest = hashlib.sha256(msgspec.json.encode([dataset.schema, dataset.synthetic]))
    stated = {
        field.name: str(getattr(options, field.name)) for field in fields(options) if field.name != "sources"
    }
    digest.update(repr(sorted(stated.items())).encode())
    digest.update("".join(source.version for source in options.sources).encode())
    dataset = _in_order(dataset)
    parts = (dataset.X, dataset.y, dataset.readings, dataset.patients)
    for values in (part for part in parts if part is not None):
        # One bit pattern for all NaNs and for both zeros.
        digest.update(np.ascontiguousarray(np.where(np.isnan(values), np.nan, values + 0.0)).data)
    return digest.hexdigest()


def _check(dataset: Dataset, options: TrainOptions, described: bool) -> None:
    rows = len(dataset.y if dataset.patients is None else np.unique(dataset.patients))
    target, counted = dataset.schema.target.name, "rows" if rows == len(dataset.y) else "patients"
    # A stand-in is trained on most of a table that has passed this check.
    bends = described and (options.sources or options.form == "flexible")
    if rows < (needed := FEWEST_PATIENTS_TO_BEND if bends else FEWEST_ROWS_TO_TRAIN):
        what = (
            "training" if not bends else "starting from a source" if options.sources else "the flexible form"
        )
        raise InputError(f"too few {counted}: {what} needs {needed} with a value of {target}, and has {rows}")
    if dataset.y.min() == dataset.y.max():
        raise InputError(f"the target {target} is constant, so there is nothing to predict", field=target)
    if options.interactions:
        refuse_too_many_pairs(*dataset.X.shape)
