"""What trying a model on its frames has taught, and the fit that makes use of it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dials_gmodel.arrays import BoolArray, FloatArray, IntArray, rows_of
from dials_gmodel.calibrate.strays import Strays, near_ice, shell_at
from dials_gmodel.fit.boxes import Boxes, Places, Predicted, summed_frames
from dials_gmodel.fit.exposure import shortfall
from dials_gmodel.fit.glm import MIN_PIXELS, TUNING_CONSTANT, Robustness
from dials_gmodel.fit.intensities import (
    Estimate,
    background_estimate,
    final_intensities,
    make_flat,
    peak_estimate,
)
from dials_gmodel.fit.noise import Noise
from dials_gmodel.fit.odds import UNBOUNDED
from dials_gmodel.fit.photons import Photons, peak_sums
from dials_gmodel.fit.scale import scale_to_photons
from dials_gmodel.fit.spot_shapes import PredictedPeaks, Sites, SpotShapes
from dials_gmodel.fit.under_peak.likelihood import Nearby, PeakFits, fit_peaks
from dials_gmodel.fit.under_peak.peak import Profiles
from dials_gmodel.fit.under_peak.trial_strays import SIZES
from dials_gmodel.fit.wilson import Wilson
from dials_gmodel.model.background import ON_A_RING
from dials_gmodel.model.geometry import Geometry

NEAR_GRAINS = 0.01  # the rings' counts under a peak over the diffuse ones, from which it is on one
BESIDE_ICE = 3.0  # pixels beyond a spacing of ice, where a peak may still have a speck under it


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

    radius: FloatArray  # pixels
    inv_d: FloatArray
    ring_angle: FloatArray
    ring_fraction: FloatArray  # the rings' counts under the peak, grains too, over the diffuse ones

    @property
    def on_ring(self) -> BoolArray:
        """Whether a ring adds a noticeable fraction to the background under each peak."""
        return self.ring_fraction > ON_A_RING


@dataclass(frozen=True)
class Calibration:
    """All that the default fit needs apart from the model itself."""

    geometry: Geometry
    noise: Noise
    prior: FloatArray
    settings: FitSettings
    strays: Strays = field(default_factory=Strays)
    zones: Zones = field(default_factory=Zones.trusting)
    shapes: SpotShapes = field(default_factory=SpotShapes.unknown)
    # The fraction of the model's rings that is grains, which the search would remove a second time.
    counted_twice: float = 0.0
    # Of each frame, as `exposure.shortfall` takes it.
    flux: FloatArray = field(default_factory=lambda: np.empty((2, 0)))
    wilson: Wilson = field(default_factory=Wilson.unknown)

    @property
    def robustness(self) -> Robustness:
        """The settings of the robust fits, as the user gave them."""
        return Robustness.of(self.settings.tuning_constant, self.settings.min_pixels, self.noise)

    @property
    def removes_strays(self) -> bool:
        """Whether the spots' shapes are known, and there are strays."""
        found = self.strays.grainy.any() or self.strays.off_rings
        return bool(self.shapes.spots and self.settings.removes and found)

    def place(self, scene: Scene) -> Placed:
        """Locate the boxes of a scene."""
        boxes = scene.boxes
        places = scene.places
        panel, x0, y0, *_ = places.T
        radius, angle = self.geometry.locate(
            panel, x0 + boxes.shape[:, 2] / 2, y0 + boxes.shape[:, 1] / 2
        )
        diffuse, rings = (peak_sums(boxes, part) for part in scene.parts)
        level = diffuse.background - self.noise.floor * diffuse.peak_pixels * summed_frames(
            boxes, places
        )
        inv_d = self.geometry.inv_d_at(radius)
        fraction = rings.background * self.strays.with_grains(inv_d) / np.maximum(level, 1e-9)
        return Placed(radius, inv_d, angle, fraction)

    def shortfall(self, scene: Scene) -> FloatArray:
        """Return what each reflection may lack, over what was recorded. `peaks` must be known."""
        assert scene.peaks is not None
        duration = self.shapes.tables.duration
        return shortfall(scene.boxes, scene.places, scene.peaks.contiguous(), duration, self.flux)

    def profiles(self, scene: Scene, placed: Placed) -> Profiles:
        """Return what the peaks of a scene are expected to look like."""
        assert scene.peaks is not None
        shapes = self.shapes if self.settings.removes else self.shapes._replace(sharpness=None)
        expected = shapes.expected(scene.peaks, sites_of(scene, placed))
        return Profiles(scene.peaks.contiguous(), self.shapes.tables, expected)

    def fit(self, scene: Scene) -> Estimate:
        """Find the background of each box. If the spots' shapes are known, fit its peak too."""
        return self.fit_in_full(scene)[0]

    def fit_in_full(
        self, scene: Scene, pictures: FloatArray | None = None
    ) -> tuple[Estimate, PeakFits | None]:
        """Do as `fit`, and return the fits of the peaks too. `pictures` is as for `fit_peaks`."""
        photons = Photons.of(scene.boxes, self.noise, summed_frames(scene.boxes, scene.places))
        placed = self.place(scene)
        zones = self.zones
        zone = placed.on_ring * 1, np.searchsorted(zones.edges, placed.inv_d)
        parts = photons.parts(*scene.parts)
        fit = scale_to_photons(photons.boxes, parts, self.prior, self.robustness)[0]
        make_flat(fit, photons.boxes, self.robustness, zones.flat[zone])
        widening = zones.summed_widening[zone], zones.fitted_widening[zone]
        lacking = scene.peaks and self.shortfall(scene)
        if not (scene.peaks and self.shapes.spots):
            estimate = background_estimate(photons, fit, widening[0])
            return estimate._replace(shortfall=lacking), None

        nearby = self._nearby(scene, placed, zones.flat[zone])
        profiles = self.profiles(scene, placed)
        found = fit_peaks(photons.boxes, fit.background, parts, profiles, nearby, pictures)
        ceiling = np.where(nearby.icy, nearby.ceiling, UNBOUNDED)
        estimate, fits = peak_estimate(photons, fit, found, ceiling, widening)
        mean = self.wilson.mean(placed.inv_d, scene.peaks.sigma_z)
        peaks = final_intensities(fits, found, mean, self.noise.gain)
        middle = (Places.of(scene.places).z0 + scene.peaks.z).astype(int)
        flux = self.flux[1].take(middle, mode="clip") if self.flux.size else 1
        light = np.where(found.fraction > 0, found.light / flux, np.nan)
        return estimate._replace(shortfall=lacking, light=light, peaks=peaks), found

    def grainy_ring(self, placed: Placed) -> IntArray:
        """Return the ring whose grains lie in each box, or -1."""
        ring = np.where(placed.ring_fraction > NEAR_GRAINS, self.strays.ring_at(placed.inv_d), -1)
        return np.where(np.append(self.strays.grainy, False)[ring], ring, -1)

    def _nearby(self, scene: Scene, placed: Placed, flat: BoolArray) -> Nearby:
        assert scene.peaks is not None
        strays = self.strays
        removes = self.settings.removes
        ring = np.where(removes & ~flat, self.grainy_ring(placed), -1)
        # Once a run shows ice at some spacings, the others are suspect too.
        has_ice = removes and bool(strays.ring_inv_d.size or strays.specks.any())
        at_ice = near_ice(self.geometry, placed.radius, BESIDE_ICE) & has_ice
        anywhere = strays.in_shells[shell_at(self.geometry, placed.radius)]
        on_ring = np.vstack([strays.on_rings, 0 * SIZES])[ring]
        return Nearby(
            (removes and scene.neighbours) or Predicted.none(ring.size),
            np.stack([on_ring, anywhere + np.outer(at_ice, strays.specks)], axis=1),
            np.append(strays.overdispersion, 0)[ring],
            ring >= 0,
            at_ice | (ring >= 0),
            placed.ring_angle,
            self.wilson.ceiling(placed.inv_d, scene.peaks.sigma_z),
            strays.shape,
            self.counted_twice,
            removes,
        )


def sites_of(scene: Scene, placed: Placed) -> Sites:
    """Return where the spots of a scene lie."""
    at = Places.of(scene.places)
    return Sites(placed.inv_d, placed.ring_angle, (at.z0 + at.z1) / 2)
