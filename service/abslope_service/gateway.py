"""The one prediction call, and the keys and limits that every route shares."""

from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np
from starlette.requests import Request
from starlette.types import Scope

from abslope.arrays import Floats
from abslope.errors import InputError, LimitError
from abslope.model.marginalisation.forecast import Forecast
from abslope.model.model import Model
from abslope.model.options import PredictOptions
from abslope.model.results import Prediction
from abslope_service.bodies import ENCODINGS, BodyReader
from abslope_service.keys import KeyRing
from abslope_service.monitoring.drift import DriftMonitor
from abslope_service.monitoring.metrics import Metrics
from abslope_service.problems import Refusal
from abslope_service.scheduling import Lanes, Pool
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
BLOCK_RECORDS = 1000
USUAL_COMPRESSION = 20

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
        self._lanes = Lanes(settings.max_batches)
        self._pool = Pool(self._answer_pooled)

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
            limit = self.settings.max_body_bytes
            content = await self._lanes.run(
                min(len(body) * USUAL_COMPRESSION / limit, 1), lambda: self._bodies.inflate(body, limit)
            )
        return content or b""

    async def offload(self, size: int, function: Callable[[], T]) -> T:
        """Call a function that works through `size` bytes, without holding up other requests."""
        if size <= SMALL_BYTES:
            return function()
        return await self._lanes.run(size / self.settings.max_body_bytes, function)

    async def predict(
        self, model: Model, records: Records, options: PredictOptions, render: Callable[[Forecast], T]
    ) -> T:
        share = self.check_size(model, len(records), options)
        work = partial(_work, model, records, options, render)
        small = _is_small(model, len(records), options)
        values, warned, result = work() if small else await self._lanes.run(share, work)
        self._count(model, values, warned, monitor=True)
        answered.set((model.version, len(records)))
        return result

    async def predictions(
        self, model: Model, records: Records, options: PredictOptions, *, monitor: bool
    ) -> Any:
        """The same answers as a list that is ready to encode, by the quickest way for the request's size.

        `monitor=False` keeps records that are no real patients out of the drift.
        """
        share = self.check_size(model, len(records), options)
        result: list[Prediction] | list[msgspec.Raw]
        if _is_small(model, len(records), options):
            result = await self._pool.submit((model, options, monitor), records)
        else:
            values, warned, result = await self._lanes.run(
                share, partial(_in_blocks, model, records, options)
            )
            self._count(model, values, warned, monitor)
        answered.set((model.version, len(records)))
        return result

    def check_size(self, model: Model, count: int, options: PredictOptions) -> float:
        """Refuse a request past a limit. Otherwise give its size, where the largest allowed is 1."""
        most = min(self.settings.max_records, MAX_CELLS // len(model.profiles))
        if options.distribution:
            most = min(most, MAX_DISTRIBUTIONS)
        if count > most:
            kind = "records with distributions" if options.distribution else "records"
            raise LimitError(f"{count:,} {kind} are over the limit of {most:,} a request", field="records")
        draws = 0 if options.method == "exact" else count * options.samples
        if draws > self.settings.max_draws:
            raise LimitError(
                f"{count:,} records × {options.samples:,} samples are over the limit of "
                f"{self.settings.max_draws:,} draws a request; send fewer records or ask for fewer samples",
                field="records",
            )
        return max(count / most, draws / self.settings.max_draws)

    def _answer_pooled(self, key: tuple[Model, PredictOptions, bool], records: Records) -> list[Prediction]:
        model, options, monitor = key
        values, warned, predictions = _work(model, records, options, Forecast.predictions)
        self._count(model, values, warned, monitor)
        return predictions

    def _count(self, model: Model, values: Floats, warned: int, monitor: bool) -> None:
        self.metrics.predictions.inc(len(values))
        if warned:
            self.metrics.warned.inc(warned)
        if monitor and model is self.source.model:
            self.drift.add(model, values)


def _is_small(model: Model, count: int, options: PredictOptions) -> bool:
    return (
        count <= SMALL_RECORDS
        and count * options.samples <= SMALL_DRAWS
        and count * len(model.profiles) <= SMALL_CELLS
    )


def _work(
    model: Model, records: Records, options: PredictOptions, render: Callable[[Forecast], T]
) -> tuple[Floats, int, T]:
    encoded = model.reader.read(records)
    forecast = model.forecast(encoded, options)
    return encoded.values, len(forecast.warnings), render(forecast)


def _in_blocks(
    model: Model, records: Records, options: PredictOptions
) -> tuple[Floats, int, list[msgspec.Raw]]:
    """Encoding holds the interpreter, and an answer's objects outweigh its text: both are kept to a block."""
    blocks = []
    for start in range(0, len(records), BLOCK_RECORDS):
        try:
            blocks.append(_work(model, records[start : start + BLOCK_RECORDS], options, _list_items))
        except InputError as error:
            if error.record is not None:
                error.record += start
            raise
    values, warned, texts = zip(*blocks, strict=True)
    return np.concatenate(values), sum(warned), list(texts)


def _list_items(forecast: Forecast) -> msgspec.Raw:
    """The predictions as JSON, without the brackets of their list."""
    return msgspec.Raw(memoryview(msgspec.json.encode(forecast.predictions()))[1:-1])


def header(scope: Scope, name: bytes) -> bytes | None:
    headers: list[tuple[bytes, bytes]] = scope["headers"]
    for key, value in headers:
        if key == name:
            return value
    return None


def gateway_of(request: Request) -> Gateway:
    gateway: Gateway = request.app.gateway
    return gateway
