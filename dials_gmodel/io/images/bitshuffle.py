"""Undo the two filters of HDF5 in which an EIGER writes: bitshuffle with LZ4, and LZ4 alone.

HDF5 lets one thread read at a time, and runs its filters inside that lock.

A chunk starts with its size (8 bytes) and that of its blocks (4 bytes), high byte first. Each
block is its packed size (4 bytes), then LZ4 that holds all its lowest bits, all its next bits,
and so on. Blocks hold multiples of eight pixels, and the last few pixels follow as they are.
With LZ4 alone a block holds the pixels' own bytes, and is left unpacked if that is no longer.
"""

from __future__ import annotations

import ctypes
import functools
import struct
from collections.abc import Callable

import numpy as np

from dials_gmodel.arrays import IntArray
from dials_gmodel.compiled import compiled, compiled_lean

HEADER = struct.Struct(">QI")
LARGEST_BLOCK = 1 << 24  # bytes
# Three exchanges of bits transpose the eight bytes of a word.
EXCHANGES = (np.uint64(0x00AA00AA00AA00AA), np.uint64(0xCCCC0000CCCC), np.uint64(0xF0F0F0F0))


def unpack(chunk: bytes, count: int, width: int) -> IntArray | None:
    """Return the bits of `count` pixels of `width` bytes as int32, or None for a bad chunk."""
    total, block = HEADER.unpack_from(chunk.ljust(HEADER.size))
    if width > 4 or total != count * width or block % (8 * width) or not 0 < block < LARGEST_BLOCK:
        return None
    data, pixels = np.frombuffer(chunk, np.uint8), np.empty(count, np.int32)
    whole = count - count % 8
    end = _unpack(data, block // width, width, pixels[:whole])
    if end < 0 or end != data.size - count % 8 * width:
        return None
    pixels[whole:] = data[end:].view(f"<u{width}")
    return pixels


def unpack_lz4(chunk: bytes, count: int, width: int) -> IntArray | None:
    """Do as `unpack`, for LZ4 alone."""
    total, block = HEADER.unpack_from(chunk.ljust(HEADER.size))
    if width > 4 or total != count * width or block == 0:
        return None
    data, out, at = np.frombuffer(chunk, np.uint8), np.empty(total, np.uint8), HEADER.size
    for first in range(0, total, block):
        size, part = int.from_bytes(chunk[at : at + 4], "big"), out[first : first + block]
        packed, at = data[at + 4 : at + 4 + size], at + 4 + size
        if size == packed.size == part.size:
            part[:] = packed
        elif not _block_expander()(packed, part):
            return None
    pixels = out.view(np.int32) if width == 4 else out.view(f"<u{width}").astype(np.int32)
    return pixels if at == data.size else None


@functools.cache
def _block_expander() -> Callable[[IntArray, IntArray], bool]:
    """Return the system's LZ4, which is quicker on pixels' own bytes; or else ours."""
    try:
        expand = ctypes.CDLL("liblz4.so.1").LZ4_decompress_safe
    except (OSError, AttributeError):
        return _expand
    expand.argtypes = ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int, ctypes.c_int
    return lambda packed, out: (
        expand(packed.ctypes.data, out.ctypes.data, packed.size, out.size) == out.size
    )


@compiled
def _unpack(data: IntArray, block: int, width: int, pixels: IntArray) -> int:
    """Return where the blocks end, or -1."""
    planes, words, at = np.empty(block * width, np.uint8), np.empty(block // 8, np.uint64), 12
    octets = words.view(np.uint8)
    for first in range(0, pixels.size, block):
        part = pixels[first : first + block]
        if at + 4 > data.size:
            return -1
        size = 0
        for k in range(4):
            size = 256 * size + data[at + k]
        if not _expand(data[at + 4 : at + 4 + size], planes[: part.size * width]):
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
        word = np.uint64(0)
        for bit in range(8):
            word |= np.uint64(planes[np.uint64(bit * words.size + j)]) << np.uint64(8 * bit)
        for k in range(3):
            shift = np.uint64(7 << k)
            moved = (word ^ (word >> shift)) & EXCHANGES[k]
            word ^= moved ^ (moved << shift)
        words[j] = word


@compiled_lean
def _merge(octets: IntArray, shift: int, pixels: IntArray) -> None:
    kept, factor = np.int32(-(shift > 0)), np.int32(1 << shift)
    for i in range(pixels.size):
        pixels[i] = (pixels[i] & kept) | np.int32(octets[i] * factor)


@compiled_lean
def _expand(packed: IntArray, out: IntArray) -> bool:
    """Undo one block of LZ4. Tell whether it was sound, and filled `out` exactly."""
    at = done = 0
    while at < packed.size:
        token = packed[np.uint64(at)]
        length, at = _length(packed, at + 1, token >> 4)
        if at + length > packed.size or done + length > out.size:
            return False
        _copy(packed, at, out, done, length)
        at, done = at + length, done + length
        if at + 2 > packed.size:
            break
        back = packed[np.uint64(at)] + 256 * packed[np.uint64(at + 1)]
        length, at = _length(packed, at + 2, token & 15)
        start, stop = done - back, done + length + 4
        if back == 0 or start < 0 or stop > out.size:
            return False
        if back == 1:
            value = out[np.uint64(start)]
            for i in range(stop - done):
                out[np.uint64(done + i)] = value
            done = stop
        while done < stop:  # what repeats can be copied in ever longer pieces
            length = min(done - start, stop - done)
            _copy(out, start, out, done, length)
            done += length
    return at == packed.size and done == out.size


@compiled_lean
def _length(packed: IntArray, at: int, length: int) -> tuple[int, int]:
    """Return a length whose first four bits are known, and the position after it."""
    more = length == 15
    while more and at < packed.size:
        length, more, at = length + packed[np.uint64(at)], packed[np.uint64(at)] == 255, at + 1
    return length, at + more


@compiled_lean
def _copy(source: IntArray, start: int, target: IntArray, to: int, length: int) -> None:
    for i in range(length):
        target[np.uint64(to + i)] = source[np.uint64(start + i)]
