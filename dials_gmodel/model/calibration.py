"""What trying a model on its frames has taught, and the fit that makes use of it."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import BoolArray, FloatArray, IntArray
from dials_gmodel.fit import gmodel
from dials_gmodel.fit.boxes import Boxes, summed_frames
from dials_gmodel.fit.glm import Robustness
from dials_gmodel.fit.noise import Noise
from dials_gmodel.fit.photons import Photons, peak_sums
from dials_gmodel.fit.profile import Peaks, Profile
from dials_gmodel.fit.scale import TUNING_CONSTANT, scale_to_photons
from dials_gmodel.fit.under_peak.grains import Grains
from dials_gmodel.fit.under_peak.separate import Surroundings, separate
from dials_gmodel.model.geometry import Geometry

# The rings' counts under a peak, over the diffuse ones.
ON_A_RING = 0.1  # lower dilutes the check of the rings; higher puts their flanks off them
NEAR_GRAINS = 0.01  # lower searches more boxes for grains; higher misses those at the edge
MOST_SPILT = 0.1  # of a spot, beyond its foreground; higher lets its own rim pass for grains


class Scene(NamedTuple):
    """Some shoeboxes, and all that is known about them beforehand."""

    boxes: Boxes
    places: IntArray  # panel, x0, y0, z0 and z1
    parts: FloatArray  # the model's diffuse part and its rings, for each pixel
    peaks: Peaks | None = None  # without them, nothing is sought under the peaks
    predicted: IntArray | None = None  # see `Surroundings`


class Zones(NamedTuple):
    """What is done in each shell of resolution, as arrays of (off or on the rings, shell)."""

    edges: FloatArray  # in 1/Å, between the shells
    flat: BoolArray  # whether a flat background is used in place of the model
    summed_widening: FloatArray  # of variances
    fitted_widening: FloatArray

    @classmethod
    def trusting(cls) -> Zones:
        """Return one shell in which the model and its variances are used as they are."""
        return cls(np.empty(0), np.zeros((2, 1), bool), np.ones((2, 1)), np.ones((2, 1)))


class Placed(NamedTuple):
    """Where some boxes lie in the pattern."""

    inv_d: FloatArray
    ring_angle: FloatArray
    ring_share: FloatArray  # the rings' counts under the peak, over the diffuse ones


@dataclasses.dataclass(frozen=True)
class Calibration:
    """All that the default fit needs apart from the model itself."""

    geometry: Geometry
    noise: Noise
    prior: FloatArray
    profile: Profile = dataclasses.field(default_factory=Profile.unknown)
    grains: Grains = dataclasses.field(default_factory=Grains.none)
    ring_inv_d: FloatArray = dataclasses.field(default_factory=lambda: np.empty(0))
    shade: float = 1.0  # what a moving shadow passes
    zones: Zones = dataclasses.field(default_factory=Zones.trusting)

    def place(self, scene: Scene) -> Placed:
        """Locate the boxes of a scene."""
        boxes, places = scene.boxes, scene.places
        x, y = places[:, 1] + boxes.shape[:, 2] / 2, places[:, 2] + boxes.shape[:, 1] / 2
        radius, angle = self.geometry.locate(places[:, 0], x, y)
        diffuse, rings = (peak_sums(boxes, part) for part in scene.parts)
        level = diffuse.background - self.noise.floor * diffuse.peak_pixels * summed_frames(
            boxes, places
        )
        share = rings.background / np.maximum(level, 1e-9)
        return Placed(self.geometry.inv_d_at(radius), angle, share)

    def fit(
        self, scene: Scene, tuning_constant: float = TUNING_CONSTANT, min_pixels: int = 10
    ) -> gmodel.Estimate:
        """Find the background of each box."""
        photons = Photons.of(scene.boxes, self.noise, summed_frames(scene.boxes, scene.places))
        placed, zones = self.place(scene), self.zones
        zone = (placed.ring_share > ON_A_RING) * 1, np.searchsorted(zones.edges, placed.inv_d)
        robustness = Robustness.of(tuning_constant, min_pixels, photons.noise)
        parts = photons.parts(*scene.parts)
        fit = scale_to_photons(photons.boxes, parts, self.prior, robustness, self.shade)[0]
        gmodel.make_flat(fit, photons.boxes, robustness, zones.flat[zone])
        found = None
        if scene.peaks is not None:
            predicted = (
                np.zeros_like(scene.boxes.mask) if scene.predicted is None else scene.predicted
            )
            ring = np.where(zones.flat[zone], -1, self._grainy_ring(placed))
            near = Surroundings(parts[1], predicted, ring, placed.ring_angle)
            found = separate(
                photons.boxes, fit.background, scene.peaks, self.profile, near, self.grains
            )
        widening = zones.summed_widening[zone], zones.fitted_widening[zone]
        return gmodel.estimate(photons, fit, found, widening)

    def _grainy_ring(self, placed: Placed) -> IntArray:
        if not self.ring_inv_d.size or self.profile.spilt > MOST_SPILT:
            return np.full(placed.inv_d.size, -1)
        ring = np.abs(placed.inv_d[:, None] - self.ring_inv_d).argmin(axis=1)
        grainy = (self.grains.sand > 0) | self.grains.rates.any(axis=1)
        return np.where(grainy[ring] & (placed.ring_share > NEAR_GRAINS), ring, -1)
