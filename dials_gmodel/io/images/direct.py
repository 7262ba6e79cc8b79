"""Choose a quicker reader than dxtbx for the formats that beamlines write.

It serves only formats known to hand on their pixels unchanged, and only once it has read one
image exactly as dxtbx does.
"""

from __future__ import annotations

import contextlib
import dataclasses
import os
from typing import Any

import numpy as np
from dxtbx import flumpy

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.compiled import compiled_lean
from dials_gmodel.io.dials_types import Detector, ImageSet, option
from dials_gmodel.io.geometry import panel_shapes, trusted_limits
from dials_gmodel.io.images import cbf, nxmx
from dials_gmodel.model.geometry import Shape

# The modules of dxtbx in which `get_raw_data` of such a format may be defined.
MINI_CBF = tuple(f"dxtbx.format.FormatCBFMini{name}" for name in ("", "Eiger", "Pilatus"))
NXMX = "dxtbx.format.FormatNXmx"

FILEWRITER = tuple(
    f"dxtbx.format.Format{name}"
    for name in ("HDF5EigerNearlyNexus", "Nexus", "NXmxEigerFilewriter")
)
LARGEST = np.uint32(2**31 - 1)

_TRIED: dict[Any, DirectReader | None] = {}


@dataclasses.dataclass(frozen=True)
class DirectReader:
    """Reads raw pixels, in any number of threads."""

    shape: Shape  # of the image in the file
    is_nxmx: bool
    bit_depth: int | None = None
    stacks: tuple[nxmx.Stack, ...] = ()
    panels: tuple[tuple[int, int, int, int], ...] = ()  # top, left, rows and columns, unless all
    clips: bool = False  # whether dxtbx cuts a uint32 down to the largest int32, or wraps it

    def read(self, imageset: ImageSet, position: int) -> IntArray | None:
        """Return the flat pixels of an image, or None if it has to be left to dxtbx."""
        return self.read_file(imageset.get_path(position), imageset.indices()[position])

    def read_file(self, path: str, index: int) -> IntArray | None:
        """Do as `read`. The `index` of the image counts only if the file holds several."""
        if self.is_nxmx:
            image = nxmx.read_image(self.stacks or nxmx.stacks_of(path), index)
        else:
            image = cbf.read_image(path)
        if image is None or image.shape != self.shape:
            return None
        pixels = self._cut(image)
        if self.clips:
            np.minimum(pixels.view(np.uint32), LARGEST, out=pixels.view(np.uint32))
        if self.bit_depth:
            nxmx.apply_marks(pixels, np.int32(2 ** min(self.bit_depth, 31) - 1))
        return pixels

    def _cut(self, image: IntArray) -> IntArray:
        if self.panels in ((), ((0, 0, *self.shape),)):
            return image.ravel()
        parts = [image[top : top + rows, left : left + n] for top, left, rows, n in self.panels]
        return np.concatenate(parts, axis=None)


def direct_reader(imageset: ImageSet, position: int) -> DirectReader | None:
    """Return the reader for an imageset, if there is one. It may be tried on this image."""
    kind = imageset.get_format_class()
    shapes = panel_shapes(imageset.get_detector())
    home = option(kind, "get_raw_data.__module__")
    if home not in (*MINI_CBF, NXMX, *FILEWRITER):
        return None
    path = imageset.get_path(position)
    key = kind, shapes, None if home in MINI_CBF else (path, os.stat(path).st_mtime_ns)
    if key not in _TRIED:
        if home in MINI_CBF:
            opened = kind(path, **imageset.params())  # which nothing then keeps
            theirs = opened.get_raw_data()
        else:
            opened = kind.get_instance(path, **imageset.params())
            theirs = opened.get_raw_data(imageset.indices()[position])
        tiles = theirs if isinstance(theirs, tuple) else (theirs,)
        wanted = np.concatenate([flumpy.to_numpy(tile) for tile in tiles], axis=None)
        _TRIED[key] = None
        with contextlib.suppress(OSError, LookupError, ValueError):  # an unusual layout
            for reader in _candidates(imageset, path, None if home in MINI_CBF else opened):
                if np.array_equal(reader.read(imageset, position), wanted):  # type: ignore[arg-type]
                    _TRIED[key] = reader
                    break
    return _TRIED[key]


def _candidates(imageset: ImageSet, path: str, master: Any) -> list[DirectReader]:
    """List the ways in which dxtbx may read a file, given its format object if it is HDF5."""
    detector = imageset.get_detector()
    corners = [panel.get_raw_image_offset()[::-1] for panel in detector]
    if master is not None and len(detector) > 1:
        corners = nxmx.module_corners(path)
    panels = tuple(
        (top, left, rows, columns)
        for (top, left), (rows, columns) in zip(corners, panel_shapes(detector), strict=True)
    )
    if master is None:
        shape = max(p[0] + p[2] for p in panels), max(p[1] + p[3] for p in panels)
        return [DirectReader(shape, False, panels=panels)]
    stacks = tuple(nxmx.stacks_of(path))
    depth = getattr(master, "_bit_depth_image", 0) or getattr(master, "_bit_depth_readout", 0)
    _, rows, columns = stacks[0].shape
    reader = DirectReader((rows, columns), True, int(depth or 0), stacks, panels)
    may_clip = stacks[0].kind == "<u4" and not depth
    return [*[dataclasses.replace(reader, clips=True)] * may_clip, reader]


UNTRUSTED = -2e30  # below the `lowest` of any frame


def corrections_of(detector: Detector) -> FloatArray:
    """Return for each panel its pixels, pedestal, gain and inclusive limits."""
    return np.array(
        [
            (rows * columns, panel.get_pedestal(), panel.get_gain(), *trusted_limits(panel))
            for panel, (rows, columns) in zip(detector, panel_shapes(detector), strict=True)
        ]
    )


def correct(raw: IntArray, corrections: FloatArray) -> FloatArray:
    """Return flat int32 pixels as corrected float32, in their own memory."""
    values = raw.view(np.float32)
    first = 0
    for size, *settings in corrections.tolist():
        panel = slice(first, first := first + int(size))
        _correct(raw[panel], tuple(settings), values[panel])
    return values


@compiled_lean
def _correct(raw: IntArray, settings: tuple[float, ...], out: FloatArray) -> None:
    pedestal, gain, low, high = settings
    for i in range(raw.size):
        value = np.float64(raw[i])
        out[i] = (value - pedestal) / gain if (value >= low) & (value <= high) else UNTRUSTED
