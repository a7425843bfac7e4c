"""What the commands that make many fits share: lists of values, and a display of progress."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

from abslope_service.console import say

PROGRESS_SECONDS = 10


def split_list(values: list[str] | None) -> list[str]:
    """The items of an option that may be repeated or comma-separated, in lower case."""
    return [part.strip().lower() for value in values or () for part in value.split(",")]


@contextmanager
def training_progress() -> Iterator[Callable[[str], None]]:
    """Show the steps of training as one bar on a terminal, and as a line each in a log."""
    if not sys.stderr.isatty():
        yield say
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    from abslope.training.forms import Step

    columns = (BarColumn(20), TimeElapsedColumn(), "{task.description}")
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Training", total=1)
        yield (
            lambda line: (
                bar.update(task, completed=line.share, description=line)
                if isinstance(line, Step)
                else say(line)
            )
        )


@contextmanager
def fit_progress(total: int) -> Iterator[Callable[[int], None]]:
    """A bar on a terminal; in a log, a line now and then. The first count is of fits done earlier."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    bar = Progress(*columns, console=Console(stderr=True), redirect_stdout=False)
    task, on_terminal = bar.add_task("Fitting", total=total), sys.stderr.isatty()
    last_line: float | None = None

    def update(done: int) -> None:
        nonlocal last_line
        if last_line is None:
            last_line = time.monotonic()
            bar.reset(task, completed=done)
            if done:
                say(f"Resuming: {done:,} of {total:,} fits are done")
        elif not on_terminal and (done == total or time.monotonic() > last_line + PROGRESS_SECONDS):
            last_line = time.monotonic()
            say(f"{done:,} of {total:,} fits done")
        bar.update(task, completed=done)

    with bar if on_terminal else nullcontext():
        yield update
