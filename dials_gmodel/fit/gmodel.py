"""What follows a fit in photons: its variances, and the way back to the detector's units."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dials_gmodel.fit.boxes import Boxes, Fit, Outcome
from dials_gmodel.fit.glm import Robustness, fit_glm_to_photons
from dials_gmodel.fit.intensities import CLIP, ProfileFits
from dials_gmodel.fit.photons import Photons, peak_sums
from dials_gmodel.fit.under_peak.box import PeakFits
from dials_gmodel.runtime.arrays import BoolArray, FloatArray

# Real grains are not the trial shapes, so they add to a fit's variance this much again. With less,
# equivalents that lie clear of grains get too little weight; with more, sigmas are too wide.
UNKNOWN_GRAINS = 1.0


class Estimate(NamedTuple):
    """A fit, and for each box what DIALS needs beside it. All is in the detector's units."""

    fit: Fit
    gain: FloatArray  # the variance of a summed intensity is gain × |I| + `background_variance`
    background_variance: FloatArray
    floor: FloatArray
    removed: FloatArray | None = None  # from under the peak, beyond the smooth background
    fitted: FloatArray | None = None  # the intensity by our own fit of the profile
    fitted_variance: FloatArray | None = None
    ice: FloatArray | None = None  # the part of `removed` that was taken for ice
    shortfall: FloatArray | None = None  # see `exposure.shortfall`; the variances leave it out
    profile: ProfileFits | None = None  # for `final_intensities`

    def at_least_poisson(self, boxes: Boxes) -> Estimate:
        """Raise the variances to those that DIALS gives, which takes each count for a photon."""
        sums = peak_sums(boxes, self.fit.background)
        least = np.abs(sums.background) + sums.flat_variance
        return self._replace(
            gain=np.maximum(self.gain, 1),
            background_variance=np.maximum(self.background_variance, least),
        )


def estimate(
    photons: Photons,
    fit: Fit,
    found: PeakFits | None = None,
    widening: tuple[FloatArray | float, FloatArray | float] = (1.0, 1.0),
) -> Estimate:
    """Work out the variances of a fit in photons, and convert it back.

    Each is the posterior's variance, with the factor in `widening` on the background's part, for
    sums and for fits. It is no less than the bound on what was removed.
    """
    gain, sums = photons.noise.gain, peak_sums(photons.boxes, fit.background)
    counted, gains = sums.counts - sums.background, np.full(fit.scale.size, gain)
    if found is not None:  # what was removed took its counting noise with it
        sums = sums._replace(background=sums.background - found.removed)
    of_level = np.where(np.isnan(fit.variance), sums.flat_variance, fit.variance)
    added = of_level if found is None else (1 - found.on_grains) * of_level + found.removal_variance
    summed = widening[0] * (np.abs(sums.background) + added)
    result = Estimate(photons.restored(fit), gains, gain**2 * summed, photons.floors)
    if found is None:
        return result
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
        found.share_error,
        found.on_grains,
        np.maximum(found.removed, found.intruders).clip(0),
    )
    return result._replace(
        background_variance=gain**2
        * np.maximum(summed, fits.least_variance(counted) - np.abs(counted)),
        ice=gain * found.ice,
        removed=gain * found.removed,
        fitted=gain * found.fitted,
        fitted_variance=gain**2 * np.maximum(fitted, fits.least_variance(fits.fitted) / share**2),
        profile=fits,
    )


def with_ceiling(found: PeakFits, ceiling: FloatArray) -> PeakFits:
    """Count what a peak on grains has over its Wilson ceiling as if it had been removed.

    A grain that looks just like the peak escapes the search. The value stays, and its sigma grows.
    """
    over = (found.fitted - CLIP * np.sqrt(found.fitted_variance) - ceiling) * found.share
    return found._replace(intruders=np.maximum(found.intruders, over * found.on_grains))


def make_flat(fit: Fit, boxes: Boxes, robustness: Robustness, flat: BoolArray) -> None:
    """Give the boxes marked `flat`, which are in photons, a constant in place of their fit."""
    if (flat := flat & (fit.outcome != Outcome.FAILED)).any():
        local = fit_glm_to_photons(boxes, "constant3d", robustness)
        np.copyto(fit.background, local.background, where=np.repeat(flat, np.diff(boxes.start)))
        fit.outcome[flat], fit.variance[flat] = Outcome.FELL_BACK, np.nan
