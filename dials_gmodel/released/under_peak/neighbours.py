"""Other spots in a box: predicted neighbours, and those of a lattice that nobody indexed."""

from __future__ import annotations

import math

import numpy as np

from dials_gmodel.fit.under_peak.box import Box
from dials_gmodel.released.under_peak.profile import Profile, density_at
from dials_gmodel.runtime.arrays import FloatArray, IntArray
from dials_gmodel.runtime.compiled import compiled_lean

MOST_SPOTS = 3
SIGMAS = 5.0  # lower, and noise is taken for spots; higher, and faint ones stay under the peak
NEAREST = 0.55  # radii of the foreground; nearer, two spots cannot be told apart
WORTH_REMOVING = 0.3  # sigmas of the peak; lower costs time, higher leaves a bias


@compiled_lean
def find_spots(
    box: Box, profile: Profile, image: FloatArray, predicted: IntArray, found: FloatArray
) -> int:
    """List the (u, v, photons) of the spots that spill into the foreground; return their number.

    `image` is from `remove_spikes`, and `predicted` marks the middles of predicted spots. A
    spot must outshine the peak, or it may be the peak's own tail or satellite. One that was not
    predicted must also lie clear of it.
    """
    excess, level, columns = image[0], image[1], box.columns
    own = variance = 0.0
    for i in range(excess.size):
        distance2, over = box.u[i] ** 2 + box.v[i] ** 2, np.fmax(excess[i], 0.0)
        variance += (level[i] + over) * (distance2 < 1)
    for i in range(excess.size):
        if box.u[i] ** 2 + box.v[i] ** 2 < NEAREST**2:
            own = np.fmax(own, excess[i])
    count = 0
    for i in range(columns, excess.size - columns):
        top = excess[np.uint64(i)]
        if (top < max(own, 3)) | (top**2 < 6 * level[np.uint64(i)]):
            continue
        if not 0 < i % columns < columns - 1:
            continue
        total = noise = u = v = weight = 0.0
        is_top = True
        for row in (i - columns, i, i + columns):
            for j in range(row - 1, row + 2):
                is_top &= excess[j] < excess[i] or (excess[j] == excess[i] and j >= i)
                total, noise = total + excess[j], noise + level[j]
                bright = max(excess[j], 0.0) ** 2
                u, v, weight = u + bright * box.u[j], v + bright * box.v[j], weight + bright
        u, v = u / weight, v / weight
        distance = math.hypot(u, v)
        if not is_top or total < SIGMAS * math.sqrt(noise) + 6 or distance < NEAREST:
            continue
        is_predicted = False
        for z in range(predicted.shape[0]):
            is_predicted |= predicted[z, i] != 0
        if excess[i] < own * (1 if is_predicted else 1.5) or not (
            is_predicted or distance > profile.core
        ):
            continue
        near = spilt = 0.0
        for j in range(excess.size):
            share = box.pixel_area * density_at(profile.density, box.u[j] - u, box.v[j] - v)
            near += share * (
                abs(j // columns - i // columns) < 2 and abs(j % columns - i % columns) < 2
            )
            spilt += share * (box.u[j] ** 2 + box.v[j] ** 2 < 1.2)
        photons = total / max(near, 0.05)
        if photons * spilt > WORTH_REMOVING * math.sqrt(variance) and count < MOST_SPOTS:
            found[count, 0], found[count, 1], found[count, 2] = u, v, photons
            count += 1
    return count
