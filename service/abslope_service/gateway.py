"""The one prediction call, and the keys and limits that every route shares."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from pathlib import Path
from typing import TypeVar

from abslope.model.forecast import Forecast
from abslope.model.model import Model
from starlette.requests import Request
from starlette.types import Scope

from abslope.arrays import Floats
from abslope.errors import LimitError
from abslope.model.options import PredictOptions
from abslope_service.bodies import ENCODINGS, BodyReader
from abslope_service.keys import KeyRing
from abslope_service.monitoring.drift import DriftMonitor
from abslope_service.monitoring.metrics import Metrics
from abslope_service.problems import Refusal, overloaded
from abslope_service.settings import Settings
from abslope_service.source import ModelSource

T = TypeVar("T")
Records = Sequence[Mapping[str, object]]

MAX_CELLS = 4_000_000
"""Records times the model's columns: an empty record is two bytes to send and a whole row to impute."""
MAX_DISTRIBUTIONS = 1000

# Work up to these sizes takes a few milliseconds, and is done on the event loop. More goes to a thread.
SMALL_BYTES = 64 * 1024
SMALL_RECORDS = 16
SMALL_DRAWS = 32_000
SMALL_CELLS = 512
THREADS = 2

answered: ContextVar[tuple[str, int] | None] = ContextVar("answered", default=None)
"""The model version and the number of records behind the current request's answer, for its log line."""


class Gateway:
    def __init__(self, settings: Settings, model: Model | None = None, shared: Path | None = None) -> None:
        self.settings = settings
        self.shared = shared
        """A folder that all workers of this server share; None where there is one worker."""
        self.keys = KeyRing(settings)
        self.source = ModelSource(settings, model)
        self.metrics = Metrics(shared)
        self.drift = DriftMonitor(settings.drift_window_hours, shared)
        self._bodies = BodyReader(settings)
        self._threads = ThreadPoolExecutor(THREADS, thread_name_prefix="batch")
        self._batches = 0

    def model(self) -> Model:
        if (model := self.source.model) is None:
            cause = self.source.problem or "none has been published to the store"
            raise Refusal(503, f"no model is loaded: {cause}", {"Retry-After": "2"})
        return model

    def admits(self, request: Request) -> bool:
        return not self.keys.required or self.keys.accepts(header(request.scope, b"authorization") or b"")

    def authorise(self, request: Request) -> None:
        if not self.admits(request):
            detail = "a valid API key is needed: send it in the header Authorization: Bearer KEY"
            raise Refusal(401, detail, {"WWW-Authenticate": "Bearer"})

    async def read_body(self, request: Request) -> bytes:
        encoding = (header(request.scope, b"content-encoding") or b"identity").lower()
        if encoding != b"identity" and encoding not in ENCODINGS:
            detail = "the Content-Encoding must be gzip or deflate, or be left out"
            raise Refusal(415, detail, {"Accept-Encoding": "gzip, deflate"})
        body = await self._bodies.receive(request.receive, header(request.scope, b"content-length"))
        if encoding == b"identity":
            return body
        content = self._bodies.inflate(body, SMALL_BYTES) if len(body) <= SMALL_BYTES else None
        if content is None:
            content = await self._in_thread(lambda: self._bodies.inflate(body, self.settings.max_body_bytes))
        return content or b""

    async def offload(self, size: int, function: Callable[[], T]) -> T:
        """Call a function that works through `size` bytes, without holding up other requests."""
        return function() if size <= SMALL_BYTES else await self._in_thread(function)

    async def predict(
        self,
        model: Model,
        records: Records,
        options: PredictOptions,
        render: Callable[[Forecast], T],
        *,
        monitor: bool = True,
    ) -> T:
        """Predict and render. `monitor=False` keeps records that are no real patients out of the drift."""
        count = len(records)
        self.check_size(model, count, options)
        if (
            count <= SMALL_RECORDS
            and count * options.samples <= SMALL_DRAWS
            and count * len(model.profiles) <= SMALL_CELLS
        ):
            values, warned, result = _work(model, records, options, render)
        else:
            values, warned, result = await self._in_thread(lambda: _work(model, records, options, render))
        answered.set((model.version, count))
        self.metrics.predictions.inc(count)
        if warned:
            self.metrics.warned.inc(warned)
        if monitor and model is self.source.model:
            self.drift.add(model, values)
        return result

    def check_size(self, model: Model, count: int, options: PredictOptions) -> None:
        most = min(self.settings.max_records, MAX_CELLS // len(model.profiles))
        if options.distribution:
            most = min(most, MAX_DISTRIBUTIONS)
        if count > most:
            kind = "records with distributions" if options.distribution else "records"
            raise LimitError(f"{count:,} {kind} are over the limit of {most:,} a request", field="records")
        if options.method != "exact" and count * options.samples > self.settings.max_draws:
            raise LimitError(
                f"{count:,} records × {options.samples:,} samples are over the limit of "
                f"{self.settings.max_draws:,} draws a request; send fewer records or ask for fewer samples",
                field="records",
            )

    async def _in_thread(self, function: Callable[[], T]) -> T:
        if self._batches >= self.settings.max_batches:
            raise overloaded(
                f"it has reached its limit of {self.settings.max_batches} large requests at once"
            )
        self._batches += 1
        try:
            return await asyncio.get_running_loop().run_in_executor(self._threads, function)
        finally:
            self._batches -= 1


def _work(
    model: Model, records: Records, options: PredictOptions, render: Callable[[Forecast], T]
) -> tuple[Floats, int, T]:
    encoded = model.reader.read(records)
    forecast = model.forecast(encoded, options)
    return encoded.values, len(forecast.warnings), render(forecast)


def header(scope: Scope, name: bytes) -> bytes | None:
    value: bytes
    for key, value in scope["headers"]:
        if key == name:
            return value
    return None


def gateway_of(request: Request) -> Gateway:
    gateway: Gateway = request.app.gateway
    return gateway
