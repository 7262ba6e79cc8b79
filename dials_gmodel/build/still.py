"""The model of one still. Its ice, jet and shadows are its own, so it is fitted to the shot.

It is fitted by the steps of a sweep, on tiles in place of single pixels. One frame needs no second
pass, and without a ring it needs no cells.
"""

from __future__ import annotations

import dataclasses
import functools
import threading

import numpy as np
from scipy import ndimage

from dials_gmodel.arrays import BoolArray, FloatArray, Pair
from dials_gmodel.build.controls import place_controls
from dials_gmodel.build.description import describe_rings
from dials_gmodel.build.frames import Frame, HeldFrames, InPhotons, frame_noise, inclusive_limits
from dials_gmodel.build.job import Sweep
from dials_gmodel.build.masks.tiles import TILE, bright_spots
from dials_gmodel.build.rings import radial
from dials_gmodel.build.rings.centring import LOWEST_INV_D, bend_to_rings, move_to_centre
from dials_gmodel.build.rings.layout import Layout
from dials_gmodel.build.smoothing.average import fit_average, fit_ratio
from dials_gmodel.build.smoothing.pyramid import block_sums
from dials_gmodel.build.survey.statistics import add_valid
from dials_gmodel.fit.noise import Noise
from dials_gmodel.model.background import SweepModel
from dials_gmodel.model.geometry import BINS_PER_PIXEL, Geometry, split_panels
from dials_gmodel.model.spots import centre_pixels, mask_spots, rough_timing, widened
from dials_gmodel.model.variation import Variation

CONTROLS, NOISE_PATCHES = 400, 1500  # for each shot: enough for gross faults
FIRST_LOOK_PIXELS = 600_000  # a few hundred at each radius
# A ring is given fields of its own from here on; a fainter one stays in the radial profile.
RING_SIGMAS, RING_HEIGHT = 8.0, 0.1
# No pixel is keener than this. What is brighter is scatter, as from a jet, and scales no ring.
BRIGHTEST_RESPONSE = 1.1
CREST = 0.5  # of the diffuse level: from here on, a ring may pass for a spot
RING_REACH = 10  # pixels, by which a ring may be off centre
ONE_SHOT_SPREAD = 0.3  # the rms by which one shot's scatter differs from the next


@dataclasses.dataclass(frozen=True)
class SetUp:
    """What all the shots of an experiment share."""

    geometry: Geometry
    response: FloatArray | None = None  # of each pixel, with fixed shadows, if it is known

    @classmethod
    def with_model(cls, geometry: Geometry, model: SweepModel) -> SetUp:
        """Take the response from a model of many shots: its departure from its radial profile."""
        radius = geometry.polar_maps()[0]

        def over_profile(image: FloatArray) -> FloatArray:
            sums = radial.radial_sums(radius, image, np.ones_like(image), geometry.bins)
            return image / radial.from_profile((sums[0] + 1e-9) / (sums[1] + 1e-9), radius)

        ratio = over_profile(model.diffuse)
        if model.rings is not None:  # a shadow dims the whole; squared, a bright arc hides none
            ratio = np.maximum(ratio, over_profile(model.diffuse + model.rings).clip(max=1) ** 2)
        change = np.clip(ratio, 0.01, BRIGHTEST_RESPONSE) - 1
        chance = ONE_SHOT_SPREAD**2 / (len(model.variation.levels) if model.variation else 1)
        change *= np.maximum(1 - chance / (change**2 + 1e-12), 0)
        return cls(geometry, change + 1)

    @functools.cached_property
    def polar_maps(self) -> Pair:
        """As `Geometry.polar_maps`."""
        return self.geometry.polar_maps()


def build_still(
    set_up: SetUp, frame: Frame, spots: FloatArray, noise: Noise | None = None
) -> tuple[SweepModel, Sweep]:
    """Model a still. Return it too as a sweep of one frame, for `examine`.

    `frame` is in the detector's units, and its predicted `spots` are on frame 0. Without `noise`,
    that is measured. Spots that nobody predicted join the sweep's, but for those on rings, which
    are grains.
    """
    geometry = set_up.geometry
    frames = HeldFrames([frame])
    noise = noise or frame_noise(frames, geometry.shapes, NOISE_PATCHES)
    in_photons = InPhotons(frames, noise).read(0)
    strays, on_ring, parts = _first_look(set_up, in_photons, widened(spots))
    timing = np.concatenate([rough_timing(spots), np.full((int(np.sum(~on_ring)), 2), np.nan)])
    listed = np.concatenate([spots, strays[~on_ring]])
    sweep = Sweep(frames, geometry, listed, noise=noise, timing=timing)
    controls = place_controls(sweep, geometry, parts, CONTROLS)
    masked = np.concatenate([widened(spots), strays, widened(controls)])
    model = model_shot(set_up, in_photons, masked, noise, parts is not None)
    return dataclasses.replace(model, controls=controls), sweep


def _first_look(
    set_up: SetUp, frame: Frame, spots: FloatArray
) -> tuple[FloatArray, BoolArray, Pair | None]:
    """Return discs over the spots not in `spots`, which lie on rings, and a rough model of any."""
    geometry = set_up.geometry
    radius = set_up.polar_maps[0]
    counts, exposure = _background_pixels(frame, spots, set_up)
    every = slice(None, None, radius.size // FIRST_LOOK_PIXELS | 1)
    where, seen, frames = (image[every].copy() for image in (radius, counts, exposure))
    profile = radial.rough_profile(where, seen, frames, geometry.bins)
    sums = radial.radial_sums(where, seen, frames, geometry.bins, profile)
    peaks, diffuse, rings = _strong_rings(sums, geometry)
    near_ring = ndimage.maximum_filter1d(rings > CREST * diffuse, 2 * RING_REACH * BINS_PER_PIXEL)
    found = []
    exposure *= radial.from_profile(profile, radius)
    panels = (split_panels(image, geometry.shapes) for image in (counts, exposure, radius))
    for number, (photons, expected, radii) in enumerate(zip(*panels, strict=True)):
        near = near_ring[(radii[::TILE, ::TILE] * BINS_PER_PIXEL).astype(int)]
        found.append(bright_spots(number, block_sums(photons, expected, TILE), near))
    strays = np.concatenate(found)
    on_ring = near_ring[
        (radius[centre_pixels(strays, geometry.panels)] * BINS_PER_PIXEL).astype(int)
    ]
    if not peaks:
        return strays, on_ring, None
    return (
        strays,
        on_ring,
        (radial.from_profile(diffuse, radius), radial.from_profile(rings, radius)),
    )


def model_shot(
    set_up: SetUp, frame: Frame, spots: FloatArray, noise: Noise, has_rings: bool
) -> SweepModel:
    """Model a frame that is in photons, with these spots of frame 0 masked."""
    geometry = set_up.geometry
    radius = set_up.polar_maps[0]
    counts, exposure = _background_pixels(frame, spots, set_up)
    if has_rings:
        model = _with_rings(geometry, counts, exposure)
    else:
        sums = radial.radial_sums(radius, counts, exposure, geometry.bins)
        diffuse = radial.from_profile(radial.smooth_profile(sums), radius)
        plain = diffuse.copy()
        diffuse *= fit_ratio(geometry, set_up.polar_maps, counts, exposure, plain, TILE)
        model = SweepModel(geometry.shapes, diffuse)
    for image in (model.diffuse, model.rings):
        if image is not None and (set_up.response is not None or noise.gain != 1):
            image *= noise.gain * (1 if set_up.response is None else set_up.response)
    return dataclasses.replace(model, noise=noise)


@functools.lru_cache(maxsize=1)
def _scratch(size: int, thread: int) -> FloatArray:
    """Return two images that every shot reuses. New memory takes as long as filling it."""
    return np.empty((2, size), np.float32)


def _background_pixels(frame: Frame, spots: FloatArray, set_up: SetUp) -> FloatArray:
    usable = frame.usable.copy()
    mask_spots(usable, set_up.geometry.panels, spots, 0)
    out = _scratch(usable.size, threading.get_ident())
    out.fill(0)
    add_valid(frame.values, inclusive_limits(frame), usable, *out)
    if set_up.response is not None:
        out[1] *= set_up.response
    return out


def _strong_rings(
    sums: FloatArray, geometry: Geometry
) -> tuple[list[radial.RingPeak], FloatArray, FloatArray]:
    """Return the rings that get fields of their own, and the `split_profile`."""
    peaks = [
        peak
        for peak in radial.find_peaks(sums, geometry)
        if peak.sigmas > RING_SIGMAS
        and geometry.inv_d_at(peak.centre / BINS_PER_PIXEL) > LOWEST_INV_D
    ]
    diffuse, rings = radial.split_profile(sums, peaks, geometry)
    high = rings > RING_HEIGHT * diffuse
    return [peak for peak in peaks if high[int(peak.centre)]], diffuse, rings


def _with_rings(geometry: Geometry, counts: FloatArray, exposure: FloatArray) -> SweepModel:
    geometry = bend_to_rings(move_to_centre(geometry, counts, exposure), counts, exposure)
    radius, turn = geometry.polar_maps()
    sums = radial.radial_sums(radius, counts, exposure, geometry.bins)
    peaks = _strong_rings(sums, geometry)[0]
    layout = Layout.around(geometry, (radius, turn), peaks)
    # On one shot, what is brighter than the radial average is a jet. Only shade scales the rings.
    diffuse, rings = fit_average(layout, counts, exposure, TILE, brightest_response=1.0)
    levels = np.ones((1, 2), np.float32)
    fields = np.ones((1, layout.cells.count, 2), np.float32)
    by_cell = layout.cell_sums(counts, exposure, diffuse, rings)
    found = describe_rings(layout, by_cell[None], fields, levels)
    variation = Variation(geometry, layout.cells, levels, np.zeros(1), fields)
    return SweepModel(geometry.shapes, diffuse, rings, variation, found_rings=found)
