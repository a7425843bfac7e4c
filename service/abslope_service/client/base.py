"""Batches and retries, free of I/O: a call yields each request to send or pause to make."""

import random
from collections.abc import Generator, Mapping
from typing import Any, ClassVar, Generic, TypeVar

import httpx
import msgspec

from abslope.model.card import ModelCard
from abslope.model.results import ModelLabel, Prediction
from abslope_service.client.records import Records, encode_records, plain_value
from abslope_service.client.responses import read_card, read_failure, read_predictions
from abslope_service.client.results import InvalidInput, ModelChanged, Predictions, ServiceError

_PASSING_STATUSES = (429, 502, 503, 504)
_PASSING_FAULTS = (httpx.TimeoutException, httpx.NetworkError, httpx.RemoteProtocolError)
_FIRST_PAUSE = 0.5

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

    def _predict(self, records: Records, options: Mapping[str, object]) -> Steps[Predictions]:
        encoded = encode_records(records)
        settings = {name: plain_value(value, name) for name, value in options.items()}
        if not encoded:
            card = yield from self._describe()
            label = msgspec.convert(card, ModelLabel, from_attributes=True)
            return Predictions(label, card.selected_variables, [])
        for attempt in range(self._retries + 1):
            if attempt:
                yield self._pause(attempt)
            result = yield from self._predict_in_batches(encoded, settings)
            if result is not None:
                return result
        raise ModelChanged("the service kept switching models between batches; versions are never mixed")

    def _predict_in_batches(
        self, records: list[msgspec.Raw], settings: dict[str, object]
    ) -> Steps[Predictions | None]:
        """None if the model changes on the way. A batch past one of the service's limits is halved."""
        predictions: list[Prediction] = []
        size, label = self._batch_size, None
        while (start := len(predictions)) < len(records):
            batch = records[start : start + size]
            try:
                response = yield from self._exchange("POST", "/v1/predict", {**settings, "records": batch})
            except InvalidInput as error:
                if _is_too_big(error) and len(batch) > 1:
                    size = (len(batch) + 1) // 2
                    continue
                if error.record is not None or error.status == 413:
                    error.record = start + (error.record or 0)
                raise
            answered = read_predictions(response, len(batch))
            if label not in (None, answered.model):
                return None
            label = answered.model
            predictions += answered.predictions
        return Predictions(answered.model, answered.selected_variables, predictions)

    def _exchange(self, method: str, path: str, document: object = None) -> Steps[httpx.Response]:
        """No call changes anything on the server, so each may be sent again."""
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
    return error.status == 413 or (error.field == "records" and error.record is None)
