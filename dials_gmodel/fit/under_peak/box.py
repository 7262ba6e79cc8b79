"""One shoebox as the searches under its peak see it."""

from __future__ import annotations

from typing import NamedTuple

from dials_gmodel.arrays import FloatArray, IntArray


class Box(NamedTuple):
    """Pixel arrays are (frame, pixel), and in photons."""

    counts: FloatArray
    mask: IntArray
    background: FloatArray  # what is found is added to it
    rings: FloatArray
    columns: int
    u: FloatArray  # of each pixel, from the peak, in radii of the foreground
    v: FloatArray
    across: FloatArray  # the peak's share in each pixel
    through: FloatArray  # and on each frame; these add up to 1
    pixel_area: float  # in the units of u and v
