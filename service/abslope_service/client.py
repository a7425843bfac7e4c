"""A client of the HTTP service, blocking or asynchronous. Importing it loads nothing of the server."""

import asyncio
import time
from typing import Self, TypedDict, Unpack, cast

import httpx

from abslope.model.card import ModelCard
from abslope_service.calls.caller import Caller, Outcome, Result, Steps
from abslope_service.calls.records import Records
from abslope_service.calls.results import InvalidInput, ModelChanged, Predictions, ServiceError

__all__ = ["AsyncClient", "Client", "InvalidInput", "ModelChanged", "Predictions", "ServiceError"]


class _Options(TypedDict, total=False):
    """The options of `POST /v1/predict`; one left out takes the service's default."""

    method: str
    samples: int
    seed: int
    level: float
    distribution: bool


class Client(Caller[httpx.Client]):
    """Use it in a `with` block, or call `close`. Threads may share one."""

    _http_class = httpx.Client

    def predict(self, records: Records, **options: Unpack[_Options]) -> Predictions:
        """Predict for a record, an iterable of records or a DataFrame. None, NaN and NA mean missing."""
        return self._run(self._predict(records, options))

    def model(self) -> ModelCard:
        return self._run(self._describe())

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _run(self, steps: Steps[Result]) -> Result:
        outcome: Outcome | None = None
        while True:
            try:
                step = steps.send(outcome)
            except StopIteration as done:
                return cast(Result, done.value)
            if isinstance(step, httpx.Request):
                outcome = self._send(step)
            else:
                time.sleep(step)

    def _send(self, request: httpx.Request) -> Outcome:
        try:
            return self._http.send(request)
        except httpx.RequestError as error:
            return error


class AsyncClient(Caller[httpx.AsyncClient]):
    """`Client` for asyncio. Use it in an `async with` block, or await `aclose`. Tasks may share one."""

    _http_class = httpx.AsyncClient

    async def predict(self, records: Records, **options: Unpack[_Options]) -> Predictions:
        return await self._run(self._predict(records, options))

    async def model(self) -> ModelCard:
        return await self._run(self._describe())

    async def aclose(self) -> None:
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    async def _run(self, steps: Steps[Result]) -> Result:
        outcome: Outcome | None = None
        while True:
            try:
                step = steps.send(outcome)
            except StopIteration as done:
                return cast(Result, done.value)
            if isinstance(step, httpx.Request):
                outcome = await self._send(step)
            else:
                await asyncio.sleep(step)

    async def _send(self, request: httpx.Request) -> Outcome:
        try:
            return await self._http.send(request)
        except httpx.RequestError as error:
            return error
