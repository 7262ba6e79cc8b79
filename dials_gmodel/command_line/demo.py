"""Integrate three simulated icy sweeps with stock DIALS and with gmodel, and compare the errors."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dials_gmodel.command_line.common import claim_folder
from dials_gmodel.errors import short_errors
from dials_gmodel.parallel import each, using_threads
from dials_gmodel.report.text import aligned
from dials_gmodel.simulate.commands import integrate, run_ours
from dials_gmodel.simulate.recipe import CRACKED, GRAINY, SMALL, Recipe
from dials_gmodel.simulate.sweep import error_on_rings, simulate_sweep

MARKER = ".dials_gmodel_demo"
SWEEPS = {"smooth": SMALL, "grainy": GRAINY, "cracked": CRACKED}
LABELS = "Smooth ice", "Grainy ice", "Cracked crystal, large ice crystals"
ALGORITHMS = {"glm": "stock_glm", "gmodel": "gmodel"}


@short_errors()
def run(args: Sequence[str] | None = None) -> None:
    """Run dials_gmodel.demo."""
    parser = argparse.ArgumentParser(prog="dials_gmodel.demo", description=__doc__)
    parser.add_argument("folder", nargs="?", default="demo", help="where to work (default: demo)")
    folder = Path(parser.parse_args(args).folder).resolve()
    claim_folder(folder, MARKER)
    print("Simulating three icy sweeps, and integrating each in both ways...", flush=True)
    with using_threads(2):
        errors = np.array(each(lambda name: _process(SWEEPS[name], folder / name), SWEEPS))
    run_ours("model_background", "refined.expt", "refined.refl", cwd=folder / "smooth")
    run_ours("ice_report", "glm.refl", "gmodel.refl", cwd=folder / "smooth")
    run_ours("inspect", "gmodel.expt", "gmodel.refl", cwd=folder / "grainy")
    print(f"The model's page is {folder / 'smooth' / 'dials.model_background.html'}")
    print(f"The ice report is {folder / 'smooth' / 'dials.ice_report.html'}\n")
    rows = [
        [label, *(f"{r:.1%}" for r in pair)] for label, pair in zip(LABELS, errors, strict=True)
    ]
    print(
        *aligned([["Error of the intensities on the rings", "Stock", "gmodel"], *rows], 0), sep="\n"
    )
    ratios = errors[:, 1] / errors[:, 0]
    print(f"\nWith gmodel the error is {ratios.min():.2f} to {ratios.max():.2f} of stock's.")
    print(f"See what was removed, spot by spot: {folder / 'grainy' / 'dials_gmodel.inspect.html'}")


def _process(recipe: Recipe, folder: Path) -> list[float]:
    simulation = simulate_sweep(recipe, folder)
    for name, algorithm in ALGORITHMS.items():
        integrate(folder, name, f"background.algorithm={algorithm}", "nproc=1")
    return [error_on_rings(simulation, folder / f"{name}.refl") for name in ALGORITHMS]


if __name__ == "__main__":
    run()
