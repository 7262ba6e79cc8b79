"""Simulated stills whose ice and jet differ from shot to shot, and their score."""

from __future__ import annotations

import dataclasses
from pathlib import Path

import numpy as np
from dials.array_family import flex
from scipy.spatial import KDTree

from dials_gmodel.arrays import BoolArray, FloatArray
from dials_gmodel.fit.boxes import FOREGROUND
from dials_gmodel.io.columns import column, intensities
from dials_gmodel.io.inputs import read_experiments
from dials_gmodel.simulate.commands import run_dials
from dials_gmodel.simulate.recipe import Recipe, orthogonal
from dials_gmodel.simulate.sweep import Simulation
from validation.agreement import summed
from validation.scoring import crosses_ring

SHOTS = Recipe(
    step_deg=0.0,
    frames=8,
    cell=orthogonal(80, 90, 99),
    ice=4.0,
    shot_spread=0.8,
    jet=6.0,
    seed=7,
)


ICY_SHOTS = dataclasses.replace(
    SHOTS, grain_share=0.5, grains_per_frame=100.0, zingers_per_megapixel=100.0, jet=2.0
)


def simulate_stills(recipe: Recipe, folder: Path) -> Simulation:
    """Write images/, imported.expt, and stills.expt with the true crystal."""
    simulation = Simulation(recipe)
    images = simulation.write_images(folder.resolve() / "images")
    run_dials("import", *images, "convert_sequences_to_stills=True", cwd=folder)
    experiments = read_experiments(str(folder / "imported.expt"))
    for experiment in experiments:
        experiment.crystal = simulation.experiments[0].crystal
    experiments.as_file(str(folder / "stills.expt"))
    return simulation


def integrate_stills(recipe: Recipe, source: Path, folder: Path, *options: str) -> str:
    """Integrate the stills of `source` into integrated.refl in `folder`; return the log."""
    shape = f"parameters.sigma_b={1.15 * recipe.divergence_deg}", "parameters.sigma_m=0.1"
    fixed = "profile.fitting=False", "nproc=1"
    return run_dials("integrate", source / "stills.expt", *shape, *fixed, *options, cwd=folder)


def score_stills(simulation: Simulation, folder: Path) -> tuple[FloatArray, BoolArray]:
    """Return each reflection's `Score.error`, and whether it is on a ring."""
    table = summed(folder / "integrated.refl")
    table["shoebox"] = flex.shoebox(table["panel"], table["bbox"], allocate=True)
    table.compute_mask(read_experiments(str(folder / "integrated.expt"), with_images=False))
    shots = [simulation.scatter.frame(k) for k in range(simulation.recipe.frames)]
    true = np.empty(len(table))
    for row, (shoebox, shot) in enumerate(zip(table["shoebox"], table["id"], strict=True)):
        y, x = np.nonzero(shoebox.mask.as_numpy_array()[0] & FOREGROUND)
        true[row] = shots[shot][y + shoebox.bbox[2], x + shoebox.bbox[0]].sum()
    removed = column(table, "background.removed", 0)
    error = (column(table, "background.sum.value") - removed - true) / np.sqrt(true)
    return error, crosses_ring(simulation, column(table, "bbox"))


def still_errors(simulation: Simulation, folder: Path) -> tuple[FloatArray, ...]:
    """Return each reflection's (I - truth) / σ, its truth, whether it is on a ring, and its I."""
    table, lattice = summed(folder / "integrated.refl"), simulation.lattices[0]
    nearest = KDTree(lattice.xyz[:, :2]).query(column(table, "xyzcal.px")[:, :2])[1]
    truth = lattice.counts[nearest] * simulation.scatter.flux[column(table, "id")]
    value, variance = intensities(table, "sum")
    on_ring = crosses_ring(simulation, column(table, "bbox"))
    return (value - truth) / np.sqrt(variance), truth, on_ring, value
