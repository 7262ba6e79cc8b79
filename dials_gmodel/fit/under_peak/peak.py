"""The peak of one box: its expected shape, how far it may stray from that, and its fit."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import BoolArray, FloatArray
from dials_gmodel.compiled import compiled, multiply, total
from dials_gmodel.fit.boxes import FOREGROUND, Boxes, is_peak, span
from dials_gmodel.fit.profile import PredictedPeaks, rocking_curve, spot_axes
from dials_gmodel.fit.spot_shapes import Expected, Tables, draw
from dials_gmodel.fit.under_peak.box import Box

# Photons that the weights allow any peak. Fewer let a weak one's noise set its own weights.
FAINTEST_PEAK = 4.0
BOX_SIGMAS = 3.0  # of DIALS' rocking curve: what it calls a whole reflection
FAIR_SHARE = 0.05  # of the top; lower costs time, higher trusts the mean tail for more of a spot
PLAUSIBLE = 0.3  # of the top; lower counts more ice as possibly peak, higher misses a moved spot


class Profiles(NamedTuple):
    """What is expected of the peaks of some boxes."""

    peaks: PredictedPeaks  # as DIALS expects them, in the form of `PredictedPeaks.contiguous`
    tables: Tables  # this and the next are from `SpotShapes`
    expected: Expected


class SpotProfile(NamedTuple):
    """What is expected of the peak in one box."""

    tables: Tables
    expected: Expected
    number: int  # of the box in `expected`
    x_px: float  # where it was predicted
    y_px: float
    z: float
    sigma_z: float  # by DIALS' profile model
    norm: float  # turns the tables' values into shares of the foreground
    sharpness: float  # see `Expected`
    recorded: float  # the share of the reflection that falls on the box's frames


class ProfileFit(NamedTuple):
    """The fields of `PeakFits` that a plain fit gives. The intensity is that in the box."""

    intensity: float
    variance: float
    covered: float  # the share of it that lies on valid pixels
    background_weight: float
    weighting: float
    correlation: float


@compiled
def unpack(
    boxes: Boxes, background: FloatArray, rings: FloatArray, profiles: Profiles, number: int
) -> tuple[Box, SpotProfile]:
    """Return one box, given the background and the rings of all."""
    peaks, tables, expected = profiles
    own = span(boxes, number)
    frames, rows, columns = boxes.shape[number]
    shape = frames, rows * columns
    counts, mask = boxes.counts[own].reshape(shape), boxes.mask[own].reshape(shape)
    u, v, across = np.empty(rows * columns), np.empty(rows * columns), np.empty(rows * columns)
    (a, b, c), x_px, y_px = spot_axes(peaks, number), peaks.x_px[number], peaks.y_px[number]
    for y in range(rows):
        for x in range(columns):
            at, dy = np.uint64(y * columns + x), y + 0.5 - y_px
            u[at], v[at] = a * (x + 0.5 - x_px) + b * dy, c * dy
    area, inside = draw(tables.density, expected, number, (0.0, 0.0), columns, across), 0.0
    for i in range(across.size):
        inside += across[i] * ((mask[frames // 2, i] & FOREGROUND) != 0)
    norm = 1 / max(inside, 0.3 / area)
    multiply(across, norm)
    z, sigma = peaks.z[number], peaks.sigma_z[number]
    through, recorded = rocking_curve(frames, z, sigma * tables.duration)
    recorded = min(recorded / math.erf(BOX_SIGMAS / tables.duration / math.sqrt(2)), 1.0)
    fitted, ring = background[own].reshape(shape), rings[own].reshape(shape)
    box = Box(counts, mask, fitted, ring, columns, u, v, across, through, a * c)
    sharpness = expected.sharpness[number]
    return box, SpotProfile(
        tables, expected, number, x_px, y_px, z, sigma, norm, sharpness, recorded
    )


@compiled
def draw_spot(box: Box, profile: SpotProfile, shift: tuple[float, float]) -> FloatArray:
    """Return the share in each pixel of a spot like the peak, so many pixels from it."""
    shape = np.empty(box.u.size)
    draw(profile.tables.firm_density, profile.expected, profile.number, shift, box.columns, shape)
    multiply(shape, profile.norm)
    return shape


@compiled
def draw_scatter(box: Box, profile: SpotProfile, shift: tuple[float, float]) -> FloatArray:
    """Return the variance of `draw_spot` from one spot to the next.

    Neighbouring pixels stray together. Each is given the variance of all that stray with it,
    so that they can be treated as independent.
    """
    expected, number, scatter = profile.expected, profile.number, np.empty(box.u.size)
    draw(profile.tables.scatter, expected, number, shift, box.columns, scatter)
    m = expected.whitening[number]
    narrowest2 = 1 / max(m[0, 0] ** 2 + m[0, 1] ** 2, m[1, 0] ** 2 + m[1, 1] ** 2)
    multiply(scatter, profile.norm**2 * max(4 * math.pi * narrowest2, 1.0))
    return scatter


@compiled
def brightest_plausible(excess: FloatArray, shape: FloatArray, scatter: FloatArray) -> float:
    """Return a spot's photons, if all that lies where the spot could lie is its own."""
    reach = np.abs(shape) + np.sqrt(scatter)
    top, seen, due = PLAUSIBLE * reach.max() + 1e-12, 0.0, 1e-9
    for i in range(excess.size):
        weight = min(reach[i] / top, 1.0) ** 2
        seen, due = seen + weight * excess[i], due + weight * shape[i]
    return max(seen / max(due, 0.2), 0.0)


@compiled
def within_reach(box: Box, scatter: FloatArray, margin: float) -> BoolArray:
    """Tell which pixels lie within a margin of any where the peak may have a fair share."""
    reach, columns = box.across + np.sqrt(scatter) / 2, box.columns
    least, near, steps = FAIR_SHARE * reach.max(), np.zeros(reach.size, np.bool_), int(margin)
    for i in range(reach.size):
        if reach[i] >= least:
            y, x = divmod(i, columns)
            for row in range(max(y - steps, 0), min(y + steps + 1, reach.size // columns)):
                for column in range(max(x - steps, 0), min(x + steps + 1, columns)):
                    near[row * columns + column] |= (row - y) ** 2 + (column - x) ** 2 <= margin**2
    return near


@compiled
def fit_profile(box: Box, known: float) -> ProfileFit:
    """Fit the peak to the valid foreground, with Poisson's weights, unless its size is `known`."""
    pixels, size = np.empty((3, box.mask.size), np.float32), 0
    for z in range(box.mask.shape[0]):
        for i in range(box.mask.shape[1]):
            if is_peak(box.mask[z, i]):
                pixels[0, size] = max(box.across[i], 0.0) * box.through[z]
                pixels[1, size], pixels[2, size] = box.background[z, i], box.counts[z, i]
                size += 1
    share, level, counts = pixels[0, :size], pixels[1, :size], pixels[2, :size]
    covered, under, seen = total(share), total(level), total(counts)
    intensity = seen - under if math.isnan(known) else known
    response = of_level = weighed_level = of_peak = np.float32(0)
    for _ in range(3 if math.isnan(known) else 1):
        score = of_level = weighed_level = of_peak = np.float32(0)
        response, bright = np.float32(1e-20), np.float32(weighted_as(intensity))
        for i in range(size):
            weight = share[i] / (level[i] + bright * share[i])
            score += weight * (counts[i] - level[i])
            response += weight * share[i]
            weighed_level += weight * level[i]
            of_level += weight * weight * level[i]
            of_peak += weight * weight * share[i]
        intensity = float(score / response) if math.isnan(known) else known
    xx = xy = yy = 1e-30
    for i in range(size):
        x = level[i] + intensity * share[i] - (under + intensity * covered) / size
        y = counts[i] - seen / size
        xx, xy, yy = xx + x * x, xy + x * y, yy + y * y
    square, covered = float(np.float64(response)) ** 2, max(covered, 1e-3)
    # Half a photon keeps an empty peak on an empty background from having no variance.
    variance = float(of_level + (max(intensity, 0.0) + 0.5) * of_peak) / square
    of_sum, weighting = float(weighed_level / response) / under, covered * float(of_peak) / square
    return ProfileFit(intensity, variance, covered, of_sum, weighting, xy / math.sqrt(xx * yy))


@compiled
def weighted_as(intensity: float) -> float:
    """Return the photons for which the weights of a peak's fit are made."""
    return math.hypot(max(intensity, 0.0), FAINTEST_PEAK)
