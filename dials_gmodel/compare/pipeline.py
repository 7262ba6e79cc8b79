"""Integrate, index alike, scale and merge: as Appendix C of Parkhurst et al. (2017) does."""

import functools
import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from dials_gmodel import __version__
from dials_gmodel.compare import tables
from dials_gmodel.compare.inputs import Given
from dials_gmodel.compare.target import Target
from dials_gmodel.errors import InputError
from dials_gmodel.io.columns import column
from dials_gmodel.io.inputs import read_experiments, read_reflections
from dials_gmodel.io.merged.symmetry import Symmetry
from dials_gmodel.log import logger
from dials_gmodel.parallel import each, using_threads

WAYS = {"stock": "stock glm", "cut": "stock, rings cut", "gmodel": "gmodel"}
ALGORITHMS = {"gmodel": "gmodel", "stock": "stock_glm"}  # the cut shares stock's integration
FEWEST_REFLECTIONS = 500  # beside the rings, for scaling
FEWEST_SPOTS = 150  # indexed; with fewer, dials.integrate has no profiles to fit


def dials_command(name: str) -> list[str]:
    """Return the start of a command line for dials.`name`, with the Python that sees the plugin."""
    return [sys.executable, "-m", f"dials.command_line.{name}"]


class Steps:
    """The steps of one comparison. Each leaves NAME.log, and NAME.done once it has ended well."""

    def __init__(self, folder: Path):
        self.folder = folder

    def once(
        self, name: str, inputs: Sequence[object], outputs: Sequence[str], work: Callable[[], None]
    ) -> None:
        """Do some work unless its outputs were made from these inputs: files, and settings."""
        done = self.folder / f"{name}.done"
        stamp = json.dumps([__version__, *map(self._state, inputs)])
        there = all((self.folder / output).exists() for output in [*outputs, done.name])
        if there and done.read_text() == stamp:
            logger.info("%s: done before", name)
            return
        done.unlink(missing_ok=True)
        logger.info("%s ...", name)
        started = time.monotonic()
        work()
        done.write_text(stamp)
        logger.info("%s: done in %.1f s", name, time.monotonic() - started)

    def run(
        self, name: str, command: Sequence[str | Path], outputs: Sequence[str], *loose: str
    ) -> None:
        """Run a command. Its `loose` arguments, such as nproc, do not change the result."""
        log = self.folder / f"{name}.log"

        def work() -> None:
            for output in outputs:
                (self.folder / output).unlink(missing_ok=True)
            with open(log, "wb") as stream:
                status = subprocess.call(
                    [*command, *loose], cwd=self.folder, stdout=stream, stderr=subprocess.STDOUT
                )
            if status or not all((self.folder / output).exists() for output in outputs):
                last = log.read_text(errors="replace").strip().splitlines()[-1:] or ["killed"]
                raise InputError(f"The step {name} failed: {last[0][:300]}\nIts log is {log}")

        self.once(name, command, outputs, work)

    def _state(self, item: object) -> object:
        if os.path.isfile(path := os.path.join(self.folder, str(item))):
            return str(item), os.stat(path).st_size, os.stat(path).st_mtime_ns
        return str(item)


class TooLittleError(InputError):
    """The data are sound, but too few."""


def integrate(steps: Steps, given: Given, nproc: int, options: Sequence[str]) -> None:
    """Write stock_1.refl, gmodel_1.refl and so on, one for each pair of files."""
    jobs: list[tuple[str, list[str | Path]]] = []
    for number, (expt, refl) in enumerate(given.sweeps, 1):
        table = read_reflections(str(refl))
        own = list(options)
        if (spots := table.get_flags(table.flags.indexed).count(True)) < FEWEST_SPOTS:
            raise TooLittleError(
                f"There is too little to compare: {refl.name} has {spots} indexed spots."
            )
        if "partiality" in table and "intensity.sum.value" in table and "lp" in table:
            own += [
                "create_profile_model=False",
                f"prediction.d_min={min(tables.usable(table)['d']):.4f}",
            ]
            name = f"reference_{number}.refl"
            write = functools.partial(tables.write_reference, refl, steps.folder / name)
            steps.once(f"prepare_{number}", [refl], [name], write)
            refl = Path(name)
        jobs += [
            (f"{way}_{number}", [expt, refl, *own[::-1], f"background.algorithm={name}"])
            for way, name in ALGORITHMS.items()
        ]
    together = min(nproc, len(ALGORITHMS))  # much of dials.integrate runs on one core

    def run(job: tuple[str, list[str | Path]]) -> None:
        stem, arguments = job
        command = [*dials_command("integrate"), *arguments, *_outputs(stem), "output.phil=None"]
        steps.run(f"integrate_{stem}", command, _files(stem), f"nproc={nproc // together}")

    with using_threads(together):
        each(run, jobs)


def _files(stem: str) -> list[str]:
    return [f"{stem}.expt", f"{stem}.refl"]


def _outputs(stem: str) -> list[str]:
    return [f"output.experiments={stem}.expt", f"output.reflections={stem}.refl", "output.log=None"]


def index_alike(steps: Steps, sweeps: int, target: Target | None, sources: Sequence[Path]) -> None:
    """Write WAY.expt and WAY.refl in one setting, which the reflections beside the rings decide."""
    folder = steps.folder
    stems = {way: [folder / f"{way}_{n + 1}" for n in range(sweeps)] for way in ALGORITHMS}

    def gather() -> None:
        experiments, table = tables.read_sweeps(stems["stock"])
        table = tables.without_rings(table)
        symmetry = Symmetry(experiments[0].crystal.get_space_group())
        count = np.unique(symmetry.keys(column(tables.usable(table), "miller_index"))).size
        if count < FEWEST_REFLECTIONS:
            raise TooLittleError(
                f"There is too little to compare: {count} whole reflections beside the rings, "
                f"where {FEWEST_REFLECTIONS} are needed."
            )
        if target:
            experiments = tables.indexed_like(target, experiments, table)
        experiments.as_file(str(folder / "beside.expt"))
        table.as_file(str(folder / "beside.refl"))

    inputs = {way: [f"{stem}.refl" for stem in stems[way]] for way in stems}
    steps.once("gather", [*inputs["stock"], *sources], _files("beside"), gather)
    last = "beside"
    crystals = len(read_experiments(str(folder / "beside.expt"), False).crystals())
    for program in [] if target else ["cosym", "symmetry"][crystals == 1 :]:
        quiet = "output.html=None", f"output.json={program}.json"
        steps.run(
            program,
            [*dials_command(program), *_files(last), *_outputs(program), *quiet],
            _files(program),
        )
        last = program

    def reindex() -> None:
        after = read_experiments(str(folder / f"{last}.expt"), with_images=False)
        for way in ALGORITHMS:
            before, table = tables.read_sweeps(stems[way])
            table = tables.reindexed(table, before, after)
            table.as_file(str(folder / f"{way}.refl"))
            if way == "stock":
                tables.without_rings(table).as_file(str(folder / "cut.refl"))
        after.as_file(str(folder / "common.expt"))

    outputs = ["common.expt", *(f"{way}.refl" for way in WAYS)]
    steps.once("reindex", [f"{last}.expt", *inputs["stock"], *inputs["gmodel"]], outputs, reindex)


def scale_and_merge(steps: Steps, nproc: int, d_min: float | None) -> float | None:
    """Write WAY_scaled.refl and WAY_merged.mtz. Return the resolution limit, if there is one."""

    def scale(way: str) -> None:
        stem = f"{way}_scaled"
        cut = [f"cut_data.d_min={d_min}"] * bool(d_min)
        command = [*dials_command("scale"), "common.expt", f"{way}.refl", *_outputs(stem), *cut]
        options = "anomalous=True", "dials_gmodel.debias=True", "output.html=None"
        steps.run(f"scale_{way}", [*command, *options], _files(stem))

    def merge(limit: float | None, way: str) -> None:
        command = [*dials_command("merge"), *_files(f"{way}_scaled"), f"d_min={limit}"]
        outputs = f"output.mtz={way}_merged.mtz", "output.log=None", "output.html=None"
        # Sweeps at any wavelengths are merged as one set, as they were scaled.
        steps.run(
            f"merge_{way}", [*command, "wavelength_tolerance=100", *outputs], [f"{way}_merged.mtz"]
        )

    with using_threads(nproc):
        each(scale, WAYS)
        # Ice raises CC½, so the limit comes from the data without it.
        log = (steps.folder / "scale_cut.log").read_text(errors="replace")
        suggested = re.findall(r"Resolution limit suggested from CC.*: ([\d.]+)", log)
        limit = d_min or (float(suggested[-1]) if suggested else None)
        each(functools.partial(merge, limit), WAYS)
    return limit
