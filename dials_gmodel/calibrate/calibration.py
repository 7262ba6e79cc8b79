"""What trying a model on its frames has taught, and the fit that makes use of it."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from dials_gmodel.arrays import BoolArray, FloatArray, IntArray, nearest, rows_of
from dials_gmodel.fit.boxes import Boxes, Places, Predicted, summed_frames
from dials_gmodel.fit.estimate import (
    Estimate,
    background_estimate,
    make_flat,
    peak_estimate,
    with_ceiling,
)
from dials_gmodel.fit.exposure import shortfall
from dials_gmodel.fit.glm import MIN_PIXELS, TUNING_CONSTANT, Robustness
from dials_gmodel.fit.intensities import ProfileFits, SumCheck, final_intensities
from dials_gmodel.fit.noise import Noise
from dials_gmodel.fit.photons import Photons, peak_sums
from dials_gmodel.fit.profile import PredictedPeaks
from dials_gmodel.fit.scale import scale_to_photons
from dials_gmodel.fit.spot_shapes import Sites, SpotShapes, recorded_lag
from dials_gmodel.fit.under_peak.box import PeakFits
from dials_gmodel.fit.under_peak.decontaminate import Nearby, decontaminate
from dials_gmodel.fit.under_peak.peak import Profiles
from dials_gmodel.fit.under_peak.trial_grains import SIZES, Grains
from dials_gmodel.fit.wilson import Wilson
from dials_gmodel.model.background import ON_A_RING
from dials_gmodel.model.geometry import Geometry

# Specks are crystals of ice too few to make a ring. Their rates are counted against a nominal one,
# of so many photons a pixel. It reaches this many pixels, and this share of its 1/d, to each side.
SPECK_LEVEL, SPECK_PIXELS, SPECK_SPREAD = 1e-4, 3.0, 0.003
BESIDE_SPECKS = 3.0  # pixels further, where a peak may still have one under it

# The rings' counts under a peak, over the diffuse ones, from which grains are sought there.
NEAR_GRAINS = 0.01  # lower searches more boxes; higher misses grains at the edge of a ring


def among_specks(
    geometry: Geometry, inv_d: FloatArray, spacings: FloatArray, more_pixels: float = 0.0
) -> IntArray:
    """Return the number of the spacing, given as rising 1/d, whose specks reach so far; or -1."""
    which = nearest(inv_d, spacings)[0]
    radius, ring = (
        np.interp(x, geometry.inv_d, range(geometry.inv_d.size)) for x in (inv_d, spacings)
    )
    reach = SPECK_PIXELS + more_pixels + SPECK_SPREAD * radius
    return np.where(
        (np.abs(radius - ring[which]) < reach) & (spacings[which] < geometry.inv_d[-1]),
        which,
        -1,
    )


class FitSettings(NamedTuple):
    """What the parameters of gmodel ask of the default fit."""

    plain: bool = False  # no profile of our own, and so no removal
    removes: bool = True
    tuning_constant: float = TUNING_CONSTANT
    min_pixels: int = MIN_PIXELS


class Scene(NamedTuple):
    """Some shoeboxes, and all that is known about them beforehand."""

    boxes: Boxes
    places: IntArray  # panel, x0, y0, z0 and z1
    parts: FloatArray  # the model's diffuse part and its rings, for each pixel
    peaks: PredictedPeaks | None = None  # without them, nothing is sought under the peaks
    neighbours: Predicted | None = None

    def select(self, rows: IntArray) -> Scene:
        """Return a copy of some boxes."""
        return Scene(
            self.boxes.select(rows),
            self.places[rows],
            np.ascontiguousarray(self.parts[:, self.boxes.pixels_of(rows)]),
            self.peaks and rows_of(self.peaks, rows),
            neighbours=self.neighbours and self.neighbours.select(rows),
        )


class Zones(NamedTuple):
    """What is done in each shell of resolution, as arrays of (off or on the rings, shell)."""

    edges: FloatArray  # in 1/Å, between the shells
    flat: BoolArray  # whether a flat background is used in place of the model
    summed_widening: FloatArray  # of variances
    fitted_widening: FloatArray

    @classmethod
    def trusting(cls, edges: Any = ()) -> Zones:
        """Return shells in which the model and its variances are used as they are."""
        ones = np.ones((2, len(edges) + 1))
        return cls(np.array(edges), ones == 0, ones, ones.copy())


class Placed(NamedTuple):
    """Where some boxes lie in the pattern."""

    inv_d: FloatArray
    ring_angle: FloatArray
    ring_share: FloatArray  # the rings' counts under the peak, grains too, over the diffuse ones

    @property
    def on_ring(self) -> BoolArray:
        """Whether a ring adds a noticeable share to the background under each peak."""
        return self.ring_share > ON_A_RING


@dataclasses.dataclass(frozen=True)
class Calibration:
    """All that the default fit needs apart from the model itself."""

    geometry: Geometry
    noise: Noise
    prior: FloatArray
    settings: FitSettings
    grains: Grains = dataclasses.field(default_factory=Grains.none)
    ring_inv_d: FloatArray = dataclasses.field(default_factory=lambda: np.empty(0))
    shade: float = 1.0  # what a moving shadow passes
    zones: Zones = dataclasses.field(default_factory=Zones.trusting)
    shapes: SpotShapes = dataclasses.field(default_factory=SpotShapes.unknown)
    # The share of the model's rings that is grains, which the search would remove a second time.
    counted_twice: float = 0.0
    # Of each frame, as `exposure.shortfall` takes it.
    flux: FloatArray = dataclasses.field(default_factory=lambda: np.empty((2, 0)))
    sum_check: SumCheck = dataclasses.field(default_factory=SumCheck)
    wilson: Wilson = dataclasses.field(default_factory=Wilson.unknown)
    # The spacings at which specks were seen. In `grains`, they follow the rings.
    speck_inv_d: FloatArray = dataclasses.field(default_factory=lambda: np.empty(0))

    @property
    def robustness(self) -> Robustness:
        """The settings of the robust fits, as the user gave them."""
        return Robustness.of(self.settings.tuning_constant, self.settings.min_pixels, self.noise)

    @property
    def removes_ice(self) -> bool:
        """Whether the spots' shapes are known, and any ring is grainy."""
        return bool(self.shapes.spots and self.settings.removes and self.grains.grainy.any())

    def place(self, scene: Scene) -> Placed:
        """Locate the boxes of a scene."""
        boxes, places = scene.boxes, scene.places
        panel, x0, y0, *_ = places.T
        radius, angle = self.geometry.locate(
            panel, x0 + boxes.shape[:, 2] / 2, y0 + boxes.shape[:, 1] / 2
        )
        diffuse, rings = (peak_sums(boxes, part) for part in scene.parts)
        level = diffuse.background - self.noise.floor * diffuse.peak_pixels * summed_frames(
            boxes, places
        )
        inv_d = self.geometry.inv_d_at(radius)
        share = rings.background * self.with_grains(inv_d) / np.maximum(level, 1e-9)
        return Placed(inv_d, angle, share)

    def nearest_ring(self, inv_d: FloatArray) -> IntArray:
        """Return the number of the nearest ring. There must be one."""
        return nearest(inv_d, self.ring_inv_d)[0]

    def with_grains(self, inv_d: FloatArray) -> FloatArray:
        """Return all the photons of the nearest ring, over those of its smooth part."""
        if not self.ring_inv_d.size:
            return np.ones(inv_d.size)
        return np.asarray(1 + self.grains.rates @ SIZES)[self.nearest_ring(inv_d)]

    def shortfall(self, scene: Scene) -> FloatArray:
        """Return what each reflection may lack, over what was recorded. `peaks` must be known."""
        assert scene.peaks is not None
        duration = self.shapes.tables.duration
        return shortfall(scene.boxes, scene.places, scene.peaks, duration, self.flux)

    def profiles(self, scene: Scene, placed: Placed) -> Profiles:
        """Return what the peaks of a scene are expected to look like."""
        assert scene.peaks is not None
        shapes = self.shapes if self.settings.removes else self.shapes._replace(sharpness=None)
        expected = shapes.expected(scene.peaks, sites_of(scene, placed))
        return Profiles(scene.peaks.contiguous(), self.shapes.tables, expected)

    def fit(self, scene: Scene) -> Estimate:
        """Find the background of each box. If the spots' shapes are known, fit its peak too."""
        return self.fit_in_full(scene)[0]

    def fit_in_full(self, scene: Scene) -> tuple[Estimate, PeakFits | None, ProfileFits | None]:
        """Do as `fit`, and return the steps on the way."""
        photons = Photons.of(scene.boxes, self.noise, summed_frames(scene.boxes, scene.places))
        placed, zones = self.place(scene), self.zones
        zone = placed.on_ring * 1, np.searchsorted(zones.edges, placed.inv_d)
        parts = photons.parts(*scene.parts)
        fit = scale_to_photons(photons.boxes, parts, self.prior, self.robustness, self.shade)[0]
        make_flat(fit, photons.boxes, self.robustness, zones.flat[zone])
        widening = zones.summed_widening[zone], zones.fitted_widening[zone]
        lacking = scene.peaks and self.shortfall(scene)
        if not (scene.peaks and self.shapes.spots):
            return (
                background_estimate(photons, fit, widening[0])._replace(shortfall=lacking),
                None,
                None,
            )
        removes = self.settings.removes
        ceiling = self.wilson.ceiling(placed.inv_d, scene.peaks.sigma_z)
        nearby = Nearby(
            parts[1] + np.float32(SPECK_LEVEL) if self.speck_inv_d.size else parts[1],
            (removes and scene.neighbours) or Predicted.none(len(scene.places)),
            np.where(removes & ~zones.flat[zone], self.grainy_ring(placed), -1),
            placed.ring_angle,
            ceiling,
            self.grains,
            self.counted_twice,
        )
        found = decontaminate(photons.boxes, fit.background, self.profiles(scene, placed), nearby)
        found = with_ceiling(found, ceiling)
        result, fits = peak_estimate(photons, fit, found, widening)
        mean = self.wilson.mean(placed.inv_d, scene.peaks.sigma_z)
        peaks = final_intensities(fits, self.sum_check, placed.inv_d, mean)
        return result._replace(shortfall=lacking, peaks=peaks), found, fits

    def grainy_ring(self, placed: Placed) -> IntArray:
        """Return the ring whose grains may be removed from each box, or -1."""
        ring, count = np.full(placed.inv_d.size, -1), self.ring_inv_d.size
        if count:
            ring = np.where(placed.ring_share > NEAR_GRAINS, self.nearest_ring(placed.inv_d), -1)
        if self.speck_inv_d.size:
            specks = among_specks(self.geometry, placed.inv_d, self.speck_inv_d, BESIDE_SPECKS)
            ring = np.where(specks >= 0, count + specks, ring)
        return np.where(np.append(self.grains.grainy, False)[ring], ring, -1)


def sites_of(scene: Scene, placed: Placed) -> Sites:
    """Return where the spots of a scene lie."""
    assert scene.peaks is not None
    lag, at = recorded_lag(scene.peaks, scene.boxes.shape[:, 0]), Places.of(scene.places)
    return Sites(placed.inv_d, placed.ring_angle, (at.z0 + at.z1) / 2, lag)
