"""Simulate a small icy sweep, and integrate it with stock glm and with gmodel."""

from __future__ import annotations

import argparse
import concurrent.futures
from collections.abc import Sequence
from pathlib import Path

from dials_gmodel.command_line.common import short_errors
from dials_gmodel.errors import InputError
from dials_gmodel.host.commands import run_ours
from dials_gmodel.simulate.recipe import SMALL
from dials_gmodel.validation.processing import integrate, simulate_sweep
from dials_gmodel.validation.scoring import score

MARKER = ".dials_gmodel_demo"


@short_errors()
def run(args: Sequence[str] | None = None) -> None:
    """Run dials_gmodel.demo."""
    parser = argparse.ArgumentParser(prog="dials_gmodel.demo", description=__doc__)
    parser.add_argument("folder", nargs="?", default="demo", help="where to work (default: demo)")
    folder = Path(parser.parse_args(args).folder).resolve()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()) and not (folder / MARKER).exists():
            raise InputError(f"{folder} holds other files. Name a new or empty folder.")
        (folder / MARKER).touch()
    except OSError as error:
        raise InputError(f"Cannot work in {folder}: {error.strerror}.") from None

    print(f"Simulating {SMALL.frames} icy images, and finding their spots...", flush=True)
    simulation = simulate_sweep(SMALL, folder)
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        stock = pool.submit(integrate, folder, "glm", "background.algorithm=stock_glm", "nproc=1")
        print(
            "dials.model_background refined.expt refined.refl  (the first run compiles)", flush=True
        )
        run_ours("model_background", "refined.expt", "refined.refl", cwd=folder)
        print("dials.integrate, with stock glm and with gmodel...", flush=True)
        integrate(folder, "gmodel", "background.algorithm=gmodel", "gmodel.model=background.pickle")
        stock.result()
        report = pool.submit(run_ours, "ice_report", "glm.refl", "gmodel.refl", cwd=folder)
        print("\nError of the background under the spots, in counting sigmas (rms):")
        print(f"{'':12}{'on rings':>10}{'off rings':>11}")
        for name, label in (("glm", "stock glm"), ("gmodel", "gmodel")):
            result = score(simulation, folder / f"{name}.expt", folder / f"{name}.refl")
            print(f"{label:12}{result.on_rings:10.2f}{result.off_rings:11.2f}")
        lines = report.result().splitlines()
    verdicts = [line for line in lines if line.startswith(("Ice found", "No ice", "Cannot tell"))]
    print("\ndials.ice_report glm.refl gmodel.refl")
    for label, verdict in zip(("stock glm", "gmodel"), verdicts, strict=True):
        print(f"{label:12}{verdict}")
    print(f"\nThe pictures, such as model_0.png, are in {folder}")
    print(f"The ice report is {folder / 'dials.ice_report.html'}")


if __name__ == "__main__":
    run()
