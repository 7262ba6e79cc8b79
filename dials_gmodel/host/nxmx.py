"""Read the pixels of an NXmx file without dxtbx's copies, which take most of its time.

Whatever is not one whole image of integers is left to dxtbx, which also reports the faults.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from dials_gmodel.arrays import IntArray
from dials_gmodel.compiled import compiled_lean
from dials_gmodel.host import bitshuffle
from dials_gmodel.model.geometry import Shape

BITSHUFFLE, LZ4, WHOLE_SPACE = 32008, 2, 3  # HDF5's numbers


def read_pixels(path: str, index: int, shape: Shape, bit_depth: int | None) -> IntArray | None:
    """Return the flat int32 pixels of an image of this shape, or else None.

    The file is closed again, because forked workers must not inherit it.
    """
    import h5py

    try:
        with contextlib.ExitStack() as files:

            def opened(name: str) -> Any:  # in the mode of dxtbx, which may have it open too
                return files.enter_context(h5py.File(name, "r", swmr=True))

            group = _first(_first(opened(path), "NXentry"), "NXdata")
            data = group[_text(group.attrs.get("signal")) or next(iter(group))]
            if data.shape[1:] != shape or data.dtype.kind not in "iu":
                return None
            width, chunk = data.dtype.itemsize, _packed_image(data, index, opened)
            pixels = data[index].ravel().astype(np.int32) if chunk is None else None
    except Exception:  # HDF5 fails in many ways
        return None
    if chunk is not None:
        pixels = bitshuffle.unpack(chunk, shape[0] * shape[1], width)
    if pixels is not None and bit_depth:
        apply_marks(pixels, np.int32(2 ** min(bit_depth, 31) - 1))
    return pixels


def _packed_image(data: Any, index: int, opened: Callable[[str], Any]) -> bytes | None:
    """Return the chunk of an image, if it has one to itself that `bitshuffle.unpack` can take."""
    shape, kind = data.shape[1:], data.dtype
    if data.is_virtual:
        data, index = _source(data, index, opened)
    settings = data.id.get_create_plist()
    filters = [settings.get_filter(k) for k in range(settings.get_nfilters())]
    if (
        [(number, options[4:]) for number, _, options, _ in filters] != [(BITSHUFFLE, (LZ4,))]
        or (data.shape[1:], data.chunks, data.dtype) != (shape, (1, *shape), kind)
        or kind.str not in ("|u1", "<u2", "<u4", "<i4")
    ):
        return None
    skipped, chunk = data.id.read_direct_chunk((index, 0, 0))
    return None if skipped else chunk


def _source(data: Any, index: int, opened: Callable[[str], Any]) -> tuple[Any, int]:
    """Follow a virtual data set to an image, if one unbroken run of whole images holds it."""
    pixels = data.shape[1] * data.shape[2]
    runs = [(source, *_frames(source.vspace, pixels)) for source in data.virtual_sources()]
    holding = [run for run in runs if run[1] <= index < run[2]]
    if len(holding) != 1 or any(first == stop for _, first, stop in runs):
        return data, index
    source, first, stop = holding[0]
    name = os.path.join(os.path.dirname(data.file.filename), source.file_name)
    found = (data.file if source.file_name == "." else opened(name))[source.dset_name]
    is_all = source.src_space.get_select_type() == WHOLE_SPACE
    start, end = (0, len(found)) if is_all else _frames(source.src_space, pixels)
    return (found, start + index - first) if end - start == stop - first else (data, index)


def _frames(space: Any, pixels: int) -> tuple[int, int]:
    """Return the run of whole images that is selected; it is empty for any other selection."""
    low, high = space.get_select_bounds()
    whole = space.get_select_npoints() == (high[0] - low[0] + 1) * pixels
    return (low[0], high[0] + 1) if whole else (0, 0)


def _text(value: Any) -> Any:
    return value.decode() if isinstance(value, bytes) else value


def _first(parent: Any, kind: str) -> Any:
    members = (member for member in parent.values() if member is not None)
    return next(member for member in members if _text(member.attrs.get("NX_class")) == kind)


@compiled_lean
def apply_marks(pixels: IntArray, highest: np.int32) -> None:
    """Put -1 and -2 for the two highest values that the detector can read, as dxtbx does."""
    for i in range(pixels.size):
        value = pixels[i]
        pixels[i] = -1 if value == highest else -2 if value == highest - 1 else value
