"""Lend the direct reader to DIALS, which spends an eighth of an EIGER integration in dxtbx's."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from dxtbx import flumpy

from dials_gmodel.host.geometry import panel_shapes
from dials_gmodel.host.images.direct import direct_reader
from dials_gmodel.model.geometry import split_panels
from dials_gmodel.runtime.dials_types import ImageSet
from dials_gmodel.runtime.patching import or_else, replaced, require


@contextlib.contextmanager
def read_directly(imageset: ImageSet) -> Iterator[None]:
    """Have dxtbx take an imageset's raw pixels from its direct reader, if any, for a while.

    DIALS reads an excluded image before it masks it. Those are given as blank, and never opened.
    """
    readers: Any = type(imageset.reader())  # a slice of the imageset gets another of this class
    direct, positions = None, range(len(imageset))
    kept = [k for k in positions if not imageset.is_marked_for_rejection(k)]
    with contextlib.suppress(Exception):  # a bad image is for DIALS to report
        direct = direct_reader(imageset, kept[0])
    if (direct is None and len(kept) == len(positions)) or not _can_lend(readers):
        yield
        return
    paths = set(imageset.paths())
    shapes, through_dxtbx = panel_shapes(imageset.get_detector()), readers.read
    excluded = paths - {imageset.get_path(k) for k in kept}

    def read(reader: Any, index: int) -> Any:
        path = reader.paths()[0 if reader.is_single_file_reader() else index]
        if path in excluded:
            return tuple(flumpy.from_numpy(np.zeros(shape, np.int32)) for shape in shapes)
        pixels = direct.read_file(path, index) if direct and path in paths else None
        if pixels is None:
            return through_dxtbx(reader, index)
        return tuple(map(flumpy.from_numpy, split_panels(pixels, shapes)))

    with replaced(readers, read=read):
        yield


@functools.cache
def _can_lend(readers: Any) -> bool:
    with or_else("images are read the slow way, excluded ones too"):
        require(readers, "read", "self index")
        return True
    return False
