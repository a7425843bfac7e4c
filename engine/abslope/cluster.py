"""joblib's Dask backend, made to fail with a message where it would wait for ever. Needs the extra "dask"."""

import asyncio
import logging
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import cloudpickle
import dask
from distributed import Client, Security
from distributed.comm.core import connect
from joblib._dask import DaskDistributedBackend

import abslope
from abslope.errors import AbslopeError, InputError

CONNECT_SECONDS = 10
WORKER_SECONDS = 60
FEWEST_SLOTS = 16


class _Backend(DaskDistributedBackend):  # type: ignore[misc]
    def effective_n_jobs(self, n_jobs: int) -> int:
        """Enough for workers that join later. With a count of 1 joblib would run every task here instead."""
        return max(sum(self.client.nthreads().values()), FEWEST_SLOTS)

    def submit(self, func: object, callback: Callable[[object], None]) -> Future[object]:
        """joblib hears of an error raised by a task, but not of one raised by Dask about a task."""

        def report(done: Future[object]) -> None:
            if error := done.exception():
                callback(AbslopeError(f"the Dask cluster could not run a task: {error!r}"))

        future: Future[object] = super().submit(func, callback)
        future.add_done_callback(report)
        return future


@contextmanager
def cluster_backend(address: str) -> Iterator[object]:
    """A joblib backend on the scheduler at `address`, once that has a worker."""
    with _quiet(), _connect(address.strip()) as client:
        try:
            client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except TimeoutError as error:
            message = f"no worker joined the Dask scheduler at {address} within {WORKER_SECONDS} s"
            raise AbslopeError(message) from error
        try:
            yield _Backend(client=client)
        except CancelledError as error:
            raise AbslopeError(f"the Dask scheduler at {address} went away or cancelled the work") from error


def seal(call: Callable[[], object]) -> Callable[[], bytes]:
    """The call and its result as pickles, which Dask passes on without looking inside.

    joblib would otherwise park a large argument on one worker, to be lost with it, and would never hear
    of a task or a result that cannot be pickled.
    """
    return partial(_run_sealed, cloudpickle.dumps(call), abslope.__version__)


def _run_sealed(call: bytes, version: str) -> bytes:
    if version != abslope.__version__:
        raise AbslopeError(f"a Dask worker has abslope {abslope.__version__}, not {version} as here")
    return bytes(cloudpickle.dumps(cloudpickle.loads(call)()))


def _connect(address: str) -> Client:
    try:
        if not address:  # Dask would start a cluster of its own
            raise ValueError("it is empty")
        with ThreadPoolExecutor(1) as thread:  # the caller's may have an event loop, as in a notebook
            thread.submit(asyncio.run, asyncio.wait_for(_greet(address), CONNECT_SECONDS)).result()
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call]
    except OSError as error:
        raise AbslopeError(f"no Dask scheduler answered at {address} within {CONNECT_SECONDS} s") from error
    except (ValueError, RuntimeError, OverflowError) as error:
        message = f"cannot use the scheduler address {address!r} (its form is tcp://HOST:PORT): {error}"
        raise InputError(message) from error


async def _greet(address: str) -> None:
    """A client waits for ever on a port that accepts and stays silent, such as that of a web server."""
    security = Security().get_connection_args("client")  # type: ignore[no-untyped-call]
    link = await connect(address, timeout=CONNECT_SECONDS, **security)  # type: ignore[no-untyped-call]
    await link.close()


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs tracebacks for faults reported here, and objects to the tables that travel with tasks."""
    log = logging.getLogger("distributed")
    loggers = (log, log.getChild("client"))
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
