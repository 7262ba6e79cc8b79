"""Time stock DIALS and dials_gmodel side by side. See docs/benchmarks.md."""

from __future__ import annotations

import dataclasses
import shutil
import subprocess
import sys
import tempfile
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
from dials_gmodel.build.frames import Frame, HeldFrames
from dials_gmodel.build.job import Sweep
from dials_gmodel.build.sweep import build_model
from dials_gmodel.fit.noise import Noise
from dials_gmodel.io.geometry import ring_geometry
from dials_gmodel.io.model_file import load_models, save_models
from dials_gmodel.io.modelling import Readout
from dials_gmodel.parallel import each, using_threads
from dials_gmodel.simulate.commands import dials_command, our_command, run_dials
from dials_gmodel.simulate.recipe import Recipe
from dials_gmodel.simulate.sweep import Simulation
from validation.intensities import wilson_mtz
from validation.nxmx import SATURATION, write_nxmx
from validation.stills import SHOTS, simulate_stills

OURS = [Path(sys.executable).with_name("dials_gmodel.model_background"), "profiled.expt"]
EIGER = dataclasses.replace(
    SWEEPS["6M"], detector="16M", distance_mm=600, step_deg=0.1, divergence_deg=0.02, diffuse=0.1
)
GRAINY_EIGER = dataclasses.replace(
    SWEEPS["grainy"], detector="16M", distance_mm=600, divergence_deg=0.02, diffuse=0.1
)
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
    for frames in (360, 3600):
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


def changing_sweep(work: Path) -> None:
    """The saved model of a bright 16M sweep whose ice grows and drifts. No frame repeats."""
    recipe = dataclasses.replace(EIGER, frames=320, diffuse=20, growth=9, drift_deg=25)
    recipe = dataclasses.replace(recipe, pixel_response=0.03, cell=(20, 20, 20, 90, 90, 90))
    simulation = Simulation(recipe)
    experiment, usable = simulation.experiments[0], simulation.exists.ravel().astype(np.uint8)

    class Drawn(HeldFrames):
        def read(self, index: int) -> Frame:
            image = simulation.scatter.frame(index).ravel().astype(np.float32)
            noise = np.random.default_rng(index).standard_normal(image.size, np.float32)
            return Frame(image + np.sqrt(image) * noise, usable)

    geometry = ring_geometry(experiment.detector, experiment.beam)
    with using_threads(2):
        sweep = Sweep(Drawn([None] * recipe.frames), geometry, noise=Noise())
        model = build_model(sweep).model
    save_models(path := work / "changing.pickle", [model], compact=True)
    print(f"\nThe saved model has {path.stat().st_size / model.diffuse.size:.2f} bytes a pixel.")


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


def _alternate(folder: Path, command: list[str | Path], runs: dict[str, list[str]]) -> np.ndarray:
    """Print the median of three alternating runs of each kind, and its ratio to the first."""
    costs: dict[str, list[Cost]] = {name: [] for name in runs}
    for _ in range(3):
        for name, options in runs.items():
            forget_models(folder)
            costs[name].append(cost([*command, *options], folder))
    medians = np.median(list(costs.values()), axis=1)[:, [0, 2]]
    for name, both in zip(runs, medians, strict=True):
        row(
            name,
            *(f"{s:.1f} s, {s / first:.2f}×" for s, first in zip(both, medians[0], strict=True)),
        )
    return np.asarray(medians[:, 1])


def _beside_stock(folder: Path) -> None:
    """Run stock and one step at once, on a core each, so that a busy host slows both alike."""
    forget_models(folder)
    command = [*dials_command("integrate"), "refined.expt", "refined.refl", "nproc=1"]

    def run(name: str) -> Cost:
        outputs = f"output.reflections=timed_{name}.refl", f"output.experiments=timed_{name}.expt"
        return cost([*command, f"background.algorithm={name}", *outputs, "output.log=None"], folder)

    with using_threads(2):
        stock, ours = each(run, ("stock_glm", "gmodel"))
    heading("Sweep", "Stock", "gmodel, in one step", "Wall time over stock's", "Processor time")
    ratios = ours.seconds / stock.seconds, ours.cpu_seconds / stock.cpu_seconds
    row(folder.name, stock, ours, *(f"{ratio:.2f}×" for ratio in ratios))


def integration(work: Path) -> None:
    """The whole of dials.integrate on 50,000 reflections, on heavy ice and on none."""
    for name in ("crowded", "crowded_icy"):
        _beside_stock(sweep_folder(work, name))


def large_integration(work: Path) -> None:
    """The whole of dials.integrate on grainy ice, in NXmx frames of 18 million pixels."""
    folder = work / "16M_grainy"
    if not (folder / "refined.refl").exists():
        simulation = _write_eiger_sweep(folder, GRAINY_EIGER, GRAINY_EIGER.frames)
        run_dials("find_spots", "imported.expt", cwd=folder)
        simulation.write_refined(folder / "imported.expt", folder / "strong.refl", folder)
    _beside_stock(folder)


def first_run(work: Path) -> None:
    """The first two runs after the installation's compiling, with no code of the user's own."""
    folder = sweep_folder(work, "6M")
    _write_profiled(folder, "refined.expt", SWEEPS["6M"])
    subprocess.run([*our_command("compile"), "--here"], check=True, stdout=subprocess.DEVNULL)
    with tempfile.TemporaryDirectory() as empty:
        first, second = (cost(OURS, folder, NUMBA_CACHE_DIR=empty).seconds for _ in range(2))
    print(f"\nThe first run takes {first:.1f} s, and the second {second:.1f} s.")


def stills(work: Path) -> None:
    """The whole of dials.ssx_integrate on the three real indexed stills."""
    folder = work / "ssx"
    folder.mkdir(exist_ok=True)
    run_dials("combine_experiments", *sorted(DATA.glob("stills/indexed_*")), cwd=folder)
    command = [*dials_command("ssx_integrate"), "algorithm=stills", "output.html=None", "nproc=1"]
    runs, seconds = {"stock default": [], "gmodel": [GMODEL]}, []
    for label, stem in (("One still", DATA / "stills/indexed_1"), ("Three stills", "combined")):
        heading(label, "Time", "Processor time")
        seconds.append(_alternate(folder, [*command, f"{stem}.expt", f"{stem}.refl"], runs))
    stock, ours = (seconds[1] - seconds[0]) / 2
    print(f"\nEach further still takes {ours:.1f} s, which is {ours / stock:.2f}× stock's time.")


def many_stills(work: Path) -> None:
    """dials.model_background on PILATUS 100K stills, which are links to a hundred images."""
    source = work / "stills_100K"
    if not (source / "stills.expt").exists():
        simulate_stills(dataclasses.replace(SHOTS, detector="100K", frames=100), source)
    heading("Stills", "Processor time", "Memory")
    for count in (2000, 20000):
        folder = work / f"stills_{count}"
        if not (folder / "imported.expt").exists():
            folder.mkdir(exist_ok=True)
            for k in range(count):
                image = source / "images" / f"image_{k % 100 + 1:05d}.cbf"
                (folder / f"image_{k + 1:05d}.cbf").symlink_to(image)
            run_dials("import", "template=image_#####.cbf", cwd=folder)
        spent = cost([*our_command("model_background"), "imported.expt"], folder)
        row(count, f"{spent.cpu_seconds:.0f} s", f"{spent.gigabytes:.2f} GB")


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
            Background.load("glm")(params, None, readouts={0: Readout(Noise(), -np.inf)}),
        ):
            reflections, times = table(count), []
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
import dials_gmodel.plugin.glm as a, dials_gmodel.plugin.gmodel as b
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
        spent = cost([Path(sys.executable).with_name("dials.ice_report"), "large.mtz"], folder)
        row(
            f"{count:,}", spent, f"{(folder / 'dials.ice_report.html').stat().st_size / 1e6:.1f} MB"
        )
    shutil.rmtree(folder)


if __name__ == "__main__":
    main(
        __doc__,
        modelling,
        long_sweep,
        changing_sweep,
        integration,
        large_integration,
        first_run,
        stills,
        many_stills,
        shoeboxes,
        start_up,
        ice_report,
    )
