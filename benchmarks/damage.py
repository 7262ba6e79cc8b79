"""Measure damaged crystals and bad days after dials.scale. See docs/benchmarks.md."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from common import GLM, GMODEL, QUICK, heading, main, row, sweep_folder

from dials_gmodel.simulate.sweep import Simulation
from dials_gmodel.validation.bad_days import CALM, MISHAPS, Surprises, with_mishap
from dials_gmodel.validation.damage import SPOTS, damaged
from dials_gmodel.validation.merged import Harm
from dials_gmodel.validation.processing import integrate
from dials_gmodel.validation.twins import WAYS, process

SEEDS = 3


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


if __name__ == "__main__":
    main(__doc__, shapes, bad_days)
