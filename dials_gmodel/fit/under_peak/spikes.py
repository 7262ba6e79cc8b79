"""Zingers, tracks and hot pixels: what is sharper than any real spot."""

import math

import numpy as np
from numpy import float32

from dials_gmodel.arrays import FloatArray, Pair
from dials_gmodel.compiled import add_times, compiled, compiled_lean, fill
from dials_gmodel.fit.boxes import FOREGROUND, VALID
from dials_gmodel.fit.odds import UNBOUNDED, ramp, sigmas_for
from dials_gmodel.fit.under_peak.peak import Box, Peak

SIGMAS = sigmas_for(1)
PHOTONS = 4  # on top of those, for the long tail of few counts
# Between these multiples of what a real pixel could reach, a spike is removed in part.
POSSIBLE, CERTAIN = 0.8, 1.4
REACH = 1.5  # radii of the foreground; a spike further out does not touch the peak


@compiled
def remove_spikes(box: Box, peak: Peak, image: FloatArray) -> float:
    """Put each spike into the background, and return the variance of what may be none.

    A spike outdoes its neighbours in its row or its column, as no real spot there does.
    Leaves in `image` (2, pixel) the excess and the background, summed over the frames.
    """
    frames, area = box.counts.shape
    excess = np.empty(box.counts.shape, float32)
    total = image[0]
    level = image[1]
    fill(image.ravel(), 0)
    suspects = float32(0)
    limit = float32((POSSIBLE * SIGMAS) ** 2)
    variance = 0.0
    least = float32(PHOTONS * POSSIBLE)
    for z in range(frames):
        counts = box.counts[z]
        background = box.background[z]
        mask = box.mask[z]
        over = excess[z]
        for i in range(area):
            over[i] = (counts[i] - background[i]) * float32(mask[i] & VALID)
        add_times(total, float32(1), over)
        for i in range(area):
            level[i] += background[i]
            suspects += float32((over[i] > least) & (over[i] * over[i] > limit * background[i]))
    for z in range(frames if suspects else 0):
        for i in range(area):
            beyond = excess[z, i] - least
            if (beyond > 0) & (beyond * beyond > limit * box.background[z, i]):
                spike, added = _spike(box, peak, (excess[z], total), box.background[z, i], (z, i))
                box.background[z, i] += spike
                excess[z, i] -= spike
                total[i] = total[i] - spike
                level[i] = level[i] + spike
                variance = variance + added
    for i in range(area if frames > 1 else 0):  # a warm pixel shows only in the sum
        if (total[i] > least) & ((total[i] - least) ** 2 > limit * level[i]):
            spike, added = _spike(box, peak, (total, total), level[i], (frames // 2, i))
            for z in range(frames):
                box.background[z, i] += spike / frames
            total[i] = total[i] - spike
            level[i] = level[i] + spike
            variance = variance + added
    return variance


@compiled_lean
def _spike(
    box: Box, peak: Peak, images: Pair, level: float, at: tuple[int, int]
) -> tuple[float, float]:
    """Return the mean and variance of the counts by which a pixel outdoes any real spot.

    On its first and last frames a real spot can be one pixel, so both `images` count: the
    excess on its frame, and that on all.
    """
    (excess, total), (z, i) = images, at
    y, x = divmod(i, box.columns)
    if peak.radius2[i] > REACH**2 or not (
        0 < x < box.columns - 1 and 0 < y < excess.size // box.columns - 1
    ):
        return 0.0, 0.0
    around = in_all = UNBOUNDED
    for step in (1, box.columns):
        pair = 0.0
        for j in (i - step, i + step):  # a neighbour that is not valid may be overloaded
            pair += total[j] if box.mask[z, j] & VALID else excess[i] * (peak.radius2[i] < 1)
        around = min(around, 2.0 * (excess[i - step] + excess[i + step]))
        in_all = min(in_all, 2 * pair)
    most = max(around, in_all, 0.0)
    allowed = peak.profiles.expected.sharpness[peak.number] * (
        most + math.sqrt(8 * level + 2 * most + 1)
    )
    fraction = ramp(excess[i] / (allowed + SIGMAS * math.sqrt(level) + PHOTONS), POSSIBLE, CERTAIN)
    height = excess[i] - around / 4
    return fraction * height, fraction * (1 - fraction) * height**2 * (
        (box.mask[z, i] & FOREGROUND) != 0
    )
