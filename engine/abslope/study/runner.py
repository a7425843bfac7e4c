"""Running the fits that a study still lacks."""

from collections.abc import Callable
from functools import partial

from abslope.parallel import run_tasks
from abslope.study.journal import Journal
from abslope.study.settings import Plan
from abslope.study.trial import Outcome, run_trial


def run_study(
    plan: Plan,
    journal: Journal,
    *,
    n_jobs: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int], None] = lambda done: None,
) -> list[Outcome]:
    """Every outcome, in the plan's order. `progress` hears how many are done, first on resuming."""
    pending = [run for run in plan.runs() if run not in journal.outcomes]
    resumed = plan.size - len(pending)
    progress(resumed)
    if pending:
        trial = partial(run_trial, q=plan.q, seed=plan.seed)
        finished = run_tasks(trial, pending, n_jobs=n_jobs, scheduler=scheduler)
        for done, (_, outcome) in enumerate(finished, resumed + 1):
            journal.add(outcome)
            progress(done)
    return [journal.outcomes[run] for run in plan.runs()]
