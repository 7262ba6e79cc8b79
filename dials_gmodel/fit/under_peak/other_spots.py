"""Other spots in a box: predicted neighbours, and strays that nobody predicted."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dials_gmodel.fit.odds import ramp, sigmas_for
from dials_gmodel.fit.spot_shapes import table_at
from dials_gmodel.fit.under_peak import solver as gls
from dials_gmodel.fit.under_peak.box import Box
from dials_gmodel.fit.under_peak.grains import SIZES, Grains
from dials_gmodel.fit.under_peak.peak import Outlook, draw_spot
from dials_gmodel.runtime.arrays import BoolArray, FloatArray, IntArray
from dials_gmodel.runtime.compiled import compiled, compiled_lean

OWN_WITHIN = 0.55  # radii of the foreground: the nearest prediction inside is the peak's own
MOST_ALIKE = 0.8  # correlation with the peak; higher splits what cannot be told apart
LEAST_IN_BOX = 0.02  # of a neighbour's squared shape; lower fits a spot from its tail alone
WORTH_REMOVING = (0.1, 0.4)  # sigmas of the peak; lower costs time, higher leaves a bias
RIM2 = 1.2  # squared radii; DIALS counts a pixel as foreground if any corner is inside
NEIGHBOUR_CORE = 0.15  # of its top; lower costs time, higher measures a neighbour badly
MOST_NEIGHBOURS = 6  # fewer leave some in a crowded box; more crowd the solver
# A stray must stand clear of the noise, in sigmas, and outshine the peak: no ring vouches for it.
# Lower, and a real spot's satellite is taken for one; higher, and strays stay under the peak.
STRAY_SIGMAS, STRAY_OUTSHINES = (sigmas_for(1), 7.0), (1.0, 2.0)
STRAY_PHOTONS = 6  # on top of that; fewer take the long tail of weak counts for a stray
OWN_REACH = 0.15  # of its top; lower leaves strays beside a peak, higher takes a misplaced peak
NEXT_PIXEL = 1.8  # pixels: however sharp a peak, it may fall on the next one
STRAYS_PER_PIXEL = 1e-5  # on a frame; the odds depend only on its logarithm


class Predicted(NamedTuple):
    """The spots predicted in and around each box. Box `i` has the rows `start[i]:start[i + 1]`."""

    start: IntArray
    spots: FloatArray  # x, y, and the frames z0 <= z < z1, all from the corner of the box

    @classmethod
    def none(cls, boxes: int) -> Predicted:
        """Return an empty list for each of so many boxes."""
        return cls(np.zeros(boxes + 1, np.int64), np.empty((0, 4)))

    def select(self, rows: IntArray) -> Predicted:
        """Return the lists of some boxes."""
        sizes = np.diff(self.start)[rows]
        start = np.append(0, sizes.cumsum())
        chosen = np.arange(start[-1]) + np.repeat(self.start[rows] - start[:-1], sizes)
        return Predicted(start, self.spots[chosen])


@compiled
def neighbours_of(
    box: Box, outlook: Outlook, image: FloatArray, spots: FloatArray, near: BoolArray
) -> FloatArray:
    """List the predicted spots that spill into the foreground, brighter than the peak or not.

    `image` is from `remove_spikes`. Only the `near` pixels count, and each neighbour's own are
    added to them. A row holds the offset in x and y, z0, z1 and the photons.
    """
    inside = near & (box.u * box.u + box.v * box.v < RIM2)
    found, count = np.empty((MOST_NEIGHBOURS, 5)), 0
    own, nearest = -1, OWN_WITHIN**2 / box.pixel_area
    for k in range(len(spots)):
        distance2 = (spots[k, 0] - outlook.x_px) ** 2 + (spots[k, 1] - outlook.y_px) ** 2
        if distance2 < nearest:
            own, nearest = k, distance2
    variance = 1.0
    for i in range(box.u.size):
        variance += (image[1, i] + max(image[0, i], 0.0)) * inside[i]
    noise = math.sqrt(variance)
    for k in range(len(spots)):
        if k == own or count == MOST_NEIGHBOURS:
            continue
        shift = spots[k, 0] - outlook.x_px, spots[k, 1] - outlook.y_px
        if _most_spilt(box, outlook, image, shift) < WORTH_REMOVING[0] * noise:
            continue
        shape = draw_spot(box, outlook, shift)
        seen = spilt = 0.0
        for i in range(shape.size):
            seen, spilt = seen + shape[i] * image[0, i], spilt + shape[i] * inside[i]
        whole, square = gls.dot(box.across, box.across), gls.dot(shape, shape)
        if square < LEAST_IN_BOX * whole or gls.dot(shape, box.across) > MOST_ALIKE * whole:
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
def _most_spilt(box: Box, outlook: Outlook, image: FloatArray, shift: tuple[float, float]) -> float:
    """Return a quick upper bound on the photons that a neighbour puts into the foreground."""
    x, y = outlook.x_px + shift[0], outlook.y_px + shift[1]
    rows, top = box.u.size // box.columns, 0.0
    for row in range(max(int(y) - 1, 0), min(int(y) + 2, rows)):
        for column in range(max(int(x) - 1, 0), min(int(x) + 2, box.columns)):
            top = max(top, image[0, row * box.columns + column])
    m, table = outlook.expected.whitening[outlook.number], outlook.expected.table[outlook.number]
    radius, most = math.sqrt(RIM2 / box.pixel_area), 0.0
    for step in range(-3, 4):  # the half of the rim that faces it
        angle = math.atan2(shift[1], shift[0]) + 0.3 * step
        dx, dy = radius * math.cos(angle) - shift[0], radius * math.sin(angle) - shift[1]
        u, v = m[0, 0] * dx + m[0, 1] * dy, m[1, 0] * dx + m[1, 1] * dy
        most = max(most, table_at(outlook.tables.firm_density, table, u, v))
    inside = math.hypot(shift[0], shift[1]) < radius + 1
    return top * (1.0 if inside else most * 2 * math.pi) * 4 * radius


@compiled_lean
def stray_chance(box: Box, reach: FloatArray, excess: FloatArray, level: FloatArray) -> float:
    """Return the chance that a stray spot lies beside the peak, from images of the whole box.

    `reach` is the share of the peak that each pixel may hold.
    """
    columns, farthest2 = box.columns, (1 + 3 * math.sqrt(box.pixel_area)) ** 2
    least, own, chance = 0.0, 1e-9, 0.0
    for i in range(reach.size):
        least = max(least, OWN_REACH * reach[i])
    for i in range(excess.size):
        beside = box.u[i] ** 2 + box.v[i] ** 2 < NEXT_PIXEL**2 * box.pixel_area
        own = max(own, excess[i] * ((reach[i] >= least) | beside))
    for i in range(columns + 1, excess.size - columns - 1):
        if excess[i] > STRAY_OUTSHINES[0] * own and box.u[i] ** 2 + box.v[i] ** 2 < farthest2:
            total = noise = 0.0
            for row in (i - columns, i, i + columns):
                for j in range(row - 1, row + 2):
                    total, noise = total + excess[j], noise + level[j]
            sigmas = (total - STRAY_PHOTONS) / math.sqrt(noise)
            clear = ramp(sigmas, STRAY_SIGMAS[0], STRAY_SIGMAS[1])
            bright = ramp(excess[i] / own, STRAY_OUTSHINES[0], STRAY_OUTSHINES[1])
            chance = max(chance, clear * bright)
    return chance


@compiled
def strays_like(outlook: Outlook) -> Grains:
    """Describe strays as grains of any size, that are as narrow and as brief as the peak."""
    m = outlook.expected.whitening[outlook.number]
    width = max(max(m[0, 0] ** 2 + m[0, 1] ** 2, m[1, 0] ** 2 + m[1, 1] ** 2) ** -0.5, 0.5)
    rates = np.full((1, SIZES.size), STRAYS_PER_PIXEL / SIZES.size)
    frames = outlook.sigma_z * outlook.tables.duration
    return Grains(rates, np.zeros(1), width, 1.2 * width, frames, 0.2)
