"""Find what is compact and too bright: zingers, hot pixels, stray spots and their tails."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dials_gmodel.fit.boxes import SIDES, pixel_at
from dials_gmodel.fit.odds import sigmas_for, too_bright
from dials_gmodel.model.cells import BINS_PER_PIXEL, Cells, cell_sums
from dials_gmodel.model.geometry import (
    Panel,
    as_panel,
    split_panels,
)
from dials_gmodel.modelling.masks.foreground import paint_spots
from dials_gmodel.modelling.masks.tiles import TILE, bright_spots
from dials_gmodel.modelling.smoothing.lone_features import running_median
from dials_gmodel.runtime.arrays import FloatArray, IntArray
from dials_gmodel.runtime.compiled import compiled, compiled_lean

SIGMAS = sigmas_for(1)
DIFFUSE_ALLOWANCE, RING_ALLOWANCE = 1.12, 1.35  # lower cuts real texture; higher keeps spots
LONE_PIXEL_ALLOWANCE = 1.6  # lower, and sharp crests are cut; higher, and warm pixels stay
HALO = 2  # pixels dropped around a spot; fewer leave its tails, more leave little data
RIDGE_STEPS = np.array([[0, 7], [3, 6], [5, 5], [6, 3], [7, 0], [6, -3], [5, -5], [3, -6]])
RIDGE_GOES_ON = 0.5  # of a patch's mean brightness; lower keeps spots, higher cuts rings
ON_THE_WAY = 0.6  # of a step; less is still on the spot, more already on the next ring
AT_THE_BEAM = 24  # pixels where only spikes go; less cuts the beam's peak, more keeps spots
NEAR_A_RING = 0.1  # of the diffuse level; lower keeps wide spots, higher cuts a ring's flank
PRIOR_COUNTS = 8.0  # fewer, and empty cells are noisy; more, and weak texture is cut


class Guide(NamedTuple):
    """A rough model that sums of frames are compared with."""

    diffuse: FloatArray
    rings: FloatArray
    cell: IntArray  # of each pixel
    panels: IntArray
    dispersion: float


def clear_outliers(
    counts: FloatArray,
    exposure: FloatArray,
    guide: Guide,
    cells: Cells,
    broad: bool = True,
    lift: FloatArray | None = None,
) -> tuple[FloatArray, FloatArray]:
    """Set `counts` and `exposure` to zero wherever the counts are far above the guide.

    The guide is first matched to the data, overall and then along each row of cells, so
    that growing or drifting ice is not taken for spots. `broad` also seeks wide, faint spots,
    which takes a guide that knows the rings. `lift` is not read.

    Returns the `cell_sums` of the pixels that are left, and for each cell the factors that
    matched the guide's two parts.
    """
    guide = guide._replace(dispersion=float(guide.dispersion))
    diffuse, rings, cell, panels, dispersion = guide
    sums = cell_sums(cell, cells.count, counts, exposure, diffuse, rings)
    level_d = level_r = 1.0
    for _ in range(5):
        level_d, level_r = refit_levels(sums, level_d, level_r, dispersion, True)
    ratio = _local_ratio(sums, level_d, level_r, cells.row_table, dispersion)
    weight_d, weight_r = level_d * DIFFUSE_ALLOWANCE, level_r * RING_ALLOWANCE
    found, ratio_or_more = np.empty(counts.size, np.uint8), np.maximum(ratio, 1)
    named, images = Panel(*panels.T), (counts, exposure, diffuse, rings, cell, found)
    by_panel = (split_panels(a, list(zip(named.rows, named.columns, strict=True))) for a in images)
    for number, (c, e, d, r, k, marks) in enumerate(zip(*by_panel, strict=True)):
        tiles = _scan(c, e, (d, r), k, ratio_or_more, (weight_d, weight_r), dispersion, marks)
        _spare_ridges(c, e, marks, _marked(marks))
        if broad:
            near_ring = r[::TILE, ::TILE] > NEAR_A_RING * d[::TILE, ::TILE]
            discs = bright_spots(number, tiles / np.float32(dispersion), near_ring, 2 * TILE)
            paint_spots(found, panels, discs, 0, 1)
    beam_cells = cells.row_table[min(AT_THE_BEAM * BINS_PER_PIXEL, len(cells.row_table) - 1), 0]
    _drop(found, _marked(found), beam_cells, counts, exposure, guide, sums)
    return sums, np.outer([level_d, level_r], ratio).T


def _marked(found: IntArray) -> IntArray:
    return np.flatnonzero(found != 0)


@compiled
def refit_levels(
    sums: FloatArray, level_d: float, level_r: float, dispersion: float, clip: bool
) -> tuple[float, float]:
    """Improve the two factors in counts ≈ level_d × diffuse + level_r × rings.

    Each row of `sums` holds those three. With `clip`, counts far too high are cut down.
    """
    dd = dr = rr = cd = cr = 0.0
    for i in range(sums.shape[0]):
        counts, d, r = sums[i, 0], sums[i, 1], sums[i, 2]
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
        first, sectors = row_table[row, 0], row_table[row, 1]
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
def _scan(
    counts: FloatArray,
    exposure: FloatArray,
    parts: tuple[FloatArray, FloatArray],
    cell: IntArray,
    ratio: FloatArray,
    weights: tuple[float, float],
    dispersion: float,
    found: IntArray,
) -> FloatArray:
    """Mark a panel's lone bright pixels with 1, and the centres of bright 3 × 3 patches with 2.

    Returns the counts and the limits of the other pixels, summed over tiles.
    """
    (rows, columns), (diffuse, rings) = counts.shape, parts
    margin = 0.5 * SIGMAS * math.sqrt(dispersion)  # on the square root of a count
    on_d, on_r = np.float32(weights[0]), np.float32(weights[1])
    tiles = np.zeros((2, -(-rows // TILE), -(-columns // TILE)), np.float32)
    unmarked = np.zeros((2, tiles.shape[2] * TILE), np.float32)
    # The last three rows of counts and of limits, with an empty column at each end.
    seen, limit = np.zeros((3, columns + 2), np.float32), np.zeros((3, columns + 2), np.float32)
    tall = np.empty((2, columns + 2), np.float32)
    for y in range(rows + 1):
        row, inside = min(y, rows - 1), np.float32(y < rows)
        new_seen, new_limit = seen[y % 3, 1:], limit[y % 3, 1:]
        c, e, k, d, r = counts[row], exposure[row], cell[row], diffuse[row], rings[row]
        for x in range(columns):
            new_seen[x] = inside * c[x]
            new_limit[x] = inside * np.float32(e[x]) * (on_d * d[x] + on_r * r[x])
        for x in range(columns):
            new_limit[x] *= ratio[k[x]]
        if y > 0:
            _mark_row(seen, limit, (y - 1) % 3, margin, tall, found[y - 1])
            for j, values in enumerate((seen, limit)):
                _add_unmarked(values[(y - 1) % 3, 1:], found[y - 1], unmarked[j])
                if y % TILE == 0 or y == rows:
                    _fold(unmarked[j], tiles[j, (y - 1) // TILE])
    return tiles


@compiled_lean
def _add_unmarked(values: FloatArray, marks: IntArray, line: FloatArray) -> None:
    for x in range(marks.size):
        line[x] += values[x] * np.float32(marks[x] == 0)


@compiled_lean
def _fold(line: FloatArray, tiles: FloatArray) -> None:
    """Move a line's values into its tiles."""
    for x in range(tiles.size):
        for i in range(TILE):
            tiles[x] += line[TILE * x + i]
            line[TILE * x + i] = 0


@compiled_lean
def _mark_row(
    seen: FloatArray, limit: FloatArray, middle: int, margin: float, tall: FloatArray, out: IntArray
) -> None:
    """Mark the middle one of three rows. `tall` is room for their sums."""
    for x in range(seen.shape[1]):
        tall[0, x] = seen[0, x] + seen[1, x] + seen[2, x]
    for x in range(seen.shape[1]):
        tall[1, x] = limit[0, x] + limit[1, x] + limit[2, x]
    row, lone, more = np.uint64(middle), np.float32(LONE_PIXEL_ALLOWANCE), np.float32(margin)
    for x in range(seen.shape[1] - 2):
        seen_around = tall[0, x] + tall[0, x + 1] + tall[0, x + 2]
        is_patch = too_bright(seen_around, tall[1, x] + tall[1, x + 1] + tall[1, x + 2], more)
        is_lone = too_bright(seen[row, x + 1], lone * limit[row, x + 1], more)
        out[x] = np.uint8(2) if is_patch else np.uint8(is_lone)


@compiled_lean
def _spare_ridges(
    counts: FloatArray, exposure: FloatArray, found: IntArray, marked: IntArray
) -> None:
    """Unmark what goes on as brightly in two opposite directions: a ring that the model lacks."""
    spared = 3
    for pixel in marked:
        y, x = divmod(pixel, found.shape[1])
        if found[y, x] != 2:
            continue
        least = RIDGE_GOES_ON * _patch_rate(counts, exposure, y, x)
        for k in range(RIDGE_STEPS.shape[0]):
            down, right = RIDGE_STEPS[k, 0], RIDGE_STEPS[k, 1]
            if _unbroken(counts, exposure, found, (y, x), (down, right), least) and _unbroken(
                counts, exposure, found, (y, x), (-down, -right), least
            ):
                found[y, x] = spared
                break
    for pixel in marked:
        y, x = divmod(pixel, found.shape[1])
        found[y, x] = 0 if found[y, x] == spared else found[y, x]


@compiled_lean
def _patch_rate(counts: FloatArray, exposure: FloatArray, y: int, x: int) -> float:
    seen = exposed = 0.0
    for j in range(max(y - 1, 0), min(y + 2, counts.shape[0])):
        for i in range(max(x - 1, 0), min(x + 2, counts.shape[1])):
            seen, exposed = seen + counts[j, i], exposed + exposure[j, i]
    return max(seen, 0.0) / max(exposed, 1e-9)


@compiled_lean
def _unbroken(
    counts: FloatArray,
    exposure: FloatArray,
    found: IntArray,
    start: tuple[int, int],
    step: tuple[int, int],
    least: float,
) -> bool:
    """Tell whether it is bright a step away, and not dim on the way, as it is between two rings."""
    (y, x), (down, right) = start, step
    if not _goes_on(counts, exposure, found, y + down, x + right, least):
        return False
    y, x = y + int(ON_THE_WAY * down), x + int(ON_THE_WAY * right)
    return exposure[y, x] <= 0 or _goes_on(counts, exposure, found, y, x, least)


@compiled_lean
def _goes_on(
    counts: FloatArray, exposure: FloatArray, found: IntArray, y: int, x: int, least: float
) -> bool:
    for j in range(max(y - 1, 0), min(y + 2, found.shape[0])):
        for i in range(max(x - 1, 0), min(x + 2, found.shape[1])):
            # An unmarked pixel has to be that bright beyond doubt.
            needed = least * exposure[j, i]
            if found[j, i] < 2:
                needed += 4 * needed**0.5 + 4
            if counts[j, i] > needed:
                return True
    return False


@compiled_lean
def _is_spike(counts: FloatArray, exposure: FloatArray, pixel: int, columns: int) -> bool:
    """Tell whether a pixel outshines its four neighbours together, as no beam does."""
    around = 0.0
    for down, right in SIDES:
        other = pixel_at(pixel, down, right, columns, counts.size)
        if other >= 0 and exposure[other] > 0:
            around += counts[other] * exposure[pixel] / exposure[other]
    return too_bright(counts[pixel], max(around, 0.0), 0.5 * SIGMAS)


@compiled_lean
def _drop(
    found: IntArray,
    marked: IntArray,
    first_cell: int,
    counts: FloatArray,
    exposure: FloatArray,
    guide: Guide,
    sums: FloatArray,
) -> None:
    diffuse, rings, cell, panels, _ = guide
    number = 0
    for centre in marked:
        while number + 1 < panels.shape[0] and centre >= as_panel(panels[number + 1]).first_pixel:
            number += 1
        first, rows, columns = as_panel(panels[number])[:3]
        own = counts[first : first + rows * columns], exposure[first : first + rows * columns]
        (y, x), halo = divmod(centre - first, columns), HALO if found[centre] == 2 else 0
        for j in range(max(y - halo, 0), min(y + halo + 1, rows)):
            for i in range(max(x - halo, 0), min(x + halo + 1, columns)):
                pixel = first + j * columns + i
                if exposure[pixel] > 0 and (
                    cell[pixel] >= first_cell or _is_spike(own[0], own[1], pixel - first, columns)
                ):
                    sums[cell[pixel], 0] -= counts[pixel]
                    sums[cell[pixel], 1] -= np.float32(exposure[pixel]) * diffuse[pixel]
                    sums[cell[pixel], 2] -= np.float32(exposure[pixel]) * rings[pixel]
                    counts[pixel] = exposure[pixel] = 0
