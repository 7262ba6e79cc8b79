"""Time stock DIALS and dials_gmodel side by side. See docs/benchmarks.md."""

from __future__ import annotations

import dataclasses
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import SWEEPS, cost, heading, main, row, sweep_folder
from dials.algorithms.profile_model.gaussian_rs import Model
from dials.array_family import flex
from dials.command_line.integrate import working_phil
from dials.extensions import Background
from dxtbx.model.experiment_list import ExperimentListFactory

from dials_gmodel.host.commands import dials_command, our_command, run_dials
from dials_gmodel.simulate.intensities import wilson_mtz
from dials_gmodel.simulate.recipe import Recipe
from dials_gmodel.simulate.sweep import Simulation

OURS = [*our_command("model_background"), "profiled.expt"]


def _write_profiled(folder: Path, source: str, recipe: Recipe, crystal: object = None) -> None:
    """Write experiments with a profile model, which the stock command needs."""
    experiments = ExperimentListFactory.from_json_file(str(folder / source))
    experiments[0].crystal = crystal or experiments[0].crystal
    sigmas = 1.2 * recipe.divergence_deg, recipe.mosaicity_deg
    experiments[0].profile = Model(None, 3, *sigmas, deg=True)
    experiments.as_file(str(folder / "profiled.expt"))


def _reading_seconds(folder: Path) -> float:
    imageset = ExperimentListFactory.from_json_file(str(folder / "profiled.expt"))[0].imageset
    start = time.perf_counter()
    for index in range(len(imageset)):
        imageset.get_raw_data(index)
    return time.perf_counter() - start


def modelling(work: Path) -> None:
    """The whole of dials.model_background, pictures included, on one core."""
    heading("Sweep", "Stock", "Ours", "Speed-up", "Ours, first run", "Start-up + 2 × reading")
    for name in ("steady", "6M"):
        folder = sweep_folder(work, name)
        _write_profiled(folder, "refined.expt", SWEEPS[name])
        stock = cost([*dials_command("model_background"), "profiled.expt"], folder)
        with tempfile.TemporaryDirectory() as cache:
            first, *later = (cost(OURS, folder, NUMBA_CACHE_DIR=cache) for _ in range(4))
        ours = sorted(later)[1]
        start_up = cost([*dials_command("model_background"), "-h"], folder).seconds
        floor = start_up + 2 * _reading_seconds(folder)
        row(name, stock, ours, f"{stock.seconds / ours.seconds:.1f}×", first, f"{floor:.1f} s")


def long_sweep(work: Path) -> None:
    """The 6M sweep with ten times the frames."""
    recipe, folder = dataclasses.replace(SWEEPS["6M"], frames=1000), work / "6M_long"
    if not (folder / "profiled.expt").exists():
        simulation = Simulation(recipe)
        run_dials("import", *simulation.write_images(folder / "images"), cwd=folder)
        _write_profiled(folder, "imported.expt", recipe, simulation.experiments[0].crystal)
    short = sweep_folder(work, "6M")
    _write_profiled(short, "refined.expt", recipe)
    heading("6M frames", "Ours", "Model file")
    for frames, place in ((100, short), (1000, folder)):
        spent = cost(OURS, place)
        row(frames, spent, f"{(place / 'background.pickle').stat().st_size / 1e6:.0f} MB")


def integration(work: Path) -> None:
    """The whole of dials.integrate, with its default of all cores."""
    folder = sweep_folder(work, "steady")
    _write_profiled(folder, "refined.expt", SWEEPS["steady"])
    cost(OURS, folder)
    for saved in folder.glob("background_*.pickle"):
        saved.unlink()
    runs = {
        "stock default": [],
        "glm": ["background.algorithm=glm"],
        "gmodel, model given": ["background.algorithm=gmodel", "gmodel.model=background.pickle"],
        "gmodel, in one step": ["background.algorithm=gmodel"],
    }
    command = [*dials_command("integrate"), "refined.expt", "refined.refl"]
    for options in list(runs.values())[1:3]:  # compile first
        sample = ["integrate_all_reflections=False", "profile.fitting=False", "nproc=1"]
        cost([*command, *options, *sample, "sigma_m_algorithm=basic"], folder)
    heading("dials.integrate", "Time", "Over stock")
    seconds = []
    for name, options in runs.items():
        seconds.append(cost([*command, *options], folder).seconds)
        row(name, f"{seconds[-1]:.1f} s", f"{seconds[-1] / seconds[0]:.2f}×")


def shoeboxes(work: Path) -> None:
    """compute_background on a table of shoeboxes, with all its copying."""
    shape, random = (5, 19, 19), np.random.default_rng(0)
    _, y, x = np.indices(shape) - 9
    mask = np.where(np.hypot(x, y) < 4.5, 5, 3)

    def table(count: int) -> flex.reflection_table:
        result = flex.reflection_table()
        result["flags"] = flex.size_t(count, 0)
        boxes = flex.int6(count, (0, 19, 0, 19, 0, 5))
        result["shoebox"] = flex.shoebox(flex.size_t(count, 0), boxes, allocate=True)
        for shoebox in result["shoebox"]:
            shoebox.data = flex.float(random.poisson(4, shape).astype(np.float32))
            shoebox.background = flex.float(np.zeros(shape, np.float32))
            shoebox.mask = type(shoebox.mask)(mask.astype(shoebox.mask.as_numpy_array().dtype))
        return result

    heading("glm, per shoebox of 1,805 pixels", "Stock", "Ours", "Speed-up")
    params = working_phil.extract()
    for model, count in (("constant3d", 2000), ("constant2d", 2000), ("loglinear2d", 100)):
        params.integration.background.glm.model.algorithm = model
        best = []
        for name in ("stock_glm", "glm"):
            algorithm, reflections, times = Background.load(name)(params, None), table(count), []
            for _ in range(4):
                start = time.perf_counter()
                algorithm.compute_background(reflections)
                times.append(1e6 * (time.perf_counter() - start) / count)
            best.append(min(times))
        row(model, f"{best[0]:.0f} µs", f"{best[1]:.0f} µs", f"{best[0] / best[1]:.1f}×")


def start_up(work: Path) -> None:
    """What loading our two extensions adds to a DIALS command."""
    code = """
import time, dials.array_family.flex, dials.extensions
start = time.perf_counter()
import dials_gmodel.extensions.glm as a, dials_gmodel.extensions.gmodel as b
a.GLMExtension.phil(), b.GModelExtension.phil()
print(1000 * (time.perf_counter() - start))
"""
    times = [float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5)]
    print(f"\nLoading the extensions takes {np.median(times):.0f} ms.")


def ice_report(work: Path) -> None:
    """The whole of dials.ice_report on large merged files."""
    heading("Reflections", "dials.ice_report", "Page")
    folder = work / "ice_report"
    folder.mkdir(exist_ok=True)
    for side in (235, 506):
        mtz = wilson_mtz((side, side, side, 90, 90, 90), "P212121", 1.9, ice=0.3)
        mtz.write_to_file(str(folder / "large.mtz"))
        count = mtz.nreflections
        del mtz
        spent = cost([*our_command("ice_report"), "large.mtz"], folder)
        row(
            f"{count:,}", spent, f"{(folder / 'dials.ice_report.html').stat().st_size / 1e6:.1f} MB"
        )
    shutil.rmtree(folder)


if __name__ == "__main__":
    main(__doc__, modelling, long_sweep, integration, shoeboxes, start_up, ice_report)
