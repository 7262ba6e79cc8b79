"""Zingers and hot pixels: single pixels sharper than any real spot."""

from __future__ import annotations

import math

import numpy as np

from dials_gmodel.arrays import FloatArray
from dials_gmodel.compiled import compiled
from dials_gmodel.fit.boxes import VALID
from dials_gmodel.fit.profile import REACH, Profile
from dials_gmodel.fit.under_peak.box import Box

SIGMAS = 4.5  # lower, and noise is shaved off peaks; higher, and faint zingers stay


@compiled
def remove_spikes(box: Box, profile: Profile, image: FloatArray) -> bool:
    """Put each spike into the background, and tell whether there was one.

    Leaves in `image` (2, pixel) the excess and the background, summed over the frames.
    """
    frames, area = box.counts.shape
    excess, found = np.empty(area, np.float32), False
    for i in range(area):
        image[0, i] = image[1, i] = 0
    for z in range(frames):
        counts, background, mask = box.counts[z], box.background[z], box.mask[z]
        suspects = 0
        for i in range(area):
            excess[i] = (counts[i] - background[i]) * np.float32(mask[i] & VALID)
            suspects += (excess[i] > 4) & (excess[i] ** 2 > SIGMAS**2 * background[i])
        for i in range(area if suspects else 0):
            spike = _spike(box, profile, excess, background, z, i) if excess[i] > 4 else 0.0
            if spike:
                background[i] += spike
                excess[i] -= spike
                found = True
        for i in range(area):
            image[0, i] += excess[i]
            image[1, i] += background[i]
    for i in range(area if frames > 1 else 0):  # a warm pixel shows only in the sum
        spike = _spike(box, profile, image[0], image[1], frames // 2, i) if image[0, i] > 4 else 0.0
        if spike:
            for z in range(frames):
                box.background[z, i] += spike / frames
            image[0, i] -= spike
            image[1, i] += spike
            found = True
    return found


@compiled
def _spike(
    box: Box, profile: Profile, excess: FloatArray, background: FloatArray, z: int, i: int
) -> float:
    """Return the counts by which a pixel stands above its neighbours, if no spot could."""
    noise, distance2 = math.sqrt(background[i]), box.u[i] ** 2 + box.v[i] ** 2
    if excess[i] < SIGMAS * noise + 4 or distance2 > REACH**2:
        return 0.0
    column, around = i % box.columns, 0.0
    if column == 0 or column == box.columns - 1 or not box.columns <= i < excess.size - box.columns:
        return 0.0
    for j in (i - 1, i + 1, i - box.columns, i + box.columns):
        # A neighbour that is not valid may be overloaded.
        around += excess[j] if box.mask[z, j] & VALID else excess[i] * (distance2 < 1)
    most = max(around, 0.0) + math.sqrt(4 * background[i] + max(around, 0.0) + 1)
    allowed = profile.sharpness * most
    if distance2 > profile.core**2 and allowed > excess[i]:
        allowed = 1.5 * most  # out here, even a sharp satellite is no brighter than its spot
        for j in range(excess.size):
            if box.u[j] ** 2 + box.v[j] ** 2 <= profile.core**2:
                allowed = max(allowed, excess[j])
    return excess[i] - around / 4 if excess[i] > allowed + SIGMAS * noise + 4 else 0.0
