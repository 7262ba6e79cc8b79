"""The static model of Parkhurst et al. (2017), section 2.1."""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from dials_gmodel.arrays import BoolArray, FloatArray, IntArray
from dials_gmodel.build import description
from dials_gmodel.build.job import Built, Runner, Settings, Sweep, frame_blocks, seen_enough
from dials_gmodel.build.survey.passes import PlainSurvey
from dials_gmodel.compiled import compiled, copy_into
from dials_gmodel.model import spots as foreground
from dials_gmodel.model.background import SweepModel
from dials_gmodel.model.geometry import (
    Geometry,
    as_panel,
    position_on,
    to_polar,
)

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
    (panels, nodes), fraction = geometry, 1 / pieces**2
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
                            grid[ring[x], sector[x], k] += fraction * pixels[k, start + x]
                        else:
                            pixels[k, start + x] += fraction * grid[ring[x], sector[x], k]


def smooth_image(
    grid: PolarGrid,
    image: FloatArray,
    valid: BoolArray,
    filter_type: str = "median",
    kernel_size: int = 50,
    niter: int = 100,
) -> FloatArray:
    """Filter a flat image along its rings, fill its holes, and return it.

    The filter reaches `kernel_size` cells to each side, around the ring; zero turns it off.
    """
    counts, area = grid.to_polar(image, valid)
    known = area > 0
    density = counts / np.where(known, area, 1)
    if kernel_size > 0:
        density = filter_along_rings(density, known, filter_type, kernel_size)
    return grid.from_polar(fill_by_diffusion(density, known, niter))


def filter_along_rings(
    density: FloatArray, known: BoolArray, filter_type: str, kernel_size: int
) -> FloatArray:
    """Replace each known cell by the median or mean of the known cells near it in its row."""
    reach = min(kernel_size, (density.shape[1] - 1) // 2)
    if filter_type == "median":
        return _running_median(np.ascontiguousarray(density, float), known, reach)
    if filter_type != "mean":
        raise ValueError(f"Unknown filter_type {filter_type!r}: choose median or mean.")
    total, number = (
        ndimage.uniform_filter1d(values, 2 * reach + 1, axis=1, mode="wrap")
        for values in (density * known, known.astype(float))
    )
    return np.where(known, total / np.where(known, number, 1), 0)


@compiled
def _running_median(density: FloatArray, known: BoolArray, reach: int) -> FloatArray:
    rows, sectors = density.shape
    result = np.zeros((rows, sectors))
    window = np.empty(2 * reach + 2)  # sorted
    for row in range(rows):
        size = 0
        for centre in range(-2 * reach, sectors):
            entering = (centre + reach) % sectors
            if known[row, entering]:
                i = size
                while i > 0 and window[i - 1] > density[row, entering]:
                    window[i] = window[i - 1]
                    i -= 1
                window[i] = density[row, entering]
                size += 1
            if centre < 0:
                continue
            if known[row, centre]:
                result[row, centre] = 0.5 * (window[(size - 1) // 2] + window[size // 2])
            leaving = (centre - reach) % sectors
            if known[row, leaving]:
                size -= 1
                for i in range(size):
                    if window[i] >= density[row, leaving]:
                        window[i] = window[i + 1]
    return result


def fill_by_diffusion(density: FloatArray, known: BoolArray, niter: int) -> FloatArray:
    """Relax the unknown cells towards a solution of Laplace's equation, `niter` times.

    They start from an interpolation along their ring, or from the nearest ring with data.
    """
    filled = np.array(density, float)
    sector = np.arange(filled.shape[1])
    rows = np.flatnonzero(known.any(axis=1))
    for row in rows:
        have = known[row]
        filled[row] = np.interp(sector, sector[have], filled[row, have], period=sector.size)
    for row in np.flatnonzero(~known.any(axis=1)):
        filled[row] = filled[rows[np.abs(rows - row).argmin()]]
    _relax(filled, known, niter)
    return filled


@compiled
def _relax(values: FloatArray, known: BoolArray, niter: int) -> None:
    rows, sectors = values.shape
    line = np.empty(sectors + 2)
    for _ in range(niter):
        for row in range(rows):
            own, fixed = values[row], known[row]
            inner, outer = values[max(row - 1, 0)], values[min(row + 1, rows - 1)]
            line[0], line[-1] = own[-1], own[0]
            copy_into(line[1:], own)
            for i in range(sectors):
                relaxed = 0.25 * (inner[i] + outer[i] + line[i] + line[i + 2])
                own[i] = line[i + 1] if fixed[i] else relaxed


def build_published(sweep: Sweep, settings: Settings, runner: Runner) -> Built:
    """Average the frames, filter along the rings and fill the holes."""
    spots = np.concatenate([foreground.widened(sweep.spots), sweep.unindexed_spots])
    survey = PlainSurvey(sweep.frames, spots, sweep.geometry, True)
    statistics = runner.run("Reading", survey, frame_blocks(sweep.frames))
    valid = seen_enough(statistics.images, sweep, settings)
    image = statistics.mean() if settings.image_type == "mean" else statistics.minimum
    grid = PolarGrid(sweep.geometry)
    smooth = smooth_image(
        grid, image, valid, settings.filter_type, settings.kernel_size, settings.niter
    )
    counts, exposure = (statistics.total * valid).astype(np.float32), statistics.images * valid
    found, history = description.describe_sum(sweep.geometry, counts, exposure, len(sweep.frames))
    smooth = np.maximum(smooth, 0)
    model = SweepModel(sweep.geometry.shapes, smooth, found_rings=found, history=history)
    return Built(model, sweep.geometry, counts, exposure, statistics)
