"""The reader of miniCBF images of a known shape."""

from __future__ import annotations

from dials_gmodel.host.images import cbf
from dials_gmodel.model.geometry import Shape
from dials_gmodel.runtime.arrays import IntArray


def read_pixels(path: str, shape: Shape) -> IntArray | None:
    """Return the flat int32 pixels of a byte-offset image of this shape, or else None."""
    image = cbf.read_image(path)
    return image.ravel() if image is not None and image.shape == shape else None
