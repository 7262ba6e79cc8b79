"""From the fits of shoeboxes to intensities and their sigmas: "The sigma" in docs/method.md."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import BoolArray, FloatArray
from dials_gmodel.fit.under_peak.likelihood import PeakFits

# No removal is certain: a sigma is at least this fraction of it. So a real spot that was taken for
# something else is within 3σ of the truth, and its equivalents overrule it.
LEAST_SIGMA = 1 / 3
CLIP = 3.5  # sigmas, beyond which a difference is not noise
USUAL_BIAS, USUAL_MISFIT = 0.2, 0.1  # of the profile, and of one spot, until the sums say more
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


class SumCheck(NamedTuple):
    """The bias of the run's fits against their sums, which assume no profile."""

    bias: tuple[float, ...] = (0, 0, 0)  # for each of the `terms`
    inv_d: float = 0.3

    def terms(self, fits: Measured, inv_d: FloatArray) -> FloatArray:
        """Return what a bias may follow: most of all, how far a fit depends on the profile."""
        uneven = np.sqrt(np.maximum(fits.weighting - 1, 0))
        return np.array([np.ones(inv_d.size), uneven, uneven * (inv_d / self.inv_d - 1)])

    @classmethod
    def learn(cls, fits: Measured, inv_d: FloatArray, mean: FloatArray) -> SumCheck:
        """Regress sums on fits, given the mean photons of reflections like them."""
        terms, bias = cls(inv_d=inv_d.mean()).terms(fits, inv_d), np.zeros(3)
        size = fits.fitted.clip(0)
        sigma = np.sqrt(fits.noise + (USUAL_MISFIT * size * (0.1 + terms[1])) ** 2)
        # The noise of a weak reflection would draw the bias after it, so it counts as its shell.
        weak = np.minimum(mean, np.sqrt(fits.noise))
        slopes = np.where(size > CLIP * np.sqrt(fits.variance), size, weak) * terms / sigma
        normal = slopes @ slopes.T + np.eye(3) / USUAL_BIAS**2
        for _ in range(8):
            gap = (fits.summed - fits.fitted * (1 + bias @ terms)) / sigma
            bias += np.linalg.solve(normal, slopes @ gap.clip(-CLIP, CLIP) - bias / USUAL_BIAS**2)
        return cls(tuple(bias), inv_d.mean())

    def factor(self, fits: Measured, inv_d: FloatArray) -> FloatArray:
        """Return what takes that bias out of each fit."""
        return np.clip(1 + np.array(self.bias) @ self.terms(fits, inv_d), 1 / 2, 2)


def final_intensities(
    fits: Measured, found: PeakFits, factor: FloatArray, mean: FloatArray, gain: float
) -> Intensities:
    """Scale fits by a `SumCheck.factor`, given the mean photons of reflections like them."""
    fraction, value = found.fraction.clip(1e-9, 1), factor * fits.fitted
    known, mean = np.isfinite(mean), np.nan_to_num(mean) * fraction

    own = fits.weighting * fits.fitted.clip(0)
    rest = np.maximum(fits.variance - own, 0.05 * fits.variance)
    weak = known / (1 + (mean**2 / (WEAK_SHELL**2 * (rest + WEAK_SHELL**2))) ** 2)
    likely = np.maximum(own + weak * (fits.weighting * mean - own), own - 3 * fits.variance**0.5)
    # What the sum has beyond the fit, if that is no noise, was left out, and so counts as removed.
    gap: FloatArray = fits.summed - value
    left_out = gap * np.clip(gap / np.sqrt(fits.noise) - CLIP + 1, 0, 1)
    least = (LEAST_SIGMA * (fits.doubtful + left_out)) ** 2
    variance = np.maximum(factor**2 * (rest + likely), least)

    unknown = known & (variance > NO_INFORMATION * (mean**2 + mean + fits.background))
    unknown &= (value**2 < CLIP**2 * variance) & (least + found.added_variance > variance / 2)
    units = gain / fraction
    return Intensities(value * units, variance * units**2, unknown, found.correlation, fraction)
