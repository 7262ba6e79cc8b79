"""What the benchmarks share: their sweeps, a stopwatch for whole commands, and tables."""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from dials_gmodel.simulate.commands import integrate
from dials_gmodel.simulate.recipe import Recipe
from dials_gmodel.simulate.sweep import Simulation, simulate_sweep
from validation.real_recipes import process_cysteine, process_insulin, refine_cinchonine
from validation.scoring import Score, score

ROOT = Path(__file__).resolve().parent.parent
DATA = Path(os.environ.get("DIALS_GMODEL_SHARED", ROOT.parent / "shared")) / "data"
GLM, GMODEL = "background.algorithm=stock_glm", "background.algorithm=gmodel"
SAMPLE = ("integrate_all_reflections=False", "reflections_per_degree=130", "random_seed=1")
QUICK = ("sigma_m_algorithm=basic", "nproc=1")

CROWDED = Recipe(
    frames=72, step_deg=1.0, cell=(52.0, 58.0, 67.0, 90.0, 90.0, 90.0), diffuse=2, seed=7
)
SWEEPS = {
    "crowded": replace(CROWDED, ice=0),
    "crowded_icy": replace(
        CROWDED, ice=3, ice_crystals=30_000, grain_share=0.7, ring_width_pixels=4
    ),
    "steady": Recipe(),
    "beamline": Recipe(
        frames=60,
        step_deg=1.0,
        diffuse=20,
        spot_counts=6000,
        seed=5,
        pixel_response=0.03,
        loop_arcs=1.0,
        head_pixels_per_frame=25,
    ),
    "grainy": Recipe(
        frames=60,
        step_deg=1.0,
        diffuse=2,
        ice=5,
        seed=6,
        grain_share=0.5,
        zingers_per_megapixel=33,
        stray_spots_per_megapixel=0,
    ),
    "6M": Recipe(
        detector="6M",
        distance_mm=380,
        frames=100,
        step_deg=0.2,
        divergence_deg=0.025,
        mosaicity_deg=0.08,
        diffuse=1.0,
    ),
}


class Cost(NamedTuple):
    """The wall time, the peak memory and the processor time of a command."""

    seconds: float
    gigabytes: float
    cpu_seconds: float

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.gigabytes:.2f} GB"


# Linux starts a child's peak memory at its parent's, so a small process must be the parent.
_STOPWATCH = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start, used.ru_maxrss, used.ru_utime + used.ru_stime)
"""


def cost(command: Sequence[str | Path], cwd: Path, **environment: str) -> Cost:
    """Run a command to its end."""
    timed = [sys.executable, "-S", "-c", _STOPWATCH, *command]
    output = subprocess.check_output(timed, cwd=cwd, env=os.environ | environment)
    seconds, kibibytes, cpu_seconds = map(float, output.split())
    return Cost(seconds, kibibytes * 1024 / 1e9, cpu_seconds)


def sweep_folder(work: Path, name: str, recipe: Recipe | None = None) -> Path:
    """Return the folder of a simulated sweep, making it on first use."""
    folder = work / name
    if not (folder / "refined.refl").exists():
        simulate_sweep(recipe or SWEEPS[name], folder)
    return folder


def row(*cells: object) -> None:
    """Print a row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells: str) -> None:
    """Start a Markdown table."""
    print()
    row(*cells)
    row(*["---"] * len(cells))


def main(description: str | None, *parts: Callable[[Path], None]) -> None:
    """Run the parts named on the command line, or all of them."""
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=named, default=list(named))
    parser.add_argument("--work", type=Path, default=ROOT / "benchmark-runs")
    options = parser.parse_args()
    options.work.mkdir(parents=True, exist_ok=True)
    for name in options.only:
        named[name](options.work.resolve())


def real_folder(work: Path, name: str) -> Path:
    """Return the folder of a real sweep, processing it on first use."""
    folder = work / name
    folder.mkdir(exist_ok=True)
    steps = {"insulin": process_insulin, "l_cysteine": process_cysteine}
    if not (folder / "refined.refl").exists():
        steps.get(name, refine_cinchonine)(DATA, folder)
    return folder


def forget_models(folder: Path) -> None:
    """Remove the models that dials.integrate has saved for itself."""
    for saved in folder.glob("background_*.pickle"):
        saved.unlink()


def run_stock(folder: Path, *options: str) -> None:
    """Write stock.expt and stock.refl with stock glm."""
    integrate(folder, "stock", GLM, *options)


def run_gmodel(folder: Path, *options: str) -> str:
    """Write ours.expt and ours.refl in one step, with a new model; return the log."""
    forget_models(folder)
    return integrate(folder, "ours", GMODEL, *options)


def scored(truth: Simulation, folder: Path, name: str) -> Score:
    """Score NAME.refl against the truth."""
    return score(truth, folder / f"{name}.expt", folder / f"{name}.refl")
