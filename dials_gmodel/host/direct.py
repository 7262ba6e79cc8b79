"""Choose a quicker reader than dxtbx for the formats that beamlines write.

It serves only formats known to hand on their pixels unchanged, and only once it has read one
image exactly as dxtbx does.
"""

from __future__ import annotations

import dataclasses
import os
from typing import Any

import numpy as np
from dxtbx import flumpy

from dials_gmodel.arrays import IntArray
from dials_gmodel.dials_types import ImageSet
from dials_gmodel.host import cbf, nxmx
from dials_gmodel.host.geometry import panel_shapes
from dials_gmodel.model.geometry import Shape

# The modules of dxtbx in which `get_raw_data` of such a format may be defined.
MINI_CBF = tuple(f"dxtbx.format.FormatCBFMini{name}" for name in ("", "Eiger", "Pilatus"))
NXMX = "dxtbx.format.FormatNXmx"

_TRIED: dict[Any, DirectReader | None] = {}


@dataclasses.dataclass(frozen=True)
class DirectReader:
    """Reads raw pixels, in any number of threads."""

    shape: Shape
    is_nxmx: bool
    bit_depth: int | None = None

    def read(self, imageset: ImageSet, position: int) -> IntArray | None:
        """Return the flat pixels of an image, or None if it has to be left to dxtbx."""
        path = imageset.get_path(position)
        if self.is_nxmx:
            return nxmx.read_pixels(path, imageset.indices()[position], self.shape, self.bit_depth)
        return cbf.read_pixels(path, self.shape)


def direct_reader(imageset: ImageSet, position: int) -> DirectReader | None:
    """Return the reader for an imageset, if there is one. It may be tried on this image."""
    kind, shapes = imageset.get_format_class(), panel_shapes(imageset.get_detector())
    home = getattr(getattr(kind, "get_raw_data", None), "__module__", None)
    if len(shapes) > 1 or home not in (*MINI_CBF, NXMX):
        return None
    path = imageset.get_path(position)
    key = kind, shapes, (path, os.stat(path).st_mtime_ns) if home == NXMX else None
    if key not in _TRIED:
        if home == NXMX:
            opened = kind.get_instance(path, **imageset.params())
            reader = DirectReader(
                shapes[0], True, int(getattr(opened, "_bit_depth_readout", 0) or 0)
            )
            theirs = opened.get_raw_data(imageset.indices()[position])[0]
        else:
            reader = DirectReader(shapes[0], False)
            theirs = kind(path, **imageset.params()).get_raw_data()  # which nothing then keeps
        ours = reader.read(imageset, position)
        alike = ours is not None and np.array_equal(ours, flumpy.to_numpy(theirs).ravel())
        _TRIED[key] = reader if alike else None
    return _TRIED[key]
