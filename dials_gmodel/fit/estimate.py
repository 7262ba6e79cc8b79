"""What follows a fit in photons: its variances, and the way back to the detector's units."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dials_gmodel.arrays import BoolArray, FloatArray
from dials_gmodel.fit.boxes import Boxes, Fit, Outcome
from dials_gmodel.fit.glm import Robustness, fit_glm
from dials_gmodel.fit.intensities import CLIP, Intensities, ProfileFits
from dials_gmodel.fit.photons import Photons, peak_sums
from dials_gmodel.fit.under_peak.box import PeakFits

# Real grains are not the trial shapes, so they add to a fit's variance this much again. With less,
# equivalents that lie clear of grains get too little weight; with more, sigmas are too wide.
UNKNOWN_GRAINS = 1.0


class Estimate(NamedTuple):
    """A fit, and for each box what DIALS needs beside it. All is in the detector's units."""

    fit: Fit
    # The variance of a summed intensity is gain × |I| + `background_variance`. Unset: as DIALS'.
    gain: Any = None
    background_variance: Any = None
    floor: Any = None  # the value at which a pixel would have no variance
    removed: Any = None  # from under the peak, beyond the smooth background
    shortfall: Any = None  # see `exposure.shortfall`; the variances leave it out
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
    photons: Photons, fit: Fit, found: PeakFits, widening: tuple[Any, Any] = (1.0, 1.0)
) -> tuple[Estimate, ProfileFits]:
    """Do as `background_estimate`, with the peaks. `widening` is for sums and for fits."""
    gain, sums = photons.noise.gain, peak_sums(photons.boxes, fit.background)
    counted, gains = sums.counts - sums.background, np.full(fit.scale.size, gain)
    sums = sums._replace(background=sums.background - found.removed)
    of_level = np.where(np.isnan(fit.variance), sums.flat_variance, fit.variance)
    added = (1 - found.on_grains) * of_level + found.removal_variance
    summed = widening[0] * (np.abs(sums.background) + added)
    share, added = found.share.clip(1e-9, 1), found.fitted_removal_variance
    plain = found.fitted_variance + found.background_weight**2 * of_level
    whole = plain + added + found.on_grains * UNKNOWN_GRAINS * np.maximum(added, 0)
    own = np.minimum(np.maximum(found.fitted, 0) / share, whole)
    fitted = np.where(found.share > 0, own + widening[1] * (whole - own), np.nan)
    fits = ProfileFits(
        found.fitted * share,
        fitted * share**2,
        plain * share**2,
        counted,
        summed + np.abs(counted),
        share,
        gains,
        found.weighting,
        found.correlation,
        found.on_grains,
        np.maximum(found.removed, found.intruders).clip(0),
    )
    variance = gain**2 * np.maximum(summed, fits.least_variance(counted) - np.abs(counted))
    return Estimate(
        photons.restored(fit), gains, variance, photons.floors, gain * found.removed
    ), fits


def with_ceiling(found: PeakFits, ceiling: FloatArray) -> PeakFits:
    """Count what a peak on grains has over its Wilson ceiling as if it had been removed.

    A grain that looks just like the peak escapes the search. The value stays, and its sigma grows.
    """
    over = (found.fitted - CLIP * np.sqrt(found.fitted_variance) - ceiling) * found.share
    return found._replace(intruders=np.maximum(found.intruders, over * found.on_grains))


def make_flat(fit: Fit, boxes: Boxes, robustness: Robustness, flat: BoolArray) -> None:
    """Give the boxes marked `flat`, which are in photons, a constant in place of their fit."""
    if (flat := flat & (fit.outcome != Outcome.FAILED)).any():
        local = fit_glm(boxes, "constant3d", robustness)
        np.copyto(fit.background, local.background, where=np.repeat(flat, np.diff(boxes.start)))
        fit.outcome[flat], fit.variance[flat] = Outcome.FELL_BACK, np.nan
