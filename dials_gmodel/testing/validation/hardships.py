"""Sweeps on which a few spots are not where, when or how they were expected, and weak crystals."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dials_gmodel.host.inputs import read_reflections
from dials_gmodel.host.reflections.columns import column, flagged, intensities
from dials_gmodel.testing.simulate.recipe import Recipe, orthogonal
from dials_gmodel.testing.simulate.sweep import Simulation
from dials_gmodel.testing.validation.damage import ICE, SOUND, SPOTS
from dials_gmodel.testing.validation.scoring import true_counts

WHOLE, BRIGHT_PHOTONS, CONFIDENT_SIGMAS = 0.9, 200, 4

_JOLTS = ((7, 1.5, 0.0), (15, -1.1, 1.1))
_LATE = {"frames": 40, "step_deg": 0.3, "mosaicity_deg": 0.08, "delays": ((12, 1.0), (27, 1.0))}
_SHARP = {"spot_pixels": (0.15, 1.2)}
HARDSHIPS: dict[str, dict[str, Any]] = {
    "jolt": {"jolts": ((11, 2.0, 0.0),)},
    "jolts on frost": {"jolts": _JOLTS, **ICE["frost"]},
    "late on rime": _LATE | ICE["rime"],
    "sharp": _SHARP,
    "misplaced": {"misplaced": (0.02, 2.0), "dim_frames": ((5, 0.3),)},
    "sharp, jolted and late on frost": _SHARP | _LATE | ICE["frost"] | {"jolts": _JOLTS},
    "cracked and misplaced on rime": {"misplaced": (0.02, 2.0), **SPOTS["cracked"], **ICE["rime"]},
}
# Reflections average 3 photons at 2 Å, under a few ice crystals of any size.
WEAK = dataclasses.replace(
    SOUND,
    detector="1M",
    distance_mm=150.0,
    frames=72,
    cell=orthogonal(50, 58, 68),
    space_group="P212121",
    spot_counts=350.0,
    b_factor=38.0,
    divergence_deg=0.055,
    diffuse=0.6,
    anomalous=0.0,
)
POWER_LAW = {"ice": 3.0, "ice_crystals": 4000, "grain_share": 0.6, "grain_power": 1.3}
UNEVEN: dict[str, dict[str, Any]] = {
    "pseudo-translation": {"pseudo_translation": 0.95},
    "anisotropy": {"anisotropy": 12.0},
}


def hardship(name: str, seed: int = 0) -> Recipe:
    """Return a sweep with one of the `HARDSHIPS`."""
    return dataclasses.replace(SOUND, seed=seed, **HARDSHIPS[name])


class Losses(NamedTuple):
    """Among the whole, bright reflections: those under half of the truth, as (summed, fitted)."""

    confident: tuple[int, ...]  # and 4σ below it
    at_any_sigma: tuple[int, ...]

    @classmethod
    def of(cls, simulation: Simulation, path: Path) -> Losses:
        """Compare an integrated table with the truth."""

        table, counts = read_reflections(str(path)), []
        in_box, whole = true_counts(simulation, table)
        bright = (column(table, "partiality") > WHOLE) & (in_box > WHOLE * whole)
        for kind, truth in (("sum", in_box), ("prf", whole)):
            value, variance = intensities(table, kind)
            rows = flagged(table, f"integrated_{kind}")
            lost = rows & bright & (whole > BRIGHT_PHOTONS) & (value < truth / 2)
            sure = truth - value > CONFIDENT_SIGMAS * np.sqrt(np.abs(variance))
            counts.append((int(np.sum(lost & sure)), int(lost.sum())))
        return cls(*zip(*counts, strict=True))
