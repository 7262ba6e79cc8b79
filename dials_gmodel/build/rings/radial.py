"""Radial profiles: make them, find the rings in them, and part rings from diffuse scatter."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import float32, uint32
from scipy import linalg, ndimage

from dials_gmodel.arrays import BoolArray, FloatArray, Pair
from dials_gmodel.build.smoothing.pyramid import smooth_ratio
from dials_gmodel.compiled import compiled
from dials_gmodel.fit.odds import sigmas_for
from dials_gmodel.model.cells import RING_ARC, Band, make_band
from dials_gmodel.model.geometry import BINS_PER_PIXEL, Geometry, Shape
from dials_gmodel.parallel import in_pieces

FAINTEST = 1e-6  # counts per pixel
RING_SIGMAS = sigmas_for(1)
RING_CONTRAST = 0.015  # of the diffuse level: above the ripples that modules leave
WIDEST_RING_INV_D = 0.022  # full width in 1/Å; the water ring is four times this
BASELINE_INV_D = 0.009  # wider than a ring of ice, and narrower than that of water
BASELINE_SIGMAS, BASELINE_FRACTION = 3, 0.03  # what lies further above it is a ring
BAND_WIDTHS = 1.7  # to each side of a faint ring: four sigmas of a Gaussian
CORE_WIDTHS = 1.1  # hidden from the baseline: 99% of a Gaussian
BRIGHTEST = 4  # a pixel over a rough profile, as an off-centre ring may be
MOST_RINGS = 60  # more cost cells and time; beyond it the faintest count as diffuse


class RingPeak(NamedTuple):
    """A ring in the radial profile. Positions and widths are in radial bins."""

    centre: float
    width: float  # full width at half height
    sigmas: float
    band: Band
    arc: float = 1.0  # its length in azimuth, over the longest on the detector


def radial_sums(
    radius: FloatArray,
    counts: FloatArray,
    expected: FloatArray,
    bins: int,
    rough: FloatArray | None = None,
) -> FloatArray:
    """Sum `counts` and `expected` over each radial bin. Cut what is far over a `rough` profile."""
    limit = np.empty(0) if rough is None else rough
    parts = in_pieces(
        lambda p: _radial_sums(radius[p], counts[p], expected[p], bins, limit), radius.size
    )
    return np.asarray(sum(parts))


@compiled
def _radial_sums(
    radius: FloatArray, counts: FloatArray, expected: FloatArray, bins: int, rough: FloatArray
) -> FloatArray:
    sums = np.zeros((2, bins))
    for i in range(radius.size):
        index = uint32(radius[i] * float32(BINS_PER_PIXEL))
        seen = counts[i]
        predicted = expected[i]
        if rough.size:
            sums[0, index] += np.fmin(seen, BRIGHTEST * (predicted * rough[index] + 1))
        else:
            sums[0, index] += seen
        sums[1, index] += predicted
    return sums


def from_profile(profile: FloatArray, radius: FloatArray) -> FloatArray:
    """Interpolate a radial profile at every pixel."""
    image = np.empty(radius.size, float32)
    table = np.append(profile, profile[-1]).astype(float32)
    in_pieces(lambda part: _from_profile(table, radius[part], image[part]), radius.size)
    return image


@compiled
def _from_profile(profile: FloatArray, radius: FloatArray, image: FloatArray) -> None:
    for i in range(radius.size):
        position = max(radius[i] * float32(BINS_PER_PIXEL) - float32(0.5), float32(0))
        index = uint32(position)
        below = profile[index]
        image[i] = below + (position - float32(index)) * (profile[index + uint32(1)] - below)


def smooth_profile(sums: FloatArray) -> FloatArray:
    """Return the ratio of the two `radial_sums`, with its noise taken out."""
    level = max(sums[0].sum() / max(sums[1].sum(), 1e-30), FAINTEST)
    return level * smooth_ratio(sums[:1], level * sums[1:])[0].astype(float)


def rough_profile(
    radius: FloatArray, counts: FloatArray, exposure: FloatArray, bins: int
) -> FloatArray:
    """Return the radial average, with the brightest pixels cut down."""
    profile = None
    for _ in range(4):
        sums = radial_sums(radius, counts, exposure, bins, profile)
        profile = smooth_profile(sums)
    return np.asarray(profile)


def _baseline(sums: FloatArray, geometry: Geometry, skip: BoolArray | None = None) -> FloatArray:
    """Fit a stiff curve to the profile that passes under its peaks: Whittaker's smoother."""
    stiffness = max(BASELINE_INV_D * geometry.pixels_per_inv_d, 4) * BINS_PER_PIXEL
    starts = np.arange(0, sums.shape[1], step := max(int(stiffness / 6), 1))
    counts, exposure = np.add.reduceat(sums if skip is None else sums * ~skip, starts, axis=1)
    seen = exposure > 0
    if seen.sum() < 8:
        return smooth_profile(sums)
    values = np.interp(starts, starts[seen], counts[seen] / exposure[seen])
    trust = np.where(seen, np.minimum(3 * exposure / np.median(exposure[seen]), 1), 0) + 1e-4
    penalty = np.zeros((4, starts.size))  # of third differences, in banded form
    stencil = np.array([-1, 3, -3, 1]) * (stiffness / step) ** 3
    for i in range(4):
        for j in range(i + 1):
            penalty[i - j, j : starts.size - 3 + j] += stencil[i] * stencil[j]
    weight, curve = trust, values
    for _ in range(15):
        system = penalty.copy()
        system[0] += weight
        curve = np.maximum(linalg.solveh_banded(system, weight * values, lower=True), FAINTEST)
        noise = np.sqrt(curve / np.maximum(exposure, 1))
        tolerance = BASELINE_SIGMAS * noise + BASELINE_FRACTION * curve
        weight = trust / (1 + (np.maximum(values - curve, 0) / tolerance) ** 2) + 1e-6
    return np.interp(np.arange(sums.shape[1]), starts + (step - 1) / 2, curve)


def find_peaks(sums: FloatArray, geometry: Geometry) -> list[RingPeak]:
    """Find the rings in the `radial_sums` of counts and exposure, from the centre outwards."""
    baseline = _baseline(sums, geometry)
    bins_per_inv_d = geometry.pixels_per_inv_d * BINS_PER_PIXEL
    widest = max(WIDEST_RING_INV_D * bins_per_inv_d, 8 * BINS_PER_PIXEL)
    found: list[tuple[float, float, float]] = []
    blur = 0.5 * BINS_PER_PIXEL
    while blur < widest / 3:
        counts, expected = ndimage.gaussian_filter1d(sums * [baseline**0, baseline], blur)
        expected += 1
        contrast = (counts + 1) / expected - 1
        noise = (expected * 2 * math.sqrt(math.pi) * blur) ** -0.5
        tops = np.flatnonzero(contrast == ndimage.maximum_filter1d(contrast, 2 * int(blur) + 1))
        for top in tops[contrast[tops] > np.maximum(RING_SIGMAS * noise[tops], RING_CONTRAST)]:
            shape = _measure(contrast, int(top), RING_SIGMAS * noise[top], int(widest))
            if shape and all(abs(shape[0] - c) > 0.6 * max(w, shape[1]) for c, w, _ in found):
                width = math.sqrt(max(shape[1] ** 2 - 5.55 * blur**2, shape[1] ** 2 / 4))
                found.append((shape[0], width, float(contrast[top] / noise[top])))
        blur *= 2
    strongest = sorted(found, key=lambda peak: -peak[2])[:MOST_RINGS]
    return _with_bands(sorted(strongest), smooth_profile(sums) / baseline - 1)


def _measure(
    contrast: FloatArray, top: int, least_rise: float, widest: int
) -> tuple[float, float] | None:
    """Return the centre and width of a peak, or None for a step, a shoulder or a broad hump."""
    height, reaches = contrast[top], []
    for side in (contrast[top::-1][:widest], contrast[top:][:widest]):
        side = side[: np.argmax(np.append(side, np.inf) > height)]
        if height - side.min() < max(0.8 * least_rise, RING_CONTRAST, 0.1 * height):
            return None
        below = np.flatnonzero(side < height / 2)
        reaches.append(below[0] - 0.5 if below.size else np.inf)
    if np.isinf(reaches).all():  # blended with a neighbour on both sides
        return float(top), 3.0 * BINS_PER_PIXEL
    width = min(sum(reaches), 2.5 * min(reaches))
    centre = top + ((reaches[1] - reaches[0]) / 2 if width == sum(reaches) else 0)
    return (float(centre), float(width)) if width < widest else None


def _with_bands(
    found: Sequence[tuple[float, float, float]], contrast: FloatArray
) -> list[RingPeak]:
    """Give each peak the annulus in which it matters, shared out at the dips between peaks."""
    limits = []
    for centre, width, _ in found:
        reach = (BAND_WIDTHS + min(contrast[int(centre)], 2.0)) * width + BINS_PER_PIXEL
        limits.append([max(int(centre - reach), 0), min(int(centre + reach) + 1, contrast.size)])
    for i in range(len(found) - 1):
        left = int(found[i][0]) + 1
        right = int(found[i + 1][0]) + 1
        if limits[i][1] + 2 * BINS_PER_PIXEL > limits[i + 1][0]:
            dip = left + int(contrast[left : max(right, left + 1)].argmin())
            limits[i][1] = limits[i + 1][0] = dip
    return [
        RingPeak(*peak, make_band(start, stop, max(peak[1] / 3.5, BINS_PER_PIXEL), RING_ARC, True))
        for peak, (start, stop) in zip(found, limits, strict=True)
        if stop > start
    ]


def split_profile(sums: FloatArray, peaks: Sequence[RingPeak], geometry: Geometry) -> Pair:
    """Return the diffuse profile and that of the rings, which is zero outside their bands."""
    bins = np.arange(sums.shape[1])
    core, inside = np.zeros((2, bins.size), bool)
    for peak in peaks:
        core |= np.abs(bins - peak.centre) < CORE_WIDTHS * peak.width
        inside[peak.band.start + 1 : peak.band.stop - 1] = True
    baseline = _baseline(sums, geometry, core)
    profile = smooth_profile(sums)
    rings = inside * np.clip(profile - baseline, 1e-3 * profile, 0.999 * profile)
    return profile - rings, rings


def polar_sums(
    polar_maps: Pair, counts: FloatArray, expected: FloatArray, shape: Shape, rows_per_pixel: float
) -> FloatArray:
    """Sum `counts` and `expected` over an even grid of radius and azimuth."""

    def of_piece(piece: slice) -> FloatArray:
        sums = np.zeros((2, *shape))
        images = (image[piece] for image in (*polar_maps, counts, expected))
        _polar_sums(float32(rows_per_pixel), sums, *images)
        return sums

    return np.sum(in_pieces(of_piece, counts.size), axis=0)


@compiled
def _polar_sums(
    rows_per_pixel: Any,
    sums: FloatArray,
    radius: FloatArray,
    turn: FloatArray,
    counts: FloatArray,
    expected: FloatArray,
) -> None:
    for i in range(radius.size):
        row = uint32(radius[i] * rows_per_pixel)
        sector = uint32(turn[i] * sums.shape[2])
        sums[0, row, sector] += counts[i]
        sums[1, row, sector] += expected[i]
