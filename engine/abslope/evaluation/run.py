"""The paper's analysis of a real table: repeated 80/20 splits, every method on the same rows."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from abslope.data.choices import as_list
from abslope.data.columns.groups import DEMOGRAPHICS
from abslope.data.dataset import Dataset
from abslope.errors import AbslopeError, InputError
from abslope.evaluation.faults import OVERALL
from abslope.evaluation.groups import (
    score_by_missing,
    score_groups,
    score_subgroups,
    summarise_table,
)
from abslope.evaluation.plan import Contender, EvaluationOptions, EvaluationPlan, make_plan
from abslope.evaluation.results import (
    HIDDEN_SHARES,
    LEVELS,
    Evaluation,
    MethodScore,
    SelectionCount,
    Subgroups,
)
from abslope.evaluation.split_fits import ModelSplitResult, Split, SplitResult, fit_model, fit_rival
from abslope.model.card import ModelCard
from abslope.parallel import run_tasks
from abslope.scoring.calibration import check_calibration
from abslope.scoring.lone_readings import audit_lone_readings
from abslope.scoring.metrics import AnsweredRows, relative_error, rmse
from abslope.scoring.results import MAIN_LEVEL
from abslope.scoring.uncertainty import PatientPool
from abslope.training.options import TrainOptions
from abslope.training.train import prepare, train_model
from abslope.wording import quoted

if TYPE_CHECKING:
    from abslope.training.train import Data


@dataclass(frozen=True)
class PlannedFit:
    plan: EvaluationPlan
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
    split_by: str | None = None,
    known: Iterable[str] = (),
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
        The columns to score by, predictors or not; by default age and sex, where the table has them.
    split_by : str, optional
        A column such as the centre or the year. Each of its groups is left out in turn, in the place of
        random splits.
    known : list of str
        The inputs that callers have early on, for a view in which only those are known.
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
    rivals = None if competitors is None else tuple(as_list(competitors))
    named, inputs = tuple(as_list(subgroups)), tuple(as_list(known))
    wanted = EvaluationOptions(splits, rivals, compare_interactions, named, split_by, inputs)
    if not isinstance(data, Dataset):
        keywords = {"group": split_by, "aside": named or DEMOGRAPHICS} | keywords
    plan = make_plan(*prepare(data, options or TrainOptions(), progress, **keywords), wanted)

    def count(done: int) -> None:
        if progress:
            progress(f"{done:,} of {plan.size:,} fits done")

    return run_evaluation(plan, progress=count, n_jobs=n_jobs, scheduler=scheduler)


def run_evaluation(
    plan: EvaluationPlan,
    *,
    progress: Callable[[int], None] = lambda _: None,
    n_jobs: int | None = None,
    scheduler: str | None = None,
) -> Evaluation:
    """Run the fits. The result does not depend on the workers. `progress` gets the number of fits done."""
    splits = range(plan.splits)
    done: dict[tuple[Contender | None, int | None], ModelCard | SplitResult | str] = {}

    def run(fits: list[PlannedFit]) -> None:
        for index, result in run_tasks(_run, fits, n_jobs=n_jobs, scheduler=scheduler):
            done[fits[index].rival, fits[index].split] = result
            progress(len(done))

    progress(0)
    run([PlannedFit(plan), *(PlannedFit(plan, split, rival) for rival in plan.rivals for split in splits)])
    card = cast(ModelCard, done[None, None])
    # The form is chosen once: choosing between two adds little optimism, and it is the costly step.
    options = replace(plan.training.as_chosen(card.training), transform=plan.training.transform)
    chosen = replace(plan, training=options)
    run([PlannedFit(chosen, split) for split in splits])
    rivals, failures = _separate_failures(
        {rival: [done[rival, split] for split in splits] for rival in plan.rivals}
    )
    results = cast(list[ModelSplitResult], [done[None, split] for split in splits])
    return _gather(plan, card, results, rivals, failures)


def _gather(
    plan: EvaluationPlan,
    card: ModelCard,
    results: list[ModelSplitResult],
    rivals: dict[Contender, list[SplitResult]],
    failures: list[str],
) -> Evaluation:
    dataset, splitter = plan.scored, plan.splitter
    splits, rows = np.nonzero([splitter.tested(split) for split in range(plan.splits)])
    pool, tested = PatientPool(splitter.patients[rows], splits, plan.split_by is None), dataset.take(rows)
    answered = AnsweredRows.joined([result.answers for result in results], pool)
    hidden = [
        AnsweredRows.joined(parts, pool) for parts in zip(*(result.hidden for result in results), strict=True)
    ]
    views = (
        AnsweredRows.joined(parts, pool) for parts in zip(*(result.views for result in results), strict=True)
    )
    contenders: dict[Contender, Sequence[SplitResult]] = {
        replace(plan.model, flexible=card.form == "flexible"): results
    }
    if linear := [result.linear for result in results if result.linear]:
        contenders[plan.model] = linear
    expected_alone = np.sum([result.expected_alone for result in results], axis=0)
    groups = ((label, splits == split) for split, label in enumerate(plan.split_labels))
    subgroups = {
        name: {label: members[rows] for label, members in each.items()}
        for name, each in plan.subgroups.items()
    }
    return Evaluation(
        synthetic=dataset.synthetic or card.synthetic,
        splits=plan.splits,
        tested=pool.count(),
        explained=answered.explained(),
        methods=[score_method(*each, answered) for each in (contenders | rivals).items()],
        left_out=plan.left_out + failures,
        coverage=[answered.coverage(level) for level in LEVELS],
        calibration=answered.calibration(),
        risks=answered.risk_scores(),
        by_missing=score_by_missing(tested, answered),
        hidden_shares=HIDDEN_SHARES,
        coverage_hidden=[each.coverage(MAIN_LEVEL).observed.value for each in hidden],
        subgroups=score_subgroups(answered, subgroups),
        transforms=dict(Counter(result.transform for result in results).most_common()),
        table=summarise_table(dataset),
        model=card,
        schema=dataset.schema,
        skill=answered.mean_skill(),
        skill_hidden=[each.mean_skill() for each in hidden],
        few_known=[view.score(each) for view, each in zip(plan.views, views, strict=True)],
        lone_readings=audit_lone_readings(
            dataset, expected_alone, np.bincount(rows, minlength=len(dataset.y))
        ),
        split_by=None if plan.split_by is None else Subgroups(plan.split_by, score_groups(answered, groups)),
        checks=check_calibration(answered, OVERALL),
    )


def _run(fit: PlannedFit) -> ModelCard | SplitResult | str:
    """Run one fit. A rival that fails returns its reason, so that the others still count."""
    plan, training = fit.plan, fit.plan.training
    if fit.split is None:
        return train_model(plan.dataset, training, n_jobs=1).describe()
    split = Split(plan.scored, plan.splitter, fit.split)
    try:
        if fit.rival:
            return fit_rival(split, fit.rival, training)
        return fit_model(split, training, plan.views, plan.compare_forms and training.form == "flexible")
    except AbslopeError as error:
        place = (
            f"without {quoted(plan.split_labels[fit.split])}"
            if plan.split_labels
            else f"in split {fit.split + 1}"
        )
        reason = f"{place}, with {len(split.train.y):,} training rows, {error}"
        if fit.rival is None:
            raise InputError(reason) from error
        return reason


def _separate_failures(
    by_rival: dict[Contender, list[ModelCard | SplitResult | str]],
) -> tuple[dict[Contender, list[SplitResult]], list[str]]:
    """Return the rivals that finished every split, and a sentence on each of the others."""
    finished, failures = {}, []
    for rival, results in by_rival.items():
        if reasons := [result for result in results if isinstance(result, str)]:
            failures.append(f"{rival.label}: {reasons[0]}.")
        else:
            finished[rival] = cast(list[SplitResult], results)
    return finished, failures


def score_method(contender: Contender, results: Sequence[SplitResult], model: AnsweredRows) -> MethodScore:
    """`results` has one entry per split, in order; `model` is the evaluated one, for paired differences."""
    prediction = np.concatenate([result.prediction for result in results])
    by_split = [
        (model.y[model.pool.splits == split], result.prediction) for split, result in enumerate(results)
    ]
    effects = [result.effects for result in results if result.effects is not None]
    sizes = [len(result.prediction) for result in results]
    hidden = np.average(np.square([result.rmse_hidden for result in results]), axis=0, weights=sizes)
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
        selection=_count_selections(effects) if effects else None,
        mean_selected=float(np.mean([len(terms) for terms in effects])) if effects else None,
        unconverged=sum(not result.converged for result in results),
        flexible=contender.flexible,
    )


def _count_selections(effects: Sequence[dict[str, float]]) -> dict[str, SelectionCount]:
    """Count each term's selections, the most often selected first."""
    selected = Counter(term for terms in effects for term in terms)
    positive = Counter(term for terms in effects for term, effect in terms.items() if effect > 0)
    negative = Counter(term for terms in effects for term, effect in terms.items() if effect < 0)
    return {
        term: SelectionCount(count, positive[term], negative[term]) for term, count in selected.most_common()
    }
