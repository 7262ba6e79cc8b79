"""Follow what runs outwards from the beam: the streak of a jet, or the arm of the beam stop.

Such a line is too narrow for square cells to carry it across the hole left by a masked spot.
"""

from __future__ import annotations

import math

import numpy as np

from dials_gmodel.arrays import FloatArray, Pair
from dials_gmodel.build.rings.radial import polar_sums
from dials_gmodel.build.smoothing.pyramid import smooth_ratio
from dials_gmodel.compiled import compiled
from dials_gmodel.parallel import in_pieces

LENGTH = 24  # pixels of a cell: longer than the hole of a masked spot
WIDTH = 3.0  # pixels, at the detector's corner
OVERLAP = 16  # cells on each side of the seam


def spoke_ratio(
    polar_maps: Pair, reach: int, counts: FloatArray, expected: FloatArray
) -> FloatArray:
    """Return the smooth ratio of the counts to those expected."""
    radius, turn = polar_maps
    sectors = int(2 * math.pi * reach / WIDTH) + 1
    sums = polar_sums(polar_maps, counts, expected, (reach // LENGTH + 2, sectors), 1 / LENGTH)
    table = smooth_ratio(*np.pad(sums, ((0, 0), (0, 0), (OVERLAP, OVERLAP)), "wrap"))
    ratio = np.empty_like(radius)
    in_pieces(lambda p: _at_pixels(table, radius[p], turn[p], ratio[p]), radius.size)
    return ratio


@compiled
def _at_pixels(table: FloatArray, radius: FloatArray, turn: FloatArray, out: FloatArray) -> None:
    width, flat = np.uint32(table.shape[1]), table.ravel()
    sectors, one = np.float32(table.shape[1] - 2 * OVERLAP), np.uint32(1)
    for i in range(radius.size):
        y = max(radius[i] * np.float32(1 / LENGTH) - np.float32(0.5), np.float32(0))
        x = turn[i] * sectors + np.float32(OVERLAP - 0.5)
        row, column = np.uint32(y), np.uint32(x)
        y, x, k = y - np.float32(row), x - np.float32(column), row * width + column
        inner = flat[k] + x * (flat[k + one] - flat[k])
        outer = flat[k + width] + x * (flat[k + width + one] - flat[k + width])
        out[i] = inner + y * (outer - inner)
