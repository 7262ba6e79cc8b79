"""Move what is not the Bragg peak into the background, and say how well the peak is known."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dials_gmodel.fit.boxes import FOREGROUND, Boxes, is_peak, sum_under_peak
from dials_gmodel.fit.profile import Peaks
from dials_gmodel.fit.spot_shapes import Expected, Tables
from dials_gmodel.fit.under_peak.box import Separation
from dials_gmodel.fit.under_peak.grains import Grains
from dials_gmodel.fit.under_peak.other_spots import Predicted
from dials_gmodel.fit.under_peak.peak import fit_profile, unpack
from dials_gmodel.fit.under_peak.spikes import remove_spikes
from dials_gmodel.fit.under_peak.together import look_around, remove_intruders
from dials_gmodel.runtime.arrays import FloatArray, IntArray
from dials_gmodel.runtime.compiled import compiled, compiled_lean

LEAST_VARIANCE = 0.05  # of that of counting; the removal may lower it, but never to nothing


class Nearby(NamedTuple):
    """What is known to lie near the peaks."""

    rings: FloatArray  # the model's photons in each pixel
    predicted: Predicted
    ring: IntArray  # for each box, the nearest ring as `grains` numbers them, or -1
    ring_angle: FloatArray  # of the direction across that ring, from x towards y
    grains: Grains
    found_again: float = 0.0  # the share of `rings` that the search finds as grains


def decontaminate(
    boxes: Boxes,
    background: FloatArray,
    peaks: Peaks,
    tables: Tables,
    expected: Expected,
    nearby: Nearby,
) -> Separation:
    """Add zingers, hot pixels, other spots and grains of ice to `background`, under the peaks.

    `boxes` and `background` are in photons. `peaks` says where DIALS expects each reflection, and
    `tables` and `expected`, from `SpotShapes`, what it looks like.
    """
    result = np.zeros((len(Separation._fields), len(boxes.shape)))
    peaks = Peaks._make(np.ascontiguousarray(column, float) for column in peaks)
    _decontaminate(boxes, background, peaks, tables, expected, nearby, result)
    return Separation._make(result)


@compiled
def _decontaminate(
    boxes: Boxes,
    background: FloatArray,
    peaks: Peaks,
    tables: Tables,
    expected: Expected,
    nearby: Nearby,
    result: FloatArray,
) -> None:
    start, spots = nearby.predicted
    for number in range(boxes.shape.shape[0]):
        first, last = boxes.start[number], boxes.start[number + 1]
        fitted, mask = background[first:last], boxes.mask[first:last]
        before = sum_under_peak(fitted, mask)
        if not before > 0 or boxes.shape[number, 1] < 2:  # no foreground, or a failed fit
            continue
        box, outlook = unpack(boxes, (background, nearby.rings), peaks, tables, expected, number)
        image, smooth = np.empty((2, box.u.size), np.float32), fitted.copy()
        searched = expected.caution[number] < np.inf
        grainy = searched and nearby.ring[number] >= 0
        lowered = nearby.found_again * grainy
        again = _lower_rings(fitted, nearby.rings[first:last], mask, lowered) if grainy else 0.0
        unsure = remove_spikes(box, tables.limits, image)
        summed_doubt = fitted_doubt = ice = 0.0
        if searched:
            ring = nearby.ring[number], nearby.ring_angle[number]
            around = look_around(
                box, outlook, image, spots[start[number] : start[number + 1]], ring
            )
            if len(around.neighbours) or around.stray > 0 or around.ring >= 0:
                found = remove_intruders(box, outlook, image, around, nearby.grains, lowered)
                summed_doubt, fitted_doubt, ice = found.summed_doubt, found.fitted_doubt, found.ice
        value, variance, share, leak = fit_profile(box, outlook)
        row = (
            sum_under_peak(fitted, mask) - before,
            max(summed_doubt - again, (LEAST_VARIANCE - 1) * before) + unsure,
            value,
            variance,
            share,
            leak * (not grainy),
            max((fitted_doubt + unsure) / share**2, (LEAST_VARIANCE - 1) * variance),
            ice - again,
            1.0 * (not grainy),
        )
        for column, entry in enumerate(row):
            result[column, number] = entry
        for i in range(mask.size):  # for `background.mean`
            both = fitted[i], smooth[i]
            fitted[i] = both[0] if np.uint8(mask[i] & FOREGROUND) else both[1]


@compiled_lean
def _lower_rings(background: FloatArray, rings: FloatArray, mask: IntArray, share: float) -> float:
    """Take a share of the rings out of the background. Return what the foreground loses."""
    total = 0.0
    for i in range(background.size):
        less = share * min(rings[i], background[i])
        background[i] -= less
        total += less * is_peak(mask[i])
    return total
