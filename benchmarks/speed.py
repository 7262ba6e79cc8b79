"""Time stock DIALS and dials_gmodel side by side. See docs/benchmarks.md."""

from __future__ import annotations

import dataclasses
import shutil
import sys
import time
from pathlib import Path

import h5py
import numpy as np
from dials.algorithms.profile_model.gaussian_rs import Model
from dials.array_family import flex
from dials.command_line.integrate import working_phil
from dials.extensions import Background
from dxtbx.model.experiment_list import ExperimentListFactory

from benchmarks.common import (
    DATA,
    GLM,
    GMODEL,
    SWEEPS,
    Cost,
    cost,
    forget_models,
    heading,
    main,
    row,
    sweep_folder,
)
from dials_gmodel.fit.noise import Noise
from dials_gmodel.io.model_file import load_models, save_models
from dials_gmodel.io.modelling import Readout
from dials_gmodel.plugin.plan import Prepared
from dials_gmodel.simulate.commands import dials_command, our_command, run_dials
from dials_gmodel.simulate.recipe import Recipe
from dials_gmodel.simulate.sweep import Simulation
from validation.damage import ICE, SOUND
from validation.intensities import wilson_mtz
from validation.nxmx import SATURATION, write_nxmx

OURS = [Path(sys.executable).with_name("dials_gmodel.model_background"), "profiled.expt"]
EIGER = dataclasses.replace(
    SWEEPS["6M"], detector="16M", distance_mm=600, step_deg=0.1, divergence_deg=0.02, diffuse=0.1
)
GRAINY_EIGER = dataclasses.replace(
    SWEEPS["grainy"], frames=30, detector="16M", distance_mm=600, divergence_deg=0.02, diffuse=0.1
)
COLUMNS = "Sweep", "Stock", "gmodel", "Time over stock's", "Memory"
DISTINCT_FRAMES, BITSHUFFLE = 36, 32008


def _write_profiled(folder: Path, source: str, recipe: Recipe, crystal: object = None) -> None:
    """Write experiments with a profile model, which the stock command needs."""
    experiments = ExperimentListFactory.from_json_file(str(folder / source))
    experiments[0].crystal = crystal or experiments[0].crystal
    sigmas = 1.2 * recipe.divergence_deg, recipe.mosaicity_deg
    experiments[0].profile = Model(None, 3, *sigmas, deg=True)
    experiments.as_file(str(folder / "profiled.expt"))


def _reading_seconds(folder: Path) -> float:
    """Return the processor time that DIALS takes to read every frame, from the first few."""
    imageset = ExperimentListFactory.from_json_file(str(folder / "profiled.expt"))[0].imageset
    start, count = time.process_time(), min(len(imageset), 36)
    for index in range(count):
        imageset.get_raw_data(index)
    return (time.process_time() - start) * len(imageset) / count


def modelling(work: Path) -> None:
    """The whole of dials.model_background, pictures included, with its default of all cores."""
    folder = sweep_folder(work, "6M")
    _write_profiled(folder, "refined.expt", SWEEPS["6M"])
    ours = sorted(cost(OURS, folder) for _ in range(3))[1]
    stock = cost([*dials_command("model_background"), "profiled.expt"], folder)
    heading("Program", "Time and memory", "Over ours")
    for name, spent in (("Stock", stock), ("Ours", ours)):
        row(name, spent, f"{spent.seconds / ours.seconds:.2f}×")
    start_up = cost([*dials_command("model_background"), "-h"], folder).seconds
    print(f"\nStart-up and one reading take {start_up + _reading_seconds(folder):.1f} s.")


def long_sweep(work: Path) -> None:
    """An NXmx sweep of 18 million pixels, whose frames repeat on the disk."""
    heading("Frames", "Time and memory", "Reading by DIALS", "Saved by dials.integrate")
    for frames in (36, 360):
        folder = work / f"16M_{frames}"
        if not (folder / "profiled.expt").exists():
            recipe = dataclasses.replace(EIGER, frames=frames)
            crystal = _write_eiger_sweep(folder, recipe, DISTINCT_FRAMES).experiments[0].crystal
            _write_profiled(folder, "imported.expt", recipe, crystal)
        spent = cost(OURS, folder)
        (model,) = load_models(folder / "background.pickle")
        save_models(folder / "compact.pickle", [model], compact=True)
        size = (folder / "compact.pickle").stat().st_size / model.diffuse.size
        row(frames, spent, f"{_reading_seconds(folder):.0f} s", f"{size:.2f} bytes a pixel")


def _write_eiger_sweep(folder: Path, recipe: Recipe, distinct: int) -> Simulation:
    folder.mkdir(exist_ok=True)
    simulation = Simulation(dataclasses.replace(recipe, frames=distinct))
    shape = simulation.exists.shape
    with h5py.File(folder / "data.h5", "w") as file:
        packing = {"chunks": (1, *shape), "compression": BITSHUFFLE, "compression_opts": (0, 2)}
        data = file.create_dataset("data", (recipe.frames, *shape), np.uint16, **packing)
        for first in range(distinct):
            data[first] = simulation.counts(first).clip(-1, SATURATION).astype(np.uint16)
            file.flush()
            _, chunk = data.id.read_direct_chunk((first, 0, 0))
            for frame in range(first + distinct, recipe.frames, distinct):
                data.id.write_direct_chunk((frame, 0, 0), chunk)
    simulation.recipe = recipe
    write_nxmx(folder / "sweep.nxs", simulation, None, ~simulation.exists, data_file="data.h5")
    run_dials("import", "sweep.nxs", cwd=folder)
    return simulation


def _beside_stock(label: str, folder: Path, command: list[str | Path], runs: int = 3) -> np.ndarray:
    """Print the medians of alternating runs with stock glm and with gmodel, and return them."""
    costs = []
    for _ in range(runs):
        forget_models(folder)
        costs.append([cost([*command, algorithm], folder) for algorithm in (GLM, GMODEL)])
    stock, ours = medians = np.median(costs, axis=0)
    row(
        label,
        Cost(*stock),
        Cost(*ours),
        f"{ours[0] / stock[0]:.2f}",
        f"{ours[1] - stock[1]:+.2f} GB",
    )
    return np.asarray(medians)


def _integrate(label: str, folder: Path, nproc: int, runs: int = 3) -> None:
    command = [*dials_command("integrate"), "refined.expt", "refined.refl", f"nproc={nproc}"]
    _beside_stock(label, folder, command, runs)


def one_core(work: Path) -> None:
    """The whole of dials.integrate on 70,000 reflections, on no ice and on heavy ice."""
    heading(*COLUMNS)
    for name in ("crowded", "crowded_icy"):
        _integrate(name, sweep_folder(work, name), 1)


def two_cores(work: Path) -> None:
    """The same on heavy ice, with nproc=2."""
    heading(*COLUMNS)
    _integrate("crowded_icy", sweep_folder(work, "crowded_icy"), 2)


def large_detector(work: Path) -> None:
    """The whole of dials.integrate on grainy ice, in NXmx frames of 18 million pixels."""
    folder = work / "16M_grainy"
    if not (folder / "refined.refl").exists():
        simulation = _write_eiger_sweep(folder, GRAINY_EIGER, GRAINY_EIGER.frames)
        run_dials("find_spots", "imported.expt", cwd=folder)
        simulation.write_refined(folder / "imported.expt", folder / "strong.refl", folder)
    heading(*COLUMNS)
    _integrate(folder.name, folder, 1, runs=1)


def memory(work: Path) -> None:
    """The whole of dials.integrate on a small icy sweep, and on ten times its frames."""
    heading(*COLUMNS)
    for frames in (20, 200):
        recipe = dataclasses.replace(SOUND, frames=frames, **ICE["frost"])
        _integrate(f"{frames} frames", sweep_folder(work, f"frames_{frames}", recipe), 1, runs=1)


def stills(work: Path) -> None:
    """The whole of dials.ssx_integrate on the three real indexed stills."""
    folder = work / "ssx"
    folder.mkdir(exist_ok=True)
    run_dials("combine_experiments", *sorted(DATA.glob("stills/indexed_*")), cwd=folder)
    command = [*dials_command("ssx_integrate"), "algorithm=stills", "output.html=None", "nproc=1"]
    heading(*COLUMNS)
    one, three = (
        _beside_stock(label, folder, [*command, f"{stem}.expt", f"{stem}.refl"])
        for label, stem in (("One still", DATA / "stills/indexed_1"), ("Three stills", "combined"))
    )
    stock, ours = (three - one)[:, 0] / 2
    print(f"\nEach further still takes {ours:.1f} s, which is {ours / stock:.2f} of stock's time.")


def inspection(work: Path) -> None:
    """dials_gmodel.inspect on the crowded icy sweep."""
    folder = sweep_folder(work, "crowded_icy")
    if not (folder / "integrated.gmodel.json").exists():
        run_dials("integrate", "refined.expt", "refined.refl", GMODEL, cwd=folder)
    spent = cost([*our_command("inspect"), "integrated.expt", "integrated.refl"], folder)
    size = (folder / "dials_gmodel.inspect.html").stat().st_size
    print(f"\ndials_gmodel.inspect takes {spent}, and its page has {size / 1e6:.1f} MB.")


def shoeboxes(work: Path) -> None:
    """compute_background on a table of shoeboxes, with all its copying.

    Ours is told the detector's noise, which dials.integrate measures once for a run.
    """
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
        for algorithm in (
            Background.load("stock_glm")(params, None),
            Background.load("glm")(params, None, {0: Prepared(Readout(Noise(), -np.inf))}),
        ):
            reflections, times = table(count), []
            for _ in range(4):
                start = time.perf_counter()
                algorithm.compute_background(reflections)
                times.append(1e6 * (time.perf_counter() - start) / count)
            best.append(min(times))
        row(model, f"{best[0]:.0f} µs", f"{best[1]:.0f} µs", f"{best[0] / best[1]:.1f}×")


def ice_report(work: Path) -> None:
    """The whole of dials.ice_report on large merged files."""
    heading("Reflections", "dials.ice_report", "Page")
    folder = work / "ice_report"
    folder.mkdir(exist_ok=True)
    for side in (235, 400):
        mtz = wilson_mtz((side, side, side, 90, 90, 90), "P212121", 1.9, ice=0.3)
        mtz.write_to_file(str(folder / "large.mtz"))
        count = mtz.nreflections
        del mtz
        spent = cost([Path(sys.executable).with_name("dials.ice_report"), "large.mtz"], folder)
        row(
            f"{count:,}", spent, f"{(folder / 'dials.ice_report.html').stat().st_size / 1e6:.1f} MB"
        )
    shutil.rmtree(folder)


if __name__ == "__main__":
    main(
        __doc__,
        one_core,
        two_cores,
        large_detector,
        memory,
        stills,
        modelling,
        long_sweep,
        inspection,
        shoeboxes,
        ice_report,
    )
