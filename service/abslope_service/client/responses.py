"""From the service's responses to results and errors. Fields that a later service adds are passed over."""

import re
import time
from email.utils import mktime_tz, parsedate_tz
from typing import Any, TypeVar

import httpx
import msgspec

from abslope.model.card import ModelCard
from abslope.model.results import ModelLabel, Prediction, RefusedRecord
from abslope.schema.variables import Derivation
from abslope_service.client.results import Answer, InvalidInput, Predictions, ServiceError

_INPUT_STATUSES = (400, 413, 422)
_decode_prediction = msgspec.json.Decoder(Prediction).decode
_decode_refusal = msgspec.json.Decoder(RefusedRecord).decode

T = TypeVar("T")


class _Problem(msgspec.Struct):
    detail: str = ""
    field: str | None = None
    record: int | None = None


class _Reply(msgspec.Struct):
    model: ModelLabel
    selected_variables: list[str]
    predictions: list[msgspec.Raw]


def read_as(kind: type[T], response: httpx.Response) -> T:
    try:
        return msgspec.json.decode(response.content, type=kind)
    except msgspec.DecodeError as error:
        raise _unreadable(response, error) from error


def read_predictions(response: httpx.Response, count: int) -> Predictions[Answer]:
    reply = read_as(_Reply, response)
    if len(reply.predictions) != count:
        raise _unreadable(response, f"{len(reply.predictions)} predictions for {count} records")
    answers: list[Answer] = []
    for raw in reply.predictions:
        try:
            answers.append(_decode_prediction(raw))
        except msgspec.DecodeError as error:
            try:
                answers.append(_decode_refusal(raw))
            except msgspec.DecodeError:
                raise _unreadable(response, error) from error
    return Predictions(reply.model, reply.selected_variables, answers)


def read_card(response: httpx.Response) -> ModelCard:
    try:
        card = msgspec.json.decode(response.content, type=dict[str, Any])
        # A later service may add fields to a derivation, which the model file's struct would refuse.
        card["derivations"] = [
            {name: rule[name] for name in Derivation.__struct_fields__ if name in rule}
            for rule in msgspec.convert(card.get("derivations"), list[dict[str, Any]])
        ]
        return msgspec.convert(card, ModelCard)
    except msgspec.DecodeError as error:
        raise _unreadable(response, error) from error


def read_failure(reply: httpx.Response | httpx.RequestError, url: httpx.URL) -> ServiceError:
    if isinstance(reply, httpx.RequestError):
        error = ServiceError(f"no reply from {url.copy_with(userinfo=b'')}: {reply!r}")
        error.__cause__ = reply
        return error
    try:
        problem = msgspec.json.decode(reply.content, type=_Problem)
    except (msgspec.DecodeError, UnicodeDecodeError):  # a proxy's own error page
        problem = _Problem()
    status = reply.status_code
    # The service counts records within the batch; the error will name its place in the whole input.
    detail = problem.detail.removeprefix(f"record {problem.record}: ")
    return (InvalidInput if status in _INPUT_STATUSES else ServiceError)(
        detail or f"HTTP {status} {reply.reason_phrase}",
        status=status,
        field=problem.field,
        record=problem.record,
        retry_after=_retry_after(reply.headers),
    )


def _unreadable(response: httpx.Response, cause: object) -> ServiceError:
    return ServiceError(f"the reply is not one of an abslope service: {cause}", status=response.status_code)


def _retry_after(headers: httpx.Headers) -> float | None:
    """Return the wait in seconds. A date is compared with the server's clock, which may differ from ours."""
    text = headers.get("Retry-After", "").strip()
    if re.fullmatch(r"[0-9]+(\.[0-9]+)?", text):
        return float(text)
    moment = _timestamp(text)
    if moment is None:
        return None
    return max(0.0, moment - (_timestamp(headers.get("Date", "")) or time.time()))


def _timestamp(date: str) -> float | None:
    parts = parsedate_tz(date)
    try:
        return mktime_tz(parts) if parts else None
    except (ValueError, OverflowError):
        return None
