"""Time the modelling of the same frames from different files. See docs/benchmarks.md."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import shutil
import sys
import time
from pathlib import Path

import h5py
import numpy as np

from benchmarks.common import DATA, SWEEPS, cost, heading, main, row
from dials_gmodel import api
from dials_gmodel.simulate.commands import run_dials
from dials_gmodel.simulate.sweep import Simulation
from validation.dectris import write_master
from validation.nxmx import SATURATION, write_nxmx
from validation.real_images import redeclare

RECIPE = dataclasses.replace(SWEEPS["6M"], frames=300, diffuse=0.3)
DISTINCT_FRAMES, PER_FILE = 30, 140
COMMAND = Path(sys.executable).with_name("dials_gmodel.model_background")
MASTERS = {"bslz4_16": np.uint16, "bslz4_32": np.uint32, "lz4_16": np.uint16, "lz4_32": np.uint32}
LINKS = 40
SLOW_TO_READ = {  # the real frames, and the parameters of dials.import
    "PILATUS 6M, packed miniCBF": ("stills/*.bz2", []),
    "CCD, packed SMV": ("ccd/*.bz2", []),
    "PILATUS 6M, with a moving mask": ("ice_frames/DLS*", ["dynamic_shadowing=True"]),
}


def _write(folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    simulation = Simulation(dataclasses.replace(RECIPE, frames=DISTINCT_FRAMES))
    images = [simulation.counts(k).clip(-1, SATURATION - 1) for k in range(DISTINCT_FRAMES)]
    simulation.recipe, files = RECIPE, {}

    def image(kind: type, frame: int) -> np.ndarray:
        return images[frame % DISTINCT_FRAMES].astype(kind)

    for name, kind in MASTERS.items():
        files[name] = folder / f"{name}_master.h5"
        write_master(files[name], simulation, functools.partial(image, kind), PER_FILE, name[:-3])
    shape = simulation.exists.shape
    with h5py.File(folder / "data.h5", "w") as file:
        packing = {"chunks": (1, *shape), "compression": 32008, "compression_opts": (0, 2)}
        data = file.create_dataset("data", (RECIPE.frames, *shape), np.uint16, **packing)
        for frame in range(RECIPE.frames):
            data[frame] = image(np.uint16, frame)
    for name, panels in (("nxmx", 1), ("panels", 8)):
        files[name] = folder / f"{name}.nxs"
        write_nxmx(files[name], simulation, None, ~simulation.exists, np.uint16, "data.h5", panels)
    for name, path in files.items():
        run_dials("import", path, f"output.experiments={name}.expt", cwd=folder)
    redeclare(Path(shutil.copy(folder / "nxmx.expt", folder / "gain.expt")), gain=2.0, pedestal=3.0)


def eiger(work: Path) -> None:
    """The whole of dials.model_background: the median of three alternating runs."""
    if not (folder := work / "readers").joinpath("gain.expt").exists():
        _write(folder)
    names = ["nxmx", *MASTERS, "panels", "gain"]
    seconds = [
        [
            cost([COMMAND, f"{name}.expt", f"output.model={name}.pickle"], folder).seconds
            for name in names
        ]
        for _ in range(3)
    ]
    plain = api.load_models(folder / "nxmx.pickle")[0].frame(7)
    heading("File", "Time", "Over NXmx", "Mean difference of the model")
    for name, median in zip(names, medians := np.median(seconds, axis=0), strict=True):
        (model,) = api.load_models(folder / f"{name}.pickle")
        frame = np.concatenate([model.frame(7, panel) for panel in range(len(model.shapes))])
        change = np.abs((2 * frame + 3 if name == "gain" else frame) - plain).mean() / plain.mean()
        row(name, f"{median:.1f} s", f"{median / medians[0]:.2f}×", f"{change:.2%}")


def other_formats(work: Path) -> None:
    """Modelling links to real frames that are slow to read, on one core and on two."""
    heading("Frames", "One core", "Two", "Speed-up")
    for label, (pattern, options) in SLOW_TO_READ.items():
        (folder := work / "other_formats" / label).mkdir(parents=True, exist_ok=True)
        sources = sorted(DATA.glob(pattern))
        ending = "".join(sources[0].suffixes[-2:])
        if not (folder / "imported.expt").exists():
            for number, source in zip(range(1, LINKS + 1), itertools.cycle(sources)):
                (folder / f"image_{number:03d}{ending}").symlink_to(source)
            run_dials("import", f"template=image_###{ending}", *options, cwd=folder)
        seconds = np.zeros((3, 2))
        for run, cores in np.ndindex(seconds.shape):
            start = time.perf_counter()
            api.build_models(folder / "imported.expt", nproc=cores + 1)
            seconds[run, cores] = time.perf_counter() - start
        one, two = np.median(seconds, axis=0)
        row(label, f"{one:.1f} s", f"{two:.1f} s", f"{one / two:.2f}×")


if __name__ == "__main__":
    main(__doc__, eiger, other_formats)
