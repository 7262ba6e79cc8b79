"""The predicted neighbours that spill under a peak."""

import math

import numpy as np

from dials_gmodel.arrays import BoolArray, FloatArray, Pair
from dials_gmodel.compiled import compiled, compiled_lean, dot
from dials_gmodel.fit.odds import ramp
from dials_gmodel.fit.spot_shapes import draw, table_at
from dials_gmodel.fit.under_peak.peak import Peak

OWN_WITHIN = 0.55  # radii of the foreground: the nearest prediction inside is the peak's own
MOST_ALIKE = 0.8  # correlation with the peak, beyond which the two cannot be told apart
LEAST_IN_BOX = 0.02  # of a neighbour's squared shape: less is a tail, and gives no amount
WORTH_REMOVING = (0.1, 0.4)  # sigmas of the peak; a bias under these does not show after merging
RIM2 = 1.2  # squared radii; DIALS counts a pixel as foreground if any corner is inside
CORE, FAINT = 0.15, 0.02  # of a neighbour's top: what is fitted, and where its misfit fades
PLAUSIBLE = 0.3  # of the top: where a spot that has moved may have its own
MOST_NEIGHBOURS = 6  # as many as can touch it


@compiled
def neighbours_of(
    peak: Peak, columns: int, image: FloatArray, spots: FloatArray, near: BoolArray
) -> FloatArray:
    """List the predicted spots that spill into the foreground, and add their cores to `near`.

    `image` is from `remove_spikes`. A row holds the offset in x and y, z0, z1 and the photons.
    """
    found = np.empty((MOST_NEIGHBOURS, 5))
    count = 0
    x_px = peak.profiles.peaks.x_px[peak.number]
    y_px = peak.profiles.peaks.y_px[peak.number]
    own = -1
    nearest = OWN_WITHIN**2 / peak.pixel_area
    for k in range(len(spots)):
        distance2 = (spots[k, 0] - x_px) ** 2 + (spots[k, 1] - y_px) ** 2
        if distance2 < nearest:
            own, nearest = k, distance2
    variance = 1.0
    for i in range(near.size):
        variance += (image[1, i] + max(image[0, i], 0.0)) * (peak.radius2[i] < RIM2)
    noise = math.sqrt(variance)
    for k in range(len(spots)):
        shift = spots[k, 0] - x_px, spots[k, 1] - y_px
        if k == own or count == MOST_NEIGHBOURS:
            continue
        if _most_spilt(peak, columns, image, spots[k], shift) < WORTH_REMOVING[0] * noise:
            continue
        shape = draw_neighbour(peak, columns, shift)[0]
        whole = dot(peak.across, peak.across)
        square = dot(shape, shape)
        if square < LEAST_IN_BOX * whole or dot(shape, peak.across) > MOST_ALIKE * whole:
            continue
        photons = dot(shape, image[0]) / square
        sigmas = photons * dot(shape, peak.radius2 < RIM2) / noise
        if sigmas > WORTH_REMOVING[0]:
            photons *= ramp(sigmas, WORTH_REMOVING[0], WORTH_REMOVING[1])
            for column, value in enumerate((*shift, spots[k, 2], spots[k, 3], photons)):
                found[count, column] = value
            near |= shape > CORE * shape.max()
            count += 1
    return found[:count]


@compiled
def draw_neighbour(peak: Peak, columns: int, shift: tuple[float, float]) -> Pair:
    """Return `Peak.across` and `Peak.scatter` of a spot like the peak, so many pixels from it."""
    tables = peak.profiles.tables
    shape = np.empty(peak.across.size)
    scatter = np.empty(peak.across.size)
    draw(
        (tables.firm_density, tables.scatter),
        peak.profiles.expected,
        peak.number,
        shift,
        columns,
        peak.radius2 >= 0,
        (shape, scatter),
    )
    faint = FAINT * shape.max() + 1e-30
    for i in range(shape.size):
        scatter[i] *= peak.norm**2 * min(abs(shape[i]) / faint, 1.0)
        shape[i] *= peak.norm
    return shape, scatter


@compiled_lean
def brightest_plausible(excess: FloatArray, shape: FloatArray, scatter: FloatArray) -> float:
    """Return a spot's photons, if all that lies where the spot could lie is its own."""
    top = 1e-12
    seen = 0.0
    expected = 1e-9
    for i in range(shape.size):
        top = max(top, PLAUSIBLE * (abs(shape[i]) + math.sqrt(scatter[i])))
    for i in range(shape.size):
        weight = min((abs(shape[i]) + math.sqrt(scatter[i])) / top, 1.0) ** 2
        seen = seen + weight * excess[i]
        expected = expected + weight * shape[i]
    return max(seen / max(expected, 0.2), 0.0)


@compiled_lean
def _most_spilt(
    peak: Peak, columns: int, image: FloatArray, spot: FloatArray, shift: tuple[float, float]
) -> float:
    """Return a quick upper bound on the photons that a neighbour puts into the foreground."""
    x = int(spot[0])
    y = int(spot[1])
    top = 0.0
    for row in range(max(y - 1, 0), min(y + 2, peak.across.size // columns)):
        for column in range(max(x - 1, 0), min(x + 2, columns)):
            top = max(top, image[0, row * columns + column])
    _, tables, expected = peak.profiles
    m = expected.whitening[peak.number]
    table = expected.table[peak.number]
    radius = math.sqrt(RIM2 / peak.pixel_area)
    most = 0.0
    for step in range(-3, 4 if top else -3):  # the half of the rim that faces it
        angle = math.atan2(shift[1], shift[0]) + 0.3 * step
        dx = radius * math.cos(angle) - shift[0]
        dy = radius * math.sin(angle) - shift[1]
        u = m[0, 0] * dx + m[0, 1] * dy
        v = m[1, 0] * dx + m[1, 1] * dy
        most = max(most, table_at(tables.firm_density, table, u, v))
    inside = math.hypot(shift[0], shift[1]) < radius + 1
    return top * (1.0 if inside else most * 2 * math.pi) * 4 * radius
