"""From a caller's timed readings to the JSON of `POST /v1/course`."""

from collections.abc import Mapping
from typing import Any

from abslope.schema.names import fold
from abslope_service.client.records import (
    WITHHELD,
    Records,
    cells_by_record,
    encode_records,
    plain_id,
    plain_or_time,
)
from abslope_service.client.results import InvalidInput


def plain_course(readings: Records, record: Records | None, options: Mapping[str, Any]) -> dict[str, object]:
    """Build the request. As in a record, an ignored value never leaves this process."""
    ignore = options.get("ignore") or ()
    ignore = [ignore] if isinstance(ignore, str) else list(map(str, ignore))
    body = {key: plain_or_time(value, key) for key, value in options.items() if key not in ("id", "ignore")}
    if options.get("id") is not None:
        body["id"] = plain_id(options["id"], "id", None)
    if record is not None:
        outgoing, _ = encode_records(record, None, ignore, keep_going=False)
        if len(outgoing) != 1:
            raise InvalidInput("a course has one record", field="record")
        body["record"] = outgoing[0].json
    folded, sent = set(map(fold, ignore)), []
    for cells in cells_by_record(readings):
        reading = {str(key): value for key, value in cells}
        if folded and fold(str(reading.get("name"))) in folded:
            reading = {"name": reading["name"], "value": WITHHELD}
        sent.append({key: _lenient(value) for key, value in reading.items()})
    return body | {"readings": sent, "ignore": ignore}


def _lenient(value: object) -> object:
    """The service names or lists a bad reading, so a value that JSON cannot carry goes as its text."""
    try:
        return plain_or_time(value, "")
    except InvalidInput:
        return ascii(value)
