"""Integrate simulated icy sweeps with stock glm and with gmodel, one of a cracked crystal."""

from __future__ import annotations

import argparse
import concurrent.futures
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dials_gmodel.command_line.common import claim_folder, short_errors
from dials_gmodel.host.jobs.commands import run_ours
from dials_gmodel.testing.simulate.recipe import GRAINY, SMALL, Recipe
from dials_gmodel.testing.validation.damage import D_MIN, damaged
from dials_gmodel.testing.validation.processing import integrate, simulate_sweep
from dials_gmodel.testing.validation.scoring import Score, score

MARKER = ".dials_gmodel_demo"
CRACKED = damaged("cracked", "rime")
RUNS = {"glm": "stock glm", "gmodel": "gmodel"}


@short_errors()
def run(args: Sequence[str] | None = None) -> None:
    """Run dials_gmodel.demo."""
    parser = argparse.ArgumentParser(prog="dials_gmodel.demo", description=__doc__)
    parser.add_argument("folder", nargs="?", default="demo", help="where to work (default: demo)")
    folder = Path(parser.parse_args(args).folder).resolve()
    claim_folder(folder, MARKER)
    (folder / "grainy").mkdir(exist_ok=True)
    print("Simulating and integrating a sweep with smooth ice, and one with grains...", flush=True)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        smooth, grainy = pool.map(_process, (SMALL, GRAINY), (folder, folder / "grainy"))
    print("\nReflections on the rings:")
    print(f"{'':20}{'background error':>18}{'intensity error':>17}{'beyond 4σ':>11}")
    for ice, scores in (("smooth", smooth), ("grainy", grainy)):
        for label, result in zip(RUNS.values(), scores, strict=True):
            print(f"{ice:8}{label:12}{_figures(result, ice == 'smooth')}")
    print("The first is an rms in counting sigmas. The others are for the weaker half, fitted.")
    lines = run_ours("ice_report", "glm.refl", "gmodel.refl", cwd=folder).splitlines()
    verdicts = [line for line in lines if line.startswith(("Ice found", "No ice", "Cannot tell"))]
    print("\ndials.ice_report glm.refl gmodel.refl")
    for label, verdict in zip(RUNS.values(), verdicts, strict=True):
        print(f"{label:12}{verdict}")
    print("\nSimulating a cracked crystal with large crystals of ice...", flush=True)
    simulate_sweep(CRACKED, folder / "cracked")
    (folder / "cracked" / "limit.phil").write_text(f"prediction.d_min = {D_MIN}\n")
    inputs = "refined.expt", "refined.refl", "integrate_phil=limit.phil"
    print("dials_gmodel.compare", *inputs, flush=True)
    print(run_ours("compare", *inputs, cwd=folder / "cracked").split("\n\n", 2)[-1])
    print(f"The model's page is {folder / 'dials.model_background.html'}")
    print(f"The ice report is {folder / 'dials.ice_report.html'}")


def _process(recipe: Recipe, folder: Path) -> list[Score]:
    simulation = simulate_sweep(recipe, folder)
    run_ours("model_background", "refined.expt", "refined.refl", cwd=folder)
    integrate(folder, "glm", "background.algorithm=stock_glm", "nproc=1")
    given = "background.algorithm=gmodel", "gmodel.model=background.pickle"
    integrate(folder, "gmodel", *given, "nproc=1")
    return [score(simulation, folder / f"{name}.expt", folder / f"{name}.refl") for name in RUNS]


def _figures(result: Score, smooth: bool) -> str:
    rows = result.on_ring & result.weaker_half & np.isfinite(result.profile_z)
    error, far = np.abs(result.profile_error[rows]), np.abs(result.profile_z[rows]) > 4
    background = f"{result.on_rings:.2f}σ" if smooth else "-"  # grains have no smooth truth
    return f"{background:>18}{error.mean():10.1f} counts{far.mean():11.1%}"


if __name__ == "__main__":
    run()
