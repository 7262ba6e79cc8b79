"""Cut down what stands out in a few sectors only, such as the edge of a shadow.

It would spread its power over all frequencies, and let the noise in everywhere. An image
pyramid can follow it afterwards.
"""

from __future__ import annotations

import math

import numpy as np

from dials_gmodel.runtime.arrays import FloatArray
from dials_gmodel.runtime.compiled import compiled
from dials_gmodel.runtime.loops import fill

LONE_SECTORS = 11  # fewer let a wide shadow pass; more cut down real texture
LONE_SIGMAS = 2.5  # lower cuts real texture; higher leaves more of a lone feature


@compiled
def cut_lone_features(score: FloatArray, information: FloatArray) -> None:
    """Change the scores of one ring of sectors."""
    sectors, half, typical = score.size, LONE_SECTORS // 2, 0.0
    root, known, count = np.empty(sectors), np.empty(sectors, np.int64), 0
    for i in range(sectors):
        root[i] = math.sqrt(max(information[i], 1e-12))
        typical += root[i] / sectors
    for i in range(sectors):
        known[count] = i
        count += root[i] > 0.2 * typical
    if count < 2 * LONE_SECTORS:
        return
    values, medians = np.empty(count + 2 * half, np.float32), np.empty(count, np.float32)
    for k in range(values.size):
        i = known[(k - half) % count]
        values[k] = score[i] / information[i]
    running_median(values, LONE_SECTORS, medians)
    local = np.empty(sectors)
    for k in range(count):
        gap = (known[(k + 1) % count] - known[k]) % sectors
        for step in range(gap):
            rise = (medians[(k + 1) % count] - medians[k]) * step / gap
            local[(known[k] + step) % sectors] = medians[k] + rise
    # The median blunts the crests of real texture, so a lone feature must outdo that too.
    middle, texture = _quantile(local, 0.5), np.empty(count)
    for k in range(count):
        texture[k] = abs(score[known[k]] / root[known[k]] - middle * root[known[k]])
    limit = LONE_SIGMAS * max(_quantile(texture, 0.68), 1.0)
    for i in range(sectors):
        sigmas = score[i] / root[i] - local[i] * root[i]
        sigmas *= min((limit / max(abs(sigmas), 1e-9)) ** 2, 1.0)
        score[i] = (sigmas + local[i] * root[i]) * root[i]


@compiled
def running_median(values: FloatArray, width: int, out: FloatArray) -> None:
    """Set each of `out` to the median of an odd number of float32 values, from there on."""
    not_above = np.empty(out.size, np.int32)
    fill(out, np.inf)
    for j in range(width):
        fill(not_above, 0)
        for k in range(width):
            for i in range(out.size):
                not_above[i] += np.int32(values[np.uint64(i + k)] <= values[np.uint64(i + j)])
        for i in range(out.size):
            value = values[np.uint64(i + j)]
            out[i] = np.fmin(out[i], value if not_above[i] > width // 2 else np.float32(np.inf))


@compiled
def _quantile(values: FloatArray, share: float) -> float:
    """Do as numpy's, for a share below 1. This compiles far faster."""
    order, position = np.sort(values), share * (values.size - 1)
    return float(
        order[int(position)] + position % 1 * (order[int(position) + 1] - order[int(position)])
    )
