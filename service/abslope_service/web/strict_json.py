"""Reading a JSON body strictly: nothing that could be read in two ways gets through."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import msgspec
import numpy as np

from abslope.checkpoint import checkpoint, paced
from abslope.errors import InputError, LimitError
from abslope.schema.warning_codes import RecordError
from abslope_service.web.problems import MAX_FIELD, Refusal, quotable

MAX_DEPTH = 64
MAX_CONTAINERS = 1_000_000
"""An empty list takes 3 bytes in a body and 64 in memory."""
MAX_DIGITS = 308
_PLAIN_LISTS = 3
"""A plain request has at most three lists: its records, its ids and the names to ignore."""
_PIECE_BYTES = 64 * 1024
_FEWEST_FOR_NUMPY = 10_000
_ESCAPED_SURROGATE = re.compile(r"\\u[dD][89a-fA-F]")
_SURROGATE = re.compile("[\ud800-\udfff]")
_TOO_DEEP = f"the body is nested more than {MAX_DEPTH} levels deep"
_decode = msgspec.json.Decoder().decode

T = TypeVar("T")
Place = tuple[str | int, ...]


@dataclass(frozen=True)
class _Fault:
    """Stands where a bad value stood, so that its place can be reported."""

    reason: str
    code: str = "unreadable"


def parse_json(body: bytes, by_record: dict[int, InputError] | None = None) -> Any:
    """A bare `NaN` is accepted, as Python's own encoder writes it.

    With `by_record`, the first fault within each of the body's `records` goes there and is not raised.
    """
    lists = _count(body, b"[")
    if len(body) > MAX_CONTAINERS and lists + _count(body, b"{") > MAX_CONTAINERS:
        raise Refusal(413, f"the body holds more than {MAX_CONTAINERS:,} lists and objects")
    if 1 <= lists <= _PLAIN_LISTS:
        try:
            document = _decode(body) if len(body) <= _PIECE_BYTES else _decode_in_pieces(body)
        except (ValueError, RecursionError):
            pass
        else:
            if _is_plain_batch(document, body, lists):
                return document
    return _parse_carefully(body, by_record)


def _decode_in_pieces(body: bytes) -> Any:
    """Decode a long batch in pieces, since the decoder holds the interpreter lock until it is done.

    The body is cut after a record, and each piece is completed to a document. A cut anywhere else gives a
    piece that is refused, and the careful parser then reads the whole.
    """
    document: dict[str, Any] = {}
    records, start = [], 0
    while start <= len(body):
        checkpoint()
        end = body.find(b"},", start + _PIECE_BYTES) + 1
        before, after = b'{"records":[' if start else b"", b"]}" if end else b""
        match piece := _decode(before + body[start : end or None] + after):
            case {"records": [_, *_]} if not end or list(piece)[-1] == "records":
                records += piece["records"]
                document |= piece
            case _:
                raise ValueError("the body is not a plain batch")
        start = (end or len(body)) + 1
    return document | {"records": records}


def _is_plain_batch(document: Any, body: bytes, lists: int) -> bool:
    """Whether this is a flat list of records in which the fast decoder cannot have dropped a repeated key.

    Every key in the text has its colon, so if the keys kept are as many as the colons, none was lost
    and no value is an object with keys of its own.
    """
    records = document.get("records") if type(document) is dict else None
    if type(records) is not list or set(map(type, records)) != {dict}:
        return False
    if lists > 1 and lists != list(map(type, document.values())).count(list):
        return False
    return len(document) + sum(map(len, records)) == _count(body, b":")


def _count(body: bytes, sign: bytes) -> int:
    """Count a byte. On a long body numpy is ten times as fast as `bytes.count`."""
    if len(body) < _FEWEST_FOR_NUMPY:
        return body.count(sign)
    return int(np.count_nonzero(np.frombuffer(body, np.uint8) == sign[0]))


class _Hooks:
    def __init__(self) -> None:
        self.found_fault = False

    def integer(self, digits: str) -> int | _Fault:
        if len(digits) <= MAX_DIGITS:
            return int(digits)
        self.found_fault = True
        return _Fault("is too large a number")

    def object(self, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        checkpoint()
        members = dict(pairs)
        if len(members) < len(pairs):
            self.found_fault = True
            members = {}
            for key, value in pairs:
                members[key] = _Fault("is given twice", "given_twice") if key in members else value
        return members


def _parse_carefully(body: bytes, by_record: dict[int, InputError] | None) -> Any:
    hooks = _Hooks()
    try:
        text = body.decode("utf-8-sig")
        document = json.loads(text, object_pairs_hook=hooks.object, parse_int=hooks.integer)
    except UnicodeDecodeError as error:
        raise Refusal(400, f"the body is not UTF-8 text: see byte {error.start:,}") from None
    except json.JSONDecodeError as error:
        where = f"{error.msg.removesuffix(' at')} at line {error.lineno}, column {error.colno}"
        raise Refusal(400, f"the body is not JSON: {where if body else 'it is empty'}") from None
    except RecursionError:
        raise LimitError(_TOO_DEEP) from None
    _check_depth(document)
    if hooks.found_fault or _ESCAPED_SURROGATE.search(text):
        for place, fault in _faults(document, ()):
            match place:
                case ("records", int(record), *_) if by_record is not None:
                    if record not in by_record:
                        by_record[record] = _located(place, fault)
                case _:
                    raise _located(place, fault)
    return document


def _check_depth(document: Any) -> None:
    level: list[Any] = [[document]]
    for _ in range(MAX_DEPTH + 1):
        level = [
            child
            for some in paced(level, 1000)
            for parent in some
            for child in (parent.values() if isinstance(parent, dict) else parent)
            if type(child) is dict or type(child) is list
        ]
        if not level:
            return
    raise LimitError(_TOO_DEEP)


def _faults(value: Any, place: Place) -> Iterator[tuple[Place, _Fault]]:
    if isinstance(value, _Fault):
        yield place, value
    elif isinstance(value, str) and _SURROGATE.search(value):
        yield place, _Fault("holds a lone surrogate, which is not text")
    elif isinstance(value, list):
        for index, item in enumerate(value):
            checkpoint()
            yield from _faults(item, (*place, index))
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from _faults(key, (*place, key))
            yield from _faults(item, (*place, key))


def _located(place: Place, fault: _Fault) -> InputError:
    match place:
        case ("records", int(record), str(field), *_):
            field = quotable(field, MAX_FIELD)
            return RecordError(f"{field[:50]} {fault.reason}", fault.code, field=field, record=record)
    path = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in place).removeprefix(".")
    return InputError(f"{path or 'the body'} {fault.reason}", field=path or None)


def convert(value: object, kind: type[T], place: str) -> T:
    """Convert parsed JSON to a protocol's type, or refuse it and name the place."""
    try:
        return msgspec.convert(value, kind)
    except msgspec.ValidationError as error:
        raise InputError(f"{place} is malformed: {error}", field=place) from None
