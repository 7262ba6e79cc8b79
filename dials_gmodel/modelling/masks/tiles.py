"""The one test for what nobody predicted: a tile with too many photons for the model.

It is made at a few sizes of tile, from the smallest up, on a still or a stack of frames.
"""

from __future__ import annotations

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
# Arcs through a tile, along which a ridge is sought, as (arc, point, y and x) in tiles. Shorter
# ones spare a long spot, and longer ones drop a bent jet.
_STEPS = np.array([2, -2, 3, -3])
_ARCS = _STEPS + np.outer([0, 0.08j], _STEPS**2)
_POINTS = np.outer(np.exp(2j * np.pi * np.arange(24) / 24), _ARCS).reshape(-1, 4)
ARCS = np.rint(np.dstack([_POINTS.real, _POINTS.imag])).astype(np.int64)
FADING = 3.0  # of a ridge along an arc; lower cuts holes in a jet, higher keeps long spots
OVER_RIDGE = 2  # likewise for its counts, between the smallest tiles


def bright_spots(
    panel: int, sums: FloatArray, near_ring: BoolArray, side: int = TILE
) -> FloatArray:
    """Return a disc on frame 0 over each tile that outshines its surroundings.

    `sums` holds the photons seen and due in the tiles of a panel, which are `side` pixels across,
    and perhaps their exposure. Those found are cleared. A ring or a jet's streak goes on as
    brightly in two opposite directions, and is left. As a ring is curved and may be off centre, the
    largest tiles are not tested `near_ring`, which is given for every `TILE` pixels.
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
    larger = np.array([halved(part) for part in sums[: 2 if side == TILE else None]])
    return np.concatenate([discs, bright_spots(panel, larger, near_ring, 2 * side)])


@compiled
def _too_bright(sums: FloatArray) -> FloatArray:
    """List the row, the column and the contrast of each tile that fails the test."""
    seen, due = sums[0], sums[1]
    found: list[float] = []
    for y in range(seen.shape[0]):
        for x in range(seen.shape[1]):
            if too_bright(seen[y, x], ALLOWANCE * due[y, x], SIGMAS / 2):
                raised = due[y, x] + FADING * max(_ridge(seen, due, y, x) - due[y, x], 0)
                if len(sums) > 2:  # a ring that the model has in part is even only in its counts
                    raised = max(raised, OVER_RIDGE * _ridge(seen, sums[2], y, x))
                if too_bright(seen[y, x], ALLOWANCE * raised, SIGMAS / 2):
                    found.extend((float(y), float(x), seen[y, x] / (raised + 1e-9)))
    return np.array(found).reshape(-1, 3)


@compiled_lean
def _ridge(seen: FloatArray, scale: FloatArray, y: int, x: int) -> float:
    """Return the photons that a tile would have, at the least of the brightest arc through it.

    Tiles are compared in proportion to their `scale`.
    """
    highest = 0.0
    for arc in range(len(ARCS)):
        lowest = np.inf
        for point in range(ARCS.shape[1]):
            j, i = y + ARCS[arc, point, 0], x + ARCS[arc, point, 1]
            if 0 <= j < seen.shape[0] and 0 <= i < seen.shape[1] and scale[j, i] > 0:
                lowest = min(lowest, seen[j, i] / scale[j, i])
                if lowest <= highest:
                    break
        highest = max(highest, lowest if lowest < np.inf else 0)
    return float(highest * scale[y, x])
