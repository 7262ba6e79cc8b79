"""The pixels near a peak, with its frames summed into a few slabs."""

from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.compiled import compiled, compiled_lean, total
from dials_gmodel.fit.boxes import VALID, is_peak, sum_beside
from dials_gmodel.fit.under_peak.peak import Box

MOST_SLABS = 6  # one for each sigma of the rocking curve


class Slabs(NamedTuple):
    """Arrays of values hold the `near` pixels of one slab after another, in photons."""

    near: IntArray  # among the pixels of a frame
    edges: IntArray  # the frames at which slabs start and end
    excess: FloatArray
    beside: FloatArray  # the mean excess of the four neighbours
    level: FloatArray  # the background
    rings: FloatArray
    valid: FloatArray  # 1 if on every frame, or else 0
    summed: FloatArray  # the fraction of its frames on which DIALS sums a pixel


@compiled
def slabs_of(box: Box, near: IntArray) -> Slabs:
    """Sum a box's frames."""
    frames, area = box.counts.shape
    columns = box.columns
    count = min(frames, MOST_SLABS)
    edges = np.arange(count + 1) * frames // count
    values = np.zeros((6, count * near.size))
    slabs = Slabs(near, edges, values[0], values[1], values[2], values[3], values[4], values[5])
    for z in range(count):
        over = np.zeros(area)
        valid = np.ones(area)
        for frame in range(edges[z], edges[z + 1]):
            for i in range(area):
                valid[i] *= box.mask[frame, i] & VALID
                over[i] += box.counts[frame, i] - box.background[frame, i]
        for i in range(area):
            over[i] *= valid[i]
        for k, i in enumerate(near):
            at = z * near.size + k
            slabs.excess[at] = over[i]
            slabs.valid[at] = valid[i]
            slabs.beside[at] = sum_beside(over, i, columns) / 4
            for frame in range(edges[z], edges[z + 1]):
                slabs.level[at] += box.background[frame, i]
                slabs.rings[at] += box.rings[frame, i]
                slabs.summed[at] += is_peak(box.mask[frame, i])
            slabs.summed[at] *= valid[i] / (edges[z + 1] - edges[z])
    return slabs


@compiled
def in_slabs(values: FloatArray, edges: IntArray) -> FloatArray:
    """Sum values of the frames."""
    sums = np.empty(edges.size - 1)
    for z in range(sums.size):
        sums[z] = total(values[edges[z] : edges[z + 1]])
    return sums


@compiled_lean
def add_to_background(box: Box, slabs: Slabs, photons: FloatArray) -> None:
    """Spread photons of the slabs over their frames."""
    for z in range(slabs.edges.size - 1):
        for k, pixel in enumerate(slabs.near):
            at = z * slabs.near.size + k
            for frame in range(slabs.edges[z], slabs.edges[z + 1]):
                box.background[frame, pixel] *= 1 + photons[at] / slabs.level[at]
