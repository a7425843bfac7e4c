"""Tasks on a Dask cluster, failing with a message where Dask would wait for ever. Needs the extra "dask"."""

import asyncio
import logging
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from itertools import islice
from typing import Any, TypeVar

import cloudpickle
import dask
from distributed import Client, KilledWorker, Security, as_completed
from distributed.comm.core import CommClosedError, connect

import abslope
from abslope.errors import AbslopeError, InputError

Result = TypeVar("Result")

CONNECT_SECONDS = 10
WORKER_SECONDS = 60
FEWEST_SLOTS = 16
"""Tasks are queued for this many threads at least, so that workers that join later find work."""
TASKS_PER_SLOT = 2


def run_on_cluster(calls: Iterator[Callable[[], Result]], address: str) -> Iterator[Result]:
    """Yield each call's result as it finishes on the scheduler at `address`, once that has a worker."""
    with _quiet(), _connect(address.strip()) as client:
        try:
            client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except TimeoutError as error:
            message = f"no worker joined the Dask scheduler at {address} within {WORKER_SECONDS} s"
            raise AbslopeError(message) from error
        try:
            yield from _gather(client, calls)
        except KilledWorker as error:
            raise AbslopeError(f"the Dask cluster could not run a task: {error!r}") from error
        except CancelledError as error:
            raise AbslopeError(f"the Dask scheduler at {address} went away or cancelled the work") from error


def _gather(client: Any, calls: Iterator[Callable[[], Result]]) -> Iterator[Result]:
    """Calls and results travel as pickles, so one that cannot be pickled fails with its own error."""

    def submit(call: Callable[[], Result]) -> object:
        sealed = cloudpickle.dumps(call)
        return client.submit(_run_sealed, sealed, abslope.__version__, pure=False)

    with _lost_as_cancelled(client):
        slots = max(sum(client.nthreads().values()), FEWEST_SLOTS)
    running: Any = as_completed(loop=client.loop)  # type: ignore[no-untyped-call]
    while True:
        for call in islice(calls, TASKS_PER_SLOT * slots - running.count()):
            with _lost_as_cancelled(client):
                running.add(submit(call))
        if running.is_empty():
            return
        with _lost_as_cancelled(client):
            sealed = next(running).result()
        yield cloudpickle.loads(sealed)


@contextmanager
def _lost_as_cancelled(client: Client) -> Iterator[None]:
    """A client that has lost its scheduler raises errors of many kinds, some before its status says so."""
    try:
        yield
    except Exception as error:
        if isinstance(error, CommClosedError) or client.status != "running":
            raise CancelledError from error
        raise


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
