"""Take a simulated sweep through DIALS."""

from __future__ import annotations

from pathlib import Path

from dials_gmodel.host.jobs.commands import run_dials
from dials_gmodel.testing.simulate.recipe import Recipe
from dials_gmodel.testing.simulate.sweep import Simulation


def simulate_sweep(recipe: Recipe, folder: Path, *import_options: str) -> Simulation:
    """Write images/, imported.expt, strong.refl, refined.expt and refined.refl in a folder."""
    simulation = Simulation(recipe)
    images = simulation.write_images(folder.resolve() / "images")
    run_dials("import", *images, *import_options, cwd=folder)
    run_dials("find_spots", "imported.expt", cwd=folder)
    simulation.write_refined(folder / "imported.expt", folder / "strong.refl", folder)
    return simulation


def integrate(folder: Path, name: str, *options: str) -> str:
    """Integrate the folder's refined files into NAME.expt and NAME.refl; return the log."""
    suffixes = {"experiments": "expt", "reflections": "refl", "log": "log", "phil": "phil"}
    outputs = (f"output.{kind}={name}.{suffix}" for kind, suffix in suffixes.items())
    return run_dials("integrate", "refined.expt", "refined.refl", *options, *outputs, cwd=folder)
