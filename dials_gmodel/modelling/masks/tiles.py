"""The one test for what nobody predicted: a tile with too many photons for the model.

It is made at a few sizes of tile, from the smallest up, on a still or a stack of frames.
"""

from __future__ import annotations

import math

import numpy as np

from dials_gmodel.fit.odds import sigmas_for, too_bright
from dials_gmodel.modelling.masks.foreground import Spots
from dials_gmodel.modelling.smoothing.pyramid import halved
from dials_gmodel.runtime.arrays import BoolArray, FloatArray
from dials_gmodel.runtime.compiled import compiled, compiled_lean

TILE = 4  # pixels; smaller tiles cost time, larger ones blur a shadow and dilute a spot
SIGMAS = sigmas_for(TILE**2)
ALLOWANCE = 1.15  # lower takes the texture of a ring for spots; higher leaves them in
# Of a disc: in tiles, and more pixels for each doubling. Less leaves tails; more leaves holes.
RADIUS, TAILS = 1.2, 5.0
ON_RINGS = 0.5  # of that radius; less leaves the rim of a grain, more cuts gaps in a ring

LEAST_RADIUS = 3.0  # pixels; less leaves the rim of a spot, more leaves little data
# Tiles to where a ridge is sought. Nearer spares a long spot; further drops a bent jet.
STEPS = ((0, 3), (1, 3), (2, 2), (3, 1), (3, 0), (3, -1), (2, -2), (1, -3))
RIDGE_SIGMAS = 1.5  # by which a ridge has to stand out; lower lets noise spare a spot
FADING = 3.0  # of a ridge over that step; lower cuts holes in a jet, higher keeps long spots


def bright_spots(
    panel: int, sums: FloatArray, near_ring: BoolArray, side: int = TILE
) -> FloatArray:
    """Return a disc on frame 0 over each tile that outshines its surroundings.

    `sums` holds the photons seen and due in the tiles of a panel, which are `side` pixels across.
    Those found are cleared. A ring or a jet's streak goes on as brightly in two opposite
    directions, and is left. As a ring is curved and may be off centre, the largest tiles are not
    tested `near_ring`, which has a value for each `TILE` pixels.
    """
    y, x, contrast = _too_bright(sums).T
    y, x = y.astype(int), x.astype(int)
    near = near_ring[y * side // TILE, x * side // TILE]
    radius = RADIUS * side + TAILS * np.log2(contrast).clip(0, 4) * (side >= TILE)
    inverse = np.maximum(np.where(near, ON_RINGS * radius, radius), LEAST_RADIUS) ** -2
    discs = Spots(panel, side * (x + 0.5), side * (y + 0.5), 0, 1, inverse, 0, inverse).table()
    if side > TILE:
        return discs[~near]
    sums[:, y, x] = 0
    return np.concatenate(
        [discs, bright_spots(panel, np.array([*map(halved, sums)]), near_ring, 2 * side)]
    )


@compiled
def _too_bright(sums: FloatArray) -> FloatArray:
    """List the row, the column and the contrast of each tile that fails the test."""
    seen, due = sums[0], sums[1]
    found: list[float] = []
    for y in range(seen.shape[0]):
        for x in range(seen.shape[1]):
            if too_bright(seen[y, x], ALLOWANCE * due[y, x], SIGMAS / 2):
                raised = (1 + FADING * (_ridge(sums, y, x) - 1)) * due[y, x]
                if too_bright(seen[y, x], ALLOWANCE * raised, SIGMAS / 2):
                    found.extend((float(y), float(x), seen[y, x] / (raised + 1e-9)))
    return np.array(found).reshape(-1, 3)


@compiled_lean
def _ridge(sums: FloatArray, y: int, x: int) -> float:
    """Return the highest ratio to the model that holds on two opposite sides of a tile; or 1."""
    highest = 1.0
    for down, right in STEPS:
        lower = np.inf
        for j, i in ((y + down, x + right), (y - down, x - right)):
            if 0 <= j < sums.shape[1] and 0 <= i < sums.shape[2] and sums[1, j, i] > 0:
                seen = max(sums[0, j, i], 0)
                lower = min(lower, (seen - RIDGE_SIGMAS * math.sqrt(seen)) / sums[1, j, i])
        highest = max(highest, lower if lower < np.inf else 0)
    return highest
