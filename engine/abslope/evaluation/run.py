"""The paper's analysis of a real table: repeated 80/20 splits, every method on the same rows."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from abslope.data.dataset import Dataset
from abslope.errors import AbslopeError, InputError
from abslope.evaluation.groups import score_by_missing, score_subgroups, summarise_table
from abslope.evaluation.metrics import (
    AnsweredRows,
    relative_error,
    rmse,
)
from abslope.evaluation.plan import Contender, EvaluationOptions, EvaluationPlan, make_plan
from abslope.evaluation.results import HIDDEN_SHARES, LEVELS, Evaluation, MethodScore, SelectionCount
from abslope.evaluation.trials import ModelTrial, Trial, held_out, make_split, try_model, try_rival
from abslope.evaluation.uncertainty import PatientPool
from abslope.model.card import ModelCard
from abslope.parallel import run_tasks
from abslope.training.options import TrainOptions
from abslope.training.train import prepare, train_model

if TYPE_CHECKING:
    from abslope.training.train import Data


@dataclass(frozen=True)
class PlannedFit:
    dataset: Dataset
    training: TrainOptions
    split: int | None = None
    """None trains the model on every row."""
    rival: Contender | None = None
    """None is the evaluated model."""


def evaluate(
    data: "Data",
    options: TrainOptions | None = None,
    *,
    splits: int = EvaluationOptions.splits,
    competitors: Iterable[str] | None = None,
    compare_interactions: bool | None = None,
    subgroups: Iterable[str] = (),
    progress: Callable[[str], None] | None = None,
    n_jobs: int | None = None,
    scheduler: str | None = None,
    **keywords: Any,
) -> Evaluation:
    """Measure the model that `train_model` would make, on rows left out of its training.

    Parameters
    ----------
    data : DataFrame, path or Dataset
        The table, as for `train_model`.
    options : TrainOptions, optional
        How to train.
    splits : int
        The number of random 80/20 splits. Each run of five tests every patient once.
    competitors : list of str, optional
        The methods to compare with, such as `["lasso", "boosting"]`. By default those of the paper and
        gradient boosting, as the table's size allows.
    compare_interactions : bool, optional
        Whether to run the linear methods both with and without second-order terms; by default as the
        table's size allows.
    subgroups : list of str
        The variables to score by; by default age and sex, where the table has them.
    progress : callable, optional
        Gets a line for each note and each finished fit, as `print` would.
    n_jobs : int, optional
        Processes to use; by default one per available CPU.
    scheduler : str, optional
        The address of a Dask scheduler to run on instead.
    **keywords
        As for `train_model`: `target` and the other keywords of `load_dataset`, or fields of `TrainOptions`.

    Returns
    -------
    Evaluation
        `write_report` makes a page of it.

    Examples
    --------
    >>> import abslope
    >>> cohort = abslope.synthetic_cohort(600)
    >>> quick = {"splits": 2, "competitors": ["lasso"], "compare_interactions": False, "n_jobs": 1}
    >>> result = abslope.evaluate(cohort, transform="none", **quick)
    >>> [method.label for method in result.methods]
    ['ABSLOPE (SLOBE)', 'Lasso', 'The mean']
    """
    rivals = None if competitors is None else _names(competitors)
    wanted = EvaluationOptions(splits, rivals, compare_interactions, _names(subgroups))
    plan = make_plan(*prepare(data, options or TrainOptions(), progress, **keywords), wanted)

    def count(done: int) -> None:
        if progress:
            progress(f"{done:,} of {plan.size:,} fits done")

    return run_evaluation(plan, progress=count, n_jobs=n_jobs, scheduler=scheduler)


def _names(given: Iterable[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)


def run_evaluation(
    plan: EvaluationPlan,
    *,
    progress: Callable[[int], None] = lambda _: None,
    n_jobs: int | None = None,
    scheduler: str | None = None,
) -> Evaluation:
    """One plan gives one result, on any workers. `progress` hears how many fits are done."""
    dataset, training, splits = plan.scored, plan.training, range(plan.splits)
    jobs = [PlannedFit(plan.dataset, training)]
    jobs += [
        PlannedFit(dataset, training, split, rival) for rival in (None, *plan.rivals) for split in splits
    ]
    done = {}
    progress(0)
    for index, result in run_tasks(_run, jobs, n_jobs=n_jobs, scheduler=scheduler):
        done[jobs[index].rival, jobs[index].split] = result
        progress(len(done))

    trials = cast(list[ModelTrial], [done[None, split] for split in splits])
    answered = _pool_answers(dataset, trials, training.seed)
    rivals, failures = _sort_out({rival: [done[rival, split] for split in splits] for rival in plan.rivals})
    contenders: dict[Contender, Sequence[Trial]] = {plan.model: trials, **rivals}
    errors, errors_of_mean = answered.prediction - answered.y, answered.mean - answered.y
    sizes = [len(trial.prediction) for trial in trials]
    return Evaluation(
        synthetic=dataset.synthetic,
        splits=plan.splits,
        tested=answered.pool.count(),
        explained=answered.pool.skill(errors**2, errors_of_mean**2),
        methods=[score_method(*each, answered) for each in contenders.items()],
        left_out=plan.left_out + failures,
        coverage=[answered.coverage(level) for level in LEVELS],
        calibration=answered.calibration(),
        risks=answered.risk_scores(),
        by_missing=score_by_missing(dataset, answered),
        hidden_shares=HIDDEN_SHARES,
        coverage_hidden=np.average([each.coverage_hidden for each in trials], axis=0, weights=sizes).tolist(),
        subgroups=score_subgroups(dataset, answered, plan.subgroups),
        transforms=dict(Counter(trial.transform for trial in trials).most_common()),
        table=summarise_table(dataset),
        model=cast(ModelCard, done[None, None]),
        schema=dataset.schema,
    )


def _run(job: PlannedFit) -> ModelCard | Trial | str:
    """A rival that refuses the rows answers with its reason, so that the others still count."""
    if job.split is None:
        return train_model(job.dataset, job.training, n_jobs=1).describe()
    split = make_split(job.dataset, job.split, job.training.seed)
    try:
        return try_rival(split, job.rival, job.training) if job.rival else try_model(split, job.training)
    except AbslopeError as error:
        reason = f"in split {job.split + 1}, with {len(split.train.y):,} training rows, {error}"
        if job.rival is None:
            raise InputError(reason) from error
        return reason


def _sort_out(
    results: dict[Contender, list[ModelCard | Trial | str]],
) -> tuple[dict[Contender, list[Trial]], list[str]]:
    """The rivals that finished every split, and a sentence on each of the others."""
    finished, failures = {}, []
    for rival, trials in results.items():
        if reasons := [trial for trial in trials if isinstance(trial, str)]:
            failures.append(f"{rival.label}: {reasons[0]}.")
        else:
            finished[rival] = cast(list[Trial], trials)
    return finished, failures


def _pool_answers(dataset: Dataset, trials: list[ModelTrial], seed: int) -> AnsweredRows:
    tests = [held_out(len(dataset.y), split, seed) for split in range(len(trials))]
    splits, patients = np.nonzero(tests)
    thresholds = dataset.schema.thresholds
    events = dataset.y[:, None] < np.array(thresholds)
    return AnsweredRows(
        pool=PatientPool(patients, splits),
        y=dataset.y[patients],
        prediction=np.concatenate([trial.prediction for trial in trials]),
        mean=np.array([dataset.y[~test].mean() for test in tests])[splits],
        intervals={level: np.concatenate([trial.intervals[level] for trial in trials]) for level in LEVELS},
        thresholds=thresholds,
        risks=np.concatenate([trial.risks for trial in trials]),
        base_rates=np.array([events[~test].mean(axis=0) for test in tests])[splits],
    )


def score_method(contender: Contender, trials: Sequence[Trial], model: AnsweredRows) -> MethodScore:
    """`trials` has one entry per split, in order; `model` is the evaluated one, for paired differences."""
    prediction = np.concatenate([trial.prediction for trial in trials])
    by_split = [(model.y[model.pool.splits == split], trial.prediction) for split, trial in enumerate(trials)]
    effects = [trial.effects for trial in trials if trial.effects is not None]
    sizes = [len(trial.prediction) for trial in trials]
    hidden = np.average(np.square([trial.rmse_hidden for trial in trials]), axis=0, weights=sizes)
    return MethodScore(
        name=contender.name,
        label=contender.label,
        interactions=contender.interactions,
        rmse=model.pool.root_mean_square(prediction - model.y),
        rmse_difference=model.pool.rmse_difference(prediction - model.y, model.prediction - model.y),
        relative_error=relative_error(model.y, prediction),
        rmse_by_split=[rmse(*pair) for pair in by_split],
        relative_error_by_split=[relative_error(*pair) for pair in by_split],
        rmse_hidden=np.sqrt(hidden).tolist(),
        selection=_tally(effects) if effects else None,
        mean_selected=float(np.mean([len(terms) for terms in effects])) if effects else None,
        unconverged=sum(not trial.converged for trial in trials),
    )


def _tally(effects: Sequence[dict[str, float]]) -> dict[str, SelectionCount]:
    """The terms in order of how often they were selected."""
    selected = Counter(term for terms in effects for term in terms)
    positive = Counter(term for terms in effects for term, effect in terms.items() if effect > 0)
    negative = Counter(term for terms in effects for term, effect in terms.items() if effect < 0)
    return {
        term: SelectionCount(count, positive[term], negative[term]) for term, count in selected.most_common()
    }
