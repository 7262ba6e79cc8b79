"""Stock DIALS' pickled StaticBackgroundModel, read and written without DIALS.

The reader is an unpickler that knows the three stock globals, maps them to inert stand-ins,
and never allocates more than the file holds. So a file can neither run code nor exhaust memory.
"""

from __future__ import annotations

import io
import math
import pickle
import struct
from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np

from dials_gmodel.runtime.arrays import FloatArray, IntArray
from dials_gmodel.runtime.compiled import compiled

MODEL_CLASS = ("dials_algorithms_background_gmodel_ext", "StaticBackgroundModel")
ARRAY_CLASS = ("scitbx_array_family_flex_ext", "double")
GRID_CLASS = ("scitbx_array_family_flex_ext", "grid")
MOST_OPERATIONS = 200_000  # a panel takes about 35


class FormatError(Exception):
    """The bytes are not those of a model. The message completes "The file ..."."""


def write_stock(stream: BinaryIO, images: Sequence[FloatArray]) -> None:
    """Write the pickle of a StaticBackgroundModel with one image for each panel."""

    def construct(name: tuple[str, str], arguments: bytes = pickle.EMPTY_TUPLE) -> bytes:
        return pickle.GLOBAL + "\n".join([*name, ""]).encode() + arguments + pickle.REDUCE

    def pair(a: int, b: int) -> bytes:
        return b"".join(pickle.BININT + struct.pack("<i", n) for n in (a, b)) + pickle.TUPLE2

    stream.write(pickle.PROTO + b"\x03" + construct(MODEL_CLASS) + pickle.EMPTY_LIST)
    for image in images:
        encoded = _encode(np.ascontiguousarray(image, np.float32).ravel().view(np.uint32))
        extent = pair(*image.shape)
        grid = construct(GRID_CLASS, pair(0, 0) + extent + pickle.NEWTRUE + pickle.TUPLE3)
        stream.write(construct(ARRAY_CLASS) + grid + extent + pickle.BUILD)
        stream.write(pickle.BINBYTES + struct.pack("<I", encoded.size))
        stream.write(encoded.data)
        stream.write(pickle.TUPLE2 + pickle.BUILD + pickle.APPEND)
    stream.write(pickle.TUPLE1 + pickle.BUILD + pickle.STOP)


# scitbx writes an integer as a byte that holds its sign (128) and length, then its digits in
# base 256, lowest first. A float is the digits of its mantissa, highest first, behind such a
# byte, and then its exponent as an integer. An array is its length and then its elements.


@compiled
def _encode(float_bits: IntArray) -> IntArray:
    out = np.empty(6 * float_bits.size + 5, np.uint8)
    out[0] = 5
    for k in range(4):
        out[1 + k] = (float_bits.size >> (8 * k)) & 255
    end = 5
    for word in float_bits:
        bits = np.int64(word)
        exponent, mantissa = ((bits >> 23) & 255) - 126, (bits & 0x7FFFFF) | 0x800000
        if exponent == -126:
            out[end] = 0
            end += 1
            continue
        out[end] = 4 + 128 * (bits >> 31)
        out[end + 1], out[end + 2] = mantissa >> 16, (mantissa >> 8) & 255
        out[end + 3] = mantissa & 255
        out[end + 4], out[end + 5] = 2 + 128 * (exponent < 0), abs(exponent)
        end += 6
    return out[:end]


@compiled
def _integer_at(data: IntArray, at: int) -> tuple[int, int]:
    """Return an integer and the position after it, which is -1 if the data are bad."""
    if at >= data.size:
        return 0, -1
    length = max(data[at] & 127, 1)
    if length > 8 or at + length > data.size:
        return 0, -1
    value = 0
    for k in range(length - 1, 0, -1):
        value = value * 256 + data[at + k]
    return (-value if data[at] > 128 else value), at + length


@compiled
def _decode(data: IntArray, out: FloatArray) -> bool:
    size, at = _integer_at(data, 0)
    if size != out.size:
        return False
    for i in range(size):
        if not 0 <= at < data.size or at + (data[at] & 127) > data.size:
            return False
        length, negative = data[at] & 127, data[at] > 128
        if length == 0:
            out[i], at = 0, at + 1
            continue
        mantissa = 0.0
        for k in range(length - 1, 0, -1):
            mantissa = (mantissa + data[at + k]) / 256
        exponent, at = _integer_at(data, at + length)
        out[i] = math.ldexp(-mantissa if negative else mantissa, min(max(exponent, -999), 999))
    return at == data.size


class _StandIn:
    """Records how the pickle wanted to build an object."""

    state: Any = None

    def __init__(self, *arguments: Any):
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state


_STAND_INS = {
    name: type(name[1], (_StandIn,), {}) for name in (MODEL_CLASS, ARRAY_CLASS, GRID_CLASS)
}
_OPCODES = """PROTO FRAME STOP GLOBAL STACK_GLOBAL REDUCE BUILD MARK MEMOIZE BINPUT LONG_BINPUT
    BINGET LONG_BINGET EMPTY_TUPLE TUPLE TUPLE1 TUPLE2 TUPLE3 EMPTY_LIST APPEND APPENDS NEWTRUE
    NEWFALSE BININT BININT1 BININT2 LONG1 SHORT_BINUNICODE BINUNICODE SHORT_BINBYTES BINBYTES
    BINBYTES8 SHORT_BINSTRING BINSTRING"""


class _Bounded:
    """A stream that refuses a read beyond its end before any memory is set aside."""

    def __init__(self, stream: BinaryIO):
        self.stream = stream
        self.end = stream.seek(0, io.SEEK_END)
        stream.seek(0)

    def read(self, size: int) -> bytes:
        if size > self.end - self.stream.tell():
            raise FormatError("is cut short")
        return self.stream.read(size)

    def readline(self) -> bytes:
        if not (line := self.stream.readline(256)).endswith(b"\n"):
            raise FormatError("is cut short" if len(line) < 256 else "is not a background model")
        return line


class _Dispatch(dict[int, Any]):
    operations = 0

    def __getitem__(self, opcode: int) -> Any:
        self.operations += 1
        if self.operations > MOST_OPERATIONS:
            raise FormatError("is not a background model")
        return super().__getitem__(opcode)


class _Unpickler(pickle._Unpickler):  # the C version allocates whatever a header claims
    def __init__(self, stream: BinaryIO):
        super().__init__(_Bounded(stream), encoding="bytes")
        codes = [getattr(pickle, name)[0] for name in _OPCODES.split()]
        self.dispatch = _Dispatch({code: pickle._Unpickler.dispatch[code] for code in codes})  # type: ignore[misc]

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) not in _STAND_INS:
            raise FormatError(f"is not a background model: it holds {f'{module}.{name}'[:80]!r}")
        stand_in = _STAND_INS[module, name]
        return lambda *arguments: stand_in(*arguments)


def read_stock(stream: BinaryIO) -> list[tuple[tuple[int, int], bytes]]:
    """Return the shape and the encoded pixels of each panel; stop just after the pickle."""
    try:
        model = _Unpickler(stream).load()
        (arrays,) = model.state
        panels = [(array.state[0].arguments[1], array.state[1]) for array in arrays]
        sound = type(model) is _STAND_INS[MODEL_CLASS] and all(
            isinstance(data, bytes) and type(rows) is type(columns) is int
            and rows > 0 and 0 < rows * columns <= len(data)
            for (rows, columns), data in panels
        )  # fmt: skip
        # A pickle can refer to the same bytes many times, and so claim more than it holds.
        if sound and panels and sum(len(data) for _, data in panels) <= stream.tell():
            return panels
    except FormatError:
        raise
    except Exception as error:  # a foreign file can fail in any way
        raise FormatError("is not a background model") from error
    raise FormatError("is not a background model")


def decode_panel(shape: tuple[int, int], data: bytes) -> FloatArray:
    """Return the flat pixels of one panel from `read_stock`."""
    pixels = np.empty(shape[0] * shape[1], np.float32)
    if not _decode(np.frombuffer(data, np.uint8), pixels):
        raise FormatError("is damaged")
    return pixels
