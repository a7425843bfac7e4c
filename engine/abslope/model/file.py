"""The model file: one JSON object with a format number and a checksum."""

import hashlib
import json
from itertools import pairwise
from typing import Any

import msgspec

from abslope.errors import LaterFormatError, ModelFileError
from abslope.model.document import (
    FORMAT,
    ColumnCoding,
    DirectionGuard,
    FlexibleForm,
    ModelFile,
    Noise,
    Regression,
)
from abslope.model.outcome.flexible import TARGET_SCORES
from abslope.schema.variables import Schema

MAX_BYTES = 256 * 2**20
# With at most 15 significant digits, no changed digit can read back as the same number.
_DIGITS = 15


def encode_document(document: ModelFile) -> bytes:
    body = _rounded(msgspec.to_builtins(document))
    whole = {"format": document.format, "checksum": _checksum(body), **body}
    return json.dumps(whole, separators=(",", ":"), allow_nan=False).encode()


def decode_document(content: bytes) -> tuple[ModelFile, str]:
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
        document = msgspec.convert(body, ModelFile)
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


def _fits_together(document: ModelFile) -> bool:
    schema, regression, noise, flexible = (
        document.schema,
        document.regression,
        document.noise,
        document.flexible,
    )
    columns = len(schema.columns)
    covariates = columns + len(document.readings)
    if len(document.profiles) != columns or document.readings.keys() - {r.name for r in schema.readings}:
        return False
    if len(document.events) not in (0, len(schema.thresholds)) or document.target_step < 0:
        return False
    if document.directions and not _is_guard(document.directions, schema):
        return False
    if flexible:
        return not (regression or noise) and _is_flexible(flexible, columns, covariates)
    return bool(regression and noise and _is_linear(regression, noise, columns, covariates))


def _is_linear(regression: Regression, noise: Noise, columns: int, covariates: int) -> bool:
    calibration = noise.calibration
    return (
        _are_codings(regression.codings, covariates)
        and (len(regression.precision), len(regression.probabilities)) == (covariates, columns)
        and all(
            len(row.columns) == len(row.values) and all(0 <= j <= i for j in row.columns)
            for i, row in enumerate(regression.precision)
        )
        and all(
            len(t.factors) in (1, 2) and all(0 <= j < columns for j in t.factors) for t in regression.terms
        )
        and noise.sd > 0
        and (
            calibration is None
            or (
                len(calibration.quantiles) == len(calibration.levels) > 0
                and len(calibration.biases) in (0, len(calibration.levels))
                and all(len(row) == len(calibration.scores) > 1 for row in calibration.quantiles)
            )
        )
    )


def _is_flexible(form: FlexibleForm, columns: int, covariates: int) -> bool:
    width, selected = len(form.mixed), [shape.column for shape in form.shapes]
    return (
        _are_codings(form.codings, covariates)
        and _rising((-1, *form.mixed, covariates))
        and _rising((-1, *selected, columns))
        and set(selected) <= set(form.mixed)
        and sum(form.runs) == len(form.classes) >= min(form.runs, default=0) > 0
        and all(
            c.weight > 0 and len(c.mean) == width and 2 * len(c.covariance) == width * (width + 1)
            for c in form.classes
        )
        and all(
            len(s.units) == len(s.effects) == len(form.codings[s.column].knots)
            and all(len(row) == len(form.offsets) for row in s.units)
            for s in form.shapes
        )
        and len(form.loadings) == len(form.offsets) > 0
        and all(len(row) == len(form.bins) > 1 for row in (*form.loadings, form.log_weights, form.floor))
        and min(form.floor) >= 0
        and sum(form.floor) < 1
        and len(form.quantiles) == len(TARGET_SCORES)
        and _rising(form.quantiles)
    )


def _is_guard(guard: DirectionGuard, schema: Schema) -> bool:
    if {*guard.derived} - {derivation.name for derivation in schema.derivations}:
        return False
    return {*guard.context, *(hold.name for hold in guard.holds)} <= schema.positions.keys() and all(
        len(hold.knots) == len(hold.rises) + 1 > 1
        and len(hold.log_gains) == len(guard.context) + 1 + 2 * len(guard.derived)
        and min(*hold.rises, hold.point_mass) >= 0
        and (_rising(hold.knots) or _rising(hold.knots[::-1]))
        for hold in guard.holds
    )


def _are_codings(codings: tuple[ColumnCoding, ...], count: int) -> bool:
    return len(codings) == count and all(
        len(c.knots) == len(c.scores) > 1 and all(a <= b for a, b in pairwise(c.knots)) for c in codings
    )


def _rising(values: tuple[float, ...]) -> bool:
    return all(a < b for a, b in pairwise(values))
