"""The polar transform of Parkhurst et al. (2017), section 2.1, steps i and iv."""

from __future__ import annotations

import math

import numpy as np

from dials_gmodel.model.geometry import (
    Geometry,
    as_panel,
    position_on,
    to_polar,
)
from dials_gmodel.runtime.arrays import BoolArray, FloatArray, IntArray
from dials_gmodel.runtime.compiled import compiled

PIECES = 4  # along each side of a pixel


class PolarGrid:
    """A grid of (radius, azimuth), one pixel deep, with about as many cells as the detector.

    Counts are shared out by overlapping area, so they are conserved. The paper finds that
    area by clipping polygons; here each pixel is cut into PIECES² equal squares.
    """

    def __init__(self, geometry: Geometry, pieces: int = PIECES):
        self.geometry = geometry
        self.pieces = pieces
        self.shape = geometry.reach, max(math.ceil(geometry.size / geometry.reach), 8)

    def to_polar(self, image: FloatArray, valid: BoolArray) -> tuple[FloatArray, FloatArray]:
        """Return the counts of the `valid` pixels in each cell, and the area they cover."""
        grid = np.zeros((*self.shape, 2))
        pixels = np.stack([np.where(valid, image, 0), valid]).astype(np.float32)
        _transfer((self.geometry.panels, self.geometry.nodes), self.pieces, pixels, grid, True)
        return grid[..., 0], grid[..., 1]

    def from_polar(self, density: FloatArray) -> FloatArray:
        """Return the flat image that has these counts per pixel of area in each cell."""
        pixels = np.zeros((1, self.geometry.size), np.float32)
        grid = np.ascontiguousarray(density[..., None], float)
        _transfer((self.geometry.panels, self.geometry.nodes), self.pieces, pixels, grid, False)
        return pixels[0]


@compiled
def _transfer(
    geometry: tuple[IntArray, FloatArray],
    pieces: int,
    pixels: FloatArray,
    grid: FloatArray,
    forward: bool,
) -> None:
    (panels, nodes), share = geometry, 1 / pieces**2
    for entry in panels:
        panel = as_panel(entry)
        columns = panel.columns
        xs, ys = np.empty((3, columns)), np.empty((3, columns))  # the centre, and its gradient
        ring, sector = np.empty(columns, np.uint32), np.empty(columns, np.uint32)
        for y in range(panel.rows):
            for x in range(columns):
                xs[0, x], ys[0, x] = position_on(panel, nodes, float(y), float(x))
                xs[1, x], ys[1, x] = position_on(panel, nodes, float(y), x + 0.5)
                xs[2, x], ys[2, x] = position_on(panel, nodes, y + 0.5, float(x))
            start = panel.first_pixel + y * columns
            for piece in range(pieces * pieces):
                right = (2 * (piece % pieces) + 1) / pieces - 1
                down = (2 * (piece // pieces) + 1) / pieces - 1
                rest = 1 - right - down
                for x in range(columns):
                    radius, turn = to_polar(
                        rest * xs[0, x] + right * xs[1, x] + down * xs[2, x],
                        rest * ys[0, x] + right * ys[1, x] + down * ys[2, x],
                    )
                    ring[x], sector[x] = min(radius, grid.shape[0] - 1), turn * grid.shape[1]
                for k in range(pixels.shape[0]):
                    for x in range(columns):
                        if forward:
                            grid[ring[x], sector[x], k] += share * pixels[k, start + x]
                        else:
                            pixels[k, start + x] += share * grid[ring[x], sector[x], k]
