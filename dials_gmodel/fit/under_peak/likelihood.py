"""The one fit of every shoebox: a peak, over a background, among neighbours and strays.

`_fit_box` follows the steps under "The peak" in docs/method.md.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint64

from dials_gmodel.arrays import BoolArray, FloatArray, Pair
from dials_gmodel.compiled import compiled, compiled_lean
from dials_gmodel.fit.boxes import FOREGROUND, Boxes, Predicted, span, sum_under_peak
from dials_gmodel.fit.under_peak.joint import Removal, fit_jointly
from dials_gmodel.fit.under_peak.neighbours import neighbours_of
from dials_gmodel.fit.under_peak.peak import (
    Box,
    Peak,
    Profiles,
    expected_peak,
    fit_profile,
    foreground_of,
)
from dials_gmodel.fit.under_peak.spikes import remove_spikes
from dials_gmodel.fit.under_peak.strays import Prior
from dials_gmodel.fit.under_peak.trial_strays import StrayShape

# A residual is looked into from this many sigmas, which noise reaches in one box of a hundred.
# At the rates of a second crystal, the search itself takes nothing under four.
SUSPICIOUS = 3.2


class Nearby(NamedTuple):
    """What may lie under the peaks. The arrays are the fields of `Prior`, for each box."""

    predicted: Predicted
    rates: FloatArray
    overdispersion: FloatArray
    dense: BoolArray
    icy: BoolArray
    ring_angle: FloatArray
    ceiling: FloatArray
    shape: StrayShape
    counted_twice: float
    removes: bool


class PeakFits(NamedTuple):
    """For each box, in the photons that lie on its valid foreground."""

    photons: FloatArray  # this and the next four are as in `ProfileFit`
    variance: FloatArray
    background_weight: FloatArray
    weighting: FloatArray
    correlation: FloatArray
    fraction: FloatArray  # of the whole reflection
    light: FloatArray  # see `foreground_of`
    net: FloatArray  # all that was added to the background
    spikes: FloatArray
    neighbours: FloatArray  # this and the rest are as in `Removal`
    strays: FloatArray
    kept: FloatArray
    added_variance: FloatArray
    displacement: FloatArray

    @property
    def removed(self) -> FloatArray:
        """All that was taken from under each peak, beyond the smooth background."""
        return np.maximum(
            np.clip([self.spikes, self.neighbours, self.strays], 0, None).sum(axis=0), self.net
        )


FIELDS = len(PeakFits._fields)


def fit_peaks(
    boxes: Boxes,
    background: FloatArray,
    parts: Pair,
    profiles: Profiles,
    nearby: Nearby,
    pictures: FloatArray | None = None,
) -> PeakFits:
    """Fit the peaks, and add all else in their foregrounds to `background`. All is in photons.

    `pictures` (3, pixel) is given the smooth background, what was removed, and the profile.
    """
    pictures = np.empty((3, 0), np.float32) if pictures is None else pictures
    return PeakFits._make(_fit_peaks(boxes, background, parts, profiles, nearby, pictures))


@compiled
def _fit_peaks(
    boxes: Boxes,
    background: FloatArray,
    parts: Pair,
    profiles: Profiles,
    nearby: Nearby,
    pictures: FloatArray,
) -> FloatArray:
    start, spots = nearby.predicted
    result = np.zeros((FIELDS, len(boxes.shape)))
    for n, (frames, rows, columns) in enumerate(boxes.shape):
        own = span(boxes, n)
        shape = (frames, rows * columns)
        smooth = background[own]
        mask = boxes.mask[own]
        if not sum_under_peak(smooth, mask) > 0 or rows < 2:  # no foreground, or a failed fit
            continue
        counts = boxes.counts[own].reshape(shape)
        whole = smooth.copy()
        diffuse = parts[0][own].reshape(shape)
        rings = parts[1][own].reshape(shape)
        box = Box(counts, mask.reshape(shape), whole.reshape(shape), diffuse, rings, columns)
        peak = expected_peak(boxes, profiles, n)
        dense = nearby.dense[n]
        # How much of its rocking curve a partial reflection has is not sure.
        ceiling = nearby.ceiling[n] * math.sqrt(peak.recorded)
        prior = Prior(
            nearby.rates[n],
            nearby.overdispersion[n],
            dense,
            nearby.icy[n],
            nearby.ring_angle[n],
            ceiling,
            nearby.shape,
            nearby.counted_twice * dense,
            nearby.removes,
        )
        row = _fit_box(box, peak, spots[start[n] : start[n + 1]], prior)
        for k, value in enumerate(row):
            result[k, n] = value
        for i in range(mask.size if pictures.size else 0):
            z, at = divmod(i, shape[1])
            pixel = boxes.start[n] + i
            profile = peak.across[at] * peak.through[z]
            pictures[0, pixel] = smooth[i]
            pictures[1, pixel] = whole[i] - smooth[i]
            pictures[2, pixel] = profile * peak.recorded
        for i in range(mask.size):  # DIALS' `background.mean` stays that of the smooth part
            both = whole[i], smooth[i]
            smooth[i] = both[0] if np.uint8(mask[i] & FOREGROUND) else both[1]
    return result


@compiled
def _fit_box(box: Box, peak: Peak, spots: FloatArray, prior: Prior) -> tuple[float, ...]:
    """Return a row of `PeakFits`."""
    pixels, light = foreground_of(box, peak)
    image = np.empty((2, peak.across.size), np.float32)
    background = box.background.ravel()
    mask = box.mask.ravel()
    under = sum_under_peak(background, mask)
    spikes_variance = remove_spikes(box, peak, image)
    spikes = sum_under_peak(background, mask) - under
    if spikes != 0:
        pixels = foreground_of(box, peak)[0]
    fit = fit_profile(pixels)
    removal = Removal(0.0, 0.0, 0.0, 0.0, 0.0)
    covered = fit.covered
    intensity = fit.photons / fit.covered

    near = peak.radius2 <= peak.reach2
    neighbours = neighbours_of(peak, box.columns, image, spots, near)
    implausible = prior.icy and intensity > prior.ceiling
    is_sought = prior.removes and (
        prior.dense
        or implausible
        or _worst_residual(peak, box.columns, image, intensity) > SUSPICIOUS
    )
    if is_sought or len(neighbours):
        fit, removal = fit_jointly(box, peak, np.flatnonzero(near), neighbours, prior)
    return (
        fit.photons * covered / fit.covered,  # the joint fit may have had fewer pixels
        fit.variance * (covered / fit.covered) ** 2,
        fit.background_weight * (not prior.dense),  # there its level was fitted with the peak
        fit.weighting,
        fit.correlation,
        covered * peak.recorded,
        light,
        sum_under_peak(background, mask) - under,
        spikes,
        removal.neighbours,
        removal.strays,
        removal.kept,
        removal.added_variance + spikes_variance,
        removal.displacement,
    )


@compiled_lean
def _worst_residual(peak: Peak, columns: int, image: FloatArray, intensity: float) -> float:
    """Return the largest excess over the fit in any 3 × 3 pixels of the foreground, in sigmas.

    `image` is from `remove_spikes`, and is spoiled.
    """
    residual = image[0]
    variance = image[1]
    bright = max(intensity, 0.0)
    worst = 0.0
    for i in range(residual.size):
        residual[i] -= intensity * peak.across[i]
        variance[i] += bright * max(peak.across[i], 0.0) + bright**2 * peak.scatter[i]
    rim2 = (1 + 0.7 * math.sqrt(peak.pixel_area)) ** 2
    for i in range(columns + 1, residual.size - columns - 1):
        if peak.radius2[i] < rim2:
            excess, noise = -1.5, 0.0  # few photons have a long tail
            for row in (i - columns, i, i + columns):
                at = uint64(row)
                excess += residual[at - uint64(1)] + residual[at] + residual[at + uint64(1)]
                noise += variance[at - uint64(1)] + variance[at] + variance[at + uint64(1)]
            worst = max(worst, excess * abs(excess) / noise)
    return math.sqrt(worst)
