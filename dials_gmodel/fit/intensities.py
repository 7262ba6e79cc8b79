"""From the fits of shoeboxes to intensities and their sigmas: "The sigma" in docs/method.md."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import BoolArray, FloatArray, Pair
from dials_gmodel.fit.under_peak.likelihood import PeakFits

# No removal is certain: a sigma is at least this fraction of it. So a real spot that was taken for
# something else is within 3σ of the truth, and its equivalents overrule it.
LEAST_SIGMA = 1 / 3
USUAL_BIAS, USUAL_MISFIT = 0.2, 0.1  # of the profile, and of one spot, until the sums say more
CLIP = 3.5  # sigmas, beyond which a difference is not noise
# Where a shell's mean is under this many sigmas, a variance is that of the mean. One that followed
# its own noise would bias a weighted average.
WEAK_SHELL = 2.5
# A removal has left no information where a variance is this many times that of its shell's
# intensities and of counting together. dials.symmetry averages the variances, and would be misled.
NO_INFORMATION = 9.0


class Measured(NamedTuple):
    """Each reflection both ways, in the photons that lie on its valid foreground."""

    fitted: FloatArray
    variance: FloatArray  # NaN if there is no fit
    summed: FloatArray
    summed_variance: FloatArray
    background: FloatArray  # the smooth part
    doubtful: FloatArray  # what was removed, or perhaps should have been
    weighting: FloatArray  # as in `ProfileFit`

    @property
    def noise(self) -> FloatArray:
        """The variance of the difference between the sum and the fit."""
        noise = self.summed_variance - np.abs(self.summed) + self.fitted.clip(0) - self.variance
        return np.maximum(noise, 0.05 * self.variance)


class Intensities(NamedTuple):
    """Of whole reflections, in the detector's units."""

    value: FloatArray
    variance: FloatArray
    uninformative: BoolArray
    correlation: FloatArray  # of the counts with the fit
    fraction: FloatArray  # of the reflection that the fit saw


def final_intensities(
    fits: Measured, found: PeakFits, mean: FloatArray, gain: float
) -> Intensities:
    """Give the fits their sigmas, from the mean photons of reflections like them."""
    fraction, value = found.fraction.clip(1e-9, 1), fits.fitted
    known, mean = np.isfinite(mean), np.nan_to_num(mean) * fraction

    own = fits.weighting * fits.fitted.clip(0)
    rest = np.maximum(fits.variance - own, 0.05 * fits.variance)
    weak = known / (1 + (mean**2 / (WEAK_SHELL**2 * (rest + WEAK_SHELL**2))) ** 2)
    likely = np.maximum(own + weak * (fits.weighting * mean - own), own - 3 * fits.variance**0.5)
    # What the sum has beyond the fit, if that is no noise, was left out, and so counts as removed.
    gap: FloatArray = fits.summed - value
    left_out = gap * np.clip(gap / np.sqrt(fits.noise) - CLIP + 1, 0, 1)
    least = (LEAST_SIGMA * (fits.doubtful + left_out)) ** 2
    variance = np.maximum(rest + likely, least)

    unknown = known & (variance > NO_INFORMATION * (mean**2 + mean + fits.background))
    unknown &= (value**2 < CLIP**2 * variance) & (least + found.added_variance > variance / 2)
    units = gain / fraction
    return Intensities(value * units, variance * units**2, unknown, found.correlation, fraction)


def profile_bias(fitted: Pair, summed: Pair, inv_d: FloatArray, clear: BoolArray) -> FloatArray:
    """Return the factor by which the run's sums, which assume no profile, exceed fits like these.

    Each is a value and its variance. The factor is learned from the `clear` reflections, by
    equation (7) of docs/method.md.
    """
    (fit, of_fit), (total, of_total) = fitted, summed
    noise = np.maximum(of_total - of_fit, 0)  # of their difference
    gain = np.sqrt(noise / of_total.clip(1e-9)).clip(0, 1)
    terms = np.array([np.ones(gain.size), gain, gain * (inv_d / inv_d.mean() - 1)])
    # The noise of a weaker fit would draw the factor after it.
    weight = clear * (fit > CLIP * np.sqrt(np.abs(of_fit)))
    weight = weight / np.sqrt(noise + 1 + (USUAL_MISFIT * fit * (gain + 0.1)) ** 2)
    slopes, bias = terms * fit * weight, np.zeros(3)
    normal = slopes @ slopes.T + np.eye(3) / USUAL_BIAS**2
    for _ in range(8):
        gap = np.clip((total - fit) * weight - bias @ slopes, -CLIP, CLIP)
        bias += np.linalg.solve(normal, slopes @ gap - bias / USUAL_BIAS**2)
    return np.clip(1 + bias @ terms, 1 / 2, 2)
