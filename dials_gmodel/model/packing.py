"""Arrays of the model file in few bytes."""

import zlib
from typing import Literal

import numpy as np

from dials_gmodel.arrays import FloatArray, IntArray

# Sixteen bits keep the logarithm of a pixel to 0.02%, over a range of 2³².
STEPS_PER_OCTAVE, OCTAVES = 2048, 32
# The step of the fields, at one photon per pixel and at least. Larger ones save bytes, and this
# costs a peak of 300 pixels 0.07σ at most.
STEP_AT_ONE_PHOTON, FIELD_STEP = 0.013, 1 / 1024
PIECE = 1 << 20  # values at a time, which keeps the scratch arrays small
# The fields' two parts alternate, so each is compared with the value two places before. Their
# steps are stored one part after the other as "parts", which packs better, or in turn as "fields".
# "changes" are "parts" less those of the block before, which halves a long sweep's.
STRIDES = {"image": 1, "changes": 2, "parts": 2, "fields": 2}


def pack(array: FloatArray, kind: str, photons: float = np.inf) -> tuple[bytes, float]:
    """Round and compress an image or the fields. Return the bytes, and their scale.

    The fewer `photons` a bright pixel has, the more coarsely the fields are rounded.
    """
    flat = array.ravel()
    step = max(STEP_AT_ONE_PHOTON / max(photons, 0.25) ** 0.5, FIELD_STEP)
    scale = max(float(flat.max()), 1e-30) if kind == "image" else step
    stream = zlib.compressobj(1, strategy=zlib.Z_RLE)
    pieces = []
    for start in range(0, flat.size, PIECE):
        values = flat[start : start + PIECE] / np.float32(scale)
        if kind == "image":
            values = (
                np.log2(np.maximum(values, np.float32(2.0**-OCTAVES))) * STEPS_PER_OCTAVE + 32767
            )
        codes = _rounded(values)
        if kind == "changes":
            stop = max(start + codes.size - array[0].size, 0)
            before = flat[max(start - array[0].size, 0) : stop]
            codes[codes.size - before.size :] -= _rounded(before / np.float32(scale))
        codes = codes.reshape(-1, STRIDES[kind])
        steps = np.diff(codes, axis=0, prepend=np.int16(0)).ravel(_order(kind))
        zigzag = (steps << 1) ^ (steps >> 15)  # small steps of either sign have a zero high byte
        pieces.append(stream.compress(zigzag.view(np.uint8).reshape(-1, 2).T.tobytes()))
    return b"".join([*pieces, stream.flush()]), scale


def _rounded(values: FloatArray) -> IntArray:
    return np.asarray(np.rint(values).clip(-32768, 32767), "<i2")


def unpack(data: IntArray, size: int, kind: str, scale: float, blocks: int = 1) -> FloatArray:
    """Undo `pack`. Raise ValueError if the bytes do not hold `size` values, in `blocks`."""
    if kind not in STRIDES or size > 1100 * data.size:  # beyond zlib's best ratio
        raise ValueError
    try:
        raw = np.frombuffer(zlib.decompressobj().decompress(data.data, 2 * size + 1), np.uint8)
    except zlib.error:
        raise ValueError from None
    if raw.size != 2 * size:
        raise ValueError
    table = np.arange(1 << 16).astype(np.uint16).view(np.int16).astype(float)
    if kind == "image":
        table = np.where(table > -32768, 2 ** ((table - 32767) / STEPS_PER_OCTAVE), 0)
    table = (table * scale).astype(np.float32)
    codes = np.empty(size, np.uint16)
    for start in range(0, size, PIECE):
        low, high = raw[2 * start : 2 * (start + PIECE)].reshape(2, -1).astype(np.uint16)
        zigzag = low | (high << 8)
        steps = ((zigzag >> 1) ^ -(zigzag & 1)).reshape(-1, STRIDES[kind], order=_order(kind))
        codes[start : start + PIECE] = steps.cumsum(axis=0, dtype=np.uint16).ravel()
    if kind == "changes":
        codes = codes.reshape(blocks, -1).cumsum(axis=0, dtype=np.uint16).ravel()
    return table[codes]


def _order(kind: str) -> Literal["C", "F"]:
    return "F" if kind in ("changes", "parts") else "C"
