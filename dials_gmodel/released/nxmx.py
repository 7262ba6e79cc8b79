"""The reader of NXmx images of a known shape."""

from __future__ import annotations

import numpy as np

from dials_gmodel.host.images import nxmx
from dials_gmodel.model.geometry import Shape
from dials_gmodel.runtime.arrays import IntArray


def read_pixels(path: str, index: int, shape: Shape, bit_depth: int | None) -> IntArray | None:
    """Return the flat int32 pixels of an image of this shape, with its marks; or else None."""
    try:
        image = nxmx.read_image(nxmx.stacks_of(path), index)
    except Exception:
        return None
    if image is None or image.shape != shape:
        return None
    if bit_depth:
        nxmx.apply_marks(image.ravel(), np.int32(2 ** min(bit_depth, 31) - 1))
    return image.ravel()
