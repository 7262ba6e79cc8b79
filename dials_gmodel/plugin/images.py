"""Change how DIALS reads and masks pixels while we integrate them."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from dials.algorithms.profile_model.gaussian_rs import Model
from dxtbx import flumpy

from dials_gmodel.io.columns import column
from dials_gmodel.io.dials_types import Experiments, ImageSet, Table
from dials_gmodel.io.geometry import panel_shapes
from dials_gmodel.io.images.direct import direct_reader
from dials_gmodel.io.shoeboxes import can_mark, mark_foreground
from dials_gmodel.io.sweeps import group_sweeps, images_of, is_rotation
from dials_gmodel.model.geometry import split_panels
from dials_gmodel.plugin.patching import or_else, replaced, require


@contextlib.contextmanager
def read_directly(imageset: ImageSet) -> Iterator[None]:
    """Have dxtbx take an imageset's raw pixels from its direct reader, if any, for a while.

    DIALS reads an excluded image before it masks it. Those are given as blank, and never opened.
    """
    readers: Any = type(imageset.reader())  # a slice of the imageset gets another of this class
    direct = None
    positions = range(len(imageset))
    kept = [k for k in positions if not imageset.is_marked_for_rejection(k)]
    with contextlib.suppress(Exception):  # a bad image is for DIALS to report
        direct = direct_reader(imageset, kept[0])
    if (direct is None and len(kept) == len(positions)) or not _can_lend(readers):
        yield
        return
    paths = set(imageset.paths())
    shapes = panel_shapes(imageset.get_detector())
    through_dxtbx = readers.read
    images = images_of(imageset)
    excluded = set(images) - {images[k] for k in kept}

    def read(reader: Any, index: int) -> Any:
        in_one_file = reader.is_single_file_reader()
        path = reader.paths()[0 if in_one_file else index]
        if (path, index if in_one_file else 0) in excluded:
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


ABOVE_MARKS = -0.5  # right whether or not dxtbx trusts the limit itself


@contextlib.contextmanager
def marks_masked(experiments: Experiments) -> Iterator[None]:
    """Raise the trusted range of each sweep's images above the marks, for a while."""
    before = []
    for group in group_sweeps(experiments):
        frames = group.frames()
        if frames.included and is_rotation(group.experiment) and frames.lowest > -1e30:
            imagesets = (member.experiment.imageset for member in group.members)
            panels = (panel for imageset in imagesets for panel in imageset.get_detector())
            before += [(panel, panel.get_trusted_range()) for panel in panels]
    for panel, (_, highest) in before:
        panel.set_trusted_range((ABOVE_MARKS, highest))
    try:
        yield
    finally:
        for panel, limits in before:
            panel.set_trusted_range(limits)


def quick_masks() -> contextlib.AbstractContextManager[None]:
    """Have the Gaussian profile model use `mark_foreground`, for a while."""
    stock = Model.compute_mask

    def compute_mask(model: Any, table: Table, *models: Any, **options: Any) -> Any:
        _, _, detector, _, scan = models
        if options.get("image_volume") or not (len(table) and can_mark(detector)):
            return stock(model, table, *models, **options)
        frame = column(table, "xyzcal.px")[:, 2] - (scan.get_array_range()[0] if scan else 0)
        divergence = np.take(model.delta_b(deg=False), frame.astype(int), mode="clip")
        return mark_foreground(table, detector, divergence)

    return replaced(Model, compute_mask=compute_mask)
