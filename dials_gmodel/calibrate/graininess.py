"""Learn how grainy each ring is, and the size and duration of the grains."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from dials_gmodel.arrays import FloatArray, IntArray, nearest
from dials_gmodel.calibrate.calibration import SPECK_LEVEL, among_specks
from dials_gmodel.calibrate.cutting import Cut
from dials_gmodel.fit.boxes import OVERLAPPED, VALID, Places
from dials_gmodel.fit.glm import MIN_PIXELS, TUNING_CONSTANT, Robustness
from dials_gmodel.fit.noise import Noise
from dials_gmodel.fit.odds import sigmas_for
from dials_gmodel.fit.photons import Photons
from dials_gmodel.fit.prior import vague_prior
from dials_gmodel.fit.profile import PredictedPeaks
from dials_gmodel.fit.scale import scale_to_photons
from dials_gmodel.fit.under_peak.trial_grains import SIZES, Grains
from dials_gmodel.ice_rings import strong_spacings
from dials_gmodel.model.background import ON_A_RING, Ring, SweepModel
from dials_gmodel.model.geometry import Geometry, split_panels

INNER, RIM = 20, 5  # pixels of a tile that are searched, and around them that a grain may reach
MOST_TILE_PIXELS = 4_000_000  # more find more grains, and cost time
BLUR = 1.2  # pixels; the search is most sensitive to grains of this size
SIGMAS = sigmas_for(1)
FEWEST_GRAINS = 8  # beyond those expected; fewer lets stray spots make a ring grainy
OVER_CHANCE = 2.5  # times the strays that lie off the rings; likewise
MOSTLY_FREE = 0.6  # of a pixel's frames; lower finds the edges of masked spots, higher few pixels
# Grains are measured from this many times `SIGMAS`. Lower blurs their shape; higher leaves too few.
CLEAREST, MOST_MEASURED, FEWEST_MEASURED = 1.5, 12, 5
ZINGER_RATIO, ZINGER_SIGMAS = 2, 7  # over its neighbours and its noise; lower cuts sharp grains
LEAST_SPECKLE = 0.45  # of the counting noise; lower searches smooth rings, higher misses it
FWHM = 2.355  # of a Gaussian, in sigmas
FEW_RINGS = 3  # with fewer, specks are sought; more would spend that time on icy sweeps too
_Y, _X = np.mgrid[-RIM : RIM + 1, -RIM : RIM + 1]


def ring_corners(model: SweepModel) -> IntArray:
    """Return the panel, x0 and y0 of the tiles that cover the rings."""
    if model.rings is None or not model.found_rings:
        return np.empty((0, 3), int)
    corners = []
    panels = (split_panels(image, model.shapes) for image in (model.diffuse, model.rings))
    for number, (diffuse, rings) in enumerate(zip(*panels, strict=True)):
        y, x = np.nonzero(rings[::3, ::3] > ON_A_RING * diffuse[::3, ::3])
        y, x = np.divmod(np.unique(3 * y // INNER * 65536 + 3 * x // INNER), 65536)
        corners.append(np.column_stack([np.full(x.size, number), INNER * x - RIM, INNER * y - RIM]))
    return np.concatenate(corners)


def speck_rings(model: SweepModel) -> tuple[Ring, ...]:
    """Return where a few crystals of ice would put their spots, if a sweep shows no ice rings."""
    if len(model.found_rings) >= FEW_RINGS or model.flux.size < 2:
        return ()
    return tuple(Ring(1 / inv_d, 0, 0, 0, 0, 1, 0) for inv_d in strong_spacings().tolist())


def speck_corners(geometry: Geometry, rings: Sequence[Ring]) -> IntArray:
    """Do as `ring_corners`, for `speck_rings`."""
    grids = (np.mgrid[k : k + 1, :c:INNER, :r:INNER] for k, (r, c) in enumerate(geometry.shapes))
    panel, x, y = np.hstack([grid.reshape(3, -1) for grid in grids])
    inv_d = geometry.inv_d_at(geometry.locate(panel, x + INNER / 2, y + INNER / 2)[0])
    near = among_specks(geometry, inv_d, np.array([1 / ring.d for ring in rings]), INNER / 4) >= 0
    return np.column_stack([panel, x - RIM, y - RIM])[near]


def ring_tiles(corners: IntArray, run: range, all_frames: int) -> Cut:
    """Make empty boxes at a sample of the corners, for a run among so many frames."""
    side, random = INNER + 2 * RIM, np.random.default_rng(run.start)
    chosen = random.permutation(corners)[: MOST_TILE_PIXELS // (side**2 * all_frames)]
    places = np.column_stack([chosen, np.tile([run.start, run.stop], (len(chosen), 1))])
    shapes = np.tile([len(run), side, side], (len(chosen), 1))
    return Cut.at(places, shapes, PredictedPeaks(*np.zeros((7, len(chosen)))))


class GrainCensus(NamedTuple):
    """What the tiles of one run showed. The last row of `totals` is for off the rings."""

    totals: FloatArray  # (ring, `_Totals`)
    ring: IntArray  # of each grain; off the rings, their number
    photons: FloatArray
    shapes: FloatArray  # of the clearest grains: rms across and along the ring, and duration


class _Totals(NamedTuple):
    pixels: FloatArray
    ring_photons: FloatArray
    quiet_pixels: FloatArray  # away from the grains that were seen
    squares: FloatArray  # of the blurred excess over its sigma, in those
    response: FloatArray  # what an overdispersion of 1 would add to `squares`


def count_grains(
    model: SweepModel, geometry: Geometry, cut: Cut, noise: Noise, specks: Sequence[Ring] = ()
) -> GrainCensus:
    """Find the grains in filled tiles whose spots are marked: on the rings, or on the `specks`'."""
    shape = (len(cut.places), *cut.boxes.shape[0])
    photons = Photons.of(cut.boxes, noise)
    parts = photons.parts(*model.render(cut.places, cut.boxes.shape))
    robustness = Robustness.of(TUNING_CONSTANT, MIN_PIXELS, photons.noise)  # as suits a tile
    fit = scale_to_photons(photons.boxes, parts, vague_prior(), robustness)[0]
    free = ((cut.boxes.mask & (VALID | OVERLAPPED)) == VALID).reshape(shape)
    free[~fit.follows_model] = False  # as in a shadow
    diffuse, rings = (part.reshape(shape) for part in parts)
    excess = (photons.boxes.counts - fit.background).reshape(shape) * free
    spacings = np.array([1 / ring.d for ring in specks or model.found_rings])
    inv_d, angle = _resolutions(geometry, cut.places)
    on_ring = rings.sum(axis=1) > ON_A_RING * diffuse.sum(axis=1)
    image, level = excess.sum(axis=1), ((diffuse + rings) * free).sum(axis=1)
    if specks:
        on_ring = among_specks(geometry, inv_d, spacings) >= 0
    ring = ((SPECK_LEVEL if specks else rings) * free).sum(axis=1)
    around = ndimage.correlate(image, np.array([[[0, 1, 0], [1, 0, 1], [0, 1, 0]]], np.float32))
    zinger = image > ZINGER_RATIO * np.abs(around) + ZINGER_SIGMAS * np.sqrt(level) + 5
    image = np.where(zinger, around / 4, image)
    blurred = ndimage.gaussian_filter(image, (0, BLUR, BLUR))
    area = 4 * np.pi * BLUR**2
    variance = ndimage.gaussian_filter(level, (0, BLUR / 2**0.5, BLUR / 2**0.5)) / area + 1e-6
    # Few photons have a long tail.
    clear = blurred > SIGMAS * np.sqrt(variance) + 3 / area
    searched = np.zeros(image.shape, bool)
    searched[:, RIM:-RIM, RIM:-RIM] = free.mean(axis=1)[:, RIM:-RIM, RIM:-RIM] > MOSTLY_FREE
    tile, y, x = np.nonzero(
        clear & searched & (blurred == ndimage.maximum_filter(blurred, (1, 5, 5)))
    )
    which = np.where(on_ring, nearest(inv_d, spacings)[0], spacings.size)
    quiet = searched & ~ndimage.maximum_filter(clear, (1, 5, 5))
    terms = (
        searched,
        ring * searched,
        quiet,
        quiet * blurred**2 / variance,
        quiet * ring / (2.5 * area * variance),
    )
    totals = [np.bincount(which.ravel(), t.ravel(), spacings.size + 1) for t in terms]
    # A grain of 1 by 1.5 pixels has this many photons for each count at its blurred top.
    sizes = blurred[tile, y, x] * 2 * np.pi * np.hypot(BLUR, 1) * np.hypot(BLUR, 1.5)
    sigmas = blurred[tile, y, x] / np.sqrt(variance[tile, y, x]) * on_ring[tile, y, x]
    shapes = [
        _measure(
            excess[tile[k], :, y[k] - RIM : y[k] + RIM + 1, x[k] - RIM : x[k] + RIM + 1],
            angle[tile[k]],
        )
        for k in np.argsort(-sigmas)[: min(np.sum(sigmas > CLEAREST * SIGMAS), MOST_MEASURED)]
    ]
    return GrainCensus(np.transpose(totals), which[tile, y, x], sizes, np.reshape(shapes, (-1, 3)))


def _resolutions(geometry: Geometry, places: IntArray) -> tuple[FloatArray, FloatArray]:
    """Return 1/d of each pixel of the tiles, and each tile's direction across the rings."""
    at, half = Places.of(places), INNER / 2 + RIM
    radius, angle = geometry.locate(at.panel, at.x0 + half, at.y0 + half)
    y, x = np.indices((int(2 * half),) * 2) + 0.5 - half
    outwards = np.multiply.outer(np.cos(angle), x) + np.multiply.outer(np.sin(angle), y)
    return geometry.inv_d_at(radius[:, None, None] + outwards), angle


def _measure(excess: FloatArray, angle: float) -> list[float]:
    """Return a grain's rms width and length in pixels, and its duration in frames."""
    offsets = np.array(
        [_X * np.cos(angle) + _Y * np.sin(angle), _Y * np.cos(angle) - _X * np.sin(angle)]
    )
    image, centre, sigma = excess.sum(axis=0), np.zeros((2, 1, 1)), np.full((2, 1, 1), 1.5)
    for _ in range(6):  # under a window of its own shape, a Gaussian has half its variance
        window = np.exp(-0.5 * (((offsets - centre) / sigma) ** 2).sum(axis=0))
        weight = image * window / max((image * window).sum(), 1e-9)
        centre = (offsets * weight).sum(axis=(1, 2), keepdims=True).clip(-2, 2)
        spread = ((offsets - centre) ** 2 * weight).sum(axis=(1, 2), keepdims=True)
        sigma = np.sqrt(np.clip(2 * spread, 0.5**2, 4.0**2))
    course = (excess * window).sum(axis=(1, 2))
    if len(course) == 1:
        return [*sigma.ravel(), np.nan]
    durations = np.geomspace(0.08, 12, 24)[:, None, None]
    middles = np.arange(-1, len(course) + 1, 0.1)[:, None]
    bells = np.diff(special.ndtr((np.arange(len(course) + 1) - middles) / durations)) + 1e-9
    match = (bells @ course) / np.linalg.norm(bells, axis=2) / (np.linalg.norm(course) + 1e-9)
    evidence = np.exp(200 * (match - match.max())).sum(axis=1)
    return [*sigma.ravel(), np.exp(np.average(np.log(durations.ravel()), weights=evidence))]


def grains_from(
    rings: Sequence[Ring], censuses: Sequence[GrainCensus]
) -> tuple[Grains, tuple[Ring, ...]]:
    """Return the grains for the fit, and the rings with their graininess filled in."""
    count = len(rings)
    if not censuses:
        return Grains.none()._replace(
            rates=np.zeros((count, SIZES.size)), overdispersion=np.zeros(count)
        ), tuple(rings)
    totals = _Totals(*np.sum([s.totals for s in censuses], axis=0).T)
    ring, photons, shapes = (np.concatenate([s[k] for s in censuses]) for k in (1, 2, 3))
    size = np.rint(np.log2(photons / SIZES[0])).astype(int).clip(0, SIZES.size - 1)
    seen = np.bincount(ring * SIZES.size + size, minlength=(count + 1) * SIZES.size).reshape(
        count + 1, -1
    )
    # Stray spots and the tails of masked ones lie off the rings just as much as on them.
    chance = seen[-1].sum() * totals.pixels[:-1] / (totals.pixels[-1] + 1)
    seen, smooth = seen[:-1], totals.ring_photons[:-1] + 1e-9
    pooled = ndimage.gaussian_filter1d(seen.sum(axis=0) / smooth.sum(), 0.6, truncate=3)
    rates = (
        (ndimage.gaussian_filter1d(seen * 1.0, 0.5) + 1.0)
        * pooled
        / (np.outer(smooth, pooled) + 1.0)
    )
    found = seen.sum(axis=1)
    grainy = found > OVER_CHANCE * chance + FEWEST_GRAINS
    grainy |= found.sum() > OVER_CHANCE * chance.sum() + FEWEST_GRAINS
    rates *= grainy[:, None]

    quiet = np.maximum(totals.quiet_pixels, 1)
    ordinary = max(totals.squares[-1] / quiet[-1], 1.0)
    extra = totals.squares[:-1] / quiet[:-1] - ordinary
    significant = extra > (LEAST_SPECKLE**2 + 2 * np.sqrt(20 / quiet[:-1])) * ordinary
    extra = np.maximum(extra, 0) * (significant | grainy)
    overdispersion = extra * quiet[:-1] / np.maximum(totals.response[:-1], 1e-9)

    grains = Grains.none()._replace(rates=rates, overdispersion=overdispersion)
    length = duration = 0.0
    if len(shapes) >= FEWEST_MEASURED:
        short, long = np.quantile(shapes[:, 1], [0.2, 0.8])
        grains = grains._replace(
            width_px=float(np.median(shapes[:, 0])),
            length_px=float(np.median(shapes[:, 1])),
            length_spread=float(np.clip((long - short) / (long + short), 0.1, 0.35)),
        )
        length = FWHM * grains.length_px
        if (timed := shapes[np.isfinite(shapes[:, 2]), 2]).size:
            grains = grains._replace(sigma_frames=float(np.median(timed)))
            duration = FWHM * grains.sigma_frames
    in_grains = np.bincount(ring, photons, count + 1)[:-1] * grainy
    described = (
        dataclasses.replace(
            old,
            grain_share=float(in_grains[k] / (in_grains[k] + smooth[k])),
            speckle=float(np.sqrt(extra[k])),
            grain_pixels=length * bool(grainy[k]),
            grain_images=duration * bool(grainy[k]),
        )
        for k, old in enumerate(rings)
    )
    return grains, tuple(described)


def with_specks(
    grains: Grains, rings: Sequence[Ring], censuses: Sequence[GrainCensus]
) -> tuple[Grains, FloatArray]:
    """Where no ring has grains, add the `speck_rings` if they gather spots. Return their 1/d."""
    if grains.rates.any() or not censuses:
        return grains, np.empty(0)
    specks = grains_from(rings, censuses)[0]
    if not specks.rates.any(axis=1).all():
        return grains, np.empty(0)
    both = specks._replace(
        rates=np.vstack([grains.rates, specks.rates]),
        overdispersion=np.pad(grains.overdispersion, (0, len(rings))),
    )
    return both, np.array([1 / ring.d for ring in rings])
