"""The Icefinder score of Thorn et al. (2017), section 5.1."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dials_gmodel.arrays import BoolArray, FloatArray
from dials_gmodel.ice_rings import AUSPEX_RANGES

BIN = 0.001  # 1/Å
THRESHOLD = 5.0
FEWEST_IN_BIN = 5
# The paper does not state these two.
QUARTILE_BINS, BLUR_BINS = 41, 10


class Icefinder(NamedTuple):
    """The score in each bin of resolution; NaN where there are too few reflections."""

    inv_d: FloatArray
    score: FloatArray

    def largest(self, d_max: float, d_min: float) -> float:
        """Return the largest absolute score in a range."""
        inside = (self.inv_d >= 1 / d_max) & (self.inv_d <= 1 / d_min)
        return float(np.nan_to_num(np.abs(self.score[inside])).max(initial=0))


def in_ice_ranges(inv_d: FloatArray) -> BoolArray:
    """Tell which resolutions lie in the ranges of the paper's Table 1."""
    return np.searchsorted(1 / np.ravel(AUSPEX_RANGES), inv_d) % 2 == 1


def icefinder(inv_d: FloatArray, values: FloatArray) -> Icefinder:
    """Return S = √N (mean / s - f), where f is the smooth course of mean / s between rings."""
    known = np.isfinite(values)
    shell = (inv_d[known] / BIN).astype(int)
    values = values[known]
    count = np.bincount(shell)
    mean = np.bincount(shell, values) / np.maximum(count, 1)
    spread = np.sqrt(np.bincount(shell, (values - mean[shell]) ** 2) / np.maximum(count - 1, 1))
    ratio = mean / np.where((count >= FEWEST_IN_BIN) & (spread > 0), spread, np.nan)
    centres = (np.arange(count.size) + 0.5) * BIN
    clear = np.isfinite(ratio) & ~in_ice_ranges(centres)
    if not clear.any():
        return Icefinder(centres, np.full(count.size, np.nan))
    low, high = (ndimage.percentile_filter(ratio[clear], p, QUARTILE_BINS) for p in (25, 75))
    smooth = ndimage.gaussian_filter1d(np.clip(ratio[clear], low, high), BLUR_BINS)
    return Icefinder(centres, np.sqrt(count) * (ratio - np.interp(centres, centres[clear], smooth)))
