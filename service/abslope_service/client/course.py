"""From a caller's timed readings to the JSON of `POST /v1/course`."""

from collections.abc import Mapping
from datetime import date
from typing import Any

from abslope.schema.names import fold
from abslope_service.client.records import (
    WITHHELD,
    Records,
    cells_by_record,
    encode_records,
    plain_id,
    plain_value,
)
from abslope_service.client.results import InvalidInput


def plain_course(readings: Records, record: Records | None, options: Mapping[str, Any]) -> dict[str, object]:
    """Build the request. As in a record, an ignored value never leaves this process."""
    ignore = options.get("ignore") or ()
    ignore = [ignore] if isinstance(ignore, str) else list(map(str, ignore))
    body = {key: _plain(value, key, None) for key, value in options.items() if key not in ("id", "ignore")}
    if options.get("id") is not None:
        body["id"] = plain_id(options["id"], "id", None)
    if record is not None:
        outgoing, _ = encode_records(record, None, ignore, keep_going=False)
        if len(outgoing) != 1:
            raise InvalidInput("a course has one record", field="record")
        body["record"] = outgoing[0].json
    folded, sent = set(map(fold, ignore)), []
    for position, cells in enumerate(cells_by_record(readings)):
        reading = {str(key): value for key, value in cells}
        if folded and fold(str(reading.get("name"))) in folded:
            reading = {"name": reading["name"], "value": WITHHELD}
        # The service names or lists a bad value, so one that JSON cannot carry goes as its text.
        sent.append({key: _plain(value, key, position, lenient=True) for key, value in reading.items()})
    return body | {"readings": sent, "ignore": ignore}


def _plain(value: object, field: str, position: int | None, lenient: bool = False) -> object:
    if isinstance(value, date) and value == value:  # pandas' NaT is a date too
        return value.isoformat()
    try:
        return plain_value(value, field, position)
    except InvalidInput:
        if lenient:
            return ascii(value)
        raise
