"""The paper's analysis of a real table: repeated 80/20 splits, every method on the same rows."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from abslope.data.dataset import Dataset
from abslope.errors import AbslopeError, InputError
from abslope.evaluation.comparison import score_method
from abslope.evaluation.groups import score_by_missing, score_subgroups
from abslope.evaluation.outcomes import Outcomes
from abslope.evaluation.plan import Contender, Plan
from abslope.evaluation.reliability import calibration_curve, score_coverage, score_risk
from abslope.evaluation.results import HIDDEN_SHARES, Evaluation
from abslope.evaluation.splits import held_out
from abslope.evaluation.table import summarise_table
from abslope.evaluation.trials import LEVELS, ModelTrial, Trial, make_split, try_model, try_rival
from abslope.evaluation.uncertainty import Pool
from abslope.model.card import ModelCard
from abslope.parallel import run_tasks
from abslope.training.options import TrainOptions
from abslope.training.train import train_model


@dataclass(frozen=True)
class Job:
    dataset: Dataset
    training: TrainOptions
    split: int | None = None
    """None trains the model on every row."""
    rival: Contender | None = None
    """None is the evaluated model."""


def run_evaluation(
    plan: Plan,
    *,
    progress: Callable[[int], None] = lambda _: None,
    n_jobs: int | None = None,
    scheduler: str | None = None,
) -> Evaluation:
    """One plan gives one result, on any workers. `progress` hears how many fits are done."""
    dataset, training, splits = plan.scored, plan.training, range(plan.splits)
    jobs = [Job(plan.dataset, training)]
    jobs += [Job(dataset, training, split, rival) for rival in (None, *plan.rivals) for split in splits]
    done = {}
    progress(0)
    for index, result in run_tasks(_run, jobs, n_jobs=n_jobs, scheduler=scheduler):
        done[jobs[index].rival, jobs[index].split] = result
        progress(len(done))

    trials = cast(list[ModelTrial], [done[None, split] for split in splits])
    outcomes = _pool_outcomes(dataset, trials, training.seed)
    rivals, failures = _sort_out({rival: [done[rival, split] for split in splits] for rival in plan.rivals})
    contenders: dict[Contender, Sequence[Trial]] = {plan.model: trials, **rivals}
    errors, errors_of_mean = outcomes.prediction - outcomes.y, outcomes.mean - outcomes.y
    sizes = [len(trial.prediction) for trial in trials]
    return Evaluation(
        synthetic=dataset.synthetic,
        splits=plan.splits,
        tested=outcomes.pool.count(),
        explained=outcomes.pool.skill(errors**2, errors_of_mean**2),
        methods=[score_method(*each, outcomes) for each in contenders.items()],
        left_out=plan.left_out + failures,
        coverage=[score_coverage(outcomes, level) for level in LEVELS],
        calibration=calibration_curve(outcomes),
        risks=[score_risk(outcomes, position) for position in range(len(outcomes.thresholds))],
        by_missing=score_by_missing(dataset, outcomes),
        hidden_shares=HIDDEN_SHARES,
        coverage_hidden=np.average([each.coverage_hidden for each in trials], axis=0, weights=sizes).tolist(),
        subgroups=score_subgroups(dataset, outcomes, plan.subgroups),
        transforms=dict(Counter(trial.transform for trial in trials).most_common()),
        table=summarise_table(dataset),
        model=cast(ModelCard, done[None, None]),
    )


def _run(job: Job) -> ModelCard | Trial | str:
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


def _pool_outcomes(dataset: Dataset, trials: list[ModelTrial], seed: int) -> Outcomes:
    tests = [held_out(len(dataset.y), split, seed) for split in range(len(trials))]
    splits, patients = np.nonzero(tests)
    thresholds = dataset.schema.thresholds
    events = dataset.y[:, None] < np.array(thresholds)
    return Outcomes(
        pool=Pool(patients, splits),
        y=dataset.y[patients],
        prediction=np.concatenate([trial.prediction for trial in trials]),
        mean=np.array([dataset.y[~test].mean() for test in tests])[splits],
        intervals={level: np.concatenate([trial.intervals[level] for trial in trials]) for level in LEVELS},
        thresholds=thresholds,
        risks=np.concatenate([trial.risks for trial in trials]),
        base_rates=np.array([events[~test].mean(axis=0) for test in tests])[splits],
    )
