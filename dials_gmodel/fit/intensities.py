"""From the fits of shoeboxes to intensities and their sigmas: "The sigma" in docs/method.md."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dials_gmodel.arrays import BoolArray, FloatArray, Pair
from dials_gmodel.fit.boxes import Boxes, Fit, Outcome
from dials_gmodel.fit.glm import Robustness, fit_glm
from dials_gmodel.fit.photons import Photons, peak_sums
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


class Estimate(NamedTuple):
    """A fit, and for each box what DIALS needs beside it. All is in the detector's units."""

    fit: Fit
    # The variance of a summed intensity is gain × |I| + `background_variance`. Unset: as DIALS'.
    gain: Any = None
    background_variance: Any = None
    floor: Any = None  # the value at which a pixel would have no variance
    removed: Any = None  # from under the peak, beyond the smooth background
    shortfall: Any = None  # see `exposure.shortfall`; the variances leave it out
    strays: Any = None  # the part of that which may be the peak, and `displacement_odds`
    displacement: Any = None
    light: Any = None  # the diffuse photons in a pixel under the peak, at the usual flux
    peaks: Intensities | None = None  # by our own fit of the profile

    def at_least_poisson(self, boxes: Boxes) -> Estimate:
        """Raise the variances to those that DIALS gives, which takes each count for a photon."""
        sums = peak_sums(boxes, self.fit.background)
        least = np.abs(sums.background) + sums.flat_variance
        return self._replace(
            gain=np.maximum(self.gain, 1),
            background_variance=np.maximum(self.background_variance, least),
        )


def background_estimate(photons: Photons, fit: Fit, widening: FloatArray | float = 1.0) -> Estimate:
    """Work out the variance of a background in photons, times `widening`, and convert it back."""
    gain = photons.noise.gain
    sums = peak_sums(photons.boxes, fit.background)
    of_level = np.where(np.isnan(fit.variance), sums.flat_variance, fit.variance)
    variance = gain**2 * widening * (np.abs(sums.background) + of_level)
    return Estimate(photons.restored(fit), np.full(variance.size, gain), variance, photons.floors)


def peak_estimate(
    photons: Photons, fit: Fit, found: PeakFits, ceiling: FloatArray, widening: tuple[Any, Any]
) -> tuple[Estimate, Measured]:
    """Do as `background_estimate`, with the peaks. `widening` is for sums and for fits.

    A stray that looks just like the peak escapes the search. So what a peak has over its Wilson
    `ceiling` is as doubtful as what was removed: the value stays, and its sigma grows.
    """
    gain = photons.noise.gain
    sums = peak_sums(photons.boxes, fit.background)
    summed = sums.counts - sums.background
    smooth = np.abs(sums.background - found.removed)
    sums = sums._replace(background=smooth)
    of_level = np.where(np.isnan(fit.variance), sums.flat_variance, fit.variance)
    over = found.photons - CLIP * np.sqrt(found.variance) - ceiling * found.fraction
    doubtful = np.maximum(found.removed + doubt_of_kept(found.kept, summed), over)

    of_fit = found.variance + found.background_weight**2 * of_level + found.added_variance
    own = np.minimum(found.photons.clip(0), of_fit)
    of_sum = smooth + found.removed - found.spikes + of_level + found.added_variance
    on_grains = (found.background_weight == 0) & (found.fraction > 0)  # there the sum is the fit
    of_sum = widening[0] * np.where(on_grains, of_fit - own, of_sum)
    of_fit = np.where(found.fraction > 0, own + widening[1] * (of_fit - own), np.nan)
    noise = np.maximum(of_sum + found.photons.clip(0) - of_fit, 0.05 * of_fit)
    fits = Measured(of_fit, summed, noise, smooth, doubtful)
    variance = gain**2 * np.maximum(of_sum, (LEAST_SIGMA * doubtful) ** 2 - np.abs(summed))
    gains = np.full(variance.size, gain)
    return Estimate(
        photons.restored(fit),
        gains,
        variance,
        photons.floors,
        gain * found.removed,
        strays=gain * found.strays,
        displacement=found.displacement,
    ), fits


def doubt_of_kept(kept: FloatArray, summed: FloatArray) -> FloatArray:
    """Return how much may be foreign of what was credited to a peak. A small lump on it is not."""
    return kept**2 / (2 * np.maximum(summed, kept) + 1e-9)


def make_flat(fit: Fit, boxes: Boxes, robustness: Robustness, flat: BoolArray) -> None:
    """Give the boxes marked `flat`, which are in photons, a constant in place of their fit."""
    if (flat := flat & (fit.outcome != Outcome.FAILED)).any():
        local = fit_glm(boxes, "constant3d", robustness)
        np.copyto(fit.background, local.background, where=np.repeat(flat, np.diff(boxes.start)))
        fit.outcome[flat] = Outcome.FELL_BACK
        fit.variance[flat] = np.nan


class Measured(NamedTuple):
    """Beside `PeakFits`, for each reflection: in the photons that lie on its valid foreground."""

    variance: FloatArray  # of the fit; NaN if there is none
    summed: FloatArray
    noise: FloatArray  # the variance of the difference between the sum and the fit
    background: FloatArray  # the smooth part
    doubtful: FloatArray  # what was removed, or perhaps should have been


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
    fraction = found.fraction.clip(1e-9, 1)
    value = found.photons
    known = np.isfinite(mean)
    mean = np.nan_to_num(mean) * fraction

    own = found.weighting * value.clip(0)
    rest = np.maximum(fits.variance - own, 0.05 * fits.variance)
    weak = known / (1 + (mean**2 / (WEAK_SHELL**2 * (rest + WEAK_SHELL**2))) ** 2)
    likely = np.maximum(own + weak * (found.weighting * mean - own), own - 3 * fits.variance**0.5)
    # What the sum has beyond the fit, if that is no noise, was left out, and so counts as removed.
    gap: FloatArray = fits.summed - value
    left_out = gap * np.clip(gap / np.sqrt(fits.noise) - CLIP + 1, 0, 1)
    least = (LEAST_SIGMA * (fits.doubtful + left_out)) ** 2
    variance = np.maximum(rest + likely, least)

    unknown = known & (variance > NO_INFORMATION * (mean**2 + mean + fits.background))
    unknown &= (value**2 < CLIP**2 * variance) & (least + found.added_variance > variance / 2)
    units = gain / fraction
    return Intensities(value * units, variance * units**2, unknown, found.correlation, fraction)


def profile_bias(
    fitted: Pair, summed: FloatArray, background: FloatArray, inv_d: FloatArray, clear: BoolArray
) -> FloatArray:
    """Return the factor by which the run's sums, which assume no profile, exceed fits like these.

    It is learned from the `clear` reflections, by equation (7) of docs/method.md. All is in
    photons: the fits with their variances, the sums, and the variance of their `background`.
    No weight may follow a sum, or its noise would bias the factor.
    """
    fit, variance = fitted
    weak = background / (background + fit.clip(0) + 1e-9)
    terms = np.array([np.ones(weak.size), weak, weak * (inv_d / inv_d.mean() - 1)])
    # The noise of a weaker fit would draw the factor after it.
    weight = clear * (fit > CLIP * np.sqrt(variance))
    weight = weight / np.sqrt(background / 2 + 1 + (USUAL_MISFIT * fit * (weak + 0.1)) ** 2)
    slopes = terms * fit * weight
    bias = np.zeros(3)
    normal = slopes @ slopes.T + np.eye(3) / USUAL_BIAS**2
    for _ in range(8):
        gap = np.clip((summed - fit) * weight - bias @ slopes, -CLIP, CLIP)
        bias += np.linalg.solve(normal, slopes @ gap - bias / USUAL_BIAS**2)
    return np.clip(1 + bias @ terms, 1 / 2, 2)
