"""Lend the direct reader to DIALS, which spends an eighth of an EIGER integration in dxtbx's."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

from dxtbx import flumpy

from dials_gmodel.host.geometry import panel_shapes
from dials_gmodel.host.images.direct import direct_reader
from dials_gmodel.model.geometry import split_panels
from dials_gmodel.runtime.dials_types import ImageSet


@contextlib.contextmanager
def read_directly(imageset: ImageSet) -> Iterator[None]:
    """Have one imageset take its raw pixels from the direct reader, if it has one, for a while."""
    direct, reader = None, imageset.reader()
    with contextlib.suppress(Exception):  # a bad image is for DIALS to report
        kept = (k for k in range(len(imageset)) if not imageset.is_marked_for_rejection(k))
        direct = direct_reader(imageset, next(kept))
    if direct is None:
        yield
        return
    positions = {index: position for position, index in enumerate(imageset.indices())}
    shapes, through_dxtbx = panel_shapes(imageset.get_detector()), reader.read

    def read(index: int) -> Any:
        if index not in positions or (pixels := direct.read(imageset, positions[index])) is None:
            return through_dxtbx(index)
        return tuple(map(flumpy.from_numpy, split_panels(pixels, shapes)))

    reader.read = read
    try:
        yield
    finally:
        del reader.read
