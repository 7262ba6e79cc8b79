"""Find what is compact and too bright: zingers, hot pixels, stray spots and their tails."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dials_gmodel.fit.odds import sigmas_for, too_bright
from dials_gmodel.model.cells import BINS_PER_PIXEL, Cells, cell_sums
from dials_gmodel.model.geometry import (
    Panel,
    Shape,
    as_panel,
    split_panels,
)
from dials_gmodel.modelling.masks.broad_spots import mark_broad_spots
from dials_gmodel.modelling.smoothing.lone_features import running_median
from dials_gmodel.runtime.arrays import FloatArray, IntArray
from dials_gmodel.runtime.compiled import compiled, compiled_lean
from dials_gmodel.runtime.threads import PIECES, each

SIGMAS = sigmas_for(1)
DIFFUSE_ALLOWANCE, RING_ALLOWANCE = 1.12, 1.35  # lower cuts real texture; higher keeps spots
LONE_PIXEL_ALLOWANCE = 1.6  # lower, and sharp crests are cut; higher, and warm pixels stay
HALO = 2  # pixels dropped around a spot; fewer leave its tails, more leave little data
RIDGE_STEPS = np.array([[0, 7], [3, 6], [5, 5], [6, 3], [7, 0], [6, -3], [5, -5], [3, -6]])
AT_THE_BEAM = 24  # pixels where only spikes go; less cuts the beam's peak, more keeps spots
EDGE_DOUBT = 15  # pixels; less, and a misplaced edge stays; more, and spots hide in shade
LIFT_STEPS = 32  # a byte then holds a lift of up to 6,000, in steps of 13% at most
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
    which takes a guide that knows the rings. `lift` is from `shadow_lift`.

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
    lift = np.empty(0, np.uint8) if lift is None else coded_lift(lift)
    found = _scan(counts, exposure, lift, guide, np.maximum(ratio, 1), weight_d, weight_r)
    named = Panel(*panels.T)
    shapes = list(zip(named.rows, named.columns, strict=True))
    images = (split_panels(a, shapes) for a in (counts, exposure, diffuse, rings, found))
    for c, e, d, r, marks in zip(*images, strict=True):
        _spare_ridges(c, e, marks, _marked(marks))
        if broad:
            mark_broad_spots(c, e, d, r, level_d, level_r, dispersion, marks)
    _drop(
        found,
        _marked(found),
        cells.row_table[min(AT_THE_BEAM * BINS_PER_PIXEL, len(cells.row_table) - 1), 0],
        counts,
        exposure,
        guide,
        sums,
    )
    return sums, np.outer([level_d, level_r], ratio).T


def _marked(found: IntArray) -> IntArray:
    return np.flatnonzero(found != 0)


def shadow_lift(diffuse: FloatArray, shapes: Sequence[Shape]) -> FloatArray:
    """Return the factor that raises the shade beside an edge to the light beyond it.

    A rough model may put the edge of a shadow a little wrong. Without this, the lit pixels
    there would be rejected, and the error could never be mended.
    """
    lift = np.empty(diffuse.size, np.float32)
    for panel, out in zip(split_panels(diffuse, shapes), split_panels(lift, shapes), strict=True):
        each(functools.partial(_lift, panel, out), range(PIECES))
    return lift


def coded_lift(lift: FloatArray) -> IntArray:
    """Return a `shadow_lift` in a byte for each pixel."""
    if lift.dtype == np.uint8:
        return lift
    code = np.empty(lift.size, np.uint8)
    _code(lift, code)
    return code


@compiled
def _code(lift: FloatArray, code: IntArray) -> None:
    for i in range(lift.size):
        steps = np.float32(LIFT_STEPS) * (np.sqrt(np.sqrt(lift[i])) - np.float32(1))
        code[i] = np.int32(min(steps + np.float32(0.5), np.float32(255)))


@compiled
def _lift(diffuse: FloatArray, lift: FloatArray, piece: int) -> None:
    (rows, columns), half = diffuse.shape, EDGE_DOUBT // 2
    tall, light = np.zeros(columns + 2 * half, np.float32), np.empty(columns, np.float32)
    inner = tall[half:]
    for y in range(rows * piece // PIECES, rows * (piece + 1) // PIECES):
        for x in range(columns):
            inner[x] = light[x] = 0
        for j in range(max(y - half, 0), min(y + half + 1, rows)):
            row = diffuse[j]
            for x in range(columns):
                inner[x] = np.fmax(inner[x], row[x])
        for k in range(2 * half + 1):
            row = tall[k:]
            for x in range(columns):
                light[x] = np.fmax(light[x], row[x])
        row, out = diffuse[y], lift[y]
        for x in range(columns):
            out[x] = np.fmax(np.float32(0.8) * light[x] / row[x], np.float32(1))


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
    lift: IntArray,
    guide: Guide,
    ratio: FloatArray,
    weight_d: float,
    weight_r: float,
) -> IntArray:
    """Mark lone bright pixels with 1, and the centres of bright 3 × 3 patches with 2."""
    diffuse, rings, cell, panels, dispersion = guide
    found = np.empty(counts.size, np.uint8)
    margin = 0.5 * SIGMAS * math.sqrt(dispersion)  # on the square root of a count
    on_d, on_r = np.float32(weight_d), np.float32(weight_r)
    for entry in panels:
        panel = as_panel(entry)
        rows, columns = panel.rows, panel.columns
        # The last three rows of counts and of limits, with an empty column at each end.
        seen = np.zeros((3, columns + 2), np.float32)
        limit, tall = np.zeros((3, columns + 2), np.float32), np.empty((2, columns + 2), np.float32)
        for y in range(rows + 1):
            start = panel.first_pixel + min(y, rows - 1) * columns
            inside = np.float32(y < rows)
            new_seen, new_limit = seen[y % 3, 1:], limit[y % 3, 1:]
            c, e, k = counts[start:], exposure[start:], cell[start:]
            d, r = diffuse[start:], rings[start:]
            for x in range(columns):
                new_seen[x] = inside * c[x]
                new_limit[x] = inside * np.float32(e[x]) * (on_d * d[x] + on_r * r[x])
            raised = lift[start:]
            for x in range(columns if lift.size else 0):
                root = np.float32(1) + np.float32(raised[x]) * np.float32(1 / LIFT_STEPS)
                new_limit[x] *= (root * root) * (root * root)
            for x in range(columns):
                new_limit[x] *= ratio[k[x]]
            if y == 0:
                continue
            out = found[panel.first_pixel + (y - 1) * columns :]
            _mark_row(seen, limit, (y - 1) % 3, margin, tall, out)
    return found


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
        least = 0.5 * counts[y, x] / max(exposure[y, x], 1e-9)
        for k in range(RIDGE_STEPS.shape[0]):
            down, right = RIDGE_STEPS[k, 0], RIDGE_STEPS[k, 1]
            if _goes_on(counts, exposure, found, y + down, x + right, least) and _goes_on(
                counts, exposure, found, y - down, x - right, least
            ):
                found[y, x] = spared
                break
    for pixel in marked:
        y, x = divmod(pixel, found.shape[1])
        found[y, x] = 0 if found[y, x] == spared else found[y, x]


@compiled_lean
def _goes_on(
    counts: FloatArray, exposure: FloatArray, found: IntArray, y: int, x: int, least: float
) -> bool:
    for j in range(max(y - 1, 0), min(y + 2, found.shape[0])):
        for i in range(max(x - 1, 0), min(x + 2, found.shape[1])):
            # An unmarked pixel has to be nearly as bright, and beyond doubt.
            needed = least * exposure[j, i]
            if counts[j, i] > (needed if found[j, i] >= 2 else 1.4 * needed + 4 * needed**0.5 + 4):
                return True
    return False


@compiled_lean
def _is_spike(counts: FloatArray, exposure: FloatArray, pixel: int, columns: int) -> bool:
    """Tell whether a pixel outshines its four neighbours together, as no beam does."""
    around = 0.0
    for other in (pixel - columns, pixel - 1, pixel + 1, pixel + columns):
        if 0 <= other < counts.size and exposure[other] > 0:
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
        (y, x), halo = divmod(centre - first, columns), HALO if found[centre] == 2 else 0
        for j in range(max(y - halo, 0), min(y + halo + 1, rows)):
            for i in range(max(x - halo, 0), min(x + halo + 1, columns)):
                pixel = first + j * columns + i
                if exposure[pixel] > 0 and (
                    cell[pixel] >= first_cell or _is_spike(counts, exposure, pixel, columns)
                ):
                    sums[cell[pixel], 0] -= counts[pixel]
                    sums[cell[pixel], 1] -= np.float32(exposure[pixel]) * diffuse[pixel]
                    sums[cell[pixel], 2] -= np.float32(exposure[pixel]) * rings[pixel]
                    counts[pixel] = exposure[pixel] = 0
