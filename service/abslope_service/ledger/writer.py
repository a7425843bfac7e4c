"""The ledger inside a server. Whatever the database does, a prediction only ever appends to a queue.

All state belongs to the event loop. Threads do nothing but wait on the database.
"""

import asyncio
import threading
import time
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine, Iterator, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from prometheus_client.core import Metric

from abslope.model.model import Model
from abslope.model.results import ModelLabel
from abslope_service.ledger.database import Database, LedgerError
from abslope_service.ledger.gauges import performance_gauges
from abslope_service.ledger.repository import (
    STATEMENT_ROWS,
    Answers,
    Fate,
    ModelEntry,
    Outcome,
    Repository,
    Scores,
)
from abslope_service.monitoring.logs import describe_failure, log
from abslope_service.monitoring.metrics import Metrics, gauge
from abslope_service.settings import Settings
from abslope_service.web.problems import Refusal, overloaded

T = TypeVar("T")

DAY = 86_400
WRITE_SECONDS = 0.25
"""Answers are gathered for this long, and then written in one transaction."""
RETRY_SECONDS = 1
EXPIRY_SECONDS = 60
SLOW_SECONDS = 10
"""A write that takes longer counts as a failure, though it may yet succeed."""
SCORING_SECONDS = 120
SCRAPE_SECONDS = 2
"""How long a scrape waits for fresh figures before it takes the last ones."""
SCORING_SHARE = 0.05
"""A worker spends at most this share of its time on scoring for the metrics."""
QUICK_SECONDS = 0.5
"""Scoring that takes less than this is repeated for every scrape."""
CLOSE_SECONDS = 8
DROP_LOG_SECONDS = 5
MAX_CALLS = 32


class Ledger:
    def __init__(self, settings: Settings, metrics: Metrics) -> None:
        self._settings = settings
        self._metrics = metrics
        self._repository = Repository(Database(settings))
        self._queue: deque[Answers] = deque()
        self._queued = 0
        self._unlogged_drops = 0
        self._drops_logged_at = -float("inf")
        self._failing = False
        self._writing, self._scoring = asyncio.Lock(), asyncio.Lock()
        self._calls: set[asyncio.Task[Any]] = set()
        self._gauges: list[Metric] = []
        self._gauges_due = 0.0
        self._refreshing: asyncio.Task[None] | None = None
        metrics.declare("ledger_answers", "Answers for the ledger.", "fate", ("written", "dropped"))
        fates = ("stored", "corrected", "unchanged", "unknown", "early")
        metrics.declare("ledger_outcomes", "Outcomes received.", "fate", fates)

    def add(self, model: Model, ids: Sequence[str], figures: Sequence[list[float]]) -> None:
        now, kept = time.time(), min(len(ids), self._settings.ledger_queue - self._queued)
        for start in range(0, kept, STATEMENT_ROWS):
            part = slice(start, min(kept, start + STATEMENT_ROWS))
            self._queue.append(Answers(now, model, ids[part], figures[part]))
        self._queued += kept
        if kept < len(ids):
            self._drop(len(ids) - kept)

    async def keep_up(self) -> None:
        """Write and expire, until cancelled."""
        lifetime = self._settings.ledger_days * DAY
        expiry_due = 0.0
        while True:
            try:
                # Expiry comes first, since it makes room in a full database. It is also the sign of life.
                if self._failing or time.monotonic() >= expiry_due:
                    expire = partial(self._repository.expire, time.time() - lifetime)
                    more = await self._watched(self._in_turn(self._writing, expire))
                    expiry_due = 0 if more else time.monotonic() + min(EXPIRY_SECONDS, lifetime / 10)
                await self._write_queue()
                if self._failing:
                    self._failing = False
                    log("info", "ledger_recovered", "The ledger works again")
            except Exception as error:
                self._fail(error)
            await asyncio.sleep(RETRY_SECONDS if self._failing else WRITE_SECONDS)
            self._log_drops()

    async def close(self) -> None:
        with suppress(LedgerError, TimeoutError):
            async with asyncio.timeout(CLOSE_SECONDS):
                await self._write_queue()
                await _in_thread(self._repository.database.close)
        self._drops_logged_at = -float("inf")
        self._drop(self._queued)

    async def add_outcomes(self, outcomes: Sequence[Outcome]) -> list[Fate]:
        """Store outcomes, and return once they are durable."""
        now = time.time()

        async def store(some: Sequence[Outcome]) -> list[Fate]:
            await self._write_queue()
            return await self._in_turn(self._writing, partial(self._repository.add_outcomes, some, now))

        fates = await self._for_caller(partial(store, outcomes), SLOW_SECONDS)
        if unknown := [position for position, fate in enumerate(fates) if fate == "unknown"]:
            await asyncio.sleep(3 * WRITE_SECONDS)  # the answer may still be in another worker's queue
            again = await self._for_caller(partial(store, [outcomes[i] for i in unknown]), SLOW_SECONDS)
            for position, fate in zip(unknown, again, strict=True):
                fates[position] = fate
        for fate in set(fates):
            self._metrics.count("ledger_outcomes", fates.count(fate), fate)
        return fates

    async def score(
        self, live: Model, version: str | None, since: float | None, until: float | None
    ) -> tuple[ModelLabel, Scores]:
        """Score one version, or all that share the live model's target, unit and synthetic mark."""
        oldest = time.time() - self._settings.ledger_days * DAY

        def work() -> tuple[ModelLabel, Scores]:
            models = self._repository.models() | {live.version: ModelEntry.of(live)}
            if version is None:
                chosen = [entry for entry in models.values() if _are_comparable(entry.label, live.label)]
            elif version in models:
                chosen = [models[version]]
            else:
                raise Refusal(404, "the ledger holds no answer of that version")
            return models[version or live.version].label, self._repository.score(
                chosen, max(since or oldest, oldest), until
            )

        return await self._for_caller(partial(self._in_turn, self._scoring, work), SCORING_SECONDS)

    def state_gauges(self) -> Iterator[Metric]:
        yield gauge("ledger_up", "1 while the ledger can be written.", not self._failing)
        yield gauge("ledger_queue", "Answers that wait in this worker's queue.", self._queued)

    async def performance_gauges(self, live: Model) -> list[Metric]:
        if time.monotonic() >= self._gauges_due and (self._refreshing is None or self._refreshing.done()):
            self._refreshing = asyncio.create_task(self._refresh_gauges(live))
            await asyncio.wait([self._refreshing], timeout=SCRAPE_SECONDS)
        return self._gauges

    async def _refresh_gauges(self, live: Model) -> None:
        started = time.monotonic()
        try:
            _, scores = await self.score(
                live, None, time.time() - self._settings.performance_days * DAY, None
            )
        except Refusal:
            self._gauges = []  # old figures would pass for today's
        else:
            self._gauges = list(performance_gauges(scores))
            if (seconds := time.monotonic() - started) > QUICK_SECONDS:
                self._gauges_due = started + seconds / SCORING_SHARE

    async def _write_queue(self) -> None:
        """Write the answers that wait now. Those that arrive meanwhile are left, so that this ends."""
        if not self._queue:
            return
        async with self._writing:
            left = len(self._queue)
            while left:
                batch, rows = [], 0
                for answers in self._queue:
                    batch.append(answers)
                    rows += len(answers.ids)
                    if rows >= STATEMENT_ROWS or len(batch) == left:
                        break
                await self._watched(_in_thread(partial(self._repository.add_answers, batch)))
                for _ in batch:
                    self._queue.popleft()
                left, self._queued = left - len(batch), self._queued - rows
                self._metrics.count("ledger_answers", rows, "written")

    async def _watched(self, write: Awaitable[T]) -> T:
        slow = LedgerError(
            f"the ledger {self._repository.database.name} has not answered for {SLOW_SECONDS} seconds"
        )
        alarm = asyncio.get_running_loop().call_later(SLOW_SECONDS, self._fail, slow)
        try:
            return await write
        finally:
            alarm.cancel()

    async def _in_turn(self, lock: asyncio.Lock, function: Callable[[], T]) -> T:
        async with lock:
            return await _in_thread(function)

    async def _for_caller(self, work: Callable[[], Coroutine[Any, Any, T]], seconds: float) -> T:
        """The work keeps its turn when the caller gives up, so a hung database gathers no threads."""
        if len(self._calls) >= MAX_CALLS:
            raise overloaded(f"{MAX_CALLS} requests are waiting for the ledger")
        task = asyncio.create_task(work())
        self._calls.add(task)
        task.add_done_callback(self._forget)
        await asyncio.wait([task], timeout=seconds)
        if not task.done():
            raise Refusal(
                503, f"the ledger has not answered in {seconds} seconds; try again", {"Retry-After": "5"}
            )
        try:
            return task.result()
        except LedgerError as error:
            self._fail(error)
            raise Refusal(
                503, "the ledger cannot be used; the log has the cause", {"Retry-After": "5"}
            ) from None

    def _forget(self, task: asyncio.Task[Any]) -> None:
        self._calls.discard(task)
        if not task.cancelled():
            task.exception()  # or asyncio would log the failure of a call whose caller has left

    def _fail(self, error: Exception) -> None:
        if not self._failing:
            if isinstance(error, LedgerError):
                log("error", "ledger_failing", str(error))
            else:
                log("error", "ledger_failing", "The ledger cannot be written", **describe_failure(error))
        self._failing = True

    def _drop(self, count: int) -> None:
        self._metrics.count("ledger_answers", count, "dropped")
        self._unlogged_drops += count
        self._log_drops()

    def _log_drops(self) -> None:
        if self._unlogged_drops and time.monotonic() >= self._drops_logged_at + DROP_LOG_SECONDS:
            count, self._unlogged_drops, self._drops_logged_at = self._unlogged_drops, 0, time.monotonic()
            log("error", "ledger_dropped", f"{count:,} answers were not written to the ledger", answers=count)


def _are_comparable(one: ModelLabel, other: ModelLabel) -> bool:
    return (one.target, one.unit, one.synthetic) == (other.target, other.unit, other.synthetic)


def _in_thread(function: Callable[[], T]) -> asyncio.Future[T]:
    """Run a call in a daemon thread, so that a database that hangs cannot hold up the exit."""
    future: Future[T] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(function())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, name="ledger", daemon=True).start()
    return asyncio.wrap_future(future)
