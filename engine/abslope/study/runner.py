"""Running the fits that a study still lacks, and writing its results."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from abslope.files import write_atomically
from abslope.parallel import run_tasks
from abslope.study import tables
from abslope.study.journal import Journal
from abslope.study.settings import StudyPlan
from abslope.study.summary import SettingSummary, summarise
from abslope.study.trial import FinishedRun, run_trial


def run_study(
    plan: StudyPlan,
    journal: Journal,
    *,
    n_jobs: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int], None] = lambda done: None,
) -> list[FinishedRun]:
    """Run the fits that the journal lacks, and return all in order. `progress` gets the number done."""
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


def save_results(
    folder: Path,
    plan: StudyPlan,
    outcomes: Sequence[FinishedRun],
    published: Sequence[SettingSummary] = (),
    *,
    figures: bool = True,
) -> tuple[list[SettingSummary], list[str]]:
    """Write the tables and figures. Return the summaries, and the names of the files."""
    ours = summarise(outcomes)
    contents = {
        "summary.csv": map(tables.summary_row, ours),
        "runs.csv": tables.run_rows(outcomes),
        "timing.csv": tables.timing_rows(outcomes),
    }
    if published:
        contents["comparison.csv"] = tables.comparison_rows(ours, published)
    else:  # one from an earlier start would no longer agree with the summary
        (folder / "comparison.csv").unlink(missing_ok=True)
    for name, rows in contents.items():
        tables.write_csv(folder / name, rows)
    written = list(contents)
    if figures:
        from abslope.study.figures import plan_figures

        for name, draw in plan_figures(plan, ours, published):
            write_atomically(folder / name, draw())
            written.append(name)
    return ours, written
