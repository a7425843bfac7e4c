"""A client of the HTTP service, blocking or asynchronous. Importing it loads nothing of the server."""

import asyncio
import time
from typing import Self, TypedDict, Unpack, cast

import httpx

from abslope.model.card import ModelCard
from abslope_service.client.base import BaseClient, Reply, Result, Steps
from abslope_service.client.records import Records
from abslope_service.client.results import InvalidInput, ModelChanged, Predictions, ServiceError

__all__ = ["AsyncClient", "Client", "InvalidInput", "ModelChanged", "Predictions", "ServiceError"]


class _Options(TypedDict, total=False):
    """The options of `POST /v1/predict`; one left out takes the service's default."""

    method: str
    samples: int
    seed: int
    level: float
    distribution: bool


class Client(BaseClient[httpx.Client]):
    """A blocking client. Use it in a `with` block, or call `close`. Threads may share one.

    Parameters
    ----------
    url : str
        The service's address, with any path prefix of a proxy.
    api_key : str, optional
        Sent as a bearer token.
    timeout : float or httpx.Timeout or None
        Seconds to wait for each request.
    retries : int
        How often to repeat a request that failed for a passing reason, such as overload.
    max_wait : float
        The longest pause before a repeat, in seconds. If the service asks for more, its error is raised.
    batch_size : int
        Records per request. A batch past one of the service's limits is halved.
    **httpx_options
        Further options of the httpx client, such as `verify`.
    """

    _http_class = httpx.Client

    def predict(self, records: Records, **options: Unpack[_Options]) -> Predictions:
        """Predict for one record or many, in as many requests as it takes.

        Parameters
        ----------
        records : mapping, iterable of mappings, or DataFrame
            Values by variable name. An absent name, None, NaN and NA all mean missing.
        **options
            `method`, `samples`, `seed`, `level` and `distribution`, as for `Model.predict`.

        Returns
        -------
        Predictions
            One answer per record, in order, all from one version of the model.

        Raises
        ------
        InvalidInput
            A record or an option is refused; `record` and `field` name the place.
        ModelChanged
            The service kept switching models between batches.
        ServiceError
            Any other failure, once the retries are spent.
        """
        return self._run(self._predict(records, options))

    def model(self) -> ModelCard:
        """Describe the live model.

        Returns
        -------
        ModelCard
            Its inputs with their units and ranges, its selected variables, and how it was trained.
        """
        return self._run(self._describe())

    def close(self) -> None:
        """Close the connections."""
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _run(self, steps: Steps[Result]) -> Result:
        reply: Reply | None = None
        while True:
            try:
                step = steps.send(reply)
            except StopIteration as done:
                return cast(Result, done.value)
            if isinstance(step, httpx.Request):
                reply = self._send(step)
            else:
                time.sleep(step)

    def _send(self, request: httpx.Request) -> Reply:
        try:
            return self._http.send(request)
        except httpx.RequestError as error:
            return error


class AsyncClient(BaseClient[httpx.AsyncClient]):
    """`Client` for asyncio. Use it in an `async with` block, or await `aclose`. Tasks may share one.

    Parameters
    ----------
    url : str
        The service's address, with any path prefix of a proxy.
    api_key : str, optional
        Sent as a bearer token.
    timeout : float or httpx.Timeout or None
        Seconds to wait for each request.
    retries : int
        How often to repeat a request that failed for a passing reason, such as overload.
    max_wait : float
        The longest pause before a repeat, in seconds. If the service asks for more, its error is raised.
    batch_size : int
        Records per request. A batch past one of the service's limits is halved.
    **httpx_options
        Further options of the httpx client, such as `verify`.
    """

    _http_class = httpx.AsyncClient

    async def predict(self, records: Records, **options: Unpack[_Options]) -> Predictions:
        """Predict for one record or many, in as many requests as it takes.

        Parameters
        ----------
        records : mapping, iterable of mappings, or DataFrame
            Values by variable name. An absent name, None, NaN and NA all mean missing.
        **options
            `method`, `samples`, `seed`, `level` and `distribution`, as for `Model.predict`.

        Returns
        -------
        Predictions
            One answer per record, in order, all from one version of the model.

        Raises
        ------
        InvalidInput
            A record or an option is refused; `record` and `field` name the place.
        ModelChanged
            The service kept switching models between batches.
        ServiceError
            Any other failure, once the retries are spent.
        """
        return await self._run(self._predict(records, options))

    async def model(self) -> ModelCard:
        """Describe the live model.

        Returns
        -------
        ModelCard
            Its inputs with their units and ranges, its selected variables, and how it was trained.
        """
        return await self._run(self._describe())

    async def aclose(self) -> None:
        """Close the connections."""
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    async def _run(self, steps: Steps[Result]) -> Result:
        reply: Reply | None = None
        while True:
            try:
                step = steps.send(reply)
            except StopIteration as done:
                return cast(Result, done.value)
            if isinstance(step, httpx.Request):
                reply = await self._send(step)
            else:
                await asyncio.sleep(step)

    async def _send(self, request: httpx.Request) -> Reply:
        try:
            return await self._http.send(request)
        except httpx.RequestError as error:
            return error
