"""Bend the geometry until the rings are circles.

Ice is rarely at the crystal, and the detector model is never perfect, so rings are a
little off centre and oval. A spot on the flank of a strong ring feels a shift of a
fiftieth of a pixel.
"""

import dataclasses

import numpy as np
from scipy import ndimage

from dials_gmodel.arrays import BoolArray, FloatArray, IntArray, Pair
from dials_gmodel.build.rings.radial import polar_sums
from dials_gmodel.compiled import add_times, compiled
from dials_gmodel.model.geometry import Geometry

SECTORS = 72  # of 5°, over which an offset of `SEARCH_PIXELS` moves a ring by a pixel
BINS_PER_PIXEL = 2
SEARCH_PIXELS = 14  # the time grows as its square; a centre further off is not found
LOWEST_INV_D = 0.15  # 1/Å; the edge of the beam stop lies inside this, and is no ring
SIGNIFICANT_CHI2 = 25.0  # five sigmas
CREST_CHI2, CREST_CONTRAST = 9.0, 0.02  # three sigmas, and 2% of the background
STEPS = 5  # each moves up to a pixel, and costs a resampling of the sectors
PRIOR_PIXELS = np.repeat([2.0, 1.0, 0.5], 4)  # of the constant, linear and quadratic terms
AZIMUTH = 2 * np.pi * (np.arange(SECTORS) + 0.5) / SECTORS


def move_to_centre(geometry: Geometry, counts: FloatArray, exposure: FloatArray) -> Geometry:
    """Return the geometry moved by whole pixels to the centre of the rings of this image."""
    seen, area, span = _sectors(geometry, counts, exposure)
    smooth = _baseline(seen, area, span)
    outside = _outside(geometry)
    offset = _search_offset((seen - smooth) * outside, smooth * outside)
    return dataclasses.replace(geometry, nodes=geometry.nodes - offset)


def bend_to_rings(geometry: Geometry, counts: FloatArray, exposure: FloatArray) -> Geometry:
    """Return the geometry in which the rings, already roughly centred, are sharpest."""
    terms = _fit_distortion(*_sectors(geometry, counts, exposure), _outside(geometry))
    x, y = geometry.nodes.T
    radius = np.hypot(x, y)
    shift = _basis(np.arctan2(y, x), radius / geometry.reach) @ terms
    factor = 1 - shift / np.maximum(radius, 30)
    return dataclasses.replace(geometry, nodes=geometry.nodes * factor[:, None].astype(np.float32))


def _basis(azimuth: FloatArray, reach_fraction: FloatArray) -> FloatArray:
    """Two harmonics of the azimuth, each quadratic in the radius."""
    waves = [f(n * azimuth) for n in (1, 2) for f in (np.cos, np.sin)]
    return np.stack([w * (2 * reach_fraction - 1) ** p for p in range(3) for w in waves], axis=-1)


def sector_sums(
    polar_maps: Pair, counts: FloatArray, exposure: FloatArray, reach: int
) -> FloatArray:
    """Sum the counts and the exposure by sector and radius."""
    shape = reach * BINS_PER_PIXEL, SECTORS
    return polar_sums(polar_maps, counts, exposure, shape, BINS_PER_PIXEL).swapaxes(1, 2)


def _sectors(
    geometry: Geometry, counts: FloatArray, exposure: FloatArray
) -> tuple[FloatArray, FloatArray, int]:
    """Return the photons and the exposure by sector and radius, and a span wider than a ring."""
    seen, area = sector_sums(geometry.polar_maps(), counts, exposure, geometry.reach)
    span = 2 * int(max(0.008 * geometry.pixels_per_inv_d, 5) * BINS_PER_PIXEL) + 1
    return seen, area, span


def _outside(geometry: Geometry) -> BoolArray:
    radius = np.arange(geometry.reach * BINS_PER_PIXEL) / BINS_PER_PIXEL
    return geometry.inv_d_at(radius) > LOWEST_INV_D


def _baseline(
    seen: FloatArray, area: FloatArray, span: int, contrast: FloatArray | float = 0.0
) -> FloatArray:
    """Return the counts expected from a broad radial average in each sector.

    Given the rings' `contrast` over it, the average is right also where a crest is masked.
    """

    def broad(values: FloatArray) -> FloatArray:
        return ndimage.uniform_filter1d(ndimage.uniform_filter1d(values, span), span)

    return np.maximum(area * broad(seen) / np.maximum(broad(area * (1 + contrast)), 1e-9), 0)


def _search_offset(excess: FloatArray, smooth: FloatArray) -> FloatArray:
    """Try each whole-pixel move of the centre, and return the best if it is significant."""
    moves = np.mgrid[-SEARCH_PIXELS : SEARCH_PIXELS + 1, -SEARCH_PIXELS : SEARCH_PIXELS + 1]
    moves = moves.reshape(2, -1).T
    shifts = np.rint(moves @ np.stack([np.cos(AZIMUTH), np.sin(AZIMUTH)])).astype(np.int64)
    margin = 2 * SEARCH_PIXELS
    by_pixel = np.stack([excess, smooth]).reshape(2, SECTORS, -1, BINS_PER_PIXEL).sum(axis=3)
    padded = np.pad(by_pixel, ((0, 0), (0, 0), (margin, margin))).astype(np.float32, "C")
    distance2 = (moves**2).sum(axis=1)
    # With rings on one side of the beam only, many centres do as well: prefer the nearest.
    sharpness = _sharpness(padded, shifts + margin, by_pixel.shape[2]) * (1 - 5e-4 * distance2)
    best = sharpness.argmax()
    gain = sharpness[best] - sharpness[distance2 == 0][0]
    return np.asarray(moves[best] * (gain > SIGNIFICANT_CHI2), np.float32)


@compiled
def _sharpness(padded: FloatArray, starts: IntArray, bins: int) -> FloatArray:
    result = np.zeros(starts.shape[0])
    for move in range(len(starts)):
        excess = np.zeros(bins, np.float32)
        smooth = np.zeros(bins, np.float32)
        for sector in range(SECTORS):
            add_times(excess, np.float32(1), padded[0, sector, starts[move, sector] :])
            add_times(smooth, np.float32(1), padded[1, sector, starts[move, sector] :])
        for i in range(bins - 1):
            pair = max(excess[i] + excess[i + 1], 0.0)
            result[move] += max(pair**2 / (smooth[i] + smooth[i + 1] + 10) - CREST_CHI2, 0.0)
    return result


def _fit_distortion(
    seen: FloatArray, area: FloatArray, span: int, outside: BoolArray
) -> FloatArray:
    """Align each sector's rings with their average, by Gauss-Newton steps."""
    position = np.arange(seen.shape[1])
    basis = _basis(AZIMUTH[:, None], position[None] / position.size)
    terms = np.zeros(basis.shape[-1])
    contrast = np.zeros(position.size)
    for _ in range(STEPS):
        at = position + BINS_PER_PIXEL * (basis @ terms)
        moved_seen, moved_area = (
            np.array([np.interp(x, position, row) for x, row in zip(at, values, strict=True)])
            for values in (seen, area)
        )
        for _ in range(2):
            smooth = _baseline(moved_seen, moved_area, span, contrast)
            total = ndimage.gaussian_filter1d(smooth.sum(axis=0), 1) + 10
            contrast = ndimage.gaussian_filter1d((moved_seen - smooth).sum(axis=0), 1) / total
        is_peak = (contrast > CREST_CONTRAST) & (contrast**2 * total > CREST_CHI2) & outside
        near = ndimage.binary_dilation(is_peak, iterations=2 * BINS_PER_PIXEL)
        slope = BINS_PER_PIXEL * np.gradient(contrast)[near]
        design = (basis[:, near] * slope[:, None]).reshape(-1, terms.size)
        residual = (moved_seen - smooth * (1 + contrast))[:, near].ravel()
        normal = design.T @ (design * smooth[:, near].reshape(-1, 1))
        # Texture leaves far more than counting noise. Unless that is allowed for, it would
        # overrule the prior on the terms that few rings cannot fix.
        misfit = max(np.sum(residual**2) / (smooth[:, near].sum() + 1), 1)
        pull = design.T @ residual / misfit + terms / PRIOR_PIXELS**2
        step = np.linalg.solve(normal / misfit + np.diag(PRIOR_PIXELS**-2), pull)
        terms -= step / max(np.abs(step).max(), 1)
    return terms
