"""Count and measure the strays on tiles of the frames, where no reflection is predicted."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, special

from dials_gmodel.arrays import BoolArray, FloatArray, IntArray, Pair, nearest
from dials_gmodel.calibrate.cutting import Cut
from dials_gmodel.calibrate.strays import SHELLS, Strays, near_ice, shell_at
from dials_gmodel.fit.boxes import OVERLAPPED, VALID, Places
from dials_gmodel.fit.glm import MIN_PIXELS, TUNING_CONSTANT, Robustness
from dials_gmodel.fit.noise import Noise
from dials_gmodel.fit.odds import sigmas_for
from dials_gmodel.fit.photons import Photons
from dials_gmodel.fit.prior import vague_prior
from dials_gmodel.fit.scale import scale_to_photons
from dials_gmodel.fit.spot_shapes import PredictedPeaks
from dials_gmodel.fit.under_peak.trial_strays import SIZES, StrayShape
from dials_gmodel.model.background import ON_A_RING, Ring, SweepModel
from dials_gmodel.model.geometry import Geometry, split_panels

INNER, RIM = 20, 5  # pixels of a tile that are searched, and around them that a stray may reach
# Pixels of tiles, over all frames: on rings, and anywhere. At the rate of a second crystal these
# hold hundreds of strays. A still gets a third.
RING_PIXELS, OTHER_PIXELS = 3_000_000, 1_500_000
BLUR = 1.2  # pixels; the search is most sensitive to strays of this size
SIGMAS = sigmas_for(1)
FEWEST_STRAYS = 4  # noise alone gives one or two
FEWEST_GRAINS, OVER_CHANCE = (
    8,
    2.5,
)  # a ring needs so many, beyond so many times chance
UNSEEN_SIZES = 0.3  # strays, spread over all sizes: one larger than any seen is still possible
MOSTLY_FREE = 0.65  # of the pixels around a stray, or it may be the edge of a masked spot
CLEAREST, MOST_MEASURED, FEWEST_MEASURED = 1.5, 12, 5  # times `SIGMAS`; in a run; in all
SPIKE_RATIO, SPIKE_SIGMAS = 4, 7  # over its fainter pair of neighbours, and over its noise
LEAST_SPECKLE = 0.45  # of the counting noise; less adds under a tenth to a sigma
FWHM = 2.355  # of a Gaussian, in sigmas
_Y, _X = np.mgrid[-RIM : RIM + 1, -RIM : RIM + 1]


def tile_corners(model: SweepModel, geometry: Geometry, anywhere: bool) -> list[IntArray]:
    """Return the panel, x0 and y0 of the tiles on rings or at ice's spacings, and of the others."""
    grids = [np.mgrid[k : k + 1, :c:INNER, :r:INNER] for k, (r, c) in enumerate(geometry.shapes)]
    panel, x, y = np.hstack([grid.reshape(3, -1) for grid in grids])
    corners = np.column_stack([panel, x - RIM, y - RIM])
    if model.rings is not None and model.found_rings:
        panels = (split_panels(image, model.shapes) for image in (model.diffuse, model.rings))
        high = [
            rings[::4, ::4] > ON_A_RING * diffuse[::4, ::4]
            for diffuse, rings in zip(*panels, strict=True)
        ]
        step = INNER // 4
        icy = np.concatenate(
            [ndimage.maximum_filter(h, step, origin=-(step // 2))[::step, ::step].T for h in high],
            axis=None,
        )
    else:
        radius = geometry.locate(panel, x + INNER / 2, y + INNER / 2)[0]
        icy = near_ice(geometry, radius, INNER / 4) & anywhere & (model.flux.size > 1)
    return [corners[icy], corners[~icy & anywhere]]


def tiles_of(corners: Sequence[IntArray], run: range, all_frames: int) -> Cut | None:
    """Make empty boxes at a sample of the `tile_corners`, for a run among so many frames."""
    side = INNER + 2 * RIM
    random = np.random.default_rng(run.start)
    most = (pixels // (side**2 * max(all_frames, 3)) for pixels in (RING_PIXELS, OTHER_PIXELS))
    chosen = np.concatenate([random.permutation(c)[:n] for c, n in zip(corners, most, strict=True)])
    places = np.column_stack([chosen, np.tile([run.start, run.stop], (len(chosen), 1))])
    shapes = np.tile([len(run), side, side], (len(chosen), 1))
    return (
        Cut.at(places, shapes, PredictedPeaks(*np.zeros((7, len(chosen))))) if len(chosen) else None
    )


class Census(NamedTuple):
    """What one run's tiles showed, by zone: rings, ice's spacings, shells, and spots' tails."""

    totals: FloatArray  # (zone, `_Totals`)
    zone: IntArray  # of each stray
    photons: FloatArray
    shapes: FloatArray  # of the clearest: rms across and along the ring, and duration


class _Totals(NamedTuple):
    exposure: FloatArray  # pixels times frames
    ring_photons: FloatArray
    quiet_pixels: FloatArray  # away from the strays that were seen
    squares: FloatArray  # of the blurred excess over its sigma, in those
    response: FloatArray  # what an overdispersion of 1 would add to `squares`


def count_strays(
    model: SweepModel, geometry: Geometry, cut: Cut, far: BoolArray, noise: Noise
) -> Census:
    """Find the strays in filled tiles whose predicted spots are marked.

    Away from ice, what is not `far` from those may be their tails, and is counted apart.
    """
    shape = (len(cut.places), *cut.boxes.shape[0])
    photons = Photons.of(cut.boxes, noise)
    parts = photons.parts(*model.render(cut.places, cut.boxes.shape))
    robustness = Robustness.of(TUNING_CONSTANT, MIN_PIXELS, photons.noise)  # as suits a tile
    fit = scale_to_photons(photons.boxes, parts, vague_prior(), robustness)[0]
    free = ((cut.boxes.mask & (VALID | OVERLAPPED)) == VALID).reshape(shape)
    free[~fit.follows_model] = False  # as in a shadow
    excess = (photons.boxes.counts - fit.background).reshape(shape) * free
    diffuse, rings = (np.einsum("tzyx,tzyx->tyx", part.reshape(shape), free) for part in parts)
    image = excess.sum(axis=1)
    level = diffuse + rings
    frames = free.sum(axis=1, dtype=np.float32)

    pair = np.minimum(*(np.roll(image, 1, axis) + np.roll(image, -1, axis) for axis in (1, 2)))
    spike = image > SPIKE_RATIO * np.abs(pair) + SPIKE_SIGMAS * np.sqrt(level) + 5
    area = 4 * np.pi * BLUR**2
    inner = np.s_[:, RIM:-RIM, RIM:-RIM]
    blurred = _blur(np.where(spike, pair / 2, image), BLUR)
    variance = _blur(level, BLUR / 2**0.5)[inner] / area + 1e-6
    radius, angle = _radii(geometry, cut.places)
    count = len(model.found_rings)
    tails = count + 1 + SHELLS
    on_ring = (rings > ON_A_RING * diffuse)[inner]
    zone = np.where(near_ice(geometry, radius), count, count + 1 + shell_at(geometry, radius))
    if count:
        spacings = np.array([1 / ring.d for ring in model.found_rings])
        zone[on_ring] = nearest(geometry.inv_d_at(radius[on_ring]), spacings)[0]
    clear_of = (free & far.reshape(shape)).sum(axis=1, dtype=np.float32)
    searched = _blur(frames, BLUR)[inner] > MOSTLY_FREE * shape[1]
    zone[(zone > count) & (_blur(clear_of, BLUR)[inner] <= MOSTLY_FREE * shape[1])] = tails
    clear = blurred[inner] > SIGMAS * np.sqrt(variance) + 3 / area  # few photons have a long tail
    tile, y, x = np.nonzero(clear & searched)
    around = blurred[
        tile[:, None, None],
        y[:, None, None] + RIM + _Y[3:-3, 3:-3],
        x[:, None, None] + RIM + _X[3:-3, 3:-3],
    ]
    blurred = blurred[inner]
    tops = blurred[tile, y, x] >= around.max(axis=(1, 2), initial=0)
    found = tile, y, x = tile[tops], y[tops], x[tops]

    quiet = searched & ~ndimage.maximum_filter(clear, (1, 5, 5))
    rings = rings[inner]
    terms = (
        frames[inner] * searched,
        rings * searched,
        quiet,
        quiet * blurred**2 / variance,
        quiet * rings / (2.5 * area * variance),
    )
    totals = [np.bincount(zone.ravel(), term.ravel(), tails + 1) for term in terms]

    # A stray of 1 by 1.5 pixels has this many photons for each count at its blurred top.
    sizes = blurred[found] * 2 * np.pi * np.hypot(BLUR, 1) * np.hypot(BLUR, 1.5)
    sigmas = blurred[found] / np.sqrt(variance[found])
    shapes = [
        _measure(
            excess[tile[k], :, y[k] : y[k] + 2 * RIM + 1, x[k] : x[k] + 2 * RIM + 1], angle[tile[k]]
        )
        for k in np.argsort(-sigmas)[: min(np.sum(sigmas > CLEAREST * SIGMAS), MOST_MEASURED)]
    ]
    return Census(np.transpose(totals), zone[found], sizes, np.reshape(shapes, (-1, 3)))


def _blur(tiles: FloatArray, sigma: float) -> FloatArray:
    kernel = ndimage.gaussian_filter1d(np.eye(tiles.shape[1], dtype=np.float32), sigma)
    return kernel.T @ tiles @ kernel  # for many small images, several times as fast as a filter


def _radii(geometry: Geometry, places: IntArray) -> Pair:
    """Return the radius of each searched pixel, and each tile's direction across the rings."""
    at = Places.of(places)
    radius, angle = geometry.locate(at.panel, at.x0 + INNER / 2 + RIM, at.y0 + INNER / 2 + RIM)
    y, x = np.indices((INNER, INNER)) + 0.5 - INNER / 2
    outwards = np.multiply.outer(np.cos(angle), x) + np.multiply.outer(np.sin(angle), y)
    return np.abs(radius[:, None, None] + outwards), angle


def _measure(excess: FloatArray, angle: float) -> list[float]:
    """Return a stray's rms width and length in pixels, and its duration in frames."""
    offsets = np.array(
        [_X * np.cos(angle) + _Y * np.sin(angle), _Y * np.cos(angle) - _X * np.sin(angle)]
    )
    image = excess.sum(axis=0)
    centre = np.zeros((2, 1, 1))
    sigma = np.full((2, 1, 1), 1.5)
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


def strays_from(
    rings: Sequence[Ring], censuses: Sequence[Census], anywhere: bool
) -> tuple[Strays, tuple[Ring, ...]]:
    """Return the strays for the fit, and the rings with their graininess filled in.

    Unless all reflections are predicted, what lies `anywhere` may be one, and is no stray.
    """
    count = len(rings)
    inv_d = np.array([1 / ring.d for ring in rings])
    if not censuses:
        return Strays(inv_d, np.zeros((count, SIZES.size)), np.zeros(count)), tuple(rings)
    totals = _Totals(*np.sum([census.totals for census in censuses], axis=0).T)
    zone, photons, shapes = (np.concatenate([census[k] for census in censuses]) for k in (1, 2, 3))
    seen = np.zeros((totals.exposure.size, SIZES.size))
    exposure = totals.exposure + 1
    np.add.at(
        seen, (zone, np.rint(np.log2(photons / SIZES[0])).astype(int).clip(0, SIZES.size - 1)), 1
    )
    found = seen.sum(axis=1)
    ring = np.s_[:count]
    shell = np.s_[count + 1 : -1]
    chance = found[count + 1 :].sum() * exposure / exposure[count + 1 :].sum()

    def gather(zones: Any) -> bool:
        return bool(found[zones].sum() > OVER_CHANCE * chance[zones].sum() + FEWEST_GRAINS)

    grainy = np.array([gather(k) or gather(ring) for k in range(count)], bool)
    smooth = totals.ring_photons[ring] + 1e-9
    at_ice = np.append(np.flatnonzero(~grainy), count)
    in_shells = _rates(seen[shell], exposure[shell]) * (
        anywhere and found[shell].sum() >= FEWEST_STRAYS
    )
    specks = _rates(seen[at_ice].sum(axis=0)[None], exposure[at_ice].sum()[None])[0]

    quiet = np.maximum(totals.quiet_pixels, 1)
    ordinary = max(totals.squares[count:].sum() / quiet[count:].sum(), 1.0)
    extra = totals.squares[ring] / quiet[ring] - ordinary
    significant = extra > (LEAST_SPECKLE**2 + 2 * np.sqrt(20 / quiet[ring])) * ordinary
    extra = np.maximum(extra, 0) * (significant | grainy)
    strays = Strays(
        inv_d,
        _rates(seen[ring], smooth) * grainy[:, None],
        extra * quiet[ring] / np.maximum(totals.response[ring], 1e-9),
        in_shells,
        specks * (anywhere and (gather(at_ice) or grainy.any())),
        usual := _usual_shape(shapes),
    )
    in_grains = np.bincount(zone, photons, count)[ring] * grainy
    measured = FWHM * grainy * (len(shapes) >= FEWEST_MEASURED)
    described = (
        dataclasses.replace(
            old,
            grain_share=float(in_grains[k] / (in_grains[k] + smooth[k])),
            speckle=float(np.sqrt(extra[k])),
            grain_pixels=float(measured[k] * usual.length_px),
            grain_images=float(measured[k] * usual.sigma_frames * np.isfinite(shapes[:, 2]).any()),
        )
        for k, old in enumerate(rings)
    )
    return strays, tuple(described)


def _rates(seen: FloatArray, exposure: FloatArray) -> FloatArray:
    """Turn counts (zone, size) into rates. Where they are few, those of all the zones stand in."""
    pooled = ndimage.gaussian_filter1d(seen.sum(axis=0), 0.6) + UNSEEN_SIZES / SIZES.size
    pooled /= exposure.sum() + 1e-9
    return (ndimage.gaussian_filter1d(seen, 0.5) + 1) * pooled / (np.outer(exposure, pooled) + 1)


def _usual_shape(shapes: FloatArray) -> StrayShape:
    if len(shapes) < FEWEST_MEASURED:
        return StrayShape()
    short, length, long = np.quantile(shapes[:, 1], [0.2, 0.5, 0.8]).tolist()
    timed = shapes[np.isfinite(shapes[:, 2]), 2]
    duration = float(np.median(timed)) if timed.size else StrayShape().sigma_frames
    spread = min(max((long - short) / (long + short), 0.1), 0.35)
    return StrayShape(float(np.median(shapes[:, 0])), length, duration, spread)
