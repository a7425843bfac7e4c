"""From a caller's records to JSON. pandas and numpy are never imported: their types come with the caller."""

import math
import sys
from collections.abc import Iterable, Mapping
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, Protocol

import msgspec

from abslope_service.client.results import InvalidInput

_NULLS = (("pandas", "NA"), ("pandas", "NaT"), ("numpy.ma", "masked"))


class Labelled(Protocol):
    """A mapping, or a pandas Series or DataFrame."""

    def items(self) -> Iterable[tuple[Any, Any]]: ...


Records = Labelled | Iterable[Labelled]


def encode_records(records: Records) -> list[msgspec.Raw]:
    return [_encode(cells, index) for index, cells in enumerate(_cells_by_record(records))]


def plain_value(value: object, field: str, record: int | None = None) -> object:
    """The JSON counterpart of a value. Only NaN and its kin become null: an infinity is no missing value."""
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


def _is(value: object, module: str, class_name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), class_name, ()))


def _is_record(value: object) -> bool:
    return isinstance(value, Mapping) or _is(value, "pandas", "Series")


def _cells_by_record(records: Any) -> Iterable[Iterable[tuple[object, object]]]:
    if _is(records, "pandas", "DataFrame"):
        # Unlike to_dict, this keeps a repeated column, and the rows of a table with no column.
        names = list(records.columns)
        yield from (zip(names, row[1:], strict=True) for row in records.itertuples(name=None))
        return
    is_single = _is_record(records) or isinstance(records, str) or not isinstance(records, Iterable)
    for index, record in enumerate([records] if is_single else records):
        if not _is_record(record):
            message = f"a record must map variable names to values, and this is a {type(record).__name__}"
            raise InvalidInput(message, record=index)
        yield record.items()


def _encode(cells: Iterable[tuple[object, object]], index: int) -> msgspec.Raw:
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
