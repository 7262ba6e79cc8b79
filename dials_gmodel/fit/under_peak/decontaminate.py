"""Move what is not the Bragg peak into the background, and say how well the peak is known."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.compiled import compiled, compiled_lean
from dials_gmodel.fit.boxes import FOREGROUND, Boxes, Predicted, is_peak, span, sum_under_peak
from dials_gmodel.fit.under_peak.box import PeakFits
from dials_gmodel.fit.under_peak.peak import Profiles, fit_profile, unpack
from dials_gmodel.fit.under_peak.removal import Removal
from dials_gmodel.fit.under_peak.spikes import remove_spikes
from dials_gmodel.fit.under_peak.together import fit_jointly, look_around
from dials_gmodel.fit.under_peak.trial_grains import Grains

LEAST_VARIANCE = 0.05  # of that of counting; the removal may lower it, but never to nothing

FIELDS = len(PeakFits._fields)


class Nearby(NamedTuple):
    """What is known to lie near the peaks."""

    rings: FloatArray  # the model's photons in each pixel
    predicted: Predicted
    ring: IntArray  # for each box, the nearest ring as `grains` numbers them, or -1
    ring_angle: FloatArray  # of the direction across that ring, from x towards y
    ceiling: FloatArray  # from `Wilson.ceiling`
    grains: Grains
    counted_twice: float = 0.0  # the share of `rings` that the search finds as grains


def decontaminate(
    boxes: Boxes,
    background: FloatArray,
    profiles: Profiles,
    nearby: Nearby,
) -> PeakFits:
    """Add zingers, hot pixels, neighbours and grains of ice to `background`, and fit the peaks.

    `boxes` and `background` are in photons.
    """
    return PeakFits._make(_decontaminate(boxes, background, profiles, nearby))


@compiled
def _decontaminate(
    boxes: Boxes,
    background: FloatArray,
    profiles: Profiles,
    nearby: Nearby,
) -> FloatArray:
    (start, spots), result = nearby.predicted, np.zeros((FIELDS, len(boxes.shape)))
    for number in range(len(boxes.shape)):
        own = span(boxes, number)
        fitted, mask = background[own], boxes.mask[own]
        before = sum_under_peak(fitted, mask)
        if not before > 0 or boxes.shape[number, 1] < 2:  # no foreground, or a failed fit
            continue
        box, profile = unpack(boxes, background, nearby.rings, profiles, number)
        image, smooth = np.empty((2, box.u.size), np.float32), fitted.copy()
        grainy = nearby.ring[number] >= 0
        lowered = nearby.counted_twice * grainy
        again = _lower_rings(fitted, nearby.rings[own], mask, lowered) if grainy else 0.0
        of_spikes = remove_spikes(box, profile, image)
        # How much of its rocking curve a partial reflection has is not sure.
        ceiling = nearby.ceiling[number] * np.sqrt(profile.recorded)
        ring = nearby.ring[number], nearby.ring_angle[number], ceiling
        around = look_around(box, profile, image, spots[start[number] : start[number + 1]], ring)
        found = Removal(0.0, 0.0, 0.0, 0.0, np.nan, 0.0)
        if joint := grainy or len(around.neighbours) > 0:
            found = fit_jointly(box, profile, around, nearby.grains, lowered)
        fit, left = fit_profile(box, found.peak), sum_under_peak(fitted, mask)
        added = (found.peak_variance - fit.variance) * joint + of_spikes
        row = (
            left + found.summed - before,
            max(found.summed_variance - again, (LEAST_VARIANCE - 1) * before) + of_spikes,
            fit.intensity / profile.recorded,
            fit.variance / profile.recorded**2,
            fit.covered * profile.recorded,
            fit.background_weight / profile.recorded * (not grainy),
            max(added, (LEAST_VARIANCE - 1) * fit.variance) / profile.recorded**2,
            found.ice - again,
            1.0 * grainy,
            fit.weighting,
            fit.correlation,
            found.intruders,
        )
        for column, entry in enumerate(row):
            result[column, number] = entry
        # Summation needs only the total, and `background.mean` is that of the smooth part.
        factor = np.float32(1 + found.summed / left)
        for i in range(mask.size):
            both = factor * fitted[i], smooth[i]
            fitted[i] = both[0] if np.uint8(mask[i] & FOREGROUND) else both[1]
    return result


@compiled_lean
def _lower_rings(background: FloatArray, rings: FloatArray, mask: IntArray, share: float) -> float:
    """Take a share of the rings out of the background. Return what the foreground loses."""
    total = 0.0
    for i in range(background.size):
        less = share * min(rings[i], background[i])
        background[i] -= less
        total += less * is_peak(mask[i])
    return total
