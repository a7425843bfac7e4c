"""The one prediction call, and the keys and limits that every route shares."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

from starlette.requests import Request

from abslope.arrays import Floats
from abslope.errors import InputError, LimitError
from abslope.model.marginalisation.forecast import Forecast
from abslope.model.model import Model
from abslope.model.options import PredictOptions
from abslope_service.monitoring.access import ANSWERED
from abslope_service.monitoring.drift import DriftMonitor, watched_values
from abslope_service.monitoring.metrics import Metrics
from abslope_service.settings import Settings
from abslope_service.source import ModelSource
from abslope_service.web.keys import KeyRing
from abslope_service.web.middleware import header
from abslope_service.web.problems import Refusal
from abslope_service.web.request_body import ARRIVED, ENCODINGS, BodyReader
from abslope_service.web.scheduling import Coalescer, Lanes

if TYPE_CHECKING:
    from abslope_service.ledger.writer import Ledger

T = TypeVar("T")
Records = Sequence[Mapping[str, object]]
"""Under `on_error="record"`, an InputError may stand for a record that a protocol could not read."""
Render = Callable[[Forecast], list[T]]

MAX_CELLS = 4_000_000
"""This limits records times the model's columns, since even an empty record takes a whole row."""
MAX_DISTRIBUTIONS = 1000
MAX_EXPLAINED = 200

# Work up to these sizes takes a few milliseconds, and is done on the event loop. More goes to a thread.
SMALL_BYTES = 64 * 1024
SMALL_RECORDS = 16
SMALL_DRAWS = 32_000
SMALL_CELLS = 512
SMALL_IGNORED = 100
BLOCK_RECORDS = 1000
USUAL_COMPRESSION = 20


class _Job(NamedTuple):
    """All that requests must have in common to be answered together."""

    model: Model
    options: PredictOptions
    render: Render[Any]
    real_patients: bool
    """False for trial records, which stay out of the drift."""
    for_ledger: bool
    """Whether each answer comes in a pair with its figures."""


class _Block(NamedTuple):
    values: Floats
    """Of the records that were answered."""
    warned: int
    answers: list[Any]


class Gateway:
    def __init__(self, settings: Settings, model: Model | None = None, shared: Path | None = None) -> None:
        self.settings = settings
        self.shared = shared
        """A folder that all workers of this server share; None where there is one worker."""
        self.keys = KeyRing(settings)
        self.metrics = Metrics(shared)
        self.source = ModelSource(settings, self.metrics, model)
        self.drift = DriftMonitor(settings.drift_window_hours, shared)
        self.ledger: Ledger | None = None
        if settings.ledger:
            from abslope_service.ledger import writer

            self.ledger = writer.Ledger(settings, self.metrics)
        self._bodies = BodyReader(settings)
        self._lanes = Lanes(settings.max_batches)
        self._coalescer: Coalescer[_Job, Mapping[str, object], Any] = Coalescer(
            lambda job, records: self._count(job, _answer(job, records))
        )

    def model(self) -> Model:
        if (model := self.source.model) is None:
            cause = self.source.problem or "none has been published to the store"
            raise Refusal(503, f"no model is loaded: {cause}", {"Retry-After": "2"})
        return model

    def model_for_probe(self, request: Request) -> Model:
        """Return the live model. Only an authorised caller is told why there is none."""
        if self.source.model is None and not self.admits(request):
            raise Refusal(503, "no model is loaded", {"Retry-After": "2"})
        return self.model()

    def admits(self, request: Request) -> bool:
        return not self.keys.required or self.keys.accepts(header(request.scope, b"authorization") or b"")

    def authorise(self, request: Request) -> None:
        if not self.admits(request):
            detail = "a valid API key is needed: send it in the header Authorization: Bearer KEY"
            raise Refusal(401, detail, {"WWW-Authenticate": "Bearer"})

    async def read_body(self, request: Request) -> bytes:
        scope = request.scope
        encoding = (header(scope, b"content-encoding") or b"identity").lower()
        if encoding != b"identity" and encoding not in ENCODINGS:
            detail = "the Content-Encoding must be gzip or deflate, or be left out"
            raise Refusal(415, detail, {"Accept-Encoding": "gzip, deflate"})
        body = await self._bodies.receive(request.receive, header(scope, b"content-length"), ARRIVED in scope)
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
        self,
        request: Request,
        model: Model,
        records: Records,
        options: PredictOptions,
        render: Render[T],
        *,
        ids: Sequence[str] | None = None,
    ) -> list[T]:
        """One item per record, as `render` makes them, by the quickest way for the request's size.

        Small requests share a forecast if they have the same `render`, so it must be a plain function.
        With `ids`, one for each record, the answers go to the ledger if there is one.
        """
        share = self.check_size(model, len(records), options)
        job = _Job(model, options, render, not is_trial(request), bool(ids and self.ledger))
        if _is_small(model, len(records), options):
            answers = await self._coalescer.submit(job, records)
        else:
            blocks = await self._lanes.run(share, partial(_answer_in_blocks, job, records))
            answers = [answer for block in blocks for answer in self._count(job, block)]
        if ids and self.ledger:
            kept = [row for row, (_, figures) in enumerate(answers) if figures]
            self.ledger.add(model, [ids[row] for row in kept], [answers[row][1] for row in kept])
            answers = [answer for answer, _ in answers]
        request.scope[ANSWERED] = (model.version, len(records))
        return answers

    def check_size(self, model: Model, count: int, options: PredictOptions) -> float:
        """Refuse a request past a limit. Otherwise give its size, where the largest allowed is 1."""
        most = min(self.settings.max_records, MAX_CELLS // len(model.profiles))
        kind = "records"
        if options.distribution:
            most, kind = min(most, MAX_DISTRIBUTIONS), "records with distributions"
        if options.explain:
            most, kind = min(most, MAX_EXPLAINED), "explained records"
        if count > most:
            raise LimitError(f"{count:,} {kind} are over the limit of {most:,} a request", field="records")
        each = model.marginalisation.draws(options) * (1 + options.explain * model.explanation_rows)
        if count * each > self.settings.max_draws:
            raise LimitError(
                f"{count:,} {kind} × {each:,} draws are over the limit of {self.settings.max_draws:,} draws "
                "a request; send fewer records or ask for fewer samples",
                field="records",
            )
        return max(count / most, count * each / self.settings.max_draws)

    def _count(self, job: _Job, block: _Block) -> list[Any]:
        self.metrics.count("predictions", len(block.values))
        self.metrics.count("prediction_warnings", block.warned)
        self.metrics.count("refused_records", len(block.answers) - len(block.values))
        if job.real_patients and job.model is self.source.model:
            self.drift.add(job.model, block.values)
        return block.answers


def _is_small(model: Model, count: int, options: PredictOptions) -> bool:
    return (
        count <= SMALL_RECORDS
        and not options.explain
        and count * model.marginalisation.draws(options) <= SMALL_DRAWS
        and count * len(model.profiles) <= SMALL_CELLS
        and len(options.ignore) <= SMALL_IGNORED
    )


def _answer(job: _Job, records: Records) -> _Block:
    encoded = job.model.reader.read(records, ignore=job.options.ignore, on_error=job.options.on_error)
    for row in encoded.errors:
        if isinstance(unread := cast(object, records[row]), InputError):
            encoded.errors[row] = unread
    forecast = job.model.forecast(encoded, job.options)
    answers = job.render(forecast)
    if job.for_ledger:
        answers = list(zip(answers, _ledger_figures(forecast), strict=True))
    return _Block(watched_values(job.model, encoded), forecast.warned, answers)


def _ledger_figures(forecast: Forecast) -> list[list[float]]:
    """All that the ledger keeps of an answer, whose other parts quote the inputs; nothing of an error."""
    columns = (forecast.prediction, forecast.lower, forecast.upper, forecast.risks)
    rows = zip(*(column.tolist() for column in columns), strict=True)
    figures = [[prediction, lower, upper, forecast.level, *risks] for prediction, lower, upper, risks in rows]
    for row in forecast.errors:
        figures[row] = []
    return figures


def _answer_in_blocks(job: _Job, records: Records) -> list[_Block]:
    """Rendering holds the interpreter, and an answer's objects outweigh its text: both keep to a block."""
    blocks = []
    for start in range(0, len(records), BLOCK_RECORDS):
        try:
            blocks.append(_answer(job, records[start : start + BLOCK_RECORDS]))
        except InputError as error:
            if error.record is not None:
                error.record += start
            raise
    return blocks


def is_trial(request: Request) -> bool:
    return header(request.scope, b"abslope-drift") == b"skip"


def gateway_of(request: Request) -> Gateway:
    gateway: Gateway = request.app.gateway
    return gateway
