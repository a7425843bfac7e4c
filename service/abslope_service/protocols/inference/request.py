"""An inference request as records."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from msgspec import Struct

from abslope.errors import InputError
from abslope.model.model import Model
from abslope.model.options import PredictOptions
from abslope.schema.variables import Variable
from abslope.wording import listed, quoted
from abslope_service.protocols.inference.response import output_types
from abslope_service.protocols.inference.tensors import Input, as_sent, elements, split_binary
from abslope_service.protocols.native import read_options
from abslope_service.web.strict_json import convert, parse_json

HEADER_LENGTH = "Inference-Header-Content-Length"
OPTIONS = ("method", "samples", "seed", "level")


class OutputParameters(Struct, frozen=True):
    binary_data: bool | None = None
    classification: int | None = None
    shared_memory_region: str | None = None


class Output(Struct):
    name: str
    parameters: OutputParameters | None = None


class RequestDocument(Struct):
    inputs: list[Input]
    id: str | None = None
    parameters: dict[str, Any] | None = None
    outputs: list[Output] | None = None


@dataclass(frozen=True, slots=True)
class InferenceRequest:
    id: str | None
    records: list[dict[str, object]]
    options: PredictOptions
    outputs: dict[str, bool]
    """Each output asked for, and whether in binary."""


def read_inference(
    content: bytes,
    header_length: str | None,
    model: Model,
    check_size: Callable[[int, PredictOptions], object],
) -> InferenceRequest:
    """Shapes are checked against each other and against the limits before any tensor is decoded."""
    split = len(content) if header_length is None else _json_length(header_length, len(content))
    body = convert(parse_json(content[:split]), RequestDocument, "the request")
    parameters = body.parameters or {}
    options = read_options({name: parameters[name] for name in OPTIONS if name in parameters})
    outputs = _outputs(body.outputs, parameters.get("binary_data_output") is True, model)
    layout = _layout(body.inputs, model)
    check_size(_row_count(body.inputs), options)

    columns: dict[str, list[Any]] = {}
    shares = split_binary(body.inputs, memoryview(content)[split:])
    for tensor, variables, share in zip(body.inputs, layout, shares, strict=True):
        values = elements(tensor, share)
        for position, variable in enumerate(variables):
            columns[variable.name] = _with_edges(
                values[position :: len(variables)], variable, tensor.datatype
            )
    records = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return InferenceRequest(body.id, records, options, outputs)


def _json_length(header: str, size: int) -> int:
    if not (header.isascii() and header.isdigit() and len(header) < 20 and 0 < int(header) <= size):
        raise InputError(
            f"{HEADER_LENGTH} must be the length of the body's JSON part, from 1 to {size} bytes"
        )
    return int(header)


def _outputs(asked: list[Output] | None, binary: bool, model: Model) -> dict[str, bool]:
    known = output_types(model)
    outputs = {}
    for output in asked or map(Output, known):
        parameters = output.parameters or OutputParameters()
        if output.name not in known:
            raise InputError(f"unknown output {quoted(output.name)}; the outputs are {listed(known)}")
        if parameters.classification or parameters.shared_memory_region:
            raise InputError("the classification and shared memory extensions are not offered")
        outputs[output.name] = binary if parameters.binary_data is None else parameters.binary_data
    return outputs


def _layout(inputs: list[Input], model: Model) -> list[tuple[Variable, ...]]:
    """The variables in each tensor: its own, or all of them for a single matrix."""
    if not inputs:
        raise InputError("inputs must hold one tensor for each variable that is known, or a single matrix")
    if len(inputs) == 1 and (matrix := _matrix_columns(inputs[0], model)):
        return [matrix]
    variables: dict[str, Variable] = {}
    for tensor in inputs:
        variable = model.reader.resolve(tensor.name)
        if variable.name in variables:
            raise tensor.error(f"gives {variable.name} a second time")
        if tensor.shape[1:] not in ([], [1]):
            raise tensor.error(f"must have the shape [N] or [N, 1], not {tensor.shape}")
        variables[variable.name] = variable
    return [(variable,) for variable in variables.values()]


def _matrix_columns(tensor: Input, model: Model) -> tuple[Variable, ...] | None:
    """Only a table under a name of its own is a matrix, so that a misspelt variable never passes for one."""
    schema = model.schema
    if len(tensor.shape) != 2 or _is_variable(tensor.name, model):
        return None
    for columns in (schema.variables, schema.inputs):
        if tensor.shape[1] == len(columns):
            return columns
    if tensor.shape[1] == 1:
        return None
    order = listed((variable.name for variable in schema.variables), 40)
    raise tensor.error(f"has {tensor.shape[1]} columns, but a matrix needs {len(schema.variables)}: {order}")


def _is_variable(name: str, model: Model) -> bool:
    try:
        model.reader.resolve(name)
    except InputError:
        return False
    return True


def _row_count(inputs: list[Input]) -> int:
    first, *others = (tensor.shape[0] if tensor.shape else 1 for tensor in inputs)
    for tensor, rows in zip(inputs[1:], others, strict=True):
        if rows != first:
            raise tensor.error(f"has {rows} rows, but {quoted(inputs[0].name)} has {first}")
    if first == 0:
        raise inputs[0].error("has no rows")
    return first


def _with_edges(values: list[Any], variable: Variable, datatype: str) -> list[Any]:
    """A narrow float that stands for the edge of the plausible range must not fall outside it."""
    for edge in (variable.minimum, variable.maximum):
        if edge is not None and (sent := as_sent(edge, datatype)) != edge and abs(sent) != float("inf"):
            values = [edge if value == sent else value for value in values]
    return values
