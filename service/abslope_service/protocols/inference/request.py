"""Reading an inference request into records."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from msgspec import Struct

from abslope.checkpoint import checkpoint, paced
from abslope.errors import InputError
from abslope.model.model import Model
from abslope.model.options import PredictOptions, checked_ids
from abslope.schema.variables import Variable
from abslope.wording import listed, quoted, shown
from abslope_service.protocols.inference.response import output_types
from abslope_service.protocols.inference.tensors import Input, as_sent, elements, split_binary
from abslope_service.protocols.native import read_options
from abslope_service.web.strict_json import convert, parse_json

HEADER_LENGTH = "Inference-Header-Content-Length"
OPTIONS = ("method", "samples", "seed", "level", "explain", "on_error", "ignore")
ID_INPUTS = ("id", "ids")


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
    ids: Sequence[str] | None
    outputs: dict[str, bool]
    """Each output that was asked for maps to whether it is wanted in binary."""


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
    options = _options(parameters)
    id_tensor = next((each for each in body.inputs if _holds_ids(each, model, options)), None)
    layout = _layout([each for each in body.inputs if each is not id_tensor], model, options)
    count = _row_count(body.inputs)
    check_size(count, options)

    columns: dict[str, list[Any]] = {}
    ids = parameters.get("ids")
    variables = {variable.name: variable for variable in model.schema.inputs}
    for tensor, share in zip(
        body.inputs, split_binary(body.inputs, memoryview(content)[split:]), strict=True
    ):
        values = elements(tensor, share)
        if tensor is id_tensor:
            if ids is not None:
                raise tensor.error("and the parameter ids cannot both be given")
            ids = values
            continue
        names = layout[tensor.name]
        for position, name in enumerate(names):
            checkpoint()
            column = values[position :: len(names)]
            columns[name] = (
                _with_edges(column, variables[name], tensor.datatype) if name in variables else column
            )
    rows = list(zip(*columns.values(), strict=True))
    records = [dict(zip(columns, row, strict=True)) for some in paced(rows, 500) for row in some]
    ids = None if ids is None else checked_ids(ids, count)
    outputs = _outputs(body, model, options, ids is not None)
    return InferenceRequest(body.id, records, options, ids, outputs)


def _options(parameters: dict[str, Any]) -> PredictOptions:
    given = {name: parameters[name] for name in OPTIONS if name in parameters}
    if isinstance(given.get("ignore"), str):  # the protocol's parameters hold no lists
        given["ignore"] = [name.strip() for name in given["ignore"].split(",")]
    return read_options(given)


def _holds_ids(tensor: Input, model: Model, options: PredictOptions) -> bool:
    name = tensor.name
    return name in ID_INPUTS and name not in options.ignore and not _is_variable(name, model)


def _json_length(header: str, size: int) -> int:
    if not (header.isascii() and header.isdigit() and len(header) < 20 and 0 < int(header) <= size):
        raise InputError(
            f"{HEADER_LENGTH} must be the length of the body's JSON part, from 1 to {size} bytes"
        )
    return int(header)


def _outputs(body: RequestDocument, model: Model, options: PredictOptions, has_ids: bool) -> dict[str, bool]:
    """An option brings its own outputs. `unused` and `warning_details` can always be asked for by name."""
    usual = list(output_types(model))
    usual += ["id"] if has_ids else []
    usual += ["error"] if options.on_error == "record" else []
    usual += ["unused", "warning_details", "evidence", "next"] if options.explain else []
    known = list(dict.fromkeys([*usual, "unused", "warning_details"]))
    binary = (body.parameters or {}).get("binary_data_output") is True
    outputs = {}
    for output in body.outputs or map(Output, usual):
        parameters = output.parameters or OutputParameters()
        if output.name not in known:
            raise InputError(f"unknown output {quoted(output.name)}; these options give {listed(known, 40)}")
        if parameters.classification or parameters.shared_memory_region:
            raise InputError("the classification and shared memory extensions are not offered")
        outputs[output.name] = binary if parameters.binary_data is None else parameters.binary_data
    return outputs


def _layout(inputs: list[Input], model: Model, options: PredictOptions) -> dict[str, list[str]]:
    """The names in each tensor: its own, or all the variables for a single matrix."""
    if not inputs:
        raise InputError("inputs must hold one tensor for each variable that is known, or a single matrix")
    if len(inputs) == 1 and (matrix := _matrix_columns(inputs[0], model)):
        return {inputs[0].name: [variable.name for variable in matrix]}
    tensors: dict[str, str] = {}
    for tensor in inputs:
        name = model.reader.resolve(tensor.name).name if _is_variable(tensor.name, model) else tensor.name
        if name in tensors:
            raise tensor.error(f"gives {shown(name)} a second time")
        tensors[name] = tensor.name
    try:  # A name applies to every row, so a wrong one refuses the request whatever `on_error` says.
        model.reader.read([dict.fromkeys(tensors)], ignore=options.ignore)
    except InputError as error:
        error.record = None
        raise
    for tensor in inputs:
        if tensor.shape[1:] not in ([], [1]):
            raise tensor.error(f"must have the shape [N] or [N, 1], not {tensor.shape}")
    return {given: [name] for name, given in tensors.items()}


def _matrix_columns(tensor: Input, model: Model) -> tuple[Variable, ...] | None:
    """Return the variables of a matrix. A single column is none, since it may be a misspelt variable."""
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
