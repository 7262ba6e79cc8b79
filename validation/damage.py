"""Damaged crystals on ice of single crystals, each with a twin that has no ice."""

from __future__ import annotations

import dataclasses
from typing import Any

from dials_gmodel.simulate.recipe import Recipe, orthogonal

# A cubic cell gives a multiplicity near 4 from few images.
SOUND = Recipe(
    detector="300K",
    distance_mm=85.0,
    frames=24,
    step_deg=1.0,
    cell=orthogonal(44, 44, 44),
    space_group="P23",
    spot_counts=6000.0,
    b_factor=18.0,
    divergence_deg=0.085,
    mosaicity_deg=0.15,
    diffuse=2.0,
    stray_spots_per_megapixel=0.0,
    anomalous=0.15,
    sensor_mm=1.0,
    ice=0.0,
    ice_crystals=1,
)
D_MIN = 1.85

SPOTS: dict[str, dict[str, Any]] = {
    "round": {},
    "cracked": {"domains": ((0.3, 0.8, False),), "arc_deg": 0.35},
    "arcs": {"arc_deg": 0.6, "mosaicity_deg": 0.4},
    "doublets": {"domains": ((0.4, 0.9, True),)},
    "streaks": {"bandwidth": 0.016},
    "haloed": {"spot_parts": ((0.25, 0.0, 0.0, 2.2),), "spot_growth": 1.5},
}
ICE: dict[str, dict[str, Any]] = {
    "frost": {"ice": 3.0, "ice_crystals": 15_000, "grain_share": 0.7, "ring_width_pixels": 4.0},
    "rime": {"ice": 3.0, "ice_crystals": 800, "grain_share": 0.9, "grain_spread": 1.6},
    "specks": {"ice": 0.6, "ice_crystals": 25, "grain_share": 1.0, "grain_spread": 1.8},
    "smooth": {"ice": 5.0},
    "none": {},
}

# The measured intensities of 3k0n on a PILATUS 1M, with smaller spots and thinner ice.
LARGE: dict[str, Any] = {
    "detector": "1M",
    "distance_mm": 150.0,
    "frames": 60,
    "cell": orthogonal(43.096, 52.592, 89.249),
    "space_group": "P212121",
    "spot_counts": 2500.0,
    "divergence_deg": 0.055,
    "anomalous": 0.1,
}
LARGE_SPOTS: dict[str, dict[str, Any]] = {
    "round": {},
    "cracked": {"domains": ((0.3, 0.45, False),), "arc_deg": 0.2},
}
LARGE_FROST = {**ICE["frost"], "ice": 1.5, "ice_crystals": 30_000}


def large(amplitudes: str, spots: str, icy: bool, seed: int = 0) -> Recipe:
    """Return a sweep of 3k0n, whose MTZ file is `amplitudes`, with frost or with no ice."""
    kinds = LARGE | LARGE_SPOTS[spots] | (LARGE_FROST if icy else {})
    return dataclasses.replace(SOUND, seed=seed, amplitudes=amplitudes, **kinds)


def of_3k0n(amplitudes: str, spots: str, ice: str, seed: int = 0) -> Recipe:
    """Do as `damaged`, with the cell of 3k0n and the intensities in its MTZ file."""
    crystal = {name: LARGE[name] for name in ("cell", "space_group", "spot_counts")}
    sweep: dict[str, Any] = {
        "frames": 40,
        "distance_mm": 95.0,
        "divergence_deg": 0.07,
        "anomalous": 0.0,
    }
    return damaged(
        spots, ice, seed, dataclasses.replace(SOUND, amplitudes=amplitudes, **crystal, **sweep)
    )


def damaged(spots: str, ice: str, seed: int = 0, base: Recipe = SOUND) -> Recipe:
    """Return a sweep with one of the `SPOTS` and one kind of `ICE`. "none" is the twin."""
    return dataclasses.replace(base, seed=seed, **SPOTS[spots], **ICE[ice])
