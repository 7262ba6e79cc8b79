"""Search intensities for the mark of a ring: a peak with a dip on each side."""

import dataclasses

import numpy as np
from scipy import ndimage

from dials_gmodel.arrays import BoolArray, FloatArray, Pair, nearest
from dials_gmodel.ice.dataset import Dataset, rank_scores, remembered
from dials_gmodel.ice_rings import strong_spacings

STEP = 0.0002  # 1/Å
HALF_WIDTHS = np.array([0.0006, 0.0012, 0.0023, 0.0045])  # 1/Å, from a peak to where dips begin
FEWEST_ON_PEAK = 6  # reflections, for a mean
LOWEST_INV_D = 0.125  # the protein's own transform is too rough below this


@dataclasses.dataclass(frozen=True)
class Scan:
    """The evidence for a ring at each resolution, for each of the `HALF_WIDTHS`."""

    inv_d: FloatArray
    sigmas: FloatArray  # (width, position); standard normal without a ring; 0 where untested
    tested: BoolArray

    def position(self, inv_d: FloatArray) -> FloatArray:
        """Return the nearest positions. The last is never tested, and stands for all beyond."""
        return np.minimum((inv_d / STEP).astype(int), self.inv_d.size - 1)


@remembered
def scan_for_rings(data: Dataset) -> Scan:
    """Correlate the rank scores with a Ricker wavelet of each width."""
    shell = (data.inv_d / STEP).astype(int)
    count = np.bincount(shell, minlength=shell.max() + 2).astype(float)
    total = np.bincount(shell, rank_scores(data), count.size)
    inv_d = (np.arange(count.size) + 0.5) * STEP
    distance = nearest(inv_d, strong_spacings())[1]
    sigmas = np.zeros((HALF_WIDTHS.size, count.size))
    tested = np.zeros(sigmas.shape, bool)
    for row, half_width in enumerate(HALF_WIDTHS):
        reach = int(4 * half_width / STEP)
        x = np.arange(-reach, reach + 1) * STEP / half_width
        sigmas[row], on_peak = _correlate(total, count, (1 - x**2) * np.exp(-(x**2) / 2))
        tested[row] = (on_peak >= FEWEST_ON_PEAK) & (inv_d > LOWEST_INV_D) & (inv_d < inv_d[-1])
        # Neighbouring reflections are not quite independent, and in an unmerged setting far
        # from it. The scatter away from the ice rings shows by how much.
        control = sigmas[row, tested[row] & (distance > half_width + 0.002)]
        if control.size * STEP > 4 * half_width:
            sigmas[row] /= max(1.0, float(np.median(np.abs(control))) / 0.6745)
    return Scan(inv_d, sigmas * tested, tested)


def _correlate(total: FloatArray, count: FloatArray, wavelet: FloatArray) -> Pair:
    """Return the significance of the wavelet beside a constant, and the reflections on its peak."""

    def summed(values: FloatArray, weights: FloatArray) -> FloatArray:
        return ndimage.correlate1d(values, weights, mode="constant")

    flat = np.ones_like(wavelet)
    weight = summed(count, wavelet)
    mean = weight / np.maximum(summed(count, flat), 1)
    variance = np.maximum(summed(count, wavelet**2) - mean * weight, 1.0)
    covariance = summed(total, wavelet) - mean * summed(total, flat)
    return covariance / np.sqrt(variance), summed(count, 1.0 * (wavelet > 0))
