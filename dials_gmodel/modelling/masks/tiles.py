"""Find spots that nobody predicted on a single frame, quickly, from sums over tiles."""

from __future__ import annotations

import math

import numpy as np

from dials_gmodel.arrays import FloatArray
from dials_gmodel.compiled import compiled

TILE = 4  # pixels; smaller tiles cost time, larger ones blur a shadow and dilute a spot
SIGMAS = 4.0  # lower drops noise, and so lowers the model; higher leaves faint spots in it
ALLOWANCE = 1.15  # lower takes the texture of a ring for spots; higher leaves them in
BRIGHT = 2.0  # over its surroundings; from here on, a spot's tails are dropped with it
# To tiles on opposite sides, as (down, right).
OPPOSITE = np.array([[0, 3], [1, 3], [2, 2], [3, 1], [3, 0], [3, -1], [2, -2], [1, -3]])


@compiled
def tile_sums(counts: FloatArray, exposure: FloatArray, image: FloatArray) -> FloatArray:
    """Sum the counts of a panel, and those expected of `image`, over each tile."""
    rows, columns = counts.shape
    sums = np.zeros((2, -(-rows // TILE), -(-columns // TILE)), np.float32)
    line = np.zeros((2, sums.shape[2] * TILE), np.float32)
    seen, due = line[0], line[1]
    for top in range(0, rows, TILE):
        for x in range(columns):
            seen[x] = due[x] = 0
        for y in range(top, min(top + TILE, rows)):
            c, e, model = counts[y], exposure[y], image[y]
            for x in range(columns):
                seen[x] += c[x] if model[x] > 0 else np.float32(0)
                due[x] += e[x] * model[x]
        for k in range(2):
            source, target = line[k], sums[k, top // TILE]
            for x in range(target.size):
                for i in range(TILE):
                    target[x] += source[TILE * x + i]
    return sums


@compiled
def drop_bright_tiles(sums: FloatArray, counts: FloatArray, exposure: FloatArray) -> None:
    """Empty the tiles that outshine their surroundings, in the sums and in the pixels.

    A ring or a jet's streak goes on as brightly in two opposite directions, and is kept.
    """
    seen, due = sums[0], sums[1]
    rows, columns = seen.shape
    reach = np.zeros((rows, columns), np.uint8)
    for y in range(rows):
        for x in range(columns):
            if seen[y, x] < 3 or seen[y, x] < (math.sqrt(due[y, x]) + SIGMAS / 2) ** 2:
                continue
            rival = 1.0
            for k in range(len(OPPOSITE)):
                down, right = OPPOSITE[k, 0], OPPOSITE[k, 1]
                one, other = _ratio(sums, y + down, x + right), _ratio(sums, y - down, x - right)
                rival = max(rival, min(one, other))
            if seen[y, x] > (math.sqrt(ALLOWANCE * rival * due[y, x]) + SIGMAS / 2) ** 2:
                reach[y, x] = 1 + (seen[y, x] > BRIGHT * rival * due[y, x])
    for y in range(rows):
        for x in range(columns):
            if reach[y, x]:
                top, left = max(y + 1 - reach[y, x], 0), max(x + 1 - reach[y, x], 0)
                bottom, right = y + reach[y, x], x + reach[y, x]
                sums[:, top:bottom, left:right] = 0
                counts[TILE * top : TILE * bottom, TILE * left : TILE * right] = 0
                exposure[TILE * top : TILE * bottom, TILE * left : TILE * right] = 0


@compiled
def _ratio(sums: FloatArray, y: int, x: int) -> float:
    if not (0 <= y < sums.shape[1] and 0 <= x < sums.shape[2] and sums[1, y, x] > 0):
        return 0.0
    return sums[0, y, x] / sums[1, y, x]
