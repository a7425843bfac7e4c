"""Independent tasks on local processes or a Dask cluster, with the same results either way."""

import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from functools import lru_cache, partial
from importlib.util import find_spec
from typing import TypeVar
from warnings import catch_warnings, filterwarnings

from joblib import Parallel, cpu_count, delayed, parallel_config
from threadpoolctl import ThreadpoolController

from abslope.errors import AbslopeError

Task = TypeVar("Task")
Result = TypeVar("Result")


def run_tasks(
    function: Callable[[Task], Result],
    tasks: Iterable[Task],
    *,
    n_jobs: int | None = None,
    scheduler: str | None = None,
) -> Iterator[tuple[int, Result]]:
    """Yield (index of the task, function(task)) as each finishes. Every task gets one BLAS thread.

    `n_jobs` local processes run them, by default one per available CPU; with the address of a Dask
    `scheduler`, its workers do instead. A task whose worker dies there is run again, so it must be pure.
    """
    calls = (partial(_call, function, task, index, scheduler is None) for index, task in enumerate(tasks))
    if scheduler is None:
        try:
            yield from _run_locally(calls, n_jobs or cpu_count())
        except BrokenExecutor as error:
            raise AbslopeError("a worker process died, perhaps out of memory; try fewer workers") from error
        return
    if not find_spec("distributed"):
        raise AbslopeError('a Dask scheduler needs the extra "dask": run pip install ".[dask]" in a clone')
    from abslope.cluster import run_on_cluster

    yield from run_on_cluster(calls, scheduler)


def _run_locally(calls: Iterable[Callable[[], Result]], n_jobs: int) -> Iterator[Result]:
    # Memory-mapped arguments would be read-only, and numba would compile its kernels again for them.
    parallel = Parallel(n_jobs, backend="loky", return_as="generator_unordered", max_nbytes=None)
    results = parallel(delayed(call)() for call in calls)
    try:
        for result in results:  # noqa: UP028 (`yield from` would close it outside the filter below)
            yield result
    finally:
        with catch_warnings():
            filterwarnings("ignore", module="joblib")  # it complains of tasks dropped by an interruption
            results.close()


def _call(function: Callable[[Task], Result], task: Task, index: int, local: bool) -> tuple[int, Result]:
    limits = _thread_pools(len(sys.modules)).limit(limits=1)
    try:
        with parallel_config(backend="sequential", n_jobs=1):
            return index, function(task)
    finally:
        if local:  # a Dask worker may be running other tasks in threads, under the same limit
            limits.restore_original_limits()


@lru_cache(maxsize=1)
def _thread_pools(imported_modules: int) -> ThreadpoolController:
    """The search for BLAS and OpenMP libraries takes milliseconds: repeat it only after an import."""
    return ThreadpoolController()
