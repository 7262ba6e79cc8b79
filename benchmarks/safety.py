"""Measure spots that are not as expected, weak crystals and real sweeps. See docs/benchmarks.md."""

from __future__ import annotations

import itertools
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.common import (
    DATA,
    GLM,
    GMODEL,
    QUICK,
    heading,
    main,
    real_folder,
    row,
    sweep_folder,
)
from dials_gmodel.simulate.commands import integrate
from dials_gmodel.simulate.sweep import Simulation
from validation.damage import D_MIN, ICE, SOUND
from validation.hardships import (
    HARDSHIPS,
    POWER_LAW,
    UNEVEN,
    WEAK,
    Losses,
    hardship,
)
from validation.merged import RING_SHELL, Merged, from_rings, scale
from validation.real_images import with_added_grains, with_added_rings
from validation.real_recipes import CYSTEINE_OPTIONS, refine_cinchonine
from validation.real_scores import Cinchonine, fitted_over_summed
from validation.weak_crystal import Decisions

SEEDS = 3
WAYS = {"stock": GLM, "ours": GMODEL}


def _status(log: str) -> str:
    return "OK" if "dials_gmodel: OK" in log else "WARNING"


def hardships(work: Path) -> None:
    """Whole reflections of over 200 photons that lose half, as summed / fitted."""
    heading("Sweep", "Seed", "Confident: stock", "Ours", "At any sigma: stock", "Ours", "Verdict")
    for seed, name in itertools.product(range(SEEDS), HARDSHIPS):
        recipe = hardship(name, seed)
        folder = sweep_folder(work, f"{name.replace(',', '').replace(' ', '_')}_{seed}", recipe)
        truth, losses = Simulation(replace(recipe, ice=0.0)), []
        for way, option in WAYS.items():
            log = integrate(folder, way, option, *QUICK, f"prediction.d_min={D_MIN}")
            losses.append(Losses.of(truth, folder / f"{way}.refl"))
        cells = ("{} / {}".format(*pair) for both in zip(*losses, strict=True) for pair in both)
        row(name, seed, *cells, _status(log))


def weak_crystal(work: Path) -> None:
    """A weak crystal under strong grains, and its twin, after dials.symmetry and dials.scale."""
    heading("Seed", "Sweep", "Outer rings over true", "Limit", "Laue group", "Unique on rings")
    for seed, (name, ice) in itertools.product(
        range(SEEDS), {"twin": {}, "icy": POWER_LAW}.items()
    ):
        recipe = replace(WEAK, seed=seed, **ice)
        folder = sweep_folder(work, f"weak_{name}_{seed}", recipe)
        integrate(folder, "ours", GMODEL, *QUICK, "prediction.d_min=1.6")
        row(seed, name, *(f"{x:.4g}" for x in Decisions.of(recipe, folder, "ours")))


def uneven(work: Path) -> None:
    """The merged intensity over the true one, for the strongest tenth on the outer rings."""
    heading("Crystal", "No ice", "Frost")
    cell = {"cell": (40.0, 46.0, 52.0, 90.0, 90.0, 90.0), "space_group": "P212121"}
    for name, change in UNEVEN.items():
        cells = []
        for ice in ("none", "frost"):
            recipe = replace(SOUND, spot_counts=1500.0, **cell, **change, **ICE[ice])
            folder = sweep_folder(work, f"{name}_{ice}", recipe)
            integrate(folder, "ours", GMODEL, *QUICK, f"prediction.d_min={D_MIN}")
            scale(folder, "ours")
            data = Merged.read(recipe, folder / "ours_scaled.refl")
            on_rings = (from_rings(data.inv_d) < RING_SHELL) & (data.inv_d > 1 / 2.3)
            strong = on_rings & (data.true > np.quantile(data.true[on_rings], 0.9))
            cells.append(f"{data.value[strong].sum() / data.true[strong].sum():.3f}")
        row(name, *cells)


def _classes(path: Path) -> str:
    return " / ".join(f"{ratio:.3f}" for ratio in fitted_over_summed(path))


def cinchonine(work: Path) -> None:
    """The real sweep that can be merged: bare, and with rings added."""
    heading("Rings", "Way", "Fitted over summed", *Cinchonine._fields)
    (bare := work / "cinchonine").mkdir(exist_ok=True)
    if not (bare / "refined.refl").exists():
        refine_cinchonine(DATA, bare)
    with_added_rings(bare / "refined.expt", work / "cinchonine_smooth", 6, uniform=True)
    with_added_grains(bare / "refined.expt", work / "cinchonine_grainy", 6, per_frame=20)
    for rings, (way, option) in itertools.product(("", "_smooth", "_grainy"), WAYS.items()):
        if rings:
            shutil.copy(bare / "refined.refl", work / f"cinchonine{rings}")
        integrate(folder := work / f"cinchonine{rings}", way, option, "prediction.d_min=0.9")
        scale(folder, way, "d_min=1.0")
        found = Cinchonine.of(folder / f"{way}_scaled.refl", DATA / "cinchonine" / "reference.fcf")
        row(
            rings[1:] or "none", way, _classes(folder / f"{way}.refl"), *(f"{x:.4f}" for x in found)
        )


def real_fits(work: Path) -> None:
    """Fitted over summed intensities on the other real sweeps."""
    heading("Sweep", "Fitted over summed", "Verdict")
    for name, options in (("insulin", ()), ("l_cysteine", CYSTEINE_OPTIONS[:2])):
        log = integrate(folder := real_folder(work, name), "ours", GMODEL, *options)
        row(name, _classes(folder / "ours.refl"), _status(log))


if __name__ == "__main__":
    main(__doc__, hardships, weak_crystal, uneven, cinchonine, real_fits)
