"""The batching and retrying of both clients. A call yields the requests and pauses that it needs."""

import random
from collections.abc import Callable, Generator, Mapping
from decimal import Decimal
from typing import Any, ClassVar, Generic, TypeVar
from urllib.parse import urlencode

import httpx
import msgspec

from abslope.course.results import Course
from abslope.model.card import ModelCard
from abslope.model.results import ModelLabel, Prediction
from abslope_service.client.course import plain_course
from abslope_service.client.ledger import LivePerformance, Receipt, plain_outcomes, plain_query
from abslope_service.client.records import Outgoing, Records, encode_records, plain_value
from abslope_service.client.responses import read_as, read_card, read_failure, read_predictions
from abslope_service.client.results import Answer, InvalidInput, ModelChanged, Predictions, ServiceError

_PASSING_STATUSES = (429, 502, 503, 504)
_PASSING_FAULTS = (httpx.TimeoutException, httpx.NetworkError, httpx.RemoteProtocolError)
_FIRST_PAUSE = 0.5

Item = TypeVar("Item")
Result = TypeVar("Result")
Reply = httpx.Response | httpx.RequestError
Steps = Generator[httpx.Request | float, Any, Result]
"""Yields a request and is sent its Reply, or yields the seconds to wait."""

_Http = TypeVar("_Http", httpx.Client, httpx.AsyncClient)


class BaseClient(Generic[_Http]):
    _http_class: ClassVar[type[Any]]

    def __init__(
        self,
        url: str = "http://127.0.0.1:8000",
        *,
        api_key: str | None = None,
        timeout: float | httpx.Timeout | None = 30.0,
        retries: int = 4,
        max_wait: float = 30.0,
        batch_size: int = 1000,
        **httpx_options: Any,
    ) -> None:
        if not url.lower().startswith(("http://", "https://")):
            raise ValueError("url must begin with http:// or https://")
        if retries < 0 or max_wait < 0 or batch_size < 1:
            raise ValueError("retries and max_wait must be at least 0, and batch_size at least 1")
        key = (api_key or "").strip()
        if not (key.isascii() and key.isprintable()):
            raise ValueError("api_key must be one line of ASCII characters")
        self._retries = retries
        self._max_wait = max_wait
        self._batch_size = batch_size
        self._http: _Http = self._http_class(base_url=url, timeout=timeout, **httpx_options)
        if key:
            self._http.headers["Authorization"] = f"Bearer {key}"

    def _describe(self) -> Steps[ModelCard]:
        return read_card((yield from self._exchange("GET", "/v1/model")))

    def _predict(self, records: Records, options: Mapping[str, Any]) -> Steps[Predictions[Answer]]:
        ignore = options.get("ignore")
        ignore = [] if ignore is None else [ignore] if isinstance(ignore, str) else list(ignore)
        keep_going = options.get("on_error") == "record"
        outgoing, refused = encode_records(records, options.get("ids"), ignore, keep_going=keep_going)
        # Only what was given is sent, so that a service of an earlier release takes the request.
        settings = {key: plain_value(v, key) for key, v in options.items() if key not in ("ids", "ignore")}
        if ignore:
            settings["ignore"] = list(map(str, ignore))
        if not outgoing:
            card = yield from self._describe()
            label = msgspec.convert(card, ModelLabel, from_attributes=True)
            return Predictions(label, card.selected_variables, list(refused.values()))
        for attempt in range(self._retries + 1):
            if attempt:
                yield self._pause(attempt)
            result = yield from self._predict_once(outgoing, settings)
            if result is not None:
                sent = iter(result)
                count = len(outgoing) + len(refused)
                answers = [refused.get(position) or next(sent) for position in range(count)]
                return Predictions(result.model, result.selected_variables, answers)
        raise ModelChanged("the service kept switching models between batches; versions are never mixed")

    def _predict_once(
        self, records: list[Outgoing], settings: dict[str, object]
    ) -> Steps[Predictions[Answer] | None]:
        """Send all the batches once. Return None if the model changes between them."""

        def body(batch: list[Outgoing]) -> object:
            ids = {} if batch[0].id is None else {"ids": [record.id for record in batch]}
            return {**settings, **ids, "records": [record.json for record in batch]}

        answers: list[Answer] = []
        size, label = self._batch_size, None
        while len(answers) < len(records):
            try:
                response, size = yield from self._post_batch("/v1/predict", records, len(answers), size, body)
            except InvalidInput as error:
                if error.record is not None:
                    error.record = records[error.record].position
                raise
            answered = read_predictions(response, min(size, len(records) - len(answers)))
            if label not in (None, answered.model):
                return None
            label = answered.model
            answers += answered.predictions
        return Predictions(answered.model, answered.selected_variables, answers)

    def _predict_frame(self, frame: Any, options: Mapping[str, Any]) -> Steps[Any]:
        from abslope_service.client.frames import answers_as_frame

        if not hasattr(type(frame), "columns"):
            raise InvalidInput(f"predict_frame takes a DataFrame, not a {type(frame).__name__}; use predict")
        if options.get("distribution"):
            raise InvalidInput("a frame has no room for a density; use predict", field="distribution")
        result = yield from self._predict(frame, options)
        risks = next((list(one.risk_below) for one in result if isinstance(one, Prediction)), None)
        if risks is None:
            risks = [
                format(Decimal(repr(limit)).normalize(), "f")
                for limit in (yield from self._describe()).thresholds
            ]
        with_ids, explained = options.get("ids") is not None, bool(options.get("explain"))
        return answers_as_frame(result, frame, risks, with_ids=with_ids, explained=explained)

    def _course(self, readings: Records, record: Records | None, options: Mapping[str, Any]) -> Steps[Course]:
        return read_as(
            Course, (yield from self._exchange("POST", "/v1/course", plain_course(readings, record, options)))
        )

    def _send_outcomes(self, outcomes: Records) -> Steps[Receipt]:
        items, total = plain_outcomes(outcomes), Receipt()
        start, size = 0, self._batch_size
        while start < len(items):
            response, size = yield from self._post_batch(
                "/v1/outcomes", items, start, size, lambda batch: {"outcomes": batch}
            )
            total = total.joined(read_as(Receipt, response), start)
            start += size
        return total

    def _performance(self, **parameters: object) -> Steps[LivePerformance]:
        response = yield from self._exchange("GET", f"/v1/performance?{urlencode(plain_query(**parameters))}")
        return read_as(LivePerformance, response)

    def _post_batch(
        self, path: str, items: list[Item], start: int, size: int, body: Callable[[list[Item]], object]
    ) -> Steps[tuple[httpx.Response, int]]:
        """Post `size` items from `start`, halving the size until it is accepted, and return that size."""
        while True:
            batch = items[start : start + size]
            try:
                return (yield from self._exchange("POST", path, body(batch))), size
            except InvalidInput as error:
                if not _is_too_big(error) or len(batch) == 1:
                    if error.record is not None or error.status == 413:
                        error.record = start + (error.record or 0)
                    raise
                size = (len(batch) + 1) // 2

    def _exchange(self, method: str, path: str, document: object = None) -> Steps[httpx.Response]:
        """Send a request, with retries. Every call is idempotent, so each may be sent again."""
        body = None if document is None else msgspec.json.encode(document)
        headers = {"Content-Type": "application/json"} if body else None
        request = self._http.build_request(method, path, content=body, headers=headers)
        attempt = 0
        while True:
            reply: Reply = yield request
            if isinstance(reply, httpx.Response) and reply.is_success:
                return reply
            error = read_failure(reply, request.url)
            asked = error.retry_after or 0.0
            may_pass = isinstance(reply, _PASSING_FAULTS) or error.status in _PASSING_STATUSES
            # Coming back sooner than asked would add to an overload, so a long wait is left to the caller.
            if not may_pass or attempt == self._retries or asked > self._max_wait:
                raise error
            yield max(asked, self._pause(attempt))
            attempt += 1

    def _pause(self, attempt: int) -> float:
        # The jitter keeps clients that failed together from returning together.
        return min(self._max_wait, _FIRST_PAUSE * 2.0 ** min(attempt, 20) * random.uniform(0.75, 1.25))


def _is_too_big(error: ServiceError) -> bool:
    return error.status == 413 or (error.field in ("records", "outcomes") and error.record is None)
