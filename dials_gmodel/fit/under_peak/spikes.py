"""Zingers and hot pixels: single pixels sharper than any real spot."""

from __future__ import annotations

import math

import numpy as np

from dials_gmodel.arrays import FloatArray
from dials_gmodel.compiled import add_times, compiled, compiled_lean, fill
from dials_gmodel.fit.boxes import FOREGROUND, SIDES, VALID, pixel_at
from dials_gmodel.fit.odds import ramp, sigmas_for
from dials_gmodel.fit.under_peak.box import Box
from dials_gmodel.fit.under_peak.peak import SpotProfile

SIGMAS = sigmas_for(1)
PHOTONS = 4  # on top of those; fewer take the long tail of weak counts for spikes
# Between these multiples of what a real pixel could reach, a spike is removed in part.
POSSIBLE, CERTAIN = 0.8, 1.4
REACH = 1.5  # radii of the foreground; a spike further out does not touch the peak


@compiled
def remove_spikes(box: Box, profile: SpotProfile, image: FloatArray) -> float:
    """Put each spike into the background, and return the variance of what may be none.

    A spike outdoes its four neighbours by over `profile.sharpness`, as no real spot there does.
    Leaves in `image` (2, pixel) the excess and the background, summed over the frames.
    """
    (frames, area), sharpest = box.counts.shape, profile.sharpness
    excess, total, level = np.empty(box.counts.shape, np.float32), image[0], image[1]
    fill(image.ravel(), 0)
    suspects, limit = np.float32(0), np.float32((POSSIBLE * SIGMAS) ** 2)
    variance, least = 0.0, np.float32(PHOTONS * POSSIBLE)
    for z in range(frames):
        counts, background, mask, over = box.counts[z], box.background[z], box.mask[z], excess[z]
        for i in range(area):
            over[i] = (counts[i] - background[i]) * np.float32(mask[i] & VALID)
        add_times(total, np.float32(1), over)
        for i in range(area):
            level[i] += background[i]
            suspects += np.float32((over[i] > least) & (over[i] * over[i] > limit * background[i]))
    for z in range(frames if suspects else 0):
        for i in range(area):
            beyond = excess[z, i] - least
            if (beyond > 0) & (beyond * beyond > limit * box.background[z, i]):
                spike, added = _spike(
                    box, sharpest, (excess[z], total), box.background[z, i], (z, i)
                )
                box.background[z, i] += spike
                excess[z, i] -= spike
                total[i], level[i], variance = total[i] - spike, level[i] + spike, variance + added
    for i in range(area if frames > 1 else 0):  # a warm pixel shows only in the sum
        if (total[i] > least) & ((total[i] - least) ** 2 > limit * level[i]):
            spike, added = _spike(box, sharpest, (total, total), level[i], (frames // 2, i))
            for z in range(frames):
                box.background[z, i] += spike / frames
            total[i], level[i], variance = total[i] - spike, level[i] + spike, variance + added
    return variance


@compiled_lean
def _spike(
    box: Box,
    sharpest: float,
    images: tuple[FloatArray, FloatArray],
    level: float,
    at: tuple[int, int],
) -> tuple[float, float]:
    """Return the mean and variance of the counts by which a pixel outdoes any real spot.

    On its first and last frames a real spot can be one pixel, so both `images` count: the
    excess on its frame, and that on all.
    """
    (excess, total), (z, i) = images, at
    distance2 = box.u[i] ** 2 + box.v[i] ** 2
    around = in_all = 0.0
    for down, right in SIDES:
        j = pixel_at(i, down, right, box.columns, excess.size)
        if j < 0 or distance2 > REACH**2:
            return 0.0, 0.0
        around += excess[j]
        # A neighbour that is not valid may be overloaded.
        in_all += total[j] if box.mask[z, j] & VALID else excess[i] * (distance2 < 1)
    most = max(around, in_all, 0.0)
    allowed = sharpest * (most + math.sqrt(4 * level + most + 1))
    share = ramp(excess[i] / (allowed + SIGMAS * math.sqrt(level) + PHOTONS), POSSIBLE, CERTAIN)
    height = excess[i] - around / 4
    return share * height, share * (1 - share) * height**2 * ((box.mask[z, i] & FOREGROUND) != 0)
