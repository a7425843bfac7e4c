"""The model file: one JSON object with a format number and a checksum."""

import hashlib
import json
from itertools import pairwise
from typing import Any

import msgspec

from abslope.errors import LaterFormatError, ModelFileError
from abslope.model.document import Document

FORMAT = 1
MAX_BYTES = 256 * 2**20
# With at most 15 significant digits, no changed digit can read back as the same number.
_DIGITS = 15


def encode_document(document: Document) -> bytes:
    body = _rounded(msgspec.to_builtins(document))
    whole = {"format": FORMAT, "checksum": _checksum({"format": FORMAT, **body}), **body}
    return json.dumps(whole, separators=(",", ":"), allow_nan=False).encode()


def decode_document(content: bytes) -> tuple[Document, str]:
    """The document and its checksum. White space, key order and the text encoding do not count."""
    body = _parse(content)
    stated = body.pop("checksum", None)
    try:
        intact = stated == _checksum(body)
    except (ValueError, RecursionError):
        intact = False
    if not intact:
        raise ModelFileError("the checksum does not match: the model file is damaged or was edited")
    try:
        document = msgspec.convert(body, Document)
    except ValueError as error:
        raise ModelFileError(f"the model file is not valid: {error}") from None
    if not _fits_together(document):
        raise ModelFileError("the model file is not valid: its parts do not fit together")
    return document, stated


def _parse(content: bytes) -> dict[str, Any]:
    if len(content) > MAX_BYTES:
        raise ModelFileError(f"a model file may hold {MAX_BYTES // 2**20} MiB at most")
    try:
        body = json.loads(content)
    except (ValueError, RecursionError):
        raise ModelFileError("not valid JSON: the model file is damaged, or is no model file") from None
    if not isinstance(body, dict) or type(body.get("format")) is not int or body["format"] < 1:
        raise ModelFileError("no format number: the model file is damaged, or is no model file")
    if body["format"] > FORMAT:
        raise LaterFormatError(
            f"the model file has format {body['format']}, and this release reads up to format {FORMAT}: "
            "upgrade abslope"
        )
    return body


def _checksum(body: dict[str, Any]) -> str:
    canonical = json.dumps(body, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(canonical.encode()).hexdigest()


def _rounded(value: Any) -> Any:
    if isinstance(value, float):
        short = float(f"{value:.{_DIGITS}g}")
        # Whole numbers lose their ".0" as they do in jq or JavaScript, so such a copy still loads.
        return int(short) if short.is_integer() and abs(short) < 10**_DIGITS else short
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_rounded(item) for item in value]
    return value


def _fits_together(document: Document) -> bool:
    regression, calibration = document.regression, document.noise.calibration
    count = len(document.schema.columns)
    per_column = (document.profiles, regression.codings, regression.precision, regression.probabilities)
    return (
        all(len(part) == count for part in per_column)
        and all(len(c.knots) == len(c.scores) > 1 and _ascending(c.knots) for c in regression.codings)
        and all(
            len(row.columns) == len(row.values) and all(0 <= j <= i for j in row.columns)
            for i, row in enumerate(regression.precision)
        )
        and all(len(t.factors) in (1, 2) and all(0 <= j < count for j in t.factors) for t in regression.terms)
        and document.noise.sd > 0
        and (
            calibration is None
            or (
                len(calibration.quantiles) == len(calibration.levels) > 0
                and all(len(row) == len(calibration.scores) > 1 for row in calibration.quantiles)
            )
        )
    )


def _ascending(values: tuple[float, ...]) -> bool:
    return all(a <= b for a, b in pairwise(values))
