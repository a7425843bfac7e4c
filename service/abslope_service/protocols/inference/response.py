"""A model's metadata, and a forecast as output tensors."""

import uuid
from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from abslope.checkpoint import checkpoint
from abslope.model.marginalisation.forecast import Forecast
from abslope.model.model import Model
from abslope_service.protocols.inference.tensors import BYTES, to_bytes

MODEL_NAME = "abslope"
_FIGURES = ("prediction", "mode", "mc_error", "lower", "upper")
DETAILS = ("unused", "warning_details", "evidence", "next", "error")
"""Each of these further outputs holds the JSON text that `/v1/predict` has under its name, or nothing."""
OutputRow = tuple[Any, ...]
"""One record's figures, risks and warnings, in the order of `output_types`; then perhaps its details."""


def output_types(model: Model) -> dict[str, str]:
    """The outputs that a request gets unless it names its own."""
    risks = [f"risk_below_{name}" for name in model.risk_names]
    return dict.fromkeys([*_FIGURES, *risks], "FP64") | {"synthetic": "BOOL", "warnings": BYTES}


def metadata(model: Model) -> dict[str, Any]:
    inputs = {each.name: BYTES if each.kind == "category" else "FP64" for each in model.schema.inputs}
    label = model.label
    return {
        "name": MODEL_NAME,
        "versions": [model.version],
        "platform": "abslope_json",
        "inputs": _described(inputs),
        "outputs": _described(output_types(model)),
        "properties": {"target": label.target, "unit": label.unit, "synthetic": str(label.synthetic).lower()},
    }


def output_rows(forecast: Forecast) -> list[OutputRow]:
    figures = [*(getattr(forecast, name).tolist() for name in _FIGURES), *forecast.risks.T.tolist()]
    warnings = ["\n".join(forecast.warnings.get(row, ())) for row in range(len(forecast.prediction))]
    for row, error in forecast.errors.items():
        warnings[row] = str(error)
    return list(zip(*figures, warnings, strict=True))


def detailed_rows(forecast: Forecast) -> list[OutputRow]:
    def text(detail: object) -> str:
        checkpoint()
        return "" if detail is None else msgspec.json.encode(detail).decode()

    return [
        (*row, *(text(getattr(answer, name, None)) for name in DETAILS))
        for row, answer in zip(output_rows(forecast), forecast.answers(), strict=True)
    ]


def encode_answer(
    model: Model,
    rows: list[OutputRow],
    ids: Sequence[str] | None,
    request_id: str | None,
    wanted: dict[str, bool],
) -> tuple[bytes, bytes]:
    """The JSON, and the binary tensors that follow it."""
    types, columns = output_types(model), _columns(model, rows, ids)
    outputs, binary = [], []
    for name, as_binary in wanted.items():
        checkpoint()
        datatype = types.get(name, BYTES)
        output: dict[str, Any] = {"name": name, "datatype": datatype, "shape": columns[name].shape}
        if as_binary:
            binary.append(to_bytes(columns[name], datatype))
            output["parameters"] = {"binary_data_size": len(binary[-1])}
        else:
            output["data"] = columns[name].tolist()
        outputs.append(output)
    answer = {
        "model_name": MODEL_NAME,
        "model_version": model.version,
        "id": str(uuid.uuid4()) if request_id is None else request_id,
        "parameters": {"synthetic": model.synthetic, "target": model.label.target, "unit": model.label.unit},
        "outputs": outputs,
    }
    return msgspec.json.encode(answer), b"".join(binary)


def _described(datatypes: dict[str, str]) -> list[dict[str, Any]]:
    return [{"name": name, "datatype": datatype, "shape": [-1]} for name, datatype in datatypes.items()]


def _columns(model: Model, rows: list[OutputRow], ids: Sequence[str] | None) -> dict[str, NDArray[Any]]:
    names = [name for name in output_types(model) if name != "synthetic"]
    columns = dict(zip([*names, *DETAILS], zip(*rows, strict=True), strict=False)) | {"id": tuple(ids or ())}
    return {"synthetic": np.full(len(rows), model.synthetic)} | {
        name: np.array(column, dtype=float if name in names[:-1] else object)
        for name, column in columns.items()
    }
