"""The options of an evaluation, and which methods it runs on a table of a given size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from abslope.arrays import Bools, Ints
from abslope.competitors import METHOD_LABELS
from abslope.data.dataset import Dataset
from abslope.errors import InputError, LimitError
from abslope.evaluation.groups import divide_by, group_rows
from abslope.evaluation.sparse_inputs import MAX_AUDITED_COLUMNS, View, plan_views
from abslope.scoring.folds import canonical_order, patient_folds, patient_numbers
from abslope.scoring.results import MIN_GROUP
from abslope.scoring.uncertainty import FOLDS
from abslope.training.linear import refuse_too_many_pairs
from abslope.training.options import TrainOptions
from abslope.training.robust import wild_values
from abslope.training.train import FEWEST_ROWS_TO_TRAIN
from abslope.wording import counted, quoted, shown

MEAN = "mean"
DEFAULT_COMPETITORS = ("slope", "lasso", "adaptive_lasso", "ssl", "bic", "forest", "boosting")
TREES = ("forest", "boosting")
MIN_ROWS = math.ceil(FEWEST_ROWS_TO_TRAIN * FOLDS / (FOLDS - 1))
MAX_SPLITS = 200

# Past these sizes a method would take most of the time, so it runs only on request.
FOREST_CELLS = 1_000_000
COMPETITOR_COLUMNS = 1_000
INTERACTION_TERMS = 1_000
INTERACTION_CELLS = 10_000_000


@dataclass(frozen=True)
class EvaluationOptions:
    splits: int = 10
    competitors: tuple[str, ...] | None = None
    """None takes those of the paper and gradient boosting, less any that is too slow for the table."""
    compare_interactions: bool | None = None
    """Whether to run both with and without second-order terms; None leaves it to the table's size."""
    subgroups: tuple[str, ...] = ()
    """By default age and sex, where the table has them."""
    split_by: str | None = None
    """A column whose groups are left out in turn, in the place of random splits."""
    known: tuple[str, ...] = ()
    """The inputs of the last view with few variables known."""

    def __post_init__(self) -> None:
        if not 1 <= self.splits <= MAX_SPLITS:
            kind = InputError if self.splits < 1 else LimitError
            raise kind(f"splits must be a whole number from 1 to {MAX_SPLITS}", field="splits")
        for name in self.competitors or ():
            if name not in (*METHOD_LABELS, MEAN):
                message = f"unknown competitor {name!r}; choose from {', '.join(METHOD_LABELS)}"
                raise InputError(message, field="competitors")


@dataclass(frozen=True)
class Contender:
    name: str
    interactions: bool = False
    flexible: bool = False

    @property
    def label(self) -> str:
        method = "The mean" if self.name == MEAN else METHOD_LABELS[self.name]
        if self.flexible:
            return f"{method}, flexible"
        return f"{method} + interactions" if self.interactions else method


@dataclass(frozen=True)
class Splitter:
    """Which rows each split tests. No patient is on both sides of one."""

    patients: Ints
    seed: int
    partitions: Sequence[Ints]
    """Each partition gives every row's fold. The splits test the folds of one after another."""

    def tested(self, split: int) -> Bools:
        partition, fold = divmod(split, int(self.partitions[0].max()) + 1)
        return np.asarray(self.partitions[partition] == fold)

    def trained(self, split: int) -> Bools:
        return ~np.isin(self.patients, self.patients[self.tested(split)])


@dataclass(frozen=True)
class EvaluationPlan:
    dataset: Dataset
    scored: Dataset
    """The rows that are split into training and test sets."""
    training: TrainOptions
    splits: int
    rivals: list[Contender]
    subgroups: dict[str, dict[str, Bools]]
    """By column and label, the scored rows that belong to each group."""
    left_out: list[str]
    """A sentence for each thing that does not run, with the reason."""
    splitter: Splitter
    split_by: str | None
    split_labels: list[str]
    views: list[View]
    compare_forms: bool
    """Whether the linear form runs beside a flexible model."""

    @property
    def model(self) -> Contender:
        return Contender(self.training.method, self.training.interactions)

    @property
    def size(self) -> int:
        """The number of fits, that on all rows included."""
        return (len(self.rivals) + 1) * self.splits + 1


def make_plan(dataset: Dataset, training: TrainOptions, options: EvaluationOptions) -> EvaluationPlan:
    """Plan the fits, and refuse before any of them what could not be finished."""
    left_out: list[str] = []
    scored = dataset if training.transform == "none" else _without_wild_targets(dataset, left_out)
    scored = scored.take(canonical_order(scored))
    rows, columns = scored.X.shape
    if rows < MIN_ROWS:
        target = dataset.schema.target.name
        raise InputError(
            f"too few rows: an evaluation needs {MIN_ROWS} with a value of {target}, and has {rows}"
        )
    splitter, labels = _split(scored, training.seed, options)
    if labels and options.splits != EvaluationOptions.splits:
        left_out.append(
            f"The {counted(options.splits, 'random split')}: --split-by makes one for each group."
        )
    names = _affordable(rows, columns, left_out) if options.competitors is None else options.competitors
    forms = _forms(scored, training, options, left_out)
    if True in forms:
        refuse_too_many_pairs(rows, columns)
        if set(names) & set(TREES):
            left_out.append("Interaction terms for the tree methods, which find their own.")
    rivals = [
        Contender(name, form)
        for name in dict.fromkeys((training.method, *names))
        for form in ((False,) if name in TREES else forms)
        if name != MEAN and (name, form) != (training.method, training.interactions)
    ]
    if dataset.schema.thresholds and columns > MAX_AUDITED_COLUMNS:
        left_out.append(f"The audit of lone readings, which takes at most {MAX_AUDITED_COLUMNS} columns.")
    return EvaluationPlan(
        dataset=dataset,
        scored=scored,
        training=training,
        splits=len(labels) or options.splits,
        rivals=[*rivals, Contender(MEAN)],
        subgroups=divide_by(scored, options.subgroups),
        left_out=left_out,
        splitter=splitter,
        split_by=options.split_by,
        split_labels=labels,
        views=plan_views(dataset.schema, options.known),
        compare_forms=bool(rivals),
    )


def _split(dataset: Dataset, seed: int, options: EvaluationOptions) -> tuple[Splitter, list[str]]:
    patients, column = patient_numbers(dataset), options.split_by
    if patients.max() + 1 < MIN_ROWS:
        raise InputError(f"too few patients: an evaluation needs {MIN_ROWS}, and has {patients.max() + 1}")
    if column is None:
        repeats = range(math.ceil(options.splits / FOLDS))
        return Splitter(patients, seed, [patient_folds(dataset, seed, repeat=each) for each in repeats]), []
    groups = group_rows(dataset, column, dataset.groups, "split_by")
    if len(groups) < 2:
        message = (
            f"cannot split by {shown(column)}: it needs two groups, one with at least {MIN_GROUP} patients"
        )
        raise InputError(message, field="split_by")
    splitter = Splitter(patients, seed, [np.argmax(list(groups.values()), axis=0)])
    for split, label in enumerate(groups):
        if (left := splitter.trained(split).sum()) < FEWEST_ROWS_TO_TRAIN:
            message = f"without the patients of {quoted(label)}, training would have only {left} rows"
            raise InputError(f"cannot split by {shown(column)}: {message}", field="split_by")
    return splitter, list(groups)


def _without_wild_targets(dataset: Dataset, left_out: list[str]) -> Dataset:
    """Leave out wild targets as training does, since one entry error would dominate every method's score."""
    wild = wild_values(dataset.y)
    if wild.any():
        left_out.append(
            f"{counted(int(wild.sum()), 'row')} whose {dataset.schema.target.name} is far from all others, "
            "as entry errors are. --transform none keeps such rows."
        )
    return dataset.take(~wild)


def _affordable(rows: int, columns: int, left_out: list[str]) -> tuple[str, ...]:
    slow = {"forest"} if rows * columns > FOREST_CELLS else set()
    if columns > COMPETITOR_COLUMNS:
        slow |= {"ssl", "bic", "boosting"}
    if slow:
        labels = ", ".join(METHOD_LABELS[name] for name in DEFAULT_COMPETITORS if name in slow)
        left_out.append(
            f"{labels}: too slow on {rows:,} rows of {columns:,} columns. --competitors runs any method."
        )
    return tuple(name for name in DEFAULT_COMPETITORS if name not in slow)


def _forms(
    dataset: Dataset, training: TrainOptions, options: EvaluationOptions, left_out: list[str]
) -> tuple[bool, ...]:
    """Whether the linear methods run without second-order terms, with them, or both."""
    if options.compare_interactions is False:
        other = "without" if training.interactions else "with"
        left_out.append(f"The models {other} interactions: --no-compare-interactions was given.")
        return (training.interactions,)
    rows, columns = dataset.X.shape
    terms = columns * (columns + 3) // 2
    cheap = terms <= INTERACTION_TERMS and rows * terms <= INTERACTION_CELLS
    if cheap or training.interactions or options.compare_interactions:
        return False, True
    left_out.append(
        f"The models with interactions: too slow with up to {terms:,} terms on {rows:,} rows. "
        "--compare-interactions runs them."
    )
    return (False,)
