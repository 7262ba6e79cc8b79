"""The pixels near a peak, with its frames summed into a few slabs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.compiled import compiled
from dials_gmodel.fit.boxes import VALID, is_peak, sum_beside
from dials_gmodel.fit.under_peak.box import Box

MOST_SLABS = 6  # fewer blur a grain into the peak, more cost time


class Slabs(NamedTuple):
    """Arrays of values hold the `near` pixels of one slab after another, in photons."""

    near: IntArray  # among the pixels of a frame
    is_near: FloatArray  # for all of those, 1 or 0
    edges: IntArray  # the frames at which slabs start and end
    excess: FloatArray
    beside: FloatArray  # the mean excess of the four neighbours
    level: FloatArray  # the background
    rings: FloatArray
    valid: FloatArray  # 1 if on every frame, or else 0
    summed: FloatArray  # the share of its frames on which DIALS sums a pixel


@compiled
def slabs_of(box: Box, near: IntArray) -> Slabs:
    """Sum a box's frames."""
    (frames, area), columns = box.counts.shape, box.columns
    count = min(frames, MOST_SLABS)
    edges = np.arange(count + 1) * frames // count
    values, is_near = np.zeros((6, count * near.size)), np.zeros(area)
    slabs = Slabs(
        near, is_near, edges, values[0], values[1], values[2], values[3], values[4], values[5]
    )
    for z in range(count):
        over, valid = np.zeros(area), np.ones(area)
        for frame in range(edges[z], edges[z + 1]):
            for i in range(area):
                valid[i] *= box.mask[frame, i] & VALID
                over[i] += box.counts[frame, i] - box.background[frame, i]
        for i in range(area):
            over[i] *= valid[i]
        for k, i in enumerate(near):
            at, is_near[i] = z * near.size + k, 1
            slabs.excess[at], slabs.valid[at] = over[i], valid[i]
            slabs.beside[at] = sum_beside(over, i, columns) / 4
            for frame in range(edges[z], edges[z + 1]):
                slabs.level[at] += box.background[frame, i]
                slabs.rings[at] += box.rings[frame, i]
                slabs.summed[at] += is_peak(box.mask[frame, i])
            slabs.summed[at] *= valid[i] / (edges[z + 1] - edges[z])
    return slabs
