"""A candidate model's answers, which go to the ledger only. A request does no more than queue its records."""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from abslope.errors import InputError
from abslope.model.model import Model
from abslope.model.options import PredictOptions
from abslope.schema.names import NameIndex
from abslope.schema.variables import Variable
from abslope_service.ledger.repository import Answers
from abslope_service.monitoring.logs import describe_failure, log
from abslope_service.monitoring.metrics import Metrics

MAX_WAITING, MAX_CELLS = 20_000, 1_000_000
"""Records beyond this many, or beyond this many of the model's columns in all, are dropped and counted."""
BLOCK_RECORDS = 250
GATHER_SECONDS = 0.1
SHARE = 0.3
"""The shadow computes for at most this share of a worker's time."""

Records = Sequence[Mapping[str, object]]
Runner = Callable[[Callable[[], Any]], Awaitable[Any]]


class _Job(NamedTuple):
    """Records are answered together if they have these in common."""

    model: Model
    level: float
    ignore: Sequence[str]
    caller: str


class Shadow:
    """`keep` queues answers for the ledger, and tells if it had room. `run` calls a function in a thread."""

    def __init__(self, metrics: Metrics, keep: Callable[[Answers], bool], run: Runner) -> None:
        self._metrics, self._keep, self._run = metrics, keep, run
        self._queue: dict[_Job, deque[tuple[str, int, Mapping[str, object]]]] = {}
        self._failed: str | None = None
        self.waiting = 0
        metrics.declare(
            "shadow_records", "Records for the shadow.", "fate", ("answered", "dropped", "refused")
        )

    def add(self, model: Model, live: Answers, records: Records, options: PredictOptions) -> None:
        room = min(MAX_WAITING, MAX_CELLS // len(live.model.profiles)) - self.waiting
        if kept := max(0, min(len(live.ids), room)):
            queue = self._queue.setdefault(_Job(model, options.level, options.ignore, live.caller), deque())
            queue.extend(zip(live.ids[:kept], live.times, records, strict=False))
            self.waiting += kept
        if kept < len(live.ids):
            self._metrics.count("shadow_records", len(live.ids) - kept, "dropped")

    async def keep_up(self) -> None:
        """Answer what waits, until cancelled."""
        while True:
            await asyncio.sleep(GATHER_SECONDS)
            for job in list(self._queue):
                while await self._answer_block(job) == BLOCK_RECORDS and len(self._queue) == 1:
                    pass

    async def catch_up(self, seconds: float) -> None:
        """Give the records that wait some time to be answered."""
        end = time.monotonic() + seconds
        while self.waiting and time.monotonic() < end:
            await asyncio.sleep(GATHER_SECONDS / 4)

    def drop_all(self) -> None:
        self._metrics.count("shadow_records", self.waiting, "dropped")

    async def _answer_block(self, job: _Job) -> int:
        if not (queue := self._queue.get(job)):
            return 0
        block = [queue.popleft() for _ in range(min(len(queue), BLOCK_RECORDS))]
        if not queue:
            del self._queue[job]
        answers, seconds = Answers(job.model, (), (), ()), 0.0
        try:
            answers, seconds = await self._run(partial(_answer, job, *zip(*block, strict=True)))
        except Exception as error:
            if self._failed != job.model.version:
                self._failed = job.model.version
                log("error", "shadow_failing", f"The shadow {self._failed} fails", **describe_failure(error))
        self.waiting -= len(block)
        self._metrics.count("shadow_records", len(block) - len(answers.ids), "refused")
        if answers.ids:
            self._metrics.count(
                "shadow_records", len(answers.ids), "answered" if self._keep(answers) else "dropped"
            )
        await asyncio.sleep(seconds * (1 / SHARE - 1))
        return len(block)


def _answer(job: _Job, ids: Sequence[str], times: Sequence[int], records: Records) -> tuple[Answers, float]:
    """Return the answers and their processor time. Inputs that the model lacks are passed over."""
    started, model = time.thread_time(), job.model
    pairs = NameIndex(Variable(pair.name, aliases=pair.aliases) for pair in model.schema.pairs)
    unknown = {name for name in set().union(*records) if not pairs.find(name)}
    for name in list(unknown):
        with suppress(InputError):
            model.reader.resolve(name)
            unknown.remove(name)
    encoded = model.reader.read(records, ignore=(*job.ignore, *unknown), on_error="record")
    forecast = model.forecast(encoded, PredictOptions(level=job.level))
    level = np.full(len(ids), job.level)
    figures = np.column_stack([forecast.prediction, forecast.lower, forecast.upper, level, forecast.risks])
    rows = np.flatnonzero(np.isfinite(figures).all(axis=1)).tolist()
    kept = [ids[row] for row in rows], [times[row] for row in rows], figures[rows].tolist()
    return Answers(model, *kept, job.caller, is_shadow=True), time.thread_time() - started
