"""Undo the two filters of HDF5 in which an EIGER writes: bitshuffle with LZ4, and LZ4 alone.

HDF5 lets one thread read at a time, and runs its filters inside that lock.

A chunk starts with its size (8 bytes) and that of its blocks (4 bytes), high byte first. Each
block is its packed size (4 bytes), then LZ4 that holds all its lowest bits, all its next bits,
and so on. Blocks hold multiples of eight pixels, and the last few pixels follow as they are.
With LZ4 alone a block holds the pixels' own bytes, and is left unpacked if that is no longer.
"""

import ctypes.util
import functools
import struct
from typing import Any

import numpy as np
from numpy import uint64

from dials_gmodel.arrays import IntArray
from dials_gmodel.compiled import compiled, compiled_lean

HEADER = struct.Struct(">QI")
LARGEST_BLOCK = 1 << 24  # bytes
# Three exchanges of bits transpose the eight bytes of a word.
EXCHANGES = (uint64(0x00AA00AA00AA00AA), uint64(0xCCCC0000CCCC), uint64(0xF0F0F0F0))


def unpack(chunk: bytes, count: int, width: int) -> IntArray | None:
    """Return the bits of `count` pixels of `width` bytes as int32, or None for a bad chunk."""
    total, block = HEADER.unpack_from(chunk.ljust(HEADER.size))
    if width > 4 or total != count * width or block % (8 * width) or not 0 < block < LARGEST_BLOCK:
        return None
    data = np.frombuffer(chunk, np.uint8)
    pixels = np.empty(count, np.int32)
    whole = count - count % 8
    end = _unpack(liblz4(), data, block // width, width, pixels[:whole])
    if end < 0 or end != data.size - count % 8 * width:
        return None
    pixels[whole:] = data[end:].view(f"<u{width}")
    return pixels


def unpack_lz4(chunk: bytes, count: int, width: int) -> IntArray | None:
    """Do as `unpack`, for LZ4 alone."""
    total, block = HEADER.unpack_from(chunk.ljust(HEADER.size))
    if width > 4 or total != count * width or block == 0:
        return None
    data = np.frombuffer(chunk, np.uint8)
    out = np.empty(total, np.uint8)
    at = HEADER.size
    for first in range(0, total, block):
        size = int.from_bytes(chunk[at : at + 4], "big")
        part = out[first : first + block]
        packed = data[at + 4 : at + 4 + size]
        at = at + 4 + size
        if size == packed.size == part.size:
            part[:] = packed
        elif liblz4()(packed.ctypes, part.ctypes, packed.size, part.size) != part.size:
            return None
    pixels = out.view(np.int32) if width == 4 else out.view(f"<u{width}").astype(np.int32)
    return pixels if at == data.size else None


@functools.cache
def liblz4() -> Any:
    """Return the function that undoes a block of LZ4. Without it, dxtbx reads these files."""
    expand = ctypes.CDLL(ctypes.util.find_library("lz4") or "liblz4.so.1").LZ4_decompress_safe
    expand.argtypes = ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int, ctypes.c_int
    return expand


@compiled
def _unpack(expand: Any, data: IntArray, block: int, width: int, pixels: IntArray) -> int:
    """Return where the blocks end, or -1."""
    planes = np.empty(block * width, np.uint8)
    words = np.empty(block // 8, uint64)
    at = 12
    octets = words.view(np.uint8)
    for first in range(0, pixels.size, block):
        part = pixels[first : first + block]
        if at + 4 > data.size:
            return -1
        size = 0
        for k in range(4):
            size = 256 * size + data[at + k]
        packed = data[at + 4 : at + 4 + size]
        if expand(packed.ctypes, planes.ctypes, packed.size, planes.size) != part.size * width:
            return -1
        at += 4 + size
        for byte in range(width):
            _transpose(planes[byte * part.size :], words[: part.size // 8])
            _merge(octets, 8 * byte, part)
    return at


@compiled_lean
def _transpose(planes: IntArray, words: IntArray) -> None:
    """Turn eight planes of bits into one byte of each pixel."""
    for j in range(words.size):
        word = uint64(0)
        for bit in range(8):
            word |= uint64(planes[uint64(bit * words.size + j)]) << uint64(8 * bit)
        for k in range(3):
            shift = uint64(7 << k)
            moved = (word ^ (word >> shift)) & EXCHANGES[k]
            word ^= moved ^ (moved << shift)
        words[j] = word


@compiled_lean
def _merge(octets: IntArray, shift: int, pixels: IntArray) -> None:
    kept = np.int32(-(shift > 0))
    factor = np.int32(1 << shift)
    for i in range(pixels.size):
        pixels[i] = (pixels[i] & kept) | np.int32(octets[i] * factor)
