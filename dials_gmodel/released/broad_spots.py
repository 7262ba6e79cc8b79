"""Find spots too wide and faint to stand out in 3 × 3 pixels."""

from __future__ import annotations

import math

import numpy as np

from dials_gmodel.fit.odds import sigmas_for, too_bright
from dials_gmodel.runtime.arrays import FloatArray, IntArray
from dials_gmodel.runtime.compiled import compiled

TILE = 4  # pixels; a patch is 3 × 3 tiles
REACH = 5  # tiles from a patch to those that it is compared with
HALO = 3  # tiles dropped around the centre of a spot
SIGMAS = sigmas_for(TILE**2)
ALLOWANCE = 1.3  # lower, and errors of the guide pass for spots; higher, and blobs stay
RING_ALLOWANCE = 3.0  # lower, and texture is cut from rings; higher, and blobs stay on them


@compiled
def mark_broad_spots(
    counts: FloatArray,
    exposure: FloatArray,
    diffuse: FloatArray,
    rings: FloatArray,
    level_d: float,
    level_r: float,
    dispersion: float,
    found: IntArray,
) -> None:
    """Set `found` to at least 1 around each broad spot of one panel.

    A spot is brighter than nearly all of its surroundings, both as it is and relative to the
    model. A ring, an edge or a wide blob has as bright a neighbour on two sides, and is kept.
    """
    rows, columns = counts.shape[0] // TILE, counts.shape[1] // TILE
    patches = np.zeros((3, rows + 2 * REACH, columns + 2 * REACH), np.float32)
    line, tiles = np.empty((3, columns * TILE), np.float32), np.zeros(columns + 2, np.float32)
    weight_d, weight_r = np.float32(level_d), np.float32(RING_ALLOWANCE * level_r)
    for y in range(rows):
        seen, expected, area = line[0], line[1], line[2]
        for x in range(columns * TILE):
            seen[x] = expected[x] = area[x] = 0
        for j in range(y * TILE, (y + 1) * TILE):
            c, e, d, r, dropped = counts[j], exposure[j], diffuse[j], rings[j], found[j]
            for x in range(columns * TILE):
                kept = np.float32(dropped[x] == 0)
                frames = kept * np.float32(e[x])
                seen[x] += kept * c[x]
                expected[x] += frames * (weight_d * d[x] + weight_r * r[x])
                area[x] += frames
        for k in range(3):
            source = line[k]
            for x in range(columns):
                total = np.float32(0)
                for i in range(TILE):
                    total += source[TILE * x + i]
                tiles[x + 1] = total
            for j in range(y + REACH - 1, y + REACH + 2):
                target = patches[k, j, REACH:]
                for x in range(columns):
                    target[x] += tiles[x] + tiles[x + 1] + tiles[x + 2]
    margin = 0.5 * SIGMAS * math.sqrt(dispersion)
    for y in range(REACH, rows + REACH):
        for x in range(REACH, columns + REACH):
            if not too_bright(patches[0, y, x], ALLOWANCE * patches[1, y, x], margin):
                continue
            least = (math.sqrt(patches[0, y, x]) - margin) ** 2 / ALLOWANCE
            if not _has_opposite_rivals(patches, y, x, least):
                top, left = (y - REACH - HALO) * TILE, (x - REACH - HALO) * TILE
                side = (2 * HALO + 1) * TILE
                for j in range(max(top, 0), min(top + side, counts.shape[0])):
                    for i in range(max(left, 0), min(left + side, counts.shape[1])):
                        found[j, i] = max(found[j, i], 1)


@compiled
def _has_opposite_rivals(patches: FloatArray, y: int, x: int, least: float) -> bool:
    """Tell whether patches far apart on the square around (y, x) are both as bright as it."""
    rivals = np.empty((8 * REACH, 2), np.int64)
    count = 0
    for j in range(y - REACH, y + REACH + 1):
        for i in range(x - REACH, x + REACH + 1, 1 if abs(j - y) == REACH else 2 * REACH):
            by_model = patches[1, j, i] / patches[1, y, x]
            by_area = patches[2, j, i] / patches[2, y, x]
            if patches[0, j, i] > least * min(by_model, by_area):
                for k in range(count):
                    if (rivals[k, 0] - j) ** 2 + (rivals[k, 1] - i) ** 2 >= 3 * REACH**2:
                        return True
                rivals[count, 0], rivals[count, 1] = j, i
                count += 1
    return False
