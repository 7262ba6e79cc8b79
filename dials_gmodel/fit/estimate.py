"""What follows a fit in photons: its variances, and the way back to the detector's units."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dials_gmodel.arrays import BoolArray, FloatArray
from dials_gmodel.fit.boxes import Boxes, Fit, Outcome
from dials_gmodel.fit.glm import Robustness, fit_glm
from dials_gmodel.fit.intensities import CLIP, LEAST_SIGMA, Intensities, Measured
from dials_gmodel.fit.photons import Photons, peak_sums
from dials_gmodel.fit.under_peak.likelihood import PeakFits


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
    gain, sums = photons.noise.gain, peak_sums(photons.boxes, fit.background)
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
    gain, sums = photons.noise.gain, peak_sums(photons.boxes, fit.background)
    summed, smooth = sums.counts - sums.background, np.abs(sums.background - found.removed)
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
    fits = Measured(
        found.photons, of_fit, summed, of_sum + np.abs(summed), smooth, doubtful, found.weighting
    )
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
        fit.outcome[flat], fit.variance[flat] = Outcome.FELL_BACK, np.nan
