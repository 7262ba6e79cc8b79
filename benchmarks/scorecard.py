"""One table by which every change is judged: merged data beside stock, the oracle and the twin."""

from __future__ import annotations

import argparse
import dataclasses
import functools
import pickle
import shutil
import sys
from pathlib import Path

import numpy as np

from benchmarks.common import (
    DATA,
    GMODEL,
    QUICK,
    ROOT,
    heading,
    real_folder,
    row,
    run_gmodel,
    run_stock,
    sweep_folder,
)
from dials_gmodel.io.jobs.resources import available_cores
from dials_gmodel.parallel import each, using_threads
from dials_gmodel.simulate import commands
from dials_gmodel.simulate.recipe import Recipe
from dials_gmodel.simulate.sweep import Simulation
from validation import warm_start
from validation.damage import D_MIN, ICE, SOUND, SPOTS
from validation.hardships import POWER_LAW, Errors
from validation.merged import Quality, scale
from validation.real_scores import Cinchonine, fitted_over_summed

SEEDS = range(3)
HEAVY = {**ICE["frost"], "ice": 8.0, "ice_crystals": 4000, "grain_share": 0.8, "grain_spread": 1.6}
WEAK = {"spot_counts": 500.0, "b_factor": 26.0, "diffuse": 0.6}
# For each row: what differs from `SOUND`, and its twin with no ice.
SWEEPS = {
    "clean": ({}, "clean"),
    "smooth": (ICE["smooth"], "clean"),
    "grainy": (ICE["frost"], "clean"),
    "heavy": (HEAVY, "clean"),
    "weak": (WEAK | POWER_LAW, "weak_twin"),
    "cracked": (SPOTS["cracked"] | ICE["rime"], "cracked_twin"),
    "misplaced": ({"misplaced": (0.02, 2.0)}, "misplaced"),
}
TWINS = {"weak_twin": WEAK, "cracked_twin": SPOTS["cracked"]}
OPTIONS = (*QUICK, f"prediction.d_min={D_MIN}")


def _recipe(name: str, seed: int) -> Recipe:
    return dataclasses.replace(SOUND, seed=seed, **(TWINS.get(name) or SWEEPS[name][0]))


def _oracle(recipe: Recipe, folder: Path) -> None:
    (folder / "recipe.pickle").write_bytes(pickle.dumps(recipe))
    command = [sys.executable, "-m", "validation.oracle", "recipe.pickle", "refined.expt"]
    command += ["refined.refl", GMODEL, *OPTIONS, "output.experiments=oracle.expt"]
    commands.subprocess.run([*command, "output.reflections=oracle.refl"], folder).check_returncode()


def _process(work: Path, name: str, seed: int, again: list[str]) -> None:
    folder = sweep_folder(work, f"{name}_{seed}", recipe := _recipe(name, seed))
    for way in ("ours",) if name in TWINS else ("stock", "ours", "oracle"):
        if way in again or not (folder / f"{way}_scaled.refl").exists():
            if way == "oracle":
                _oracle(recipe, folder)
            else:
                (run_gmodel if way == "ours" else run_stock)(folder, *OPTIONS)
            scale(folder, way)


def _process_real(work: Path, name: str, again: list[str]) -> None:
    folder, options = real_folder(work, name), ["prediction.d_min=0.9"] * (name == "cinchonine")
    for way, run in (("stock", run_stock), ("ours", run_gmodel)):
        if way in again or not (folder / f"{way}.refl").exists():
            run(folder, "nproc=1", *options)
            if options:
                scale(folder, way, "d_min=1.0")


def _figures(work: Path, name: str, way: str) -> np.ndarray:
    """Return, for each seed: R on the rings and off them in %, the wrong ones, and rms z."""
    found = []
    for seed in SEEDS:
        recipe, folder = _recipe(name, seed), work / f"{name}_{seed}"
        merged = Quality.of(recipe, folder / f"{way}_scaled.refl")
        truth = Simulation(dataclasses.replace(recipe, ice=0.0))
        single = Errors.of(truth, folder / f"{way}.refl")
        found.append(
            [
                100 * merged.r_on_rings,
                100 * merged.r_off_rings,
                single.too_high + single.too_low,
                single.rms_z,
            ]
        )
    return np.array(found)


def main() -> None:
    """Process what is missing, and our own way again; then print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, default=ROOT / "benchmark-runs")
    parser.add_argument("--again", nargs="*", default=["ours"], help="the ways to process again")
    parser.add_argument("--save", metavar="NAME", help="keep our intensities under this name")
    parser.add_argument("--against", metavar="NAME", help="show those that were so kept as well")
    options = parser.parse_args()
    (work := options.work.resolve()).mkdir(exist_ok=True)
    warm_start.use()
    jobs = [functools.partial(_process_real, work, name) for name in ("cinchonine", "insulin")]
    jobs += [functools.partial(_process, work, n, s) for n in (*SWEEPS, *TWINS) for s in SEEDS]
    with using_threads(available_cores()):
        each(lambda job: job(options.again), jobs)
    for path in list(work.glob("*/ours*.refl")) if options.save else ():
        shutil.copy(path, path.with_name(path.name.replace("ours", options.save)))

    ways = ["stock", *filter(None, [options.against]), "ours"]
    heading("Sweep", "Measure", *ways, "oracle", "twin")
    for name, (_, twin) in SWEEPS.items():
        columns = [_figures(work, name, way) for way in (*ways, "oracle")] + [
            _figures(work, twin, "ours")
        ]
        for k, measure in enumerate(("R on the rings, %", "R off them, %", "wrong", "weak z")):
            cells = (
                f"{c[:, k].mean():.{2 * (k != 2)}f} ± {np.ptp(c[:, k]) / 2:.{2 * (k != 2)}f}"
                for c in columns
            )
            row(name * (k == 0), measure, *cells)
    reference, folder = DATA / "cinchonine" / "reference.fcf", work / "cinchonine"
    real = [Cinchonine.of(folder / f"{way}_scaled.refl", reference) for way in ways]
    for field, measure in (
        ("r_meas", "R_meas"),
        ("r_model", "R against the model"),
        ("r_outer", "R beyond 1.2 Å"),
    ):
        row(
            "cinchonine" * (field == "r_meas"),
            f"{measure}, %",
            *(f"{100 * getattr(r, field):.2f}" for r in real),
            "",
            "",
        )
    for name in ("cinchonine", "insulin"):
        ratios = (fitted_over_summed(work / name / f"{way}.refl") for way in ways)
        row(
            name,
            "fitted over summed",
            *(" / ".join(f"{r:.2f}" for r in three) for three in ratios),
            "",
            "",
        )


if __name__ == "__main__":
    main()
