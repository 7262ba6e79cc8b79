"""Sums over square blocks of pixels."""

from __future__ import annotations

import numpy as np

from dials_gmodel.runtime.arrays import FloatArray
from dials_gmodel.runtime.compiled import compiled


@compiled
def block_sums(values: FloatArray, weights: FloatArray, row_step: int, step: int) -> FloatArray:
    """Sum the values that have a weight, and the weights, over blocks of so many pixels."""
    rows, columns = values.shape
    sums = np.zeros((2, -(-rows // row_step), -(-columns // step)), np.float32)
    line = np.zeros((2, sums.shape[2] * step), np.float32)
    total, weight = line[0], line[1]
    for block in range(sums.shape[1]):
        for x in range(columns):
            total[x] = weight[x] = 0
        for y in range(block * row_step, min((block + 1) * row_step, rows)):
            value, given = values[y], weights[y]
            for x in range(columns):
                total[x] += np.float32(value[x]) if given[x] > 0 else np.float32(0)
                weight[x] += np.float32(given[x]) if given[x] > 0 else np.float32(0)
        for x in range(sums.shape[2]):
            for i in range(x * step, (x + 1) * step):
                sums[0, block, x] += total[i]
                sums[1, block, x] += weight[i]
    return sums
