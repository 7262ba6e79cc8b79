"""Take a simulated sweep through DIALS as far as the input of dials.integrate."""

from __future__ import annotations

from pathlib import Path

from dials_gmodel.host.commands import run_dials
from dials_gmodel.simulate.recipe import Recipe
from dials_gmodel.simulate.sweep import Simulation


def simulate_sweep(recipe: Recipe, folder: Path, *import_options: str) -> Simulation:
    """Write images/, imported.expt, strong.refl, refined.expt and refined.refl in a folder."""
    simulation = Simulation(recipe)
    images = simulation.write_images(folder.resolve() / "images")
    run_dials("import", *images, *import_options, cwd=folder)
    run_dials("find_spots", "imported.expt", cwd=folder)
    simulation.write_refined(folder / "imported.expt", folder / "strong.refl", folder)
    return simulation
