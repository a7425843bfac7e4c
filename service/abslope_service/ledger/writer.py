"""The ledger inside a server. Whatever the database does, a prediction only ever appends to a queue.

All state belongs to the event loop. Threads do nothing but wait on the database.
"""

import asyncio
import secrets
import threading
import time
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine, Iterator, Sequence
from concurrent.futures import Future
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any, TypeVar, get_args

from prometheus_client.core import Metric

from abslope.evaluation.live import PerformanceQuery
from abslope.model.model import Model
from abslope.model.options import PredictOptions
from abslope_service.ledger.database import Database, LedgerError, LedgerUnavailable
from abslope_service.ledger.entries import Fate, Outcome, Status, microseconds
from abslope_service.ledger.gauges import performance_gauges
from abslope_service.ledger.performance import Scores, score
from abslope_service.ledger.repository import DAY, STATEMENT_ROWS, Answers, ModelEntry, Repository
from abslope_service.ledger.shadow import Records, Runner, Shadow
from abslope_service.monitoring.drift import Block, DriftMonitor
from abslope_service.monitoring.logs import describe_failure, log
from abslope_service.monitoring.metrics import Metrics, gauge
from abslope_service.settings import Settings
from abslope_service.web.problems import Refusal, overloaded

T = TypeVar("T")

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
SHADOW_SECONDS = 2
"""Scoring and closing wait this long at most for the shadow's pending answers."""
DRIFT_SECONDS = 1
CLOSE_SECONDS = 8
DROP_LOG_SECONDS = 5
MAX_CALLS = 32


class Ledger:
    def __init__(self, settings: Settings, metrics: Metrics, drift: DriftMonitor, run: Runner) -> None:
        """`run` calls a function in the thread in which the shadow computes."""
        self._settings = settings
        self._metrics = metrics
        self._database = Database(settings)
        self._repository = Repository(self._database)
        self._shadowing: asyncio.Task[None] | None = None
        self._shadow = Shadow(metrics, self._keep_shadow_answers, run)
        self._drift, self._name = drift, secrets.token_hex(4)
        self._unsaved: dict[float, tuple[str, Block]] = {}
        self._measured: dict[tuple[Model, str], dict[Outcome, None]] = {}
        self._queue: deque[Answers] = deque()
        self._queued = 0
        self._unlogged_drops = 0
        self._drops_logged_at = -float("inf")
        self._failing = False
        self._writing, self._scoring, self._reading = asyncio.Lock(), asyncio.Lock(), asyncio.Lock()
        self._calls: set[asyncio.Future[Any]] = set()
        self._gauges: list[Metric] = []
        self._gauges_due = 0.0
        self._refreshing: asyncio.Task[None] | None = None
        metrics.declare("ledger_answers", "Answers for the ledger.", "fate", ("written", "dropped"))
        metrics.declare("ledger_outcomes", "Outcomes received.", "fate", get_args(Fate))

    def add(
        self,
        model: Model,
        ids: Sequence[str | None],
        figures: Sequence[list[float]],
        caller: str,
        shadow: Model | None,
        records: Records,
        options: PredictOptions,
    ) -> None:
        """Queue the answers that have an id and figures, and their records for the shadow."""
        named: Any = ids
        if not (all(ids) and all(figures)):
            rows = [row for row, each in enumerate(ids) if each and figures[row]]
            named, figures = [ids[row] for row in rows], [figures[row] for row in rows]
            records = [records[row] for row in rows]
        kept, now = min(len(named), self._settings.ledger_queue - self._queued), microseconds(time.time())
        times = range(now - kept + 1, now + 1)
        for start in range(0, kept, STATEMENT_ROWS):
            part = slice(start, min(kept, start + STATEMENT_ROWS))
            self._queue.append(Answers(model, named[part], times[part], figures[part], caller))
            if shadow:
                self._shadow.add(shadow, self._queue[-1], records[part], options)
        self._queued += kept
        if kept < len(named):
            self._drop(len(named) - kept)

    def add_measured(
        self, model: Model, patient_id: str, value: float, time: float, caller: str, status: Status = "final"
    ) -> None:
        """Queue a result that a feed showed. If it is dropped, the feed's next call brings it again."""
        if len(waiting := self._measured.setdefault((model, caller), {})) < STATEMENT_ROWS:
            waiting[Outcome(patient_id, value, time, status)] = None

    async def keep_up(self) -> None:
        """Write, expire and answer for the shadow, until cancelled."""
        self._shadowing = asyncio.create_task(self._shadow.keep_up())
        lifetime = self._settings.ledger_days * DAY
        expiry_due = drift_due = 0.0
        while True:
            try:
                # Expiry comes first, since it makes room in a full database. It is also the sign of life.
                if self._failing or time.monotonic() >= expiry_due:
                    more = await self._expire(lifetime)
                    expiry_due = 0 if more else time.monotonic() + min(EXPIRY_SECONDS, lifetime / 10)
                await self._write_queue()
                if time.monotonic() >= drift_due:
                    await self._save_drift()
                    drift_due = time.monotonic() + DRIFT_SECONDS
                if self._failing:
                    self._failing = False
                    log("info", "ledger_recovered", f"The ledger {self._database.name} works again")
            except Exception as error:
                self._fail(error)
            await asyncio.sleep(RETRY_SECONDS if self._failing else WRITE_SECONDS)
            self._log_drops()

    async def close(self) -> None:
        with suppress(LedgerError, TimeoutError):
            async with asyncio.timeout(CLOSE_SECONDS):
                await self._shadow.catch_up(SHADOW_SECONDS)
                while True:
                    with suppress(LedgerUnavailable):
                        await self._write_queue()
                        await self._save_drift()
                        break
                    await asyncio.sleep(WRITE_SECONDS)
                await _in_thread(self._database.close)
        if self._shadowing:
            self._shadowing.cancel()
        self._shadow.drop_all()
        self._drops_logged_at = -float("inf")
        self._drop(sum(len(answers.ids) for answers in self._queue if not answers.is_shadow))

    async def add_outcomes(self, outcomes: Sequence[Outcome], model: Model, sender: str) -> list[Fate]:
        """Store outcomes of the model's target, and return once they are durable."""

        async def store(some: Sequence[Outcome]) -> list[Fate]:
            await self._write_queue()
            add = partial(self._repository.add_outcomes, some, ModelEntry.of(model), sender, time.time())
            return await self._in_turn(self._writing, add)

        fates = await self._for_caller(partial(store, outcomes), SLOW_SECONDS)
        if unknown := [position for position, fate in enumerate(fates) if fate == "unknown"]:
            await asyncio.sleep(3 * WRITE_SECONDS)  # The answer may still be in another worker's queue.
            again = await self._for_caller(partial(store, [outcomes[i] for i in unknown]), SLOW_SECONDS)
            for position, fate in zip(unknown, again, strict=True):
                fates[position] = fate
        for fate in set(fates):
            self._metrics.count("ledger_outcomes", fates.count(fate), fate)
        return fates

    async def score(self, live: Model, shadow: Model | None, question: PerformanceQuery) -> Scores:
        oldest = time.time() - self._repository.lag - self._settings.ledger_days * DAY
        models = ModelEntry.of(live), ModelEntry.of(shadow) if shadow else None

        async def work() -> Scores:
            if shadow:
                await self._shadow.catch_up(SHADOW_SECONDS)
            with suppress(TimeoutError):  # A slow write must not hold up the figures.
                async with asyncio.timeout(SCRAPE_SECONDS / 2), self._writing:
                    pass
            if not (self._failing or self._writing.locked()):
                with suppress(LedgerUnavailable):  # A full database can still be read.
                    await self._write_queue()
            return await self._in_turn(
                self._scoring, partial(score, self._database, *models, question, oldest)
            )

        return await self._for_caller(work, SCORING_SECONDS)

    async def drift_of_others(self, model: Model) -> list[Block] | None:
        """Return the drift counts of other replicas and of earlier runs, or None if they cannot be read."""
        since = time.time() - 3600 * self._settings.drift_window_hours
        read = partial(self._repository.drift_of_others, self._drift.server, model.version, since)
        with suppress(Refusal):
            return await self._for_caller(partial(self._in_turn, self._reading, read), SCRAPE_SECONDS)
        return None

    def state_gauges(self) -> Iterator[Metric]:
        yield gauge("ledger_up", "1 while the ledger can be written.", not self._failing)
        yield gauge("ledger_queue", "Answers that wait in this worker's queue.", self._queued)
        lag = self._repository.lag
        yield gauge(
            "ledger_clock_lag_seconds", "How far expiry is held back, as the clock may be wrong.", lag
        )

    async def performance_gauges(self, live: Model) -> list[Metric]:
        if time.monotonic() >= self._gauges_due and (self._refreshing is None or self._refreshing.done()):
            self._refreshing = asyncio.create_task(self._refresh_gauges(live))
            await asyncio.wait([self._refreshing], timeout=SCRAPE_SECONDS)
        return self._gauges

    async def _refresh_gauges(self, live: Model) -> None:
        started = time.monotonic()
        try:
            since = datetime.now(UTC) - timedelta(days=self._settings.performance_days)
            scores = await self.score(live, None, PerformanceQuery(since=since))
        except Refusal:
            self._gauges = []  # old figures would pass for today's
        else:
            self._gauges = list(performance_gauges(scores))
            if (seconds := time.monotonic() - started) > QUICK_SECONDS:
                self._gauges_due = started + seconds / SCORING_SHARE

    def _keep_shadow_answers(self, answers: Answers) -> bool:
        """Half of the queue is kept for the answers that callers got."""
        if has_room := self._queued + len(answers.ids) <= self._settings.ledger_queue / 2:
            self._queue.append(answers)
            self._queued += len(answers.ids)
        return has_room

    async def _expire(self, lifetime: float) -> bool:
        lag, expire = self._repository.lag, partial(self._repository.expire, lifetime, time.time())
        more = await self._watched(self._in_turn(self._writing, expire))
        if self._repository.lag and not lag:
            message = (
                f"The clock is {self._repository.lag / DAY:,.0f} days ahead of the ledger's last use, so "
                "expiry is held back. Mend the clock or, if it is right, run: abslope ledger expire"
            )
            log("error", "ledger_clock", message)
        return more

    async def _save_drift(self) -> None:
        if closed := self._drift.close_block():
            self._unsaved[closed[1].first] = closed
        if self._unsaved:
            writer = f"{self._drift.server} {self._name}"
            save = partial(self._repository.save_drift, writer, list(self._unsaved.values()))
            await self._watched(self._in_turn(self._writing, save))
            self._unsaved.clear()

    async def _write_queue(self) -> None:
        """Write the answers that wait now. Those that arrive meanwhile are left, so that this ends."""
        if not (self._queue or self._measured):
            return
        async with self._writing:
            left, measured = len(self._queue), [(key, list(each)) for key, each in self._measured.items()]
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
                written = sum(len(answers.ids) for answers in batch if not answers.is_shadow)
                self._metrics.count("ledger_answers", written, "written")
            for (model, caller), outcomes in measured:
                add = partial(
                    self._repository.add_outcomes, outcomes, ModelEntry.of(model), caller, time.time()
                )
                fates = await self._watched(_in_thread(add))
                waiting = self._measured[model, caller]
                for outcome, fate in zip(outcomes, fates, strict=True):
                    self._metrics.count("ledger_outcomes", 1, fate)
                    del waiting[outcome]
                if not waiting:
                    del self._measured[model, caller]

    async def _watched(self, write: Awaitable[T]) -> T:
        slow = LedgerError(f"the ledger {self._database.name} has not answered for {SLOW_SECONDS} seconds")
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

    def _forget(self, task: asyncio.Future[Any]) -> None:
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
