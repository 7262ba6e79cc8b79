"""The static model of Parkhurst et al. (2017), section 2.1."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from dials_gmodel.modelling.published.polar import PolarGrid
from dials_gmodel.runtime.arrays import BoolArray, FloatArray
from dials_gmodel.runtime.compiled import compiled
from dials_gmodel.runtime.loops import copy_into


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
