"""Measure other detectors than ideal counters, real frames, and stills. See docs/benchmarks.md."""

from __future__ import annotations

import dataclasses
import shutil
from pathlib import Path

import numpy as np

from benchmarks.common import DATA, GLM, GMODEL, forget_models, heading, main, real_folder, row
from dials_gmodel import api
from dials_gmodel.ice.in_images import judge_model
from dials_gmodel.simulate.commands import integrate, run_dials
from dials_gmodel.simulate.sweep import Simulation
from validation.agreement import in_common, shifts, summed
from validation.real_images import redeclare, rewrite_images, with_added_rings
from validation.scoring import rms
from validation.stills import (
    ICY_SHOTS,
    SHOTS,
    integrate_stills,
    score_stills,
    simulate_stills,
    still_errors,
)

FIXED = ("parameters.sigma_b=0.05", "parameters.sigma_m=0.3", "profile.fitting=False", "nproc=1")
CHANGES = {  # the factor and the offset of the pixels, and what the header says
    "unchanged": (1, 0, {}),
    "gain 2.7 and pedestal 40, declared, rounded": (2.7, 40, {"gain": 2.7, "pedestal": 40}),
    "gain 3 and pedestal 40, declared": (3, 40, {"gain": 3.0, "pedestal": 40}),
    "gain 1.0001 in the header": (1, 0, {"gain": 1.0001}),
    "pedestal 7 in the header": (1, 0, {"pedestal": 7.0}),
    "pedestal 7, not declared": (1, 7, {}),
}
FRAME_SETS = [
    "insulin/*.cbf",
    "l_cysteine/*_01_*.gz",
    "ice_frames/DLS*",
    "ice_frames/s01*",
    "multi_panel/*P12M*",
    "stills/*.bz2",
    "ccd/*.bz2",
    "other_frames/rayonix340.cbf",
    "other_frames/TIMEPIX*",
]


def calibrations(work: Path) -> None:
    """The shift that 99% of insulin's intensities stay within, and the largest."""
    plain, icy, folder = real_folder(work, "insulin"), work / "insulin_rings", work / "recalibrated"
    with_added_rings(plain / "refined.expt", icy)
    heading("Detector", "glm", "gmodel", "glm, with rings", "gmodel, with rings")
    before = {}
    for label, (factor, offset, header) in CHANGES.items():
        cells = []
        for source in (plain, icy):
            rewrite_images(
                source / "refined.expt",
                folder,
                lambda _, n, a=factor, b=offset: np.where(n < 0, n, np.rint(a * n + b)),
            )
            redeclare(folder / "refined.expt", factor, offset, **header)
            shutil.copy(plain / "refined.refl", folder)
            forget_models(folder)
            for name in ("glm", "gmodel"):
                integrate(folder, "out", f"background.algorithm={name}", *FIXED)
                after = summed(folder / "out.refl")
                moved = abs(shifts(*in_common(before.setdefault((source, name), after), after)))
                cells.append(f"{np.quantile(moved, 0.99):.2f} ({moved.max():.1f})")
        row(label, *cells)


def self_check(work: Path) -> None:
    """The control boxes on each set of real frames, as mean ± scatter."""
    heading("Frames", "Gain", "Place", "Boxes", "Flat", "gmodel", "Beyond 4σ", "Rings", "Warnings")
    folder = work / "real_frames"
    folder.mkdir(exist_ok=True)
    for pattern in FRAME_SETS:
        run_dials("import", *sorted(DATA.glob(pattern)), cwd=folder)
        model = api.build_models(folder / "imported.expt")[0]
        check = model.check
        for place in ("on_rings", "off_rings"):
            if found := check[place]:
                both = found["flat"], found["gmodel"]
                row(
                    pattern,
                    f"{check['noise']['gain']:.2f}",
                    place,
                    found["boxes"],
                    *(f"{fit['mean']:+.2f} ± {fit['scatter']:.2f}" for fit in both),
                    " → ".join(f"{fit['beyond_4_sigma']:.1%}" for fit in both),
                    len(judge_model(model).findings),
                    len(check["warnings"]),
                )


def stills(work: Path) -> None:
    """Simulated stills against their truth, then the control boxes of the real ones."""
    folder = work / "stills"
    if not (folder / "stills.expt").exists():
        simulate_stills(SHOTS, folder)
    heading("Background", "On rings", "Off rings", "Mean", "Over 1")
    for option in (GLM, GMODEL):
        integrate_stills(SHOTS, folder, folder, option)
        error, ring = score_stills(Simulation(SHOTS), folder)
        figures = f"{rms(error[ring]):.2f}", f"{rms(error[~ring]):.2f}", f"{error.mean():+.2f}"
        row(option, *figures, f"{np.mean(abs(error) > 1):.1%}")
    heading(
        "Grains and zingers", "Seed", "rms z on / off", "Beyond 4σ", "Strong: median, lose a fifth"
    )
    for seed in range(3):
        recipe, icy = dataclasses.replace(ICY_SHOTS, seed=seed), work / f"icy_stills_{seed}"
        truth = simulate_stills(recipe, icy)
        for option in (GLM, GMODEL):
            integrate_stills(recipe, icy, icy, option)
            z, counts, ring, value = still_errors(truth, icy)
            weak, kept = counts < np.median(counts), (value / counts)[counts > 500]
            spread = f"{rms(z[weak & ring]):.2f} / {rms(z[weak & ~ring]):.2f}"
            strong = f"{np.median(kept):.3f}, {np.mean(kept < 0.8):.2%}"
            row(option, seed, spread, f"{np.mean(abs(z[weak]) > 4):.2%}", strong)
    for number in (1, 2, 3):
        inputs = [DATA / "stills" / f"indexed_{number}.{kind}" for kind in ("expt", "refl")]
        options = GMODEL, "algorithm=stills", "nproc=1", "output.html=None", "-v"
        log = run_dials("ssx_integrate", *inputs, *options, cwd=folder)
        print(*(line for line in log.splitlines() if "on empty boxes" in line))


if __name__ == "__main__":
    main(__doc__, calibrations, self_check, stills)
