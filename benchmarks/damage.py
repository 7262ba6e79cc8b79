"""Measure damaged crystals and bad days after dials.scale. See docs/benchmarks.md."""

from __future__ import annotations

import json
import re
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import DATA, GLM, GMODEL, QUICK, heading, main, row, sweep_folder

from dials_gmodel.extensions.outcomes import SCALING_PARAMETER
from dials_gmodel.host.jobs.commands import run_ours
from dials_gmodel.simulate.sweep import Simulation
from dials_gmodel.validation.bad_days import CALM, MISHAPS, Surprises, with_mishap
from dials_gmodel.validation.damage import D_MIN, SPOTS, damaged, of_3k0n
from dials_gmodel.validation.merged import Harm, Merged, scale
from dials_gmodel.validation.processing import integrate
from dials_gmodel.validation.real_images import rewrite_images
from dials_gmodel.validation.scoring import rms
from dials_gmodel.validation.twins import WAYS, process

SEEDS = 3
WEAK = [("P222", 30, 1), ("P23", 16, 1), ("P23", 36, 1), ("P432", 70, 1), ("P23", 36, 3)]
QUICK_PHIL = "profile.gaussian_rs.sigma_m_algorithm=basic\nprediction.d_min=2.0\n"


def _figures(work: Path, spots: str, ice: str, seed: int) -> list[float]:
    twin, folder = (work / f"{spots}_{kind}_{seed}" for kind in ("none", ice))
    clear = process(damaged(spots, "none", seed), twin, "ours")
    stock, off, ours = (process(damaged(spots, ice, seed), folder, way, twin) for way in WAYS)
    return [
        *(100 * quality.r_on_rings for quality in (stock, off, ours, clear)),
        ours.outer_ratio / clear.outer_ratio,
        stock.anomalous_cc,
        ours.anomalous_cc,
        *(100 * share for share in Harm.of(folder / "ours.refl", twin / "ours.refl")),
        ours.r_off_rings / off.r_off_rings,
    ]


def shapes(work: Path) -> None:
    """Each shape of spot on each kind of ice: the mean over the seeds, and the range."""
    ways = "R stock", "R off", "R ours", "R twin", "Outer I", "CC stock", "CC ours"
    heading("Spots", "Ice", *ways, "Lose a fifth", "Moved", "R off rings")
    for spots in SPOTS:
        for ice in ("frost", "rime", "specks"):
            figures = np.array([_figures(work, spots, ice, seed) for seed in range(SEEDS)])
            cells = (f"{f.mean():.2f} ({f.min():.2f}-{f.max():.2f})" for f in figures.T)
            row(spots, ice, *cells)


def bad_days(work: Path) -> None:
    """What can happen between the shutter and the disk, as stock → ours."""
    heading("Mishap", "Fitted", "Weak, beyond 4σ", "Confident zeros", "Warned")
    calm, truth = sweep_folder(work, "calm", CALM), Simulation(CALM)
    for name in MISHAPS:
        with_mishap(name, calm, folder := work / name.replace(" ", "_"))
        integrate(folder, "stock", GLM, *QUICK)
        log = integrate(folder, "ours", GMODEL, *QUICK)
        stock, ours = (Surprises.of(truth, folder, way) for way in ("stock", "ours"))
        cells = (
            f"{a:{f}} → {b:{f}}" for a, b, f in zip(stock, ours, ("d", ".1%", "d"), strict=True)
        )
        row(name, *cells, "yes" if "Warning: " in log else "no")


def multiplicity(work: Path) -> None:
    """The rms z of the weaker half of the merged intensities, and the share beyond 4σ."""
    heading("Multiplicity", "Gain", "Stock", "Ours", f"Ours, {SCALING_PARAMETER}")
    for group, frames, gain in WEAK:
        recipe = replace(CALM, space_group=group, frames=frames, spot_counts=150.0)
        folder = sweep_folder(work, f"weak_{group}_{frames}_{gain}", recipe)
        if not (folder / "ours.refl").exists():
            rewrite_images(
                folder / "refined.expt", folder, lambda _, n, g=gain: np.maximum(g * n, -1)
            )
            for way in ("stock", "ours"):
                integrate(folder, way, *WAYS[way], *QUICK, f"prediction.d_min={D_MIN}")
        cells = []
        for way, *options in (("stock",), ("ours",), ("ours", SCALING_PARAMETER)):
            scale(folder, way, *options)
            data = Merged.read(recipe, folder / f"{way}_scaled.refl")
            z = ((data.value - data.true) / data.sigma)[data.true < np.median(data.true)]
            cells.append(f"{rms(z):.2f}, {np.mean(np.abs(z) > 4):.1%}")
        row(f"{data.multiplicity.mean():.1f}", gain, *cells)


def comparisons(work: Path) -> None:
    """dials_gmodel.compare on sweeps of 3k0n, with its model; then on five without ice."""
    heading(
        "Sweep", "Better", "R_free on rings", "R_free beside", "R_free, all", "Time over DIALS'"
    )
    mtz, model = (DATA / "merged" / f"3k0n.{kind}" for kind in ("mtz", "pdb"))
    cases = [("round", "frost", 0), ("round", "smooth", 0), ("cracked", "frost", 0)]
    for spots, ice, seed in cases + [("round", "none", seed) for seed in range(5)]:
        recipe = of_3k0n(str(mtz), spots, ice, seed)
        folder = sweep_folder(work, f"3k0n_{spots}_{ice}_{seed}", recipe)
        (folder / "quick.phil").write_text(QUICK_PHIL)
        inputs = "refined.expt", "refined.refl", model, mtz, "integrate_phil=quick.phil"
        started = time.monotonic()
        log = run_ours("compare", *inputs, "nproc=1", "output.json=compare.json", cwd=folder)
        seconds = time.monotonic() - started
        steps = re.findall(r"^(?:integrate|scale|merge)_\w+: done in (\S+) s", log, re.M)
        result = json.loads((folder / "compare.json").read_text())
        cells = [
            " / ".join(f"{r:.1%}" for r in result[place]["r_free"]["values"].values())
            for place in ("on_rings", "beside", "overall")
        ]
        ratio = f"{seconds / sum(map(float, steps)):.2f}" if len(steps) == 8 else "-"
        row(f"{spots}, {ice}, seed {seed}", result["better"], *cells, ratio)
        print(result["verdict"], file=sys.stderr)


if __name__ == "__main__":
    main(__doc__, shapes, bad_days, multiplicity, comparisons)
