"""The predicted neighbours that spill under a peak."""

from __future__ import annotations

import math

import numpy as np

from dials_gmodel.arrays import BoolArray, FloatArray
from dials_gmodel.compiled import compiled, compiled_lean, dot
from dials_gmodel.fit.odds import ramp
from dials_gmodel.fit.spot_shapes import table_at
from dials_gmodel.fit.under_peak.box import Box
from dials_gmodel.fit.under_peak.peak import SpotProfile, draw_spot

OWN_WITHIN = 0.55  # radii of the foreground: the nearest prediction inside is the peak's own
MOST_ALIKE = 0.8  # correlation with the peak; higher splits what cannot be told apart
LEAST_IN_BOX = 0.02  # of a neighbour's squared shape; lower fits a spot from its tail alone
WORTH_REMOVING = (0.1, 0.4)  # sigmas of the peak; lower costs time, higher leaves a bias
RIM2 = 1.2  # squared radii; DIALS counts a pixel as foreground if any corner is inside
NEIGHBOUR_CORE = 0.15  # of its top; lower costs time, higher measures a neighbour badly
MOST_NEIGHBOURS = 6  # fewer leave some in a crowded box; more crowd the solver


@compiled
def neighbours_of(
    box: Box, profile: SpotProfile, image: FloatArray, spots: FloatArray, near: BoolArray
) -> FloatArray:
    """List the predicted spots that spill into the foreground, brighter than the peak or not.

    `image` is from `remove_spikes`. Only the `near` pixels count, and each neighbour's own are
    added to them. A row holds the offset in x and y, z0, z1 and the photons.
    """
    inside = near & (box.u * box.u + box.v * box.v < RIM2)
    found, count = np.empty((MOST_NEIGHBOURS, 5)), 0
    own, nearest = -1, OWN_WITHIN**2 / box.pixel_area
    for k in range(len(spots)):
        distance2 = (spots[k, 0] - profile.x_px) ** 2 + (spots[k, 1] - profile.y_px) ** 2
        if distance2 < nearest:
            own, nearest = k, distance2
    variance = 1.0
    for i in range(box.u.size):
        variance += (image[1, i] + max(image[0, i], 0.0)) * inside[i]
    noise = math.sqrt(variance)
    for k in range(len(spots)):
        if k == own or count == MOST_NEIGHBOURS:
            continue
        shift = spots[k, 0] - profile.x_px, spots[k, 1] - profile.y_px
        if _most_spilt(box, profile, image, shift) < WORTH_REMOVING[0] * noise:
            continue
        shape = draw_spot(box, profile, shift)
        seen, spilt = dot(shape, image[0]), dot(shape, inside)
        whole, square = dot(box.across, box.across), dot(shape, shape)
        if square < LEAST_IN_BOX * whole or dot(shape, box.across) > MOST_ALIKE * whole:
            continue
        sigmas = seen / square * spilt / noise
        if sigmas > WORTH_REMOVING[0]:
            photons = seen / square * ramp(sigmas, WORTH_REMOVING[0], WORTH_REMOVING[1])
            for column, value in enumerate((*shift, spots[k, 2], spots[k, 3], photons)):
                found[count, column] = value
            near |= shape > NEIGHBOUR_CORE * shape.max()
            count += 1
    return found[:count]


@compiled_lean
def _most_spilt(
    box: Box, profile: SpotProfile, image: FloatArray, shift: tuple[float, float]
) -> float:
    """Return a quick upper bound on the photons that a neighbour puts into the foreground."""
    x, y = profile.x_px + shift[0], profile.y_px + shift[1]
    rows, top = box.u.size // box.columns, 0.0
    for row in range(max(int(y) - 1, 0), min(int(y) + 2, rows)):
        for column in range(max(int(x) - 1, 0), min(int(x) + 2, box.columns)):
            top = max(top, image[0, row * box.columns + column])
    m, table = profile.expected.whitening[profile.number], profile.expected.table[profile.number]
    radius, most = math.sqrt(RIM2 / box.pixel_area), 0.0
    for step in range(-3, 4):  # the half of the rim that faces it
        angle = math.atan2(shift[1], shift[0]) + 0.3 * step
        dx, dy = radius * math.cos(angle) - shift[0], radius * math.sin(angle) - shift[1]
        u, v = m[0, 0] * dx + m[0, 1] * dy, m[1, 0] * dx + m[1, 1] * dy
        most = max(most, table_at(profile.tables.firm_density, table, u, v))
    inside = math.hypot(shift[0], shift[1]) < radius + 1
    return top * (1.0 if inside else most * 2 * math.pi) * 4 * radius
