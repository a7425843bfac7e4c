"""Independent tasks on local processes or a Dask cluster, with the same results either way."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from functools import lru_cache
from importlib.util import find_spec
from sys import modules
from typing import Generic, TypeVar
from warnings import catch_warnings, filterwarnings

from joblib import Parallel, cpu_count, delayed, parallel_config
from threadpoolctl import ThreadpoolController

import abslope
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
    remote = scheduler is not None
    calls = (delayed(_Call(function, task, index, remote))() for index, task in enumerate(tasks))
    if scheduler is None:
        try:
            yield from _run(calls, "loky", n_jobs or cpu_count())
        except BrokenExecutor as error:
            raise AbslopeError("a worker process died, perhaps out of memory; try fewer workers") from error
        return
    if not find_spec("distributed"):
        raise AbslopeError('a Dask scheduler needs the extra "dask": run pip install ".[dask]" in a clone')
    from abslope.cluster import cluster_backend

    with cluster_backend(scheduler) as backend:
        yield from _run(calls, backend, -1)


def _run(calls: Iterable[object], backend: object, n_jobs: int) -> Iterator[tuple[int, Result]]:
    # Memory-mapped arguments would be read-only, and numba would compile its kernels again for them.
    results = Parallel(n_jobs, backend=backend, return_as="generator_unordered", max_nbytes=None)(calls)
    try:
        for result in results:  # noqa: UP028 (`yield from` would close it outside the filter below)
            yield result
    finally:
        with catch_warnings():
            filterwarnings("ignore", module="joblib")  # it complains of tasks dropped by an interruption
            results.close()


@dataclass(frozen=True)
class _Call(Generic[Task, Result]):
    """A task inside its function: joblib would park a large argument on one worker, to be lost with it."""

    function: Callable[[Task], Result]
    task: Task
    index: int
    remote: bool
    version: str = abslope.__version__

    def __call__(self) -> tuple[int, Result]:
        if self.version != abslope.__version__:
            raise AbslopeError(f"a worker has abslope {abslope.__version__}, not {self.version} as here")
        limits = _thread_pools(len(modules)).limit(limits=1)
        try:
            with parallel_config(backend="sequential", n_jobs=1):
                return self.index, self.function(self.task)
        finally:
            if not self.remote:  # a Dask worker may be running other tasks in threads, under the same limit
                limits.restore_original_limits()


@lru_cache(maxsize=1)
def _thread_pools(imported_modules: int) -> ThreadpoolController:
    """The search for BLAS and OpenMP libraries takes milliseconds: repeat it only after an import."""
    return ThreadpoolController()
