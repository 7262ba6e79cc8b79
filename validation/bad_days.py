"""What can happen to a sweep between the shutter and the disk, and what it does to intensities."""

from __future__ import annotations

import dataclasses
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.io.columns import column, intensities
from dials_gmodel.simulate.recipe import orthogonal
from dials_gmodel.simulate.sweep import Simulation
from validation.damage import SOUND
from validation.real_images import rewrite_images
from validation.scoring import score

CALM = dataclasses.replace(SOUND, frames=16, spot_counts=1500.0, cell=orthogonal(40, 40, 40))

# The share of the photons that is kept, given the frame and the row of each pixel.
MISHAPS: dict[str, Callable[[int, IntArray], FloatArray | float]] = {
    "blank frame": lambda frame, row: 1.0 * (frame != 8),
    "dim frame": lambda frame, row: 0.1 if frame == 8 else 1.0,
    "late shutter": lambda frame, row: (0.0, 0.4, 1.0)[min(frame, 2)],
    "beam dump": lambda frame, row: 1.0 * (frame < 10),
    "attenuator": lambda frame, row: 1.0 if frame < 8 else 0.3,
    "top-up": lambda frame, row: 0.75 if frame in (4, 11) else 1.0,
    "dead module": lambda frame, row: 1.0 * ((frame < 8) | (row > 200)),
}


def with_mishap(name: str, source: Path, folder: Path) -> None:
    """Write a copy of a processed sweep, from whose images some photons are taken."""
    random = np.random.default_rng(0)

    def change(frame: int, counts: IntArray) -> IntArray:
        kept = MISHAPS[name](frame, np.arange(len(counts))[:, None])
        return np.where(counts < 0, counts, random.binomial(counts.clip(0), kept))

    rewrite_images(source / "refined.expt", folder, change)
    shutil.copy(source / "refined.refl", folder)


class Surprises(NamedTuple):
    """Among the fitted reflections that dials.scale would take."""

    fitted: int
    beyond_4_sigma: float  # the share of the weaker half
    confident_zeros: int  # within 2σ of zero, and 8σ below the truth

    @classmethod
    def of(cls, simulation: Simulation, folder: Path, name: str) -> Surprises:
        """Compare NAME.refl with the intensities of an undisturbed sweep."""
        result = score(simulation, folder / f"{name}.expt", folder / f"{name}.refl")
        value, variance = intensities(result.table, "prf")
        z, taken = result.profile_z, np.isfinite(result.profile_z) & (variance > 0)
        taken &= column(result.table, "partiality") > 0.4
        zeros = taken & (value**2 < 4 * variance) & (z < -8)
        beyond = np.abs(z[taken & result.weaker_half]) > 4
        return cls(int(taken.sum()), float(beyond.mean()), int(zeros.sum()))
