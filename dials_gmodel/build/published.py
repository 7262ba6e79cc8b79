"""The static model of Parkhurst et al. (2017), section 2.1."""

import dataclasses
import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from dials_gmodel.arrays import BoolArray, FloatArray, IntArray
from dials_gmodel.build import description
from dials_gmodel.build.job import Built, Runner, Settings, Sweep, frame_blocks, seen_enough
from dials_gmodel.build.survey.passes import PlainSurvey
from dials_gmodel.compiled import compiled
from dials_gmodel.model.background import SweepModel
from dials_gmodel.model.geometry import NODE_SPACING, Geometry, node_shape, split_panels
from dials_gmodel.model.spots import widened

PIECES = 4  # along each side of a pixel


class PolarGrid:
    """A grid of (radius, azimuth), one pixel deep, with about as many cells as the detector.

    Counts are shared out by overlapping area, so they are conserved. The paper finds that
    area by clipping polygons; here each pixel is cut into PIECES² equal squares.
    """

    def __init__(self, geometry: Geometry):
        self.geometry = geometry
        self.shape = geometry.reach, max(math.ceil(geometry.size / geometry.reach), 8)

    def to_polar(self, image: FloatArray, valid: BoolArray) -> FloatArray:
        """Return the counts of the `valid` pixels in each cell, and the area they cover."""
        grids = np.zeros((2, math.prod(self.shape)))
        for cell in self._cells():
            grids += [np.bincount(cell[valid], w, grids.shape[1]) for w in (image[valid], None)]
        return grids.reshape(2, *self.shape) / PIECES**2

    def from_polar(self, density: FloatArray) -> FloatArray:
        """Return the flat image that has these counts per pixel of area in each cell."""
        return np.asarray(sum(map(density.take, self._cells())) / PIECES**2, np.float32)

    def _cells(self) -> Iterator[IntArray]:
        """Yield, for one piece of the pixels after another, the cells in which it lies."""
        nodes = self.geometry.nodes @ [1, 1j]
        panels = split_panels(nodes, [*map(node_shape, self.geometry.shapes)])
        slopes = np.hstack([np.reshape(np.gradient(p, NODE_SPACING), (2, -1)) for p in panels])
        for offset in itertools.product((np.arange(PIECES) + 0.5) / PIECES - 0.5, repeat=2):
            moved = (nodes + offset @ slopes).astype(np.complex64).view(np.float32).reshape(-1, 2)
            radius, turn = dataclasses.replace(self.geometry, nodes=moved).polar_maps()
            cell = radius.astype(int), (turn * self.shape[1]).astype(int)
            yield np.ravel_multi_index(cell, self.shape, "clip")


def smooth_image(
    grid: PolarGrid, image: FloatArray, valid: BoolArray, settings: Settings
) -> FloatArray:
    """Filter a flat image along its rings, fill its holes, and return it.

    The filter reaches `kernel_size` cells to each side, around the ring; zero turns it off.
    """
    counts, area = grid.to_polar(image, valid)
    known = area > 0
    density = counts / np.where(known, area, 1)
    if settings.kernel_size > 0:
        density = filter_along_rings(density, known, settings.filter_type, settings.kernel_size)
    return grid.from_polar(fill_by_diffusion(density, known, settings.niter))


def filter_along_rings(
    density: FloatArray, known: BoolArray, filter_type: str, kernel_size: int
) -> FloatArray:
    """Replace each known cell by the median or mean of the known cells near it in its row."""
    reach = min(kernel_size, (density.shape[1] - 1) // 2)
    if filter_type == "median":
        return _running_median(np.ascontiguousarray(density, float), known, reach)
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
    for _ in range(niter):
        beside = ndimage.correlate1d(filled, [1, 0, 1], 0, mode="nearest")
        beside += ndimage.correlate1d(filled, [1, 0, 1], 1, mode="wrap")
        np.divide(beside, 4, out=filled, where=~known)
    return filled


def build_published(sweep: Sweep, settings: Settings, runner: Runner) -> Built:
    """Average the frames, filter along the rings and fill the holes."""
    spots = np.concatenate([widened(sweep.spots), sweep.unindexed_spots])
    survey = PlainSurvey(sweep.frames, spots, sweep.geometry, True)
    statistics = runner.run("Reading", survey, frame_blocks(sweep.frames))
    valid = seen_enough(statistics.images, sweep, settings)
    image = statistics.mean() if settings.image_type == "mean" else statistics.minimum
    grid = PolarGrid(sweep.geometry)
    smooth = smooth_image(grid, image, valid, settings)
    counts = (statistics.total * valid).astype(np.float32)
    exposure = statistics.images * valid
    found, history = description.describe_sum(sweep.geometry, counts, exposure, len(sweep.frames))
    smooth = np.maximum(smooth, 0)
    model = SweepModel(sweep.geometry.shapes, smooth, found_rings=found, history=history)
    return Built(model, sweep.geometry, counts, exposure, statistics)
