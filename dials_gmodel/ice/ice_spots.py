"""Ice spots: single reflections far too strong for Wilson statistics, at the spacings of ice."""

from __future__ import annotations

import numpy as np

from dials_gmodel.arrays import nearest
from dials_gmodel.ice.against_flanks import chance_of_gathering
from dials_gmodel.ice.dataset import Dataset
from dials_gmodel.ice.icefinder import in_ice_ranges
from dials_gmodel.ice.normalise import normalised
from dials_gmodel.ice.verdict import IceSpot
from dials_gmodel.ice_rings import NEAR_THE_CREST, strong_spacings

GROSS = (1.0, 2.5)  # times the limit. Ice spots may stand out among the worst outliers only.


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
