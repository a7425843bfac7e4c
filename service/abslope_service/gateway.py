"""The one prediction call, and the keys and limits that every route shares."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

from prometheus_client.core import Metric
from starlette.requests import Request

from abslope.arrays import Floats
from abslope.checkpoint import checkpoint
from abslope.errors import InputError, LimitError
from abslope.model.marginalisation.forecast import Forecast
from abslope.model.model import Model
from abslope.model.options import PredictOptions
from abslope.wording import quoted
from abslope_service.monitoring.access import ANSWERED
from abslope_service.monitoring.drift import DriftMonitor, watched_values
from abslope_service.monitoring.logs import log
from abslope_service.monitoring.metrics import Metrics, gauge, model_gauges
from abslope_service.settings import Settings
from abslope_service.source import ModelSource
from abslope_service.web.callers import CALLER, Authenticator
from abslope_service.web.keys import Permission
from abslope_service.web.middleware import header
from abslope_service.web.problems import Refusal
from abslope_service.web.request_body import ARRIVED, ENCODINGS, SMALL_BYTES, BodyReader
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
BLOCK_RECORDS = 1000
USUAL_COMPRESSION = 20
SMALL_FEED_BYTES = SMALL_BYTES // 8
"""A Bundle or a course takes several times as long to read as records of the same size."""

# Work is counted in draws, of which one takes about 15 ns. These are the costs of its other parts.
CELL_WORK = 50
DENSITY_WORK = 5000
IGNORED_NAME_WORK = 100
SMALL_WORK = 32_000
"""One record up to this work is answered on the event loop."""
USUAL_VARIANTS = 3
"""Records that need more variants than this each, which shows once they are read, are scheduled afresh."""
BOARD_RECORDS = 16
"""A request with this many small records at most is not refused when large batches fill the worker."""
_ONE_PATIENT = "abslope.one_patient"


class _Job(NamedTuple):
    """All that requests must have in common to be answered together."""

    model: Model
    options: PredictOptions
    render: Render[Any]
    real_patients: bool
    """False for trial records, which stay out of the drift."""
    for_ledger: bool
    """Whether each answer comes in a pair with its figures."""
    variants: float = 0
    """How many further answers a record needs for its critical values, where that is known."""


class _Underestimated(Exception):
    def __init__(self, variants: float) -> None:
        self.variants = variants


class _Block(NamedTuple):
    values: Floats
    """The inputs of the records that were answered."""
    warned: int
    refused: int
    answers: list[Any]


class Gateway:
    def __init__(self, settings: Settings, model: Model | None = None, shared: Path | None = None) -> None:
        self.settings = settings
        self.shared = shared
        """A folder that all workers of this server share; None where there is one worker."""
        self.callers = Authenticator(settings, log, shared)
        self.metrics = Metrics(shared)
        self.source = ModelSource(settings, self.metrics, model)
        self.drift = DriftMonitor(settings, shared)
        self.lanes = Lanes(settings.max_batches, settings.max_requests)
        self.ledger: Ledger | None = None
        if settings.ledger:
            from abslope_service.ledger import writer

            self.ledger = writer.Ledger(settings, self.metrics, self.drift, self.lanes.run_in_background)
        # Batches that are still arriving must not take the room of a patient's Bundle.
        self._bodies, self._patient_bodies = BodyReader(settings), BodyReader(settings)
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

    def admits(self, request: Request, scope: Permission | None = None) -> bool:
        """Whether the caller has this scope or, if none is named, any scope."""
        return self.callers.admits(request.scope, scope)

    def authorise(
        self, request: Request, scope: Permission | None = "predict", *, cds_path: str | None = None
    ) -> str:
        """Return the caller's name, which is empty for a plain key, or refuse with 401 or 403.

        A route of CDS Hooks gives its `cds_path`, and then takes a CDS client's token for that path too.
        """
        return self.callers.authorise(request.scope, scope, cds_path)

    async def state_gauges(self, request: Request) -> list[Metric]:
        """Return the gauges of the model, the keys and the store that this scrape may see."""
        source, named = self.source, self.admits(request, "monitor")
        return [
            *model_gauges(source.model, refused=source.problem is not None, named=named),
            gauge("shadow_load_failing", "1 while the shadow cannot be used.", bool(source.shadow_problem)),
            gauge("keys_failing", "1 while a key file or a JWK Set cannot be used.", self.callers.failing),
        ]

    async def read_body(self, request: Request, *, one_patient: bool = False) -> bytes:
        """With `one_patient`, all further work for the request goes ahead of batches."""
        scope = request.scope
        scope[_ONE_PATIENT] = one_patient
        encoding = (header(scope, b"content-encoding") or b"identity").lower()
        if encoding != b"identity" and encoding not in ENCODINGS:
            detail = "the Content-Encoding must be gzip or deflate, or be left out"
            raise Refusal(415, detail, {"Accept-Encoding": "gzip, deflate"})
        bodies = self._patient_bodies if one_patient else self._bodies
        body = await bodies.receive(request.receive, header(scope, b"content-length"), ARRIVED in scope)
        if encoding == b"identity":
            return body
        content = bodies.inflate(body, SMALL_BYTES) if len(body) <= SMALL_BYTES else None
        if content is None:
            size = max(len(body) * USUAL_COMPRESSION, SMALL_BYTES + 1)
            content = await self.run(
                request, size, partial(bodies.inflate, body, self.settings.max_body_bytes)
            )
        return content or b""

    async def run(self, request: Request, size: int, function: Callable[[], T]) -> T:
        """Call a function that works through `size` bytes, without holding up other requests."""
        one_patient = request.scope.get(_ONE_PATIENT, False)
        if size <= (SMALL_FEED_BYTES if one_patient else SMALL_BYTES):
            return function()
        share = min(size / self.settings.max_body_bytes, 1)
        return await self.lanes.run(function, share, request.receive, one_patient=one_patient, small=False)

    async def predict(
        self,
        request: Request,
        model: Model,
        records: Records,
        options: PredictOptions,
        render: Render[T],
        *,
        ids: Sequence[str | None] | None = None,
        watched: int | None = None,
    ) -> list[T]:
        """Return one item for each record, as `render` makes them, by the quickest way for their work.

        Small requests share a forecast if they have the same `render`, so it must be a plain function.
        Each record that has an id in `ids` goes to the ledger, if there is one. With `watched`, only that
        many records at the start count for the drift and the metrics.
        """
        check_version(request, model)
        self.check_size(model, len(records), options)
        job = _Job(model, options, render, not is_trial(request), bool(ids and self.ledger))
        try:
            answers = await self._schedule(request, job, records, watched)
        except _Underestimated as found:
            answers = await self._schedule(request, job._replace(variants=found.variants), records, watched)
        if ids and self.ledger:
            figures = [each for _, each in answers]
            self.ledger.add(model, ids, figures, caller_of(request), self.source.shadow, records, options)
            answers = [answer for answer, _ in answers]
        request.scope[ANSWERED] = (model.version, len(records))
        return answers

    async def _schedule(
        self, request: Request, job: _Job, records: Records, watched: int | None
    ) -> list[Any]:
        count, work = len(records), record_work(job.model, job.options, job.variants)
        small = count <= BOARD_RECORDS and work <= SMALL_WORK
        if small and count <= 1 and watched is None:
            return await self._coalescer.submit(job, records)
        most, _ = self._most_records(job.model, job.options)
        blocks = await self.lanes.run(
            partial(_answer_in_blocks, job, records),
            min(count * max(1 / most, work / self.settings.max_draws), 1.0),
            request.receive,
            one_patient=count == 1 or request.scope.get(_ONE_PATIENT, False),
            small=small,
        )
        answers: list[Any] = []
        for block in blocks:
            if answers:
                await asyncio.sleep(0)
            answers += self._count(job, block if watched is None else _first(block, watched - len(answers)))
        return answers

    def check_size(self, model: Model, count: int, options: PredictOptions) -> None:
        """Refuse a request that is past a limit."""
        most, kind = self._most_records(model, options)
        if count > most:
            raise LimitError(f"{count:,} {kind} are over the limit of {most:,} a request", field="records")
        each = model.marginalisation.draws(options) * (1 + options.explain * model.explanation_rows)
        if count * each > self.settings.max_draws:
            raise LimitError(
                f"{count:,} {kind} × {each:,} draws are over the limit of {self.settings.max_draws:,} draws "
                "a request; send fewer records or ask for fewer samples",
                field="records",
            )

    def _most_records(self, model: Model, options: PredictOptions) -> tuple[int, str]:
        most = min(self.settings.max_records, MAX_CELLS // len(model.profiles))
        if options.explain:
            return min(most, MAX_EXPLAINED), "explained records"
        if options.distribution:
            return min(most, MAX_DISTRIBUTIONS), "records with distributions"
        return most, "records"

    def _count(self, job: _Job, block: _Block) -> list[Any]:
        self.metrics.count("predictions", len(block.values))
        self.metrics.count("prediction_warnings", block.warned)
        self.metrics.count("refused_records", block.refused)
        if job.real_patients and job.model is self.source.model:
            self.drift.add(job.model, block.values)
        return block.answers


def record_work(model: Model, options: PredictOptions, variants: float = 0) -> float:
    """Estimate what one record costs, in draws. Every route and option is scheduled by this figure."""
    answers = 1 + variants + options.explain * model.explanation_rows
    each = model.marginalisation.draws(options) + CELL_WORK * len(model.profiles)
    return answers * each + options.distribution * DENSITY_WORK + IGNORED_NAME_WORK * len(options.ignore)


def check_version(request: Request, model: Model) -> None:
    """Refuse a request whose URL asks for another version, since only the live one answers."""
    for version in request.query_params.getlist("version") if request.scope["query_string"] else ():
        if version not in ("live", model.version):
            raise InputError(
                f"the version {quoted(version)} is not the live one, {model.version}, and no other answers "
                "callers; leave the version out",
                field="version",
            )


def _first(block: _Block, count: int) -> _Block:
    values = block.values[: max(count, 0)]
    return block._replace(values=values, warned=min(block.warned, len(values)))


def _answer(job: _Job, records: Records, first: bool = True) -> _Block:
    encoded = job.model.reader.read(records, ignore=job.options.ignore, on_error=job.options.on_error)
    for row in encoded.errors:
        if isinstance(unread := cast(object, records[row]), InputError):
            encoded.errors[row] = unread
    if first and records and not job.variants:
        variants = job.model.work(encoded) / len(records) - 1
        if variants > USUAL_VARIANTS:
            raise _Underestimated(variants)
    checkpoint()
    forecast = job.model.forecast(encoded, job.options)
    checkpoint()
    answers = job.render(forecast)
    if job.for_ledger:
        answers = list(zip(answers, _ledger_figures(forecast), strict=True))
    return _Block(watched_values(job.model, encoded), forecast.warned, len(encoded.errors), answers)


def _ledger_figures(forecast: Forecast) -> list[list[float]]:
    """All that the ledger keeps of an answer, whose other parts quote the inputs; nothing of an error."""
    columns = (forecast.prediction, forecast.lower, forecast.upper, forecast.risks)
    rows = zip(*(column.tolist() for column in columns), strict=True)
    figures = [[prediction, lower, upper, forecast.level, *risks] for prediction, lower, upper, risks in rows]
    for row in forecast.errors:
        figures[row] = []
    return figures


def _answer_in_blocks(job: _Job, records: Records) -> list[_Block]:
    """Answer in blocks, since the objects of an answer take far more memory than its text."""
    blocks = []
    for start in range(0, len(records), BLOCK_RECORDS):
        checkpoint()
        try:
            blocks.append(_answer(job, records[start : start + BLOCK_RECORDS], first=not start))
        except InputError as error:
            if error.record is not None:
                error.record += start
            raise
    return blocks


def is_trial(request: Request) -> bool:
    return header(request.scope, b"abslope-drift") == b"skip"


def caller_of(request: Request) -> str:
    """Return the name of an authorised caller. It is empty for a plain key, or without keys."""
    name: str = request.scope.get(CALLER, "")
    return name


def gateway_of(request: Request) -> Gateway:
    gateway: Gateway = request.app.gateway
    return gateway
