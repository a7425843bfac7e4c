"""When work runs. One patient's plain record is answered on the event loop, and all else in a thread.

The threads share one interpreter lock, so a busy one would slow every other request many times over. Each
therefore stops at its next checkpoint for as long as more urgent work is under way.
"""

import asyncio
import threading
import time
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from typing import Any, Generic, TypeVar

from starlette.types import Message, Receive

from abslope.checkpoint import checkpoint, on_checkpoint
from abslope_service.web.problems import HUNG_UP, Refusal, overloaded

T = TypeVar("T")
Key = TypeVar("Key", bound=Hashable)
Item = TypeVar("Item")

LIGHT_SHARE = 0.05
"""A job up to this share of the largest request has a lane of its own, and never queues behind large ones."""
LONGEST_PAUSE = 0.02
SLICE_SECONDS = 0.005
"""A thread that has paused for `LONGEST_PAUSE` then runs for this long, so that no lane starves."""
MAX_COALESCED = 64
GATHERING_TURNS = 2
"""A request takes this many turns of the event loop from its socket to here. An idle turn is very short."""
ANSWERING_TURNS = GATHERING_TURNS + 4
"""After this many turns, a request that needed no thread has been answered."""


class Lane(IntEnum):
    """The most urgent comes first."""

    LOOP = 0
    PATIENT = 1
    LARGE_PATIENT = 2
    BATCH = 3
    LARGE_BATCH = 4
    BACKGROUND = 5


@dataclass
class _Task:
    function: Callable[[], Any] | None
    """It becomes None once nobody waits for the result. That stops the work and frees its records."""


class Lanes:
    """One thread for each lane. The methods are called on the event loop, unless they say otherwise."""

    def __init__(self, capacity: int, max_requests: int) -> None:
        self._capacity = capacity
        self._most_batches = max(1, max_requests // 2)  # The other half is kept for single patients.
        self._jobs = [0] * len(Lane)
        self._loads = [0.0] * len(Lane)
        self._threads = {lane: ThreadPoolExecutor(1, thread_name_prefix=lane.name) for lane in list(Lane)[1:]}
        self._resume = {lane: threading.Event() for lane in self._threads}
        self._slices = dict.fromkeys(self._threads, (0.0, 0))
        """Each lane's slice has its end, and the most urgent lane that it does not pause for."""

    async def run(
        self, function: Callable[[], T], share: float, receive: Receive, *, one_patient: bool, small: bool
    ) -> T:
        """Call a function for a request whose body has been read, and stop it if the caller hangs up.

        `share` is its size, where the largest request allowed is 1. Single patients and batches each have
        the whole capacity. Large jobs take no room from a light one for one patient, and a `small` job
        needs none.
        """
        light, heavy = (Lane.PATIENT, Lane.LARGE_PATIENT) if one_patient else (Lane.BATCH, Lane.LARGE_BATCH)
        lane = light if share <= LIGHT_SHARE else heavy
        load = self._loads[light] + (0 if lane is Lane.PATIENT else self._loads[heavy])
        if not small and load >= self._capacity - 1e-9:
            raise overloaded(f"it holds as much work as {self._capacity} of the largest requests, its limit")
        if not one_patient and self._jobs[light] + self._jobs[heavy] >= self._most_batches:
            raise overloaded(f"it has reached its limit of {self._most_batches:,} batches at once")
        return await self._run(lane, function, share, receive)

    async def run_in_background(self, function: Callable[[], T]) -> T:
        """Call a function that no caller waits for, and that pauses for every request."""
        return await self._run(Lane.BACKGROUND, function, 0.0, None)

    def give_way(self) -> None:
        """Pause the threads while the event loop deals with a request that has just arrived."""
        if any(self._jobs):
            self._jobs[Lane.LOOP] += 1
            _after_turns(ANSWERING_TURNS, partial(self._leave, Lane.LOOP))

    async def _run(self, lane: Lane, function: Callable[[], T], share: float, receive: Receive | None) -> T:
        task = _Task(function)
        self._jobs[lane] += 1
        self._loads[lane] += share
        result = asyncio.get_running_loop().run_in_executor(self._threads[lane], self._work, lane, task)
        listening = receive and asyncio.ensure_future(_abandon_on_hang_up(receive, result))
        try:
            answer: T = await result
            return answer
        except asyncio.CancelledError:
            if listening and listening.done():
                raise Refusal(HUNG_UP, "the caller hung up before the answer") from None
            raise
        finally:
            task.function = None
            if listening:
                listening.cancel()
            self.give_way()  # The answer has yet to be sent.
            self._loads[lane] -= share
            self._leave(lane)

    def _leave(self, lane: Lane) -> None:
        self._jobs[lane] -= 1
        first = next((other for other in self._threads if self._jobs[other]), Lane.LOOP)
        if first > lane and not self._jobs[Lane.LOOP] and not self._jobs[lane]:
            self._resume[first].set()

    def _work(self, lane: Lane, task: _Task) -> Any:
        """This runs in the lane's thread, as `_at_checkpoint` does."""
        token = on_checkpoint.set(partial(self._at_checkpoint, lane, task))
        try:
            checkpoint()
            return (function := task.function) and function()
        finally:
            on_checkpoint.reset(token)

    def _at_checkpoint(self, lane: Lane, task: _Task) -> None:
        if any(self._jobs[:lane]):
            self._pause(lane)
        if task.function is None:
            raise Refusal(HUNG_UP, "nobody waits for this work")

    def _pause(self, lane: Lane) -> None:
        resume, (slice_end, passed) = self._resume[lane], self._slices[lane]
        above = passed if time.monotonic() < slice_end else lane
        resume.clear()
        if any(self._jobs[:above]) and not resume.wait(LONGEST_PAUSE):
            busy = next((other for other in range(lane) if self._jobs[other]), lane)
            self._slices[lane] = (time.monotonic() + SLICE_SECONDS, busy)


async def _abandon_on_hang_up(receive: Receive, result: asyncio.Future[Any]) -> None:
    message: Message = await receive()
    if message["type"] == "http.disconnect":
        result.cancel()


def _after_turns(turns: int, callback: Callable[[], None]) -> None:
    if turns:
        asyncio.get_running_loop().call_soon(_after_turns, turns - 1, callback)
    else:
        callback()


class Coalescer(Generic[Key, Item, T]):
    """Answers with one call the small requests that arrive within a few turns of the event loop.

    Most of the cost of a prediction is per call, not per record, and no answer depends on its batch.
    No timer waits for company: a request that comes alone is answered alone.
    """

    def __init__(self, answer: Callable[[Key, Sequence[Item]], list[T]]) -> None:
        self._answer = answer
        self._waiting: dict[Key, list[tuple[Sequence[Item], asyncio.Future[list[T]]]]] = {}

    def submit(self, key: Key, items: Sequence[Item]) -> asyncio.Future[list[T]]:
        if not self._waiting:
            _after_turns(GATHERING_TURNS + 1, self._flush)
        future = asyncio.get_running_loop().create_future()
        self._waiting.setdefault(key, []).append((items, future))
        return future

    def _flush(self) -> None:
        waiting, self._waiting = self._waiting, {}
        for key, requests in waiting.items():
            wanted = [request for request in requests if not request[1].cancelled()]
            for start in range(0, len(wanted), MAX_COALESCED):
                self._answer_together(key, wanted[start : start + MAX_COALESCED])

    def _answer_together(
        self, key: Key, requests: list[tuple[Sequence[Item], asyncio.Future[list[T]]]]
    ) -> None:
        try:
            answers = self._answer(key, [item for items, _ in requests for item in items])
        except Exception as error:
            if len(requests) == 1:
                requests[0][1].set_exception(error)
            else:  # One caller's bad record must not fail the others' requests.
                for request in requests:
                    self._answer_together(key, [request])
            return
        start = 0
        for items, future in requests:
            future.set_result(answers[start : start + len(items)])
            start += len(items)
