"""The peak of one shoebox: its expected profile, and the fit of that to the foreground."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import float32

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.compiled import compiled, compiled_lean, multiply, total
from dials_gmodel.fit.boxes import FOREGROUND, Boxes, is_peak, span
from dials_gmodel.fit.spot_shapes import (
    Expected,
    PredictedPeaks,
    Tables,
    draw,
    rocking_curve,
    spot_axes,
)

FAINTEST_PEAK = 4.0  # photons that the weights assume, so that noise cannot set its own weights
BOX_SIGMAS = 3.0  # of DIALS' rocking curve: what it calls a whole reflection
MARGIN_PIXELS = 1.6  # beyond the foreground: enough to see both sides of a stray on its rim


class Profiles(NamedTuple):
    """What is expected of the peaks of some boxes."""

    peaks: PredictedPeaks  # in the form of `PredictedPeaks.contiguous`
    tables: Tables  # this and the next are from `SpotShapes`
    expected: Expected


class Box(NamedTuple):
    """One shoebox. Its arrays are (frame, pixel), and in photons."""

    counts: FloatArray
    mask: IntArray
    background: FloatArray  # what is removed is added to it
    diffuse: FloatArray  # the model's two parts
    rings: FloatArray
    columns: int


class Peak(NamedTuple):
    """What is expected of the peak in one box. Its profile is `across` times `through`."""

    profiles: Profiles
    number: int  # of the box among those
    radius2: FloatArray  # of each pixel, in radii of the foreground
    reach2: float  # up to which pixels are fitted
    pixel_area: float  # in those units
    across: FloatArray  # the fraction in each pixel
    scatter: FloatArray  # the variance of that from spot to spot
    through: FloatArray  # the fraction on each frame; these add up to 1
    loose: FloatArray  # that of a spot which may be late, early or long
    norm: float  # turns the tables' values into fractions of the foreground
    recorded: float  # the fraction of the reflection that falls on the box's frames


class Pixels(NamedTuple):
    """The valid foreground, in float32."""

    profile: FloatArray
    scatter: FloatArray  # the variance of `profile`
    background: FloatArray
    counts: FloatArray


class ProfileFit(NamedTuple):
    """The peak's photons on some `Pixels`."""

    photons: float
    variance: float
    covered: float  # the fraction of the profile that lies on them
    background_weight: float  # the change in `photons` for a change in the summed background
    weighting: float  # the variance that each of its own photons gives the fit; 1 for a sum
    correlation: float  # of the counts with the fit


@compiled
def expected_peak(boxes: Boxes, profiles: Profiles, number: int) -> Peak:
    """Draw the profile of one box."""
    peaks, tables, expected = profiles
    frames, rows, columns = boxes.shape[number]
    area = rows * columns
    a, b, c = spot_axes(peaks, number)
    radius2 = np.empty(area)
    across = np.empty(area)
    scatter = np.empty(area)
    for y in range(rows):
        dy = y + 0.5 - peaks.y_px[number]
        for x in range(columns):
            u = a * (x + 0.5 - peaks.x_px[number]) + b * dy
            radius2[np.uint64(y * columns + x)] = u * u + (c * dy) ** 2
    reach2 = (1 + MARGIN_PIXELS * math.sqrt(a * c)) ** 2
    mask = boxes.mask[span(boxes, number)]
    for i in range(area):
        radius2[i] = (
            min(radius2[i], reach2) if mask[frames // 2 * area + i] & FOREGROUND else radius2[i]
        )
    shapes = (tables.density, tables.scatter)
    inside = 0.0
    pixel_sigmas = draw(
        shapes, expected, number, (0.0, 0.0), columns, radius2 <= reach2, (across, scatter)
    )
    for i in range(area):
        inside += across[i] * ((mask[frames // 2 * area + i] & FOREGROUND) != 0)
    norm = 1 / max(inside, 0.3 / pixel_sigmas)
    multiply(across, norm)
    multiply(scatter, norm**2)

    z = peaks.z[number]
    sigma = peaks.sigma_z[number]
    through, recorded = rocking_curve(frames, z, sigma * tables.duration)
    loose = (through + rocking_curve(frames, z, sigma * max(2 * tables.duration, 1.0))[0]) / 2
    recorded = min(recorded / math.erf(BOX_SIGMAS / tables.duration / math.sqrt(2)), 1.0)
    return Peak(
        profiles, number, radius2, reach2, a * c, across, scatter, through, loose, norm, recorded
    )


@compiled
def foreground_of(box: Box, peak: Peak) -> tuple[Pixels, float]:
    """Return the valid foreground, and the diffuse background that the peak sees in a pixel."""
    values = np.empty((4, box.mask.size), float32)
    size = 0
    light = 0.0
    timing = peak.profiles.tables.timing_scatter
    for z in range(box.mask.shape[0]):
        for i in range(box.mask.shape[1]):
            if is_peak(box.mask[z, i]):
                across = max(peak.across[i], 0.0)
                level = box.background[z, i]
                values[0, size] = fraction = across * peak.through[z]
                values[1, size] = (peak.scatter[i] + timing * across) * peak.loose[z]
                values[2, size] = level
                values[3, size] = box.counts[z, i]
                light += fraction * level / (1 + box.rings[z, i] / max(box.diffuse[z, i], 1e-9))
                size += 1
    pixels = Pixels(values[0, :size], values[1, :size], values[2, :size], values[3, :size])
    return pixels, light / max(total(pixels.profile), 1e-12)


@compiled_lean
def fit_profile(pixels: Pixels) -> ProfileFit:
    """Fit the peak by equations (2) of docs/method.md.

    Each pixel has Poisson's variance and that of the peak's own misfit. A weak peak gets Leslie's
    fit. Of a strong one the misfit is seen, and counts as peak, so its fit nears its sum.
    """
    profile, scatter, background, counts = pixels
    covered = max(total(profile), 1e-3)
    under = total(background)
    seen = total(counts)
    photons = seen - under
    size = profile.size
    tiny: Any = float32(1e-20)
    bright = rest = tiny
    for _ in range(3):
        bright = float32(math.hypot(max(photons, 0.0) / covered, FAINTEST_PEAK))
        information = score = misfit = of_profile = tiny
        for i in range(size):
            own = bright * bright * scatter[i]
            excess = counts[i] - background[i]
            inverse = float32(1) / (background[i] + bright * profile[i] + own)
            information += profile[i] * profile[i] * inverse
            score += profile[i] * inverse * excess
            misfit = misfit + own * inverse * excess
            of_profile = of_profile + own * inverse * profile[i]
        rest = (float32(covered) - of_profile) / information
        photons = float(misfit + rest * score)

    level = of_level = of_peak = of_shape = xx = xy = yy = tiny
    intensity = float32(photons / covered)
    mean_fit = float32((under + photons) / max(size, 1))
    for i in range(size):
        own = bright * bright * scatter[i]
        weight = (own + rest * profile[i]) / (background[i] + bright * profile[i] + own)
        level = level + weight * background[i]
        of_level = of_level + weight * weight * background[i]
        of_peak += weight * weight * profile[i]
        of_shape += (weight - float32(1)) ** 2 * scatter[i]
        x = background[i] + intensity * profile[i] - mean_fit
        y = counts[i] - float32(seen / size)
        xx = xx + x * x
        xy = xy + x * y
        yy = yy + y * y
    # Half a photon keeps an empty peak on an empty background from having no variance.
    whole = max(photons, 0.0) / covered
    variance = of_level + (whole + 0.5) * of_peak + whole**2 * of_shape
    correlation = xy / math.sqrt(1.0 * xx * yy)
    return ProfileFit(
        photons, variance, covered, level / max(under, 1e-9), of_peak / covered, correlation
    )
