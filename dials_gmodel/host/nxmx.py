"""Read the pixels of an NXmx file without dxtbx's copies, which take most of its time.

Whatever is not one whole image of integers is left to dxtbx, which also reports the faults.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from dials_gmodel.arrays import IntArray
from dials_gmodel.compiled import compiled_lean
from dials_gmodel.model.geometry import Shape


def read_pixels(path: str, index: int, shape: Shape, bit_depth: int | None) -> IntArray | None:
    """Return the flat int32 pixels of an image of this shape, or else None.

    The file is closed again, because forked workers must not inherit it.
    """
    import h5py

    try:
        with h5py.File(path, "r", swmr=True) as file:  # it may be open in dxtbx, in this mode
            group = _first(_first(file, "NXentry"), "NXdata")
            data = group[_text(group.attrs.get("signal")) or next(iter(group))]
            if data.shape[1:] != shape or data.dtype.kind not in "iu":
                return None
            stored = data[index]
    except Exception:  # HDF5 fails in many ways
        return None
    return with_marks(stored.ravel(), bit_depth)


def _text(value: Any) -> Any:
    return value.decode() if isinstance(value, bytes) else value


def _first(parent: Any, kind: str) -> Any:
    members = (member for member in parent.values() if member is not None)
    return next(member for member in members if _text(member.attrs.get("NX_class")) == kind)


def with_marks(stored: IntArray, bit_depth: int | None) -> IntArray:
    """Convert to int32, with -1 and -2 for the two highest values that the detector can read."""
    pixels = stored.astype(np.int32)
    if bit_depth:
        _mark(pixels, np.int32(2 ** min(bit_depth, 31) - 1))
    return pixels


@compiled_lean
def _mark(pixels: IntArray, highest: np.int32) -> None:
    for i in range(pixels.size):
        value = pixels[i]
        pixels[i] = -1 if value == highest else -2 if value == highest - 1 else value
