"""Find what is compact and too bright: zingers, hot pixels, stray spots and their tails."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dials_gmodel.fit.boxes import SIDES, pixel_at
from dials_gmodel.fit.odds import sigmas_for, too_bright
from dials_gmodel.model.background import ON_A_RING
from dials_gmodel.model.cells import Cells, cell_sums
from dials_gmodel.model.geometry import (
    BINS_PER_PIXEL,
    Panel,
    split_panels,
)
from dials_gmodel.modelling.masks.foreground import as_spot, columns_within, rows_within
from dials_gmodel.modelling.masks.tiles import TILE, bright_spots
from dials_gmodel.modelling.smoothing.lone_features import running_median
from dials_gmodel.runtime.arrays import FloatArray, IntArray
from dials_gmodel.runtime.compiled import compiled, compiled_lean
from dials_gmodel.runtime.loops import copy_into

SIGMAS = sigmas_for(1)

SIDE = 2  # pixels of the smallest tile; larger ones dilute a warm pixel
DIFFUSE_ALLOWANCE, RING_ALLOWANCE = 1.12, 1.35  # lower cuts real texture; higher keeps spots
AT_THE_BEAM = 24  # pixels where only spikes go; less cuts the beam's peak, more keeps spots
PRIOR_COUNTS = 8.0  # fewer, and empty cells are noisy; more, and weak texture is cut


class RoughModel(NamedTuple):
    """A rough model that sums of frames are compared with."""

    diffuse: FloatArray
    rings: FloatArray
    cell: IntArray  # of each pixel
    panels: IntArray
    dispersion: float


class _Images(NamedTuple):
    """Of one panel."""

    counts: FloatArray
    exposure: FloatArray
    diffuse: FloatArray
    rings: FloatArray
    cell: IntArray


def mask_outliers(
    counts: FloatArray, exposure: FloatArray, rough: RoughModel, cells: Cells
) -> tuple[FloatArray, FloatArray]:
    """Set `counts` and `exposure` to zero wherever the counts are far above a rough model.

    That is first matched to the data, overall and then along each row of cells, so that ice which
    it lacks in part is not taken for spots. Returns the `cell_sums` of the pixels that are left,
    and for each cell the factors that matched the model's two parts.
    """
    diffuse, rings, cell, panels, dispersion = rough = rough._replace(
        dispersion=float(rough.dispersion)
    )
    sums, levels = cell_sums(cell, cells.count, counts, exposure, diffuse, rings), (1.0, 1.0)
    for _ in range(5):
        levels = refit_levels(sums, *levels, dispersion, True)
    ratio = _local_ratio(sums, *levels, cells.row_table, dispersion)
    weights, raised = (
        (DIFFUSE_ALLOWANCE * levels[0], RING_ALLOWANCE * levels[1]),
        np.maximum(ratio, 1),
    )
    beam_cells = cells.row_table[min(AT_THE_BEAM * BINS_PER_PIXEL, len(cells.row_table) - 1), 0]
    shapes = [(panel.rows, panel.columns) for panel in map(Panel._make, panels)]
    by_panel = (split_panels(image, shapes) for image in (counts, exposure, diffuse, rings, cell))
    for number, own in enumerate(map(_Images, *by_panel)):
        near_ring = own.rings[::TILE, ::TILE] > ON_A_RING * own.diffuse[::TILE, ::TILE]
        tiles = _tile_sums(own, weights, raised, dispersion)
        _drop(bright_spots(number, tiles, near_ring, SIDE), own, beam_cells, sums)
    return sums, np.outer(levels, ratio).T


@compiled
def refit_levels(
    sums: FloatArray, level_d: float, level_r: float, dispersion: float, clip: bool
) -> tuple[float, float]:
    """Improve the two factors in counts ≈ level_d × diffuse + level_r × rings.

    Each row of `sums` holds those three. With `clip`, counts far too high are cut down.
    """
    dd = dr = rr = cd = cr = 0.0
    for i in range(len(sums)):
        counts, d, r = sums[i]
        expected = level_d * d + level_r * r
        if clip:
            counts = min(counts, 2 * expected + 3 * dispersion)
        weight = 1 / (max(expected, 1e-9) * dispersion)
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


@compiled
def _local_ratio(
    sums: FloatArray, level_d: float, level_r: float, row_table: IntArray, dispersion: float
) -> FloatArray:
    """Return observed over expected counts, as a median of seven cells along each row."""
    result = np.empty(sums.shape[0], np.float32)
    prior = PRIOR_COUNTS * dispersion
    ratio = np.empty(row_table[:, 1].max() + 6, np.float32)
    for row in range(row_table.shape[0]):
        first, sectors = row_table[row]
        if row > 0 and first == row_table[row - 1, 0]:
            continue
        for sector in range(sectors):
            i = first + sector
            expected = level_d * sums[i, 1] + level_r * sums[i, 2]
            ratio[sector + 3] = max(sums[i, 0] + prior, 0.01 * prior) / (expected + prior)
        for k in range(3):
            ratio[k], ratio[sectors + 3 + k] = ratio[sectors + k], ratio[3 + k]
        running_median(ratio, 7, result[first : first + sectors])
    return result


@compiled
def _tile_sums(
    images: _Images, weights: tuple[float, float], ratio: FloatArray, dispersion: float
) -> FloatArray:
    """Return the photons seen and due in each of the smallest tiles, and its exposure."""
    rows, columns = images.counts.shape
    tiles = np.zeros((3, -(-rows // SIDE), -(-columns // SIDE)), np.float32)
    line, per_count = np.zeros((3, tiles.shape[2] * SIDE), np.float32), np.float32(1 / dispersion)
    on_d, on_r = np.float32(weights[0]), np.float32(weights[1])
    for y in range(rows):
        seen, frames, cell = images.counts[y], images.exposure[y], images.cell[y]
        diffuse, rings, due = images.diffuse[y], images.rings[y], line[1]
        copy_into(line[0], seen)
        copy_into(line[2], frames)
        for x in range(columns):
            due[x] = np.float32(frames[x]) * (on_d * diffuse[x] + on_r * rings[x])
        for x in range(columns):
            due[x] *= ratio[cell[x]]
        for k in range(3):
            source, target = line[k], tiles[k, y // SIDE]
            for x in range(target.size):
                target[x] += per_count * (source[SIDE * x] + source[SIDE * x + 1])
    return tiles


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
def _drop(discs: FloatArray, images: _Images, beam_cells: int, sums: FloatArray) -> None:
    (rows, columns), (counts, exposure, diffuse, rings, cell) = images.counts.shape, images
    for entry in discs:
        disc = as_spot(entry)
        for y in rows_within(disc, 0, rows):
            for x in columns_within(disc, y, 0, columns):
                own, frames = cell[y, x], np.float32(exposure[y, x])
                if frames > 0 and (
                    own >= beam_cells
                    or _is_spike(counts.ravel(), exposure.ravel(), y * columns + x, columns)
                ):
                    sums[own, 0] -= counts[y, x]
                    sums[own, 1] -= frames * diffuse[y, x]
                    sums[own, 2] -= frames * rings[y, x]
                    counts[y, x] = exposure[y, x] = 0
