"""One BLAS thread while a fit runs.

More threads would make rounding depend on the host, and stall under a CPU quota.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module

from threadpoolctl import LibController, ThreadpoolController

_lock = threading.Lock()
_lowered: dict[LibController, int] = {}
_holders = 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is process-wide, so the first thread in sets it and the last one out lifts it."""
    global _holders
    with _lock:
        if not _holders:
            for library in _libraries():
                if (threads := library.get_num_threads()) not in (None, 1):
                    _lowered[library] = threads
                    _set_threads(library, 1)
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            while _lowered and not _holders:
                _set_threads(*_lowered.popitem())


@cache
def _libraries() -> list[LibController]:
    import_module("scipy.linalg")  # brings its own BLAS, which must be loaded to be found
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _set_threads(library: LibController, threads: int) -> None:
    # Recent threadpoolctl obeys only the first thread that set a limit; here another one may lift it.
    # This method is its documented way out, which older releases and other libraries than OpenBLAS lack.
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(threads)
    release(force=True)
