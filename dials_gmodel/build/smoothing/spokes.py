"""Follow what runs outwards from the beam: the streak of a jet, or the arm of the beam stop.

Such a line is too narrow for square cells to carry it across the hole left by a masked spot.
"""

from __future__ import annotations

import math

import numpy as np

from dials_gmodel.arrays import FloatArray
from dials_gmodel.build.smoothing.pyramid import smooth_ratio
from dials_gmodel.compiled import compiled
from dials_gmodel.parallel import in_pieces

LENGTH = 24  # pixels of a cell: longer than the hole of a masked spot
WIDTH = 3.0  # pixels, at the detector's corner
OVERLAP = 16  # cells on each side of the seam


def spoke_ratio(
    polar_maps: tuple[FloatArray, FloatArray],
    reach: int,
    counts: FloatArray,
    exposure: FloatArray,
    image: FloatArray,
    dispersion: float = 1.0,
) -> FloatArray:
    """Return the smooth ratio of the counts to `image`, judged where that is above zero."""
    radius, turn = polar_maps

    def of_piece(p: slice) -> FloatArray:
        sums = np.zeros((2, reach // LENGTH + 2, int(2 * math.pi * reach / WIDTH) + 1), np.float32)
        _polar_sums((radius[p], turn[p]), counts[p], exposure[p], image[p], sums)
        return sums

    sums = np.asarray(sum(in_pieces(of_piece, radius.size)))
    wrapped = np.pad(sums, ((0, 0), (0, 0), (OVERLAP, OVERLAP)), "wrap")
    table, ratio = smooth_ratio(wrapped[0], wrapped[1], dispersion), np.empty_like(radius)
    in_pieces(lambda p: _at_pixels(table, radius[p], turn[p], ratio[p]), radius.size)
    return ratio


@compiled
def _polar_sums(
    polar: tuple[FloatArray, FloatArray],
    counts: FloatArray,
    exposure: FloatArray,
    image: FloatArray,
    sums: FloatArray,
) -> None:
    (radius, turn), sectors = polar, sums.shape[2]
    for i in range(radius.size):
        row = np.uint32(radius[i] * np.float32(1 / LENGTH))
        sector = np.uint32(min(int(turn[i] * np.float32(sectors)), sectors - 1))
        sums[0, row, sector] += counts[i] if image[i] > 0 else np.float32(0)
        sums[1, row, sector] += exposure[i] * image[i]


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
