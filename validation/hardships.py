"""Sweeps on which a few spots are not where, when or how they were expected, and weak crystals."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dials_gmodel.io.columns import column, flagged, intensities
from dials_gmodel.io.inputs import read_reflections
from dials_gmodel.simulate.recipe import Recipe, orthogonal
from dials_gmodel.simulate.sweep import Simulation, true_counts
from validation.damage import ICE, SOUND, SPOTS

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


# Sweeps with no ice, on which something that nobody predicted lies under the peaks, or hides them.
PLAIN = dataclasses.replace(
    SOUND,
    frames=30,
    step_deg=0.5,
    distance_mm=75.0,
    cell=orthogonal(30, 36, 44),
    space_group="P212121",
    anomalous=0.0,
    shadows=False,
    divergence_deg=0.1,
)
_HEAD = {"head_pixels_per_frame": 20.0, "head_passes": 0.03, "opaque_head": True}
_SLIP = {"frames": 50, "step_deg": 0.1, "mosaicity_deg": 0.05, "cell": orthogonal(45, 52, 61)}
UNPREDICTED: dict[str, dict[str, Any]] = {
    "nothing": {},
    "a second crystal": {"strangers": ((33.0, 0.6),)},
    "two more crystals": {"strangers": ((33.0, 1.0), (71.0, 1.0))},
    "tracks": {"tracks_per_frame": 40},
    "a beam-stop arm": {"arm": (28.0, 0.02)},
    "a moving shadow": _HEAD,
    "a slip": _SLIP | {"slip_deg": -0.05},
    "a slip the other way": _SLIP | {"slip_deg": 0.05},
    "a slip, and damage": _SLIP | {"slip_deg": 0.03, "mosaicity_growth": 1.8},
}
# What belongs to the peak, or leaves it lit, and must not be taken for a stray or a shadow.
NO_STRAYS: dict[str, dict[str, Any]] = {
    "a long axis": {"cell": orthogonal(20, 24, 130)},
    "diffuse streaks": {
        "spot_parts": tuple((0.025, 1.5 * k, 0.8 * k, 1.0) for k in range(-4, 5) if k)
    },
    "satellites": {"spot_parts": ((0.1, 4.0, 2.0, 1.0), (0.1, -4.0, -2.0, 1.0))},
    "a halo": {"spot_parts": ((0.25, 0.0, 0.0, 2.2),)},
    "split spots": SPOTS["doublets"],
    "arcs": {"arc_deg": 0.45},
    "jolts": {"jolts": ((7, 2.0, 0.0), (15, -1.1, 1.1), (16, 0.0, 2.5))},
    "jolts, and a second crystal": {"jolts": _JOLTS, "strangers": ((33.0, 0.6),)},
    "dark scatter, lit spots": {"shadows": True, "head_pixels_per_frame": 20.0},
    "pseudo-translation on frost": {
        "pseudo_translation": 0.95,
        **ICE["frost"],
        "ice_crystals": 5000,
    },
    "anisotropy on rime": {"anisotropy": 12.0, **ICE["rime"]},
}


class Errors(NamedTuple):
    """Of the fitted intensities that dials.scale would take, against the truth."""

    count: int
    r: float  # Σ|I - truth| / Σ truth, on the scale that suits most
    too_high: int  # by over 5σ and 30%
    too_low: int
    rms_z: float  # of the weaker half

    @classmethod
    def of(cls, simulation: Simulation, path: Path) -> Errors:
        """Score an integrated table."""
        table = read_reflections(str(path))
        rows = flagged(table, "integrated_prf") & (column(table, "partiality") > 0.4)
        truth = true_counts(simulation, table)[1][rows]
        value, variance = (values[rows] for values in intensities(table, "prf"))
        # Scaling takes up the flux of each frame, and the tails that no foreground holds.
        frame = (
            column(table, "xyzcal.px")[rows, 2].astype(int).clip(0, simulation.recipe.frames - 1)
        )
        truth = truth * simulation.scatter.flux[frame].clip(0.97, 1.03)
        strong = truth > np.quantile(truth, 0.7)
        truth *= np.median(value[strong] / truth[strong])
        z = (value - truth) / np.sqrt(variance)
        wrong = (np.abs(z) > 5) & (np.abs(value - truth) > 0.3 * truth)
        r, weak = np.abs(value - truth).sum() / truth.sum(), z[truth < np.median(truth)]
        return cls(
            z.size, r, np.sum(wrong & (z > 0)), np.sum(wrong & (z < 0)), np.mean(weak**2) ** 0.5
        )


def far_above_twin(path: Path, twin: Path) -> int:
    """Count the fitted intensities that are over 10σ and threefold above those of a twin sweep."""
    fits = []
    for table in (read_reflections(str(name)) for name in (path, twin)):
        table = table.select(table.get_flags(table.flags.integrated_prf))
        keys = zip(table["miller_index"], table["entering"], strict=True)
        fits.append(dict(zip(keys, np.transpose(intensities(table, "prf")), strict=True)))
    (value, variance), (clear, _) = (
        np.transpose([found[key] for key in fits[0].keys() & fits[1].keys()]) for found in fits
    )
    return int(np.sum((value - clear > 10 * np.sqrt(variance)) & (value > 3 * clear)))
