"""Find spots that nobody predicted, on a still, from sums over tiles."""

import math

import numpy as np

from dials_gmodel.arrays import BoolArray, FloatArray
from dials_gmodel.build.smoothing.pyramid import halved
from dials_gmodel.compiled import compiled
from dials_gmodel.fit.odds import sigmas_for, too_bright
from dials_gmodel.model.spots import Spots

TILE = 4  # pixels: the size of a spot
SIGMAS = sigmas_for(TILE**2)
ALLOWANCE = 1.15  # for the texture of a ring
RADIUS, TAILS = 1.2, 5.0  # of a disc: in tiles, and more pixels for each doubling of the spot
ON_RINGS = 0.5  # of that radius, so that the discs of grains do not cut the ring apart
RIDGE_STEPS = (3, -3, 5, -5, 7, -7)  # tiles: beyond a long spot, and within the bend of a jet
FADING = 3.0  # the factor by which a ridge may fade over those steps
DIRECTIONS = 24  # a tile apart at the furthest step


def bright_spots(panel: int, sums: FloatArray, near_ring: BoolArray) -> FloatArray:
    """Return a disc on frame 0 over each tile that outshines its surroundings.

    `sums` holds the photons seen and expected in each tile of a panel.
    A ring or a jet's streak goes on as brightly in two opposite directions, and is left. As a ring
    is curved and may be off centre, less is asked of the tiles that are `near_ring`.
    """
    found = []
    for side in (TILE, 2 * TILE):  # the larger find wide, faint spots
        near = near_ring[:: side // TILE, :: side // TILE].copy()
        contrast = _contrasts(sums, near | (side > TILE)) * ~(near & (side > TILE))
        y, x = np.nonzero(contrast)
        radius = RADIUS * side + TAILS * np.log2(contrast[y, x]).clip(0, 4)
        inverse = 1 / np.where(near[y, x], ON_RINGS * radius, radius) ** 2
        found.append(Spots(panel, side * (x + 0.5), side * (y + 0.5), 0, 1, inverse, 0, inverse))
        sums = np.array([halved(part * (contrast == 0)) for part in sums])
    return np.concatenate([spots.table() for spots in found])


@compiled
def _contrasts(sums: FloatArray, short: BoolArray) -> FloatArray:
    seen, expected = sums[0], sums[1]
    contrast = np.zeros(seen.shape, np.float32)
    for y in range(seen.shape[0]):
        for x in range(seen.shape[1]):
            if not too_bright(seen[y, x], expected[y, x], SIGMAS / 2):
                continue
            rival = 1.0
            steps = 2 if short[y, x] else len(RIDGE_STEPS)
            for k in range(DIRECTIONS):
                rival = max(rival, _ridge(sums, y, x, math.pi * k / DIRECTIONS, steps, rival))
            rival = 1 + FADING * (rival - 1)
            if too_bright(seen[y, x], ALLOWANCE * rival * expected[y, x], SIGMAS / 2):
                contrast[y, x] = seen[y, x] / (rival * expected[y, x] + 1e-9)
    return contrast


@compiled
def _ridge(sums: FloatArray, y: int, x: int, angle: float, steps: int, enough: float) -> float:
    """Return the lowest ratio along a line through a tile, or any that is not `enough`."""
    down = math.sin(angle)
    right = math.cos(angle)
    lowest = np.inf
    known = 0
    for k in range(steps):
        j = round(y + RIDGE_STEPS[k] * down)
        i = round(x + RIDGE_STEPS[k] * right)
        if 0 <= j < sums.shape[1] and 0 <= i < sums.shape[2] and sums[1, j, i] > 0:
            lowest = min(lowest, sums[0, j, i] / sums[1, j, i])
            known = known + 1
            if lowest <= enough:
                break
    return lowest if 2 * known >= steps else 0.0
