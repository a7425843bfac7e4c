"""When work runs: large jobs beside the event loop, small ones on it and together."""

import asyncio
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, TypeVar

from abslope_service.web.problems import overloaded

T = TypeVar("T")
Key = TypeVar("Key", bound=Hashable)
Item = TypeVar("Item")

LIGHT_SHARE = 0.05
MAX_COALESCED = 64
GATHERING_TURNS = 2
"""A request takes this many turns of the event loop from its socket to here. An idle turn is very short."""


class Lanes:
    """Two threads, so that a modest batch never queues behind a large one. More would only share a core."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._load = 0.0
        self._light = ThreadPoolExecutor(1, thread_name_prefix="light")
        self._heavy = ThreadPoolExecutor(1, thread_name_prefix="heavy")

    async def run(self, share: float, function: Callable[[], T]) -> T:
        """`share` is the job's size, where the largest request allowed is 1."""
        if self._load >= self._capacity:
            raise overloaded(f"it holds as much work as {self._capacity} of the largest requests, its limit")
        lane = self._light if share <= LIGHT_SHARE else self._heavy
        self._load += share
        try:
            return await asyncio.get_running_loop().run_in_executor(lane, function)
        finally:
            self._load -= share


class Coalescer(Generic[Key, Item, T]):
    """Answers with one call the small requests that arrive within a few turns of the event loop.

    Most of the cost of a prediction is per call, not per record, and no answer depends on its batch.
    No timer waits for company: a request that comes alone is answered alone.
    """

    def __init__(self, answer: Callable[[Key, Sequence[Item]], list[T]]) -> None:
        self._answer = answer
        self._waiting: dict[Key, list[tuple[Sequence[Item], asyncio.Future[list[T]]]]] = {}

    def submit(self, key: Key, items: Sequence[Item]) -> asyncio.Future[list[T]]:
        loop = asyncio.get_running_loop()
        if not self._waiting:
            loop.call_soon(self._flush, GATHERING_TURNS)
        future = loop.create_future()
        self._waiting.setdefault(key, []).append((items, future))
        return future

    def _flush(self, turns: int) -> None:
        if turns:
            asyncio.get_running_loop().call_soon(self._flush, turns - 1)
            return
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
