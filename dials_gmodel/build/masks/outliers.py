"""Find what is compact and too bright: zingers, hot pixels, stray spots and their tails."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.build.masks.pixels import (
    PATCH,
    SIGMAS,
    SPARED,
    Images,
    mark_bright,
    spare_ridges,
)
from dials_gmodel.compiled import compiled, compiled_lean
from dials_gmodel.fit.boxes import SIDES, pixel_at
from dials_gmodel.fit.odds import too_bright
from dials_gmodel.model.cells import Cells, cell_sums
from dials_gmodel.model.geometry import (
    BINS_PER_PIXEL,
    Shape,
    split_panels,
)

DIFFUSE_ALLOWANCE, RING_ALLOWANCE = 1.12, 1.35  # the texture that a rough model may lack
HALO = 2  # pixels dropped around a spot, for its tails
AT_THE_BEAM = 24  # pixels, where the beam's own peak looks like a spot and only spikes go
PRIOR_COUNTS = 8.0  # added to each cell, so that an empty one has a ratio near 1


class RoughModel(NamedTuple):
    """A rough model that sums of frames are compared with."""

    diffuse: FloatArray
    rings: FloatArray
    cell: IntArray  # of each pixel
    shapes: tuple[Shape, ...]


def mask_outliers(
    counts: FloatArray, exposure: FloatArray, rough: RoughModel, cells: Cells
) -> tuple[FloatArray, FloatArray]:
    """Set `counts` and `exposure` to zero wherever the counts are far above a rough model.

    That is first matched to the data, overall and then along each row of cells, so that growing or
    drifting ice is not taken for spots. Returns the `cell_sums` of the pixels that are left, and
    for each cell the factors that matched the model's two parts.
    """
    diffuse, rings, cell, shapes = rough
    sums, levels = cell_sums(cell, cells.count, counts, exposure, diffuse, rings), (1.0, 1.0)
    for _ in range(5):
        levels = refit_levels(sums, *levels, True)
    ratio = _local_ratio(sums, levels, cells)
    weights = DIFFUSE_ALLOWANCE * levels[0], RING_ALLOWANCE * levels[1]
    marks, raised = np.empty(counts.size, np.uint8), np.maximum(ratio, 1)
    beam_cells = cells.row_table[min(AT_THE_BEAM * BINS_PER_PIXEL, len(cells.row_table) - 1), 0]
    by_panel = (split_panels(a, shapes) for a in (counts, exposure, diffuse, rings, cell, marks))
    for own in map(Images, *by_panel):
        mark_bright(own, raised, weights)
        spare_ridges(own, marked := np.flatnonzero(own.marks != 0))
        _drop(own, marked[own.marks.ravel()[marked] != SPARED], beam_cells, sums)
    return sums, np.outer(ratio, levels)


@compiled
def refit_levels(
    sums: FloatArray, level_d: float, level_r: float, clip: bool
) -> tuple[float, float]:
    """Improve the two factors in counts ≈ level_d × diffuse + level_r × rings.

    Each row of `sums` holds those three. With `clip`, counts far too high are cut down.
    """
    dd = dr = rr = cd = cr = 0.0
    for i in range(sums.shape[0]):
        counts, d, r = sums[i, 0], sums[i, 1], sums[i, 2]
        expected = level_d * d + level_r * r
        if clip:
            counts = min(counts, 2 * expected + 3)
        weight = 1 / max(expected, 1e-9)
        dd += weight * d * d
        dr += weight * d * r
        rr += weight * r * r
        cd += weight * counts * d
        cr += weight * counts * r
    # Weak priors: the diffuse level near 1, and that of the rings near the diffuse level.
    dd, dr, rr, cd = dd + 1.01, dr - 1, rr + 1, cd + 0.01
    determinant = dd * rr - dr * dr
    new_r = max((dd * cr - dr * cd) / determinant, 1e-3)
    return max((cd - dr * new_r) / dd, 1e-3), new_r


def _local_ratio(sums: FloatArray, levels: tuple[float, float], cells: Cells) -> FloatArray:
    """Return observed over expected counts, as a median of seven cells along each row."""
    ratio = (sums[:, 0] + PRIOR_COUNTS).clip(0.1) / (sums[:, 1:] @ levels + PRIOR_COUNTS)
    bands = (ratio[span].reshape(band.rows, -1) for band, span in cells.spans())
    medians = [
        ndimage.median_filter(band, (1, 7), output=np.float32, mode="wrap") for band in bands
    ]
    return np.concatenate(medians, axis=None)


@compiled_lean
def _is_spike(counts: FloatArray, exposure: FloatArray, pixel: int, columns: int) -> bool:
    """Tell whether a pixel outshines its four neighbours together, as no beam does."""
    around = 0.0
    for down, right in SIDES:
        other = pixel_at(pixel, down, right, columns, counts.size)
        if other >= 0 and exposure[other] > 0:
            around += counts[other] * exposure[pixel] / exposure[other]
    return too_bright(counts[pixel], max(around, 0.0), 0.5 * SIGMAS)


@compiled
def _drop(images: Images, marked: IntArray, beam_cells: int, sums: FloatArray) -> None:
    (rows, columns), (counts, exposure, diffuse, rings, cell, marks) = images.counts.shape, images
    for pixel in marked:
        y, x = divmod(pixel, columns)
        halo = HALO if marks[y, x] == PATCH else 0
        for j in range(max(y - halo, 0), min(y + halo + 1, rows)):
            for i in range(max(x - halo, 0), min(x + halo + 1, columns)):
                own, frames = cell[j, i], np.float32(exposure[j, i])
                if frames > 0 and (
                    own >= beam_cells
                    or _is_spike(counts.ravel(), exposure.ravel(), j * columns + i, columns)
                ):
                    sums[own, 0] -= counts[j, i]
                    sums[own, 1] -= frames * diffuse[j, i]
                    sums[own, 2] -= frames * rings[j, i]
                    counts[j, i] = exposure[j, i] = 0
