"""From a caller's records to JSON. No frame library is imported: its types come with the caller."""

import math
import sys
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from datetime import datetime
from decimal import Decimal
from functools import cache
from numbers import Integral, Real
from typing import Any, NamedTuple, Protocol
from uuid import UUID

import msgspec

from abslope.model.results import RecordFault, RefusedRecord
from abslope.schema.names import fold
from abslope_service.client.results import InvalidInput

_NULLS = (("pandas", "NA"), ("pandas", "NaT"), ("numpy.ma", "masked"))
WITHHELD = "withheld"
"""This is sent for an ignored value, so that the answer lists it as unused if it is an input."""


class Labelled(Protocol):
    """A mapping, or a pandas Series or DataFrame."""

    def items(self) -> Iterable[tuple[Any, Any]]: ...


class Columnar(Protocol):
    """A polars DataFrame, or another that narwhals knows."""

    @property
    def columns(self) -> Any: ...


Records = Labelled | Columnar | Iterable[Labelled]
Ids = str | Iterable[object] | None
Cells = Iterable[tuple[object, object]]


class Outgoing(NamedTuple):
    """A record as JSON, with its place in the whole input."""

    position: int
    json: msgspec.Raw
    id: str | None


def encode_records(
    records: Records, ids: Ids, ignore: Collection[str], *, keep_going: bool
) -> tuple[list[Outgoing], dict[int, RefusedRecord]]:
    """Encode the records. With `keep_going`, those that JSON cannot carry are returned by position.

    An ignored value never leaves this process. `ids` may name the key that holds them.
    """
    key = ids if isinstance(ids, str) else None
    listed = None
    if ids is not None and key is None:
        listed = [plain_id(value, "ids", position) for position, value in enumerate(ids)]
    rows = cells_by_record(records)
    if listed is not None and (count := len(rows := list(rows))) != len(listed):
        raise InvalidInput(f"ids must hold one for each record: {len(listed):,} for {count:,}", field="ids")
    folded = {fold(str(name)) for name in ignore}
    is_ignored = cache(lambda name: fold(str(name)) in folded)
    outgoing, refused = [], {}
    for position, row in enumerate(rows):
        cells = list(row)
        own_id = listed[position] if listed else None
        if key is not None:
            own_id = plain_id(dict(cells).get(key), key, position)
            cells = [cell for cell in cells if cell[0] != key]
        if folded:
            cells = [(name, _withheld(value) if is_ignored(name) else value) for name, value in cells]
        try:
            json = _encode(cells, position)
            outgoing.append(Outgoing(position, json, own_id))
        except InvalidInput as error:
            if not keep_going:
                raise
            refused[position] = RefusedRecord(RecordFault(error.args[0], error.field, "unreadable"), own_id)
    return outgoing, refused


def _withheld(value: object) -> str | None:
    with suppress(InvalidInput):
        if plain_value(value, "") in (None, ""):
            return None
    return WITHHELD


def plain_id(value: object, field: str, record: int | None) -> str:
    """Return an id as text. A float is refused, since 12.0 would never match the id "12"."""
    if isinstance(value, str | Integral | UUID) and not isinstance(value, bool):
        return _text(value, field, record)
    raise InvalidInput(
        f"{field} must give each record an id, as text or a whole number", field=field, record=record
    )


def plain_value(value: object, field: str, record: int | None = None) -> object:
    """Convert a value for JSON. NaN and NA become null, but an infinity is no missing value."""
    if value is None or type(value) in (int, bool):
        return value
    if isinstance(value, float | Decimal | Real) and not isinstance(value, Integral):
        if math.isinf(value):
            raise InvalidInput(f"{field} must be finite", field=field, record=record)
        return None if math.isnan(value) else float(value)
    if isinstance(value, str):
        return _text(value, field, record)
    if isinstance(value, Integral) and not _is(value, "numpy", "timedelta64"):
        return int(value)
    if _is(value, "numpy", "bool_"):
        return bool(value)
    if any(value is getattr(sys.modules.get(module), name, None) for module, name in _NULLS):
        return None
    message = f"{field} must be a number, text or missing, not a {type(value).__name__}"
    raise InvalidInput(message, field=field, record=record)


def plain_or_time(value: object, field: str, record: int | None = None) -> object:
    """Convert a value that may be a time. pandas' NaT is a datetime too, and is not equal to itself."""
    return (
        value.isoformat()
        if isinstance(value, datetime) and value == value
        else plain_value(value, field, record)
    )


def _is(value: object, module: str, class_name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), class_name, ()))


def _is_record(value: object) -> bool:
    return isinstance(value, Mapping) or _is(value, "pandas", "Series")


def cells_by_record(records: Any) -> Iterable[Cells]:
    if _is(records, "pandas", "DataFrame"):
        # Unlike to_dict, this keeps a repeated column, and the rows of a table with no column.
        names = list(records.columns)
        yield from (zip(names, row[1:], strict=True) for row in records.itertuples(name=None))
        return
    if hasattr(type(records), "columns"):
        import narwhals as nw

        frame = nw.from_native(records, eager_only=True, pass_through=True)
        if not isinstance(frame, nw.DataFrame):
            raise InvalidInput(f"a {type(records).__name__} has no rows to send; collect it into a DataFrame")
        yield from (zip(frame.columns, row, strict=True) for row in frame.iter_rows())
        return
    is_single = _is_record(records) or isinstance(records, str) or not isinstance(records, Iterable)
    for index, record in enumerate([records] if is_single else records):
        if not _is_record(record):
            message = f"a record must map variable names to values, and this is a {type(record).__name__}"
            raise InvalidInput(message, record=index)
        yield record.items()


def _encode(cells: Cells, index: int) -> msgspec.Raw:
    record: dict[str, object] = {}
    for key, value in cells:
        name = _text(key, ascii(key), index)
        if name in record:
            raise InvalidInput(f"{name} is given twice", field=name, record=index)
        record[name] = plain_value(value, name, index)
    return msgspec.Raw(msgspec.json.encode(record))


def _text(value: object, field: str, record: int | None) -> str:
    try:
        return str(value).encode().decode()
    except UnicodeEncodeError:
        raise InvalidInput(f"{field} is not valid Unicode", field=field, record=record) from None
