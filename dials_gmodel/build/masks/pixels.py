"""Mark the pixels and small patches of a panel that are too bright, but for those on ridges."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.compiled import compiled, compiled_lean
from dials_gmodel.fit.odds import sigmas_for, too_bright

SIGMAS = sigmas_for(1)
LONE_PIXEL_ALLOWANCE = 1.6  # by which one pixel on a sharp crest may pass the rough model
RIDGE_STEPS = np.array([[0, 7], [3, 6], [5, 5], [6, 3], [7, 0], [6, -3], [5, -5], [3, -6]])
RIDGE_GOES_ON = 0.5  # of a patch's mean brightness
ON_THE_WAY = 0.6  # of a step: past a spot, and short of the next ring
LONE, PATCH, SPARED = 1, 2, 3  # marks: a bright pixel, the centre of a bright 3 × 3, and a ridge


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
    """Set the marks `LONE` and `PATCH`, given the factors on the model's cells and its parts."""
    counts, exposure, diffuse, rings, cell, marks = images
    rows, columns = counts.shape
    on_d, on_r = np.float32(weights[0]), np.float32(weights[1])
    # The last three rows of counts and of limits, with an empty column at each end.
    seen = np.zeros((3, columns + 2), np.float32)
    limit = np.zeros_like(seen)
    tall = np.empty_like(seen)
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
    row, lone, more = np.uint64(middle), np.float32(LONE_PIXEL_ALLOWANCE), np.float32(SIGMAS / 2)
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
            seen, exposed = seen + counts[j, i], exposed + exposure[j, i]
    return max(seen, 0.0) / max(exposed, 1e-9)


@compiled_lean
def _unbroken(
    images: Images,
    start: tuple[int, int],
    step: tuple[int, int],
    least: float,
) -> bool:
    """Tell whether it is bright a step away, and not dim on the way, as it is between two rings."""
    (y, x), (down, right) = start, step
    if not _goes_on(images, y + down, x + right, least):
        return False
    y, x = y + int(ON_THE_WAY * down), x + int(ON_THE_WAY * right)
    return images.exposure[y, x] <= 0 or _goes_on(images, y, x, least)


@compiled_lean
def _goes_on(images: Images, y: int, x: int, least: float) -> bool:
    counts, exposure, marks = images.counts, images.exposure, images.marks
    for j in range(max(y - 1, 0), min(y + 2, marks.shape[0])):
        for i in range(max(x - 1, 0), min(x + 2, marks.shape[1])):
            # An unmarked pixel has to be that bright beyond its noise.
            needed = least * exposure[j, i]
            if marks[j, i] < PATCH:
                needed += 4 * needed**0.5 + 4
            if counts[j, i] > needed:
                return True
    return False
