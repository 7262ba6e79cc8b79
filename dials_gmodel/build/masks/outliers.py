"""Find what is compact and too bright: zingers, hot pixels, stray spots and their tails."""

from typing import NamedTuple

import numpy as np
from numpy import float32

from dials_gmodel.arrays import FloatArray, IntArray, Pair
from dials_gmodel.compiled import compiled, compiled_lean
from dials_gmodel.fit.boxes import SIDES, pixel_at
from dials_gmodel.fit.odds import sigmas_for, too_bright
from dials_gmodel.model.cells import Cells, cell_sums
from dials_gmodel.model.geometry import BINS_PER_PIXEL, Shape, split_panels

SIGMAS = sigmas_for(1)
LONE_PIXEL_ALLOWANCE = 1.6  # by which one pixel on a sharp crest may pass the rough model
RIDGE_STEPS = np.array([[0, 7], [3, 6], [5, 5], [6, 3], [7, 0], [6, -3], [5, -5], [3, -6]])
RIDGE_GOES_ON = 0.5  # of a patch's mean brightness
ON_THE_WAY = 0.6  # of a step: past a spot, and short of the next ring
PATCH, SPARED = 2, 3  # marks beyond a bright pixel's 1: the centre of a bright 3 × 3, and a ridge

DIFFUSE_ALLOWANCE, RING_ALLOWANCE = 1.12, 1.35  # the texture that a rough model may lack
HALO = 2  # pixels dropped around a spot, for its tails
AT_THE_BEAM = 24  # pixels, where the beam's own peak looks like a spot and only spikes go
PRIOR_COUNTS = 8.0  # added to each cell, so that an empty one has a ratio near 1


class Images(NamedTuple):
    """Of one panel."""

    counts: FloatArray
    exposure: FloatArray
    diffuse: FloatArray
    rings: FloatArray
    cell: IntArray
    marks: IntArray


@compiled
def mark_bright(images: Images, ratio: FloatArray, weights: tuple[float, float]) -> None:
    """Mark the bright pixels and patches, given the factors on the model's cells and its parts."""
    counts, exposure, diffuse, rings, cell, marks = images
    rows, columns = counts.shape
    on_d = float32(weights[0])
    on_r = float32(weights[1])
    # The last three rows of counts and of limits, with an empty column at each end.
    seen = np.zeros((3, columns + 2), float32)
    limit = np.zeros_like(seen)
    tall = np.empty_like(seen)
    for y in range(rows + 1):
        row = min(y, rows - 1)
        inside = float32(y < rows)
        new_seen = seen[y % 3, 1:]
        new_limit = limit[y % 3, 1:]
        c = counts[row]
        e = exposure[row]
        k = cell[row]
        d = diffuse[row]
        r = rings[row]
        for x in range(columns):
            new_seen[x] = inside * c[x]
            new_limit[x] = inside * float32(e[x]) * (on_d * d[x] + on_r * r[x])
        for x in range(columns):
            new_limit[x] *= ratio[k[x]]
        if y > 0:
            _mark_row(seen, limit, (y - 1) % 3, tall, marks[y - 1])


@compiled_lean
def _mark_row(
    seen: FloatArray, limit: FloatArray, middle: int, tall: FloatArray, out: IntArray
) -> None:
    """Mark the middle one of three rows. `tall` is room for their sums."""
    for x in range(seen.shape[1]):
        tall[0, x] = seen[0, x] + seen[1, x] + seen[2, x]
    for x in range(seen.shape[1]):
        tall[1, x] = limit[0, x] + limit[1, x] + limit[2, x]
    row = np.uint64(middle)
    lone = float32(LONE_PIXEL_ALLOWANCE)
    more = float32(SIGMAS / 2)
    for x in range(seen.shape[1] - 2):
        seen_around = tall[0, x] + tall[0, x + 1] + tall[0, x + 2]
        is_patch = too_bright(seen_around, tall[1, x] + tall[1, x + 1] + tall[1, x + 2], more)
        is_lone = too_bright(seen[row, x + 1], lone * limit[row, x + 1], more)
        out[x] = np.uint8(PATCH) if is_patch else np.uint8(is_lone)


@compiled_lean
def spare_ridges(images: Images, marked: IntArray) -> None:
    """Mark as `SPARED` what goes on as brightly in opposite directions, as a ring does."""
    marks = images.marks
    for pixel in marked:
        y, x = divmod(pixel, marks.shape[1])
        if marks[y, x] != PATCH:
            continue
        least = RIDGE_GOES_ON * _patch_rate(images.counts, images.exposure, y, x)
        for down, right in RIDGE_STEPS:
            if _unbroken(images, (y, x), (down, right), least) and _unbroken(
                images, (y, x), (-down, -right), least
            ):
                marks[y, x] = SPARED
                break


@compiled_lean
def _patch_rate(counts: FloatArray, exposure: FloatArray, y: int, x: int) -> float:
    seen = exposed = 0.0
    for j in range(max(y - 1, 0), min(y + 2, counts.shape[0])):
        for i in range(max(x - 1, 0), min(x + 2, counts.shape[1])):
            seen = seen + counts[j, i]
            exposed = exposed + exposure[j, i]
    return max(seen, 0.0) / max(exposed, 1e-9)


@compiled_lean
def _unbroken(images: Images, start: tuple[int, int], step: tuple[int, int], least: float) -> bool:
    """Tell whether it is bright a step away, and not dim on the way, as it is between two rings."""
    (y, x), (down, right) = start, step
    if not _goes_on(images, y + down, x + right, least):
        return False
    y = y + int(ON_THE_WAY * down)
    x = x + int(ON_THE_WAY * right)
    return images.exposure[y, x] <= 0 or _goes_on(images, y, x, least)


@compiled_lean
def _goes_on(images: Images, y: int, x: int, least: float) -> bool:
    counts = images.counts
    exposure = images.exposure
    marks = images.marks
    for j in range(max(y - 1, 0), min(y + 2, marks.shape[0])):
        for i in range(max(x - 1, 0), min(x + 2, marks.shape[1])):
            # An unmarked pixel has to be that bright beyond its noise.
            needed = least * exposure[j, i]
            if marks[j, i] < PATCH:
                needed += 4 * needed**0.5 + 4
            if counts[j, i] > needed:
                return True
    return False


class RoughModel(NamedTuple):
    """A rough model that sums of frames are compared with."""

    diffuse: FloatArray
    rings: FloatArray
    cell: IntArray  # of each pixel
    shapes: tuple[Shape, ...]


def mask_outliers(
    counts: FloatArray, exposure: FloatArray, rough: RoughModel, cells: Cells
) -> Pair:
    """Set `counts` and `exposure` to zero wherever the counts are far above a rough model.

    That is first matched to the data, overall and then along each row of cells, so that growing or
    drifting ice is not taken for spots. Returns the `cell_sums` of the pixels that are left, and
    for each cell the factors that matched the model's two parts.
    """
    diffuse, rings, cell, shapes = rough
    sums = cell_sums(cell, cells.count, counts, exposure, diffuse, rings)
    levels = (1.0, 1.0)
    for _ in range(5):
        levels = refit_levels(sums, *levels, True)
    ratio = _local_ratio(sums, levels, cells)
    weights = DIFFUSE_ALLOWANCE * levels[0], RING_ALLOWANCE * levels[1]
    marks = np.empty(counts.size, np.uint8)
    raised = np.maximum(ratio, 1)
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
        counts = sums[i, 0]
        d = sums[i, 1]
        r = sums[i, 2]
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
    dd = dd + 1.01
    dr = dr - 1
    rr = rr + 1
    cd = cd + 0.01
    determinant = dd * rr - dr * dr
    new_r = max((dd * cr - dr * cd) / determinant, 1e-3)
    return max((cd - dr * new_r) / dd, 1e-3), new_r


def _local_ratio(sums: FloatArray, levels: tuple[float, float], cells: Cells) -> FloatArray:
    """Return observed over expected counts, as a median of seven cells along each row."""
    ratio = (sums[:, 0] + PRIOR_COUNTS).clip(0.1) / (sums[:, 1:] @ levels + PRIOR_COUNTS)
    bands = (ratio[span].astype(float32).reshape(band.rows, -1) for band, span in cells.spans())
    medians = []
    for band in bands:
        near = [np.roll(band, k, axis=1) for k in range(-3, 4)]
        for last in (6, 5, 4, 3):  # half a bubble sort: faster than SciPy's filter
            for k in range(last):
                near[k : k + 2] = np.minimum(*near[k : k + 2]), np.maximum(*near[k : k + 2])
        medians.append(near[3])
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
    rows, columns = images.counts.shape
    counts, exposure, diffuse, rings, cell, marks = images
    for pixel in marked:
        y, x = divmod(pixel, columns)
        halo = HALO if marks[y, x] == PATCH else 0
        for j in range(max(y - halo, 0), min(y + halo + 1, rows)):
            for i in range(max(x - halo, 0), min(x + halo + 1, columns)):
                own = cell[j, i]
                frames = float32(exposure[j, i])
                if frames > 0 and (
                    own >= beam_cells
                    or _is_spike(counts.ravel(), exposure.ravel(), j * columns + i, columns)
                ):
                    sums[own, 0] -= counts[j, i]
                    sums[own, 1] -= frames * diffuse[j, i]
                    sums[own, 2] -= frames * rings[j, i]
                    counts[j, i] = exposure[j, i] = 0
