"""Where ice diffracts."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import FloatArray, Pair

# Ice Ih near 100 K: P6₃/mmc, with oxygen at (1/3, 2/3, z).
CELL_A, CELL_C, OXYGEN_Z = 4.497, 7.322, 0.0625
FINEST_D = 0.95
# Stacking faults leave only the rings that cubic ice shares with hexagonal ice.
CUBIC_D = (3.661, 2.249, 1.916, 1.298, 1.224)

NEAR_THE_CREST = 0.003  # 1/Å: the half-width of a usual ring

# Thorn et al. (2017), Table 1: the ranges in Å that AUSPEX searches.
AUSPEX_RANGES = (
    (3.953, 3.807), (3.753, 3.581), (3.482, 3.371), (2.692, 2.635), (2.294, 2.209),
    (2.094, 2.041), (1.954, 1.939), (1.935, 1.897), (1.890, 1.863), (1.723, 1.712),
    (1.527, 1.516), (1.476, 1.465), (1.446, 1.434), (1.372, 1.365), (1.305, 1.292),
    (1.285, 1.247), (1.240, 1.217), (1.186, 1.162), (1.136, 1.119), (1.099, 1.067),
    (1.052, 1.029), (1.017, 1.011), (1.000, 0.984), (0.981, 0.975), (0.973, 0.966),
)  # fmt: skip


class IceRing(NamedTuple):
    """A powder ring of hexagonal ice."""

    d: float  # Å
    strength: float  # relative to the strongest, per length of ring
    in_cubic: bool


@functools.cache
def ice_rings() -> tuple[IceRing, ...]:
    """Return the rings that matter, from low resolution to high, from the oxygen lattice."""
    hkl = np.array([i for i in itertools.product(range(-8, 9), repeat=3) if any(i)])
    h, k, el = hkl.T
    inv_d2 = 4 * (h * h + h * k + k * k) / (3 * CELL_A**2) + (el / CELL_C) ** 2
    half = np.array([[1 / 3, 2 / 3, OXYGEN_Z], [1 / 3, 2 / 3, 0.5 - OXYGEN_Z]])
    amplitude = np.cos(2 * np.pi * hkl @ half.T).sum(axis=1)
    # The exponential stands in for both the form factor and the thermal motion.
    intensity = amplitude**2 * np.exp(-3.0 * inv_d2) / inv_d2
    spacings, ring = np.unique(np.round(inv_d2**-0.5, 3), return_inverse=True)
    strengths = np.bincount(ring, intensity)
    strengths = strengths / strengths.max()
    return tuple(
        IceRing(float(d), float(strength), any(abs(d - cubic) < 0.003 for cubic in CUBIC_D))
        for d, strength in zip(spacings[::-1], strengths[::-1], strict=True)
        if d > FINEST_D and strength > 0.004
    )


def strong_spacings(least: float = 0.1) -> FloatArray:
    """Return 1/d, rising, of the rings that have over this fraction of the strongest's strength."""
    return np.array([1 / ring.d for ring in ice_rings() if ring.strength > least])


def shifted_spacings(rings: Sequence[IceRing], largest: float, step: float) -> Pair:
    """Return the errors of scale that a search tries, smallest first, and 1/d as (error, ring).

    A wrong wavelength or distance makes all the spacings too large by one fraction.
    """
    steps = np.arange(-round(largest / step), round(largest / step) + 1)
    shifts = step * steps[np.argsort(np.abs(steps), kind="stable")]
    return shifts, 1 / np.outer(1 + shifts, [ring.d for ring in rings])


def sigmas_together(sigmas: FloatArray, strengths: FloatArray) -> FloatArray:
    """Combine the evidence of rings along the last axis, each by the root of its strength."""
    return (sigmas * np.sqrt(strengths)).sum(axis=-1) / np.sqrt(strengths.sum(axis=-1) + 1e-18)
