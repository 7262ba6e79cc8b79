"""Compare the reflections on the ice rings with those on their flanks.

The search for a peak with dips misses two things: rings from which too much was subtracted, and
spots of ice, which spoil single observations long before they move a mean.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import special

from dials_gmodel.arrays import BoolArray, FloatArray, nearest
from dials_gmodel.ice.dataset import Dataset, normalised
from dials_gmodel.ice.icefinder import in_ice_ranges
from dials_gmodel.ice.verdict import Finding, IceSpot
from dials_gmodel.ice_rings import NEAR_THE_CREST, strong_spacings

GROSS = (1.0, 2.5)  # times the limit. Ice spots may stand out among the worst outliers only.

FLANKS = (0.005, 0.02)  # 1/Å from a ring
FEWEST = 15  # on a crest, and on its flanks, for the score to be nearly normal
SUPPORTING_SIGMAS = 2.0  # for a ring to be named, once all together are convincing
WORST_FRACTION = 0.1  # of the disagreements


def find_spots(data: Dataset, false_alarm_rate: float) -> tuple[tuple[IceSpot, ...], bool]:
    """Return the outliers at ice spacings, and whether they gather there beyond chance.

    The test asks only where the outliers lie, so it holds whatever else makes outliers.
    """
    relative = normalised(data)
    tail = relative / (1 + data.centric)  # exponential, if Wilson's distribution holds
    near = nearest(data.inv_d, strong_spacings())[1] < NEAR_THE_CREST
    if near.all():
        return (), False
    # Anisotropy and translational symmetry stretch the whole tail.
    stretch = max(float(np.quantile(tail[~near], 0.99)) / np.log(100), 1.0)
    limit = stretch * np.log(tail.size / false_alarm_rate)
    chance = min(chance_of_gathering(tail > factor * limit, near) for factor in GROSS)
    gathered = chance * len(GROSS) < false_alarm_rate
    listed = (
        (tail > limit) & (near | in_ice_ranges(data.inv_d))
        if gathered
        else (tail > GROSS[-1] * limit) & near
    )
    rows = np.flatnonzero(listed)
    spots = (
        IceSpot(tuple(data.hkl[i].tolist()), float(1 / data.inv_d[i]), float(relative[i]))
        for i in rows
    )
    return tuple(sorted(spots, key=lambda spot: -spot.strength)), gathered


class Contrast(NamedTuple):
    """How far a quantity is higher on the rings than beside them."""

    sigmas: float  # of all the rings together
    rings: list[Finding]


class Excess(NamedTuple):
    """The mean on the crest of each ring less that on its flanks. Untested rings have no weight."""

    size: FloatArray
    weight: FloatArray  # one over its variance

    @classmethod
    def of(
        cls,
        inv_d: FloatArray,
        values: FloatArray,
        centres: FloatArray,
        least_variance: float = 1e-12,
    ) -> Excess:
        """Compare independent values with light tails, about rising `centres` in 1/Å."""
        ring, away = nearest(inv_d, centres)
        crest = away < NEAR_THE_CREST
        flank = (away > FLANKS[0]) & (away < FLANKS[1])
        on, beside, sum_on, sum_beside = (
            np.bincount(ring, weights, centres.size) + 1e-30
            for weights in (crest, flank, values * crest, values * flank)
        )
        variance = max(values[crest | flank].var() if flank.any() else 0, least_variance)
        weight = (np.minimum(on, beside) >= FEWEST) * on * beside / (on + beside) / variance
        return cls(sum_on / on - sum_beside / beside, weight)

    @property
    def sigmas(self) -> FloatArray:
        """The significance of each."""
        return self.size * self.weight**0.5

    def together(self) -> Excess:
        """Return that of all the rings."""
        weight = self.weight.sum(keepdims=True) + 1e-30
        return Excess(self.weight @ self.size / weight, weight)


def chance_of_gathering(outlier: BoolArray, on_rings: BoolArray) -> float:
    """Return the chance that so many of the outliers lie on the rings, if they may lie anywhere."""
    hits = np.sum(outlier & on_rings)
    return float(special.bdtrc(hits - 1, outlier.sum(), on_rings.mean())) if hits else 1.0


def contrast(inv_d: FloatArray, values: FloatArray, kind: str) -> Contrast:
    """Test whether values with light tails are higher on the crests of ice."""
    excess = Excess.of(inv_d, values, centres := strong_spacings())
    if not (tested := excess.weight > 0).any():
        return Contrast(0.0, [])
    rings = [
        Finding(
            1 / (x - NEAR_THE_CREST),
            1 / (x + NEAR_THE_CREST),
            z,
            z > SUPPORTING_SIGMAS,
            kind,
            {"d": 1 / x},
        )
        for x, z in zip(centres[tested].tolist(), excess.sigmas[tested].tolist(), strict=True)
    ]
    named = [ring for ring in rings if ring.flagged] or [max(rings, key=lambda ring: ring.score)]
    flagged = [dataclasses.replace(ring, flagged=True) for ring in named]
    return Contrast(excess.together().sigmas.item(), flagged)


def disagreement(data: Dataset) -> Contrast:
    """Test whether the reflections whose equivalents agree worst gather on the rings."""
    if data.disagreement is None or not (known := np.isfinite(data.disagreement)).any():
        return Contrast(0.0, [])
    values = data.disagreement[known]
    worst = values > np.quantile(values, 1 - WORST_FRACTION)
    return contrast(data.inv_d[known], 1.0 * worst, "scatter")
