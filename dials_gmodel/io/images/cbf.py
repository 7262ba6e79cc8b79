"""Read the pixels of a miniCBF file in several threads at once.

dxtbx holds the GIL while it decodes, so with it one thread reads and all the others wait.
Whatever is not an ordinary, whole file is left to dxtbx, which also reports the faults.
"""

import bz2
import gzip
import os
import re
import zlib
from typing import Any

import numpy as np
from numpy import uint64

from dials_gmodel.arrays import IntArray
from dials_gmodel.compiled import compiled_lean

START_OF_PIXELS = b"\x0c\x1a\x04\xd5"
UNPACKERS: dict[str, Any] = {".gz": gzip.decompress, ".bz2": bz2.decompress}
RUN = 128  # bytes that are searched at once for a long step


def read_image(path: str) -> IntArray | None:
    """Return a byte-offset image as int32, in rows and columns; or else None."""
    try:
        with open(path, "rb") as stream:
            data = UNPACKERS.get(os.path.splitext(path)[1], bytes)(stream.read())
    except (OSError, EOFError, ValueError, zlib.error):
        return None
    header = data[: max(data.find(START_OF_PIXELS), 0)]
    sizes = dict(re.findall(rb"^X-Binary-Size([\w-]*): *(\d+)\s*$", header, re.MULTILINE))
    rows, columns, size = (
        int(sizes.get(key, 0)) for key in (b"-Second-Dimension", b"-Fastest-Dimension", b"")
    )
    if not 0 < rows * columns <= size <= len(data) or b"x-CBF_BYTE_OFFSET" not in header:
        return None
    steps = np.frombuffer(data, np.int8)[len(header) + len(START_OF_PIXELS) :][:size]
    pixels = decode(steps, rows * columns)
    return None if pixels is None else pixels.reshape(rows, columns)


def decode(steps: IntArray, count: int) -> IntArray | None:
    """Undo the byte-offset compression of CBF. Return None unless it holds `count` pixels."""
    pixels = np.empty(count, np.int32)
    return pixels if _decode(steps, pixels) else None


@compiled_lean
def _decode(steps: IntArray, pixels: IntArray) -> bool:
    """Each step is one byte, or the lowest value of one size and then a step of twice that."""
    at = done = value = 0
    while done < pixels.size:
        run = min(RUN, steps.size - at, pixels.size - done)
        long = np.int8(0)
        for k in range(run):
            long = np.int8(long | np.int8(steps[uint64(at + k)] == np.int8(-128)))
        if run == RUN and not long:
            for k in range(RUN):
                value += steps[uint64(at + k)]
                pixels[uint64(done + k)] = value
            at, done = at + RUN, done + RUN
            continue
        for _ in range(min(RUN, pixels.size - done)):
            size = 1
            step = -128 if at >= steps.size else steps[uint64(at)]
            while step == -(1 << (8 * size - 1)):
                at, size = at + size, 2 * size
                if size > 4 or at + size > steps.size:
                    return False
                step = steps[at + size - 1]
                for k in range(size - 2, -1, -1):
                    step = (step << 8) | (steps[at + k] & 255)
            at, value = at + size, value + step
            pixels[uint64(done)] = value
            done += 1
    return at == steps.size
