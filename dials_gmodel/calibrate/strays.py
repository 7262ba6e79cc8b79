"""How often strays come, as a function of position: on rings, at ice's spacings, and anywhere."""

from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import BoolArray, FloatArray, IntArray, nearest
from dials_gmodel.fit.under_peak.trial_strays import SIZES, StrayShape
from dials_gmodel.ice_rings import strong_spacings
from dials_gmodel.model.geometry import Geometry

SHELLS = 4  # of equal width on the detector: a second crystal's spots weaken outwards
# A spot of ice lies within so many pixels of a spacing, and this fraction of the radius.
ICE_PIXELS, ICE_SPREAD = 3.0, 0.003
ICE_SPACINGS = strong_spacings(0.05)


class Strays(NamedTuple):
    """What the places between the predicted spots showed. The last axis of a rate is `SIZES`."""

    ring_inv_d: FloatArray = np.empty(0)
    on_rings: FloatArray = np.empty((0, SIZES.size))  # for each photon of a ring's smooth part
    overdispersion: FloatArray = np.empty(0)  # the variance of smaller grains, for each such photon
    in_shells: FloatArray = np.zeros((SHELLS, SIZES.size))  # for each pixel and frame
    specks: FloatArray = np.zeros(SIZES.size)  # on top of those, at the spacings of ice
    shape: StrayShape = StrayShape()

    @property
    def grainy(self) -> BoolArray:
        """Whether each ring has grains of any size."""
        return (self.overdispersion > 0) | self.on_rings.any(axis=1)

    @property
    def off_rings(self) -> bool:
        """Whether any strays lie elsewhere."""
        return bool(self.in_shells.any() or self.specks.any())

    def ring_at(self, inv_d: FloatArray) -> IntArray:
        """Return the number of the nearest ring, or -1 if there is none."""
        return (
            nearest(inv_d, self.ring_inv_d)[0] if self.ring_inv_d.size else np.full(inv_d.shape, -1)
        )

    def with_grains(self, inv_d: FloatArray) -> FloatArray:
        """Return all the photons of the nearest ring, over those of its smooth part."""
        return np.append(1 + self.on_rings @ SIZES, 1)[self.ring_at(inv_d)]


def shell_at(geometry: Geometry, radius: FloatArray) -> IntArray:
    """Return the shell of `Strays.in_shells` at each radius in pixels."""
    return np.clip(radius * SHELLS / geometry.inv_d.size, 0, SHELLS - 1).astype(int)


def near_ice(geometry: Geometry, radius: FloatArray, more_pixels: float = 0.0) -> BoolArray:
    """Tell which radii, in pixels, lie at a spacing of ice."""
    radii = np.arange(geometry.inv_d.size)
    rings = np.interp(ICE_SPACINGS, geometry.inv_d, radii, right=1e9)
    near = (
        np.abs(radii[:, None] + 0.5 - rings).min(axis=1)
        < ICE_PIXELS + more_pixels + ICE_SPREAD * radii
    )
    return near.take(radius.astype(int), mode="clip")
