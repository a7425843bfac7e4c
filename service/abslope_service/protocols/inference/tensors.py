"""Tensors as they travel: in the JSON, or as bytes after it."""

import math
import struct
from typing import Annotated, Any

import numpy as np
from msgspec import Meta, Struct
from numpy.typing import NDArray

from abslope.checkpoint import paced
from abslope.errors import InputError
from abslope.wording import quoted

BYTES = "BYTES"
DTYPES: dict[str, np.dtype[Any]] = {
    "BOOL": np.dtype("?"),
    **{f"UINT{8 * size}": np.dtype(f"<u{size}") for size in (1, 2, 4, 8)},
    **{f"INT{8 * size}": np.dtype(f"<i{size}") for size in (1, 2, 4, 8)},
    **{f"FP{8 * size}": np.dtype(f"<f{size}") for size in (2, 4, 8)},
}
_NARROW = ("FP16", "FP32")
_LENGTH = struct.Struct("<I")

Size = Annotated[int, Meta(ge=0, le=2**63 - 1)]


class InputParameters(Struct, frozen=True):
    binary_data_size: Size | None = None


class Input(Struct):
    name: str
    shape: Annotated[list[Size], Meta(max_length=8)]
    datatype: str
    data: Any = None
    parameters: InputParameters | None = None

    @property
    def binary_size(self) -> int | None:
        return self.parameters.binary_data_size if self.parameters else None

    def error(self, problem: str) -> InputError:
        return InputError(f"the input {quoted(self.name)} {problem}")


def split_binary(inputs: list[Input], binary: memoryview) -> list[memoryview | None]:
    """Each input's share of the bytes that follow the JSON."""
    declared = sum(each.binary_size or 0 for each in inputs)
    if declared != len(binary):
        raise InputError(
            f"the inputs declare {declared} bytes of binary data, but {len(binary)} follow the JSON"
        )
    shares: list[memoryview | None] = []
    for each in inputs:
        size = each.binary_size
        shares.append(None if size is None else binary[:size])
        binary = binary[size or 0 :]
    return shares


def elements(tensor: Input, binary: memoryview | None) -> list[Any]:
    """The tensor's values in row-major order. A declared shape alone never allocates memory."""
    if tensor.datatype != BYTES and tensor.datatype not in DTYPES:
        raise tensor.error(f"must have one of the datatypes {', '.join(DTYPES)} or {BYTES}")
    if (binary is None) == (tensor.data is None):
        raise tensor.error("must have either data or the parameter binary_data_size")
    values = _from_json(tensor) if binary is None else _from_bytes(tensor, binary)
    if len(values) != math.prod(tensor.shape):
        raise tensor.error(f"has the shape {tensor.shape} but {len(values)} values")
    if tensor.datatype not in _NARROW:
        return values
    return [value for some in paced(values, 1000) for value in _as_typed([*some], DTYPES[tensor.datatype])]


def as_sent(value: float, datatype: str) -> float:
    """Round a value as `elements` would give it, had it been sent in this datatype."""
    if datatype not in _NARROW:
        return value
    with np.errstate(over="ignore"):
        return float(str(DTYPES[datatype].type(value)))


def to_bytes(values: NDArray[Any], datatype: str) -> bytes:
    if datatype == BYTES:
        return b"".join(_LENGTH.pack(len(text)) + text for text in map(str.encode, values))
    return values.astype(DTYPES[datatype]).tobytes()


def _from_json(tensor: Input) -> list[Any]:
    data = tensor.data if isinstance(tensor.data, list) else [tensor.data]
    if len(tensor.shape) < 2 or not any(isinstance(row, list) for row in data):
        return data
    if not all(isinstance(row, list) and len(row) == tensor.shape[1] for row in data):
        raise tensor.error(f"has rows that do not fit the shape {tensor.shape}")
    return [value for row in data for value in row]


def _from_bytes(tensor: Input, binary: memoryview) -> list[Any]:
    if tensor.datatype == BYTES:
        return _strings(tensor, binary)
    dtype = DTYPES[tensor.datatype]
    if len(binary) != math.prod(tensor.shape) * dtype.itemsize:
        raise tensor.error(f"has {len(binary)} bytes, which is not {tensor.datatype} of shape {tensor.shape}")
    values: list[Any] = np.frombuffer(binary, dtype).tolist()
    return values


def _strings(tensor: Input, binary: memoryview) -> list[str]:
    strings, start = [], 0
    try:
        for _ in range(math.prod(tensor.shape)):
            (length,) = _LENGTH.unpack_from(binary, start)
            start += _LENGTH.size + length
            strings.append(str(binary[start - length : start], "utf-8"))
    except struct.error:
        start = -1
    except UnicodeDecodeError:
        raise tensor.error("holds text that is not UTF-8") from None
    if start != len(binary):
        raise tensor.error(f"does not hold length-prefixed strings of shape {tensor.shape}")
    return strings


def _as_typed(values: list[Any], dtype: np.dtype[Any]) -> list[Any]:
    """Undo the rounding to few bits: the FP32 nearest to 1.3 is read as 1.3, not 1.2999999523."""
    floats = [index for index, value in enumerate(values) if type(value) is float]
    wide = np.array([values[index] for index in floats])
    with np.errstate(over="ignore", invalid="ignore"):
        narrow = wide.astype(dtype)
        shortest = np.where(narrow == wide, narrow.astype(str).astype(float), wide)
    for index, value in zip(floats, shortest.tolist(), strict=True):
        values[index] = value
    return values
