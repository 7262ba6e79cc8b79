"""Compare the reflections on the ice rings with those on their flanks.

The search for a peak with dips misses two things: rings from which too much was subtracted, and
spots of ice, which spoil single observations long before they move a mean.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from dials_gmodel.model.ice_table import NEAR_THE_CREST, strong_spacings
from dials_gmodel.report.ice_verdict import Finding
from dials_gmodel.runtime.arrays import FloatArray, nearest
from dials_gmodel.tools.ice.dataset import Dataset

FLANKS = (0.005, 0.02)  # 1/Å from a ring
FEWEST = 15  # on a crest, and on its flanks; fewer make the score far from normal
SUPPORTING_SIGMAS = 2.0  # for a ring to be named, once all together are convincing
WORST_SHARE = 0.1  # of the disagreements; less sees only large spots of ice, more dilutes them


class Contrast(NamedTuple):
    """How far a quantity is higher on the rings than beside them."""

    sigmas: float  # of all the rings together
    rings: list[Finding]


def contrast(inv_d: FloatArray, values: FloatArray, kind: str) -> Contrast:
    """Test whether values with light tails are higher on the crests. NaN is left out."""
    centres = strong_spacings()
    inv_d, values = inv_d[np.isfinite(values)], values[np.isfinite(values)]
    ring, away = nearest(inv_d, centres)
    crest, flank = away < NEAR_THE_CREST, (away > FLANKS[0]) & (away < FLANKS[1])
    on, beside, sum_on, sum_beside = (
        np.bincount(ring, weights, centres.size)
        for weights in (crest, flank, values * crest, values * flank)
    )
    if not (tested := np.flatnonzero(np.minimum(on, beside) >= FEWEST)).size:
        return Contrast(0.0, [])
    on, beside = on[tested], beside[tested]
    excess = sum_on[tested] / on - sum_beside[tested] / beside
    weight = on * beside / (on + beside) / (values[crest | flank].var() + 1e-12)
    rings = [
        Finding(
            1 / (x - NEAR_THE_CREST),
            1 / (x + NEAR_THE_CREST),
            z,
            z > SUPPORTING_SIGMAS,
            kind,
            {"d": 1 / x},
        )
        for x, z in zip(centres[tested].tolist(), (excess * weight**0.5).tolist(), strict=True)
    ]
    named = [ring for ring in rings if ring.flagged] or [max(rings, key=lambda ring: ring.score)]
    flagged = [dataclasses.replace(ring, flagged=True) for ring in named]
    return Contrast(float(weight @ excess / weight.sum() ** 0.5), flagged)


def disagreement(data: Dataset) -> Contrast:
    """Test whether the reflections whose equivalents agree worst gather on the rings."""
    if data.disagreement is None or not (known := np.isfinite(data.disagreement)).any():
        return Contrast(0.0, [])
    values = data.disagreement[known]
    worst = values > np.quantile(values, 1 - WORST_SHARE)
    return contrast(data.inv_d[known], 1.0 * worst, "scatter")
