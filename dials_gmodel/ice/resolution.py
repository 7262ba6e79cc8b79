"""The resolution limit of merged intensities, with the ice rings and without them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import FloatArray
from dials_gmodel.ice.dataset import Dataset
from dials_gmodel.ice.icefinder import in_ice_ranges
from dials_gmodel.ice.verdict import Verdict

LEAST_CC_HALF = 0.3  # as in dials.estimate_resolution
SHELL, FEWEST = 0.005, 20  # 1/Å, and the reflections without which a shell says nothing


class Limits(NamedTuple):
    """Where CC½ falls to 0.3, in Å; or the end of the data, if it does not."""

    usual: float
    without_rings: float

    @classmethod
    def of(cls, data: Dataset, verdict: Verdict) -> Limits | None:
        """Return the limits, unless the data lack intensities or their sigmas."""
        if data.intensity is None:
            return None
        value, sigma = data.intensity
        known = np.isfinite(value + sigma)
        clear = ~in_ice_ranges(data.inv_d)
        for ring in verdict.rings:
            clear &= (data.inv_d < 1 / ring.d_max) | (data.inv_d > 1 / ring.d_min)
        if not (known & clear).any():
            return None
        return cls(*(_limit(data.inv_d[k], value[k], sigma[k]) for k in (known, known & clear)))

    def __str__(self) -> str:
        return (
            f"Resolution limit, at CC½ = {LEAST_CC_HALF}: {self.usual:.2f} Å, "
            f"or {self.without_rings:.2f} Å with the ice rings left out."
        )


def _limit(inv_d: FloatArray, value: FloatArray, sigma: FloatArray) -> float:
    """CC½ is (V - σ²) / (V + σ²), for the variance V of merged intensities with the sigma σ."""
    shell = (inv_d / SHELL).astype(int)
    count = np.bincount(shell)
    mean, square, noise = (
        np.bincount(shell, a) / count.clip(1) for a in (value, value**2, sigma**2)
    )
    variance = square - mean**2
    above = ((variance - noise) / (variance + noise + 1e-30) - LEAST_CC_HALF) * (count >= FEWEST)
    # One noisy shell must not decide, so the limit is where the running sum is highest.
    last = count.size - np.argmax(np.cumsum(above * count)[::-1])
    return float(1 / min(last * SHELL, inv_d.max()))
