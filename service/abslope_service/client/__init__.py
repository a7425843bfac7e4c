"""A client of the HTTP service, blocking or asynchronous. Importing it loads nothing of the server."""

import asyncio
import time
from collections.abc import Iterable
from datetime import date, datetime
from typing import Any, Literal, Self, TypedDict, TypeVar, Unpack, cast, overload

import httpx

from abslope.course.results import Course
from abslope.model.card import ModelCard
from abslope.model.results import RefusedRecord
from abslope_service.client.base import BaseClient, Reply, Result, Steps
from abslope_service.client.ledger import LivePerformance, Receipt, RiskPerformance
from abslope_service.client.records import Columnar, Ids, Records
from abslope_service.client.results import Answer, InvalidInput, ModelChanged, Predictions, ServiceError

__all__ = [
    "AsyncClient",
    "Client",
    "InvalidInput",
    "LivePerformance",
    "ModelChanged",
    "Predictions",
    "Receipt",
    "RefusedRecord",
    "RiskPerformance",
    "ServiceError",
]

Frame = TypeVar("Frame", bound=Columnar)
OnError = Literal["refuse", "record"]


class _SharedOptions(TypedDict, total=False):
    """The options of `POST /v1/predict`; one left out takes the service's default."""

    method: str
    samples: int
    seed: int
    level: float
    distribution: bool
    explain: bool
    ignore: Iterable[str]


class _Options(_SharedOptions, total=False):
    ids: Ids


class _CourseOptions(_SharedOptions, total=False):
    arrival: datetime | str | None
    id: str | int | None
    on_error: OnError


class _FrameOptions(_Options, total=False):
    on_error: OnError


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

    @overload
    def predict(
        self, records: Records, *, on_error: Literal["refuse"] = ..., **options: Unpack[_Options]
    ) -> Predictions: ...

    @overload
    def predict(
        self, records: Records, *, on_error: OnError, **options: Unpack[_Options]
    ) -> Predictions[Answer]: ...

    def predict(self, records: Records, **options: Any) -> Predictions[Any]:
        """Predict for one record or many, in as many requests as it takes.

        Parameters
        ----------
        records : mapping, iterable of mappings, or DataFrame
            Values by variable name, in pandas or polars too. An absent name, None, NaN and NA mean missing.
        **options
            `method`, `samples`, `seed`, `level`, `distribution`, `explain`, `on_error` and `ignore`, as for
            `Model.predict`. `ids` has an id for each record, or names the key or column that holds them.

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

    def predict_frame(self, frame: Frame, **options: Unpack[_FrameOptions]) -> Frame:
        """Predict for each row of a DataFrame, and answer with one.

        Parameters
        ----------
        frame : DataFrame
            Of pandas or polars, with one row per patient.
        **options
            As for `predict`, but for `distribution`.

        Returns
        -------
        DataFrame
            Of the caller's kind, with the caller's index and the columns that `Model.predict` gives a frame.
            `ids` adds the column `id`, and `explain` adds `evidence` and `next`.
        """
        return cast(Frame, self._run(self._predict_frame(frame, options)))

    def course(
        self, readings: Records, *, record: Records | None = None, **options: Unpack[_CourseOptions]
    ) -> Course:
        """Answer for one patient's readings over time.

        Parameters
        ----------
        readings : iterable of mappings, or DataFrame
            Each has a `name`, a `value`, a `time` with its zone, and optionally a `unit`.
        record : mapping, optional
            Values without a time, such as the age.
        **options
            `arrival`, `id` and the options of `predict`, as for `Model.course`.

        Returns
        -------
        Course

        Raises
        ------
        InvalidInput
            A reading is refused; `record` is its position.
        """
        return self._run(self._course(readings, record, options))

    def send_outcomes(self, outcomes: Records) -> Receipt:
        """Report true values to the service's ledger. Sending one again does no harm.

        Parameters
        ----------
        outcomes : mapping, iterable of mappings, or DataFrame
            Each has the `id` that its record had, a `value`, and optionally a `time` with its zone.

        Returns
        -------
        Receipt

        Raises
        ------
        InvalidInput
            An outcome is refused; `record` is its position. The batches before it are stored.
        """
        return self._run(self._send_outcomes(outcomes))

    def performance(
        self,
        *,
        days: float | None = None,
        since: date | str | None = None,
        until: date | str | None = None,
        version: str | None = None,
        by: str | None = None,
    ) -> LivePerformance:
        """Score the ledger's answers against the true values.

        Parameters
        ----------
        days : float, optional
            The length of the period, in place of `since`. By default, all that the ledger holds.
        since, until : date, datetime or str, optional
            The ends of the period.
        version : str, optional
            A model's version, or "live". By default, all that predict what the live one does.
        by : {"week", "month", "version", "caller"}, optional
            Also give the figures of each such group.

        Returns
        -------
        LivePerformance
        """
        return self._run(self._performance(days=days, since=since, until=until, version=version, by=by))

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

    Its parameters are those of `Client`.
    """

    _http_class = httpx.AsyncClient

    @overload
    async def predict(
        self, records: Records, *, on_error: Literal["refuse"] = ..., **options: Unpack[_Options]
    ) -> Predictions: ...

    @overload
    async def predict(
        self, records: Records, *, on_error: OnError, **options: Unpack[_Options]
    ) -> Predictions[Answer]: ...

    async def predict(self, records: Records, **options: Any) -> Predictions[Any]:
        """`Client.predict`, with the same parameters."""
        return await self._run(self._predict(records, options))

    async def model(self) -> ModelCard:
        """Describe the live model, as `Client.model` does."""
        return await self._run(self._describe())

    async def predict_frame(self, frame: Frame, **options: Unpack[_FrameOptions]) -> Frame:
        """`Client.predict_frame`, with the same parameters."""
        return cast(Frame, await self._run(self._predict_frame(frame, options)))

    async def course(
        self, readings: Records, *, record: Records | None = None, **options: Unpack[_CourseOptions]
    ) -> Course:
        """`Client.course`, with the same parameters."""
        return await self._run(self._course(readings, record, options))

    async def send_outcomes(self, outcomes: Records) -> Receipt:
        """`Client.send_outcomes`, with the same parameters."""
        return await self._run(self._send_outcomes(outcomes))

    async def performance(
        self,
        *,
        days: float | None = None,
        since: date | str | None = None,
        until: date | str | None = None,
        version: str | None = None,
        by: str | None = None,
    ) -> LivePerformance:
        """`Client.performance`, with the same parameters."""
        return await self._run(self._performance(days=days, since=since, until=until, version=version, by=by))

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
