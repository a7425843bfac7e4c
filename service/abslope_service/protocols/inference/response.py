"""A model's metadata, and a forecast as output tensors."""

import uuid
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from abslope.model.marginalisation.forecast import Forecast
from abslope.model.model import Model
from abslope_service.protocols.inference.tensors import BYTES, to_bytes

MODEL_NAME = "abslope"
_FIGURES = ("prediction", "mode", "mc_error", "lower", "upper")
OutputRow = tuple[Any, ...]
"""One record's figures, risks and warnings, in the order of `output_types`."""


def output_types(model: Model) -> dict[str, str]:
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
    return list(zip(*figures, warnings, strict=True))


def encode_answer(
    model: Model, rows: list[OutputRow], request_id: str | None, wanted: dict[str, bool]
) -> tuple[bytes, bytes]:
    """The JSON, and the binary tensors that follow it."""
    types, columns = output_types(model), _columns(model, rows)
    outputs, binary = [], []
    for name, as_binary in wanted.items():
        output: dict[str, Any] = {"name": name, "datatype": types[name], "shape": columns[name].shape}
        if as_binary:
            binary.append(to_bytes(columns[name], types[name]))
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


def _columns(model: Model, rows: list[OutputRow]) -> dict[str, NDArray[Any]]:
    *figures, warnings = zip(*rows, strict=True)
    columns = [*map(np.array, figures), np.full(len(rows), model.synthetic), np.array(warnings, dtype=object)]
    return dict(zip(output_types(model), columns, strict=True))
