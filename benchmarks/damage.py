"""Measure damaged crystals and bad days after dials.scale. See docs/benchmarks.md."""

from __future__ import annotations

import itertools
import json
import re
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.common import DATA, GLM, GMODEL, QUICK, cost, heading, main, row, sweep_folder
from dials_gmodel.io.inputs import read_experiments, read_reflections
from dials_gmodel.simulate.commands import dials_command, integrate, run_dials, run_ours
from dials_gmodel.simulate.sweep import Simulation
from validation.bad_days import CALM, MISHAPS, Surprises, with_mishap
from validation.damage import (
    D_MIN,
    LARGE_SPOTS,
    SPOTS,
    damaged,
    large,
    of_3k0n,
)
from validation.merged import Harm, Merged, scale
from validation.real_images import rewrite_images
from validation.twins import WAYS, process

SEEDS = 3
# Space groups and frames that give multiplicities near 2, 4 and 10; and an undeclared gain.
MULTIPLICITIES = [("P23", 16, 1), ("P23", 36, 1), ("P432", 56, 1), ("P23", 36, 3)]
QUICK_PHIL = "profile.gaussian_rs.sigma_m_algorithm=basic\nprediction.d_min=2.0\n"


def _against_twin(work: Path, spots: str, ice: str, seed: int) -> list[float]:
    twin, folder = (work / f"{spots}_{kind}_{seed}" for kind in ("none", ice))
    clear = process(damaged(spots, "none", seed), twin, "ours")
    ours = process(damaged(spots, ice, seed), folder, "ours", twin)
    return [
        ours.r_on_rings / clear.r_on_rings,
        ours.outer_ratio / clear.outer_ratio,
        *(100 * share for share in Harm.of(folder / "ours.refl", twin / "ours.refl")),
    ]


def shapes(work: Path) -> None:
    """Each shape of spot on each kind of ice: beside stock on one seed, and the twin on all."""
    beside_stock = "R: stock / off / ours", "CC: stock → ours", "R off rings, over off"
    heading(
        "Spots",
        "Ice",
        *beside_stock,
        "R over the twin's",
        "Outer I",
        "Lose a fifth",
        "Moved",
        "And 4σ",
    )
    for spots, ice in itertools.product(SPOTS, ("frost", "rime", "specks")):
        figures = np.array([_against_twin(work, spots, ice, seed) for seed in range(SEEDS)])
        folder, twin = (work / f"{spots}_{kind}_0" for kind in (ice, "none"))
        stock, off, ours = (process(damaged(spots, ice), folder, way, twin) for way in WAYS)
        row(
            spots,
            ice,
            " / ".join(f"{100 * quality.r_on_rings:.1f}" for quality in (stock, off, ours)) + "%",
            f"{stock.anomalous_cc:.2f} → {ours.anomalous_cc:.2f}",
            f"{ours.r_off_rings / off.r_off_rings:.2f}",
            *(f"{seeds.mean():.2f} ({seeds.max():.2f})" for seeds in figures.T),
        )


def real_intensities(work: Path) -> None:
    """Frost on a PILATUS 1M sweep with the measured intensities of 3k0n."""
    heading(
        "Spots",
        "R stock / ours / twin",
        "Outer I",
        "CC stock → ours",
        "Lose a fifth",
        "Moved",
        "And 4σ",
    )
    for spots in LARGE_SPOTS:
        plain, icy = (large(str(DATA / "merged" / "3k0n.mtz"), spots, ice) for ice in (False, True))
        twin, folder = (work / f"large_{spots}_{kind}" for kind in ("none", "frost"))
        clear = process(plain, twin, "ours")
        stock, ours = (process(icy, folder, way, twin) for way in ("stock", "ours"))
        row(
            spots,
            " / ".join(f"{quality.r_on_rings:.2%}" for quality in (stock, ours, clear)),
            f"{ours.outer_ratio / clear.outer_ratio:.3f}",
            f"{stock.anomalous_cc:.2f} → {ours.anomalous_cc:.2f}",
            *(f"{share:.2%}" for share in Harm.of(folder / "ours.refl", twin / "ours.refl")),
        )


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
        row(name, *cells, "yes" if "dials_gmodel: WARNING" in log else "no")


def multiplicity(work: Path) -> None:
    """The rms z of the merged intensities, for the weaker half / the strongest quarter."""
    heading("Multiplicity", "Gain", "Stock", "Ours, with debias=False", "Ours")
    for group, frames, gain in MULTIPLICITIES:
        recipe = replace(CALM, space_group=group, frames=frames, spot_counts=1000.0, b_factor=30.0)
        folder = sweep_folder(work, f"merged_{group}_{frames}_{gain}", recipe)
        if not (folder / "ours.refl").exists():
            rewrite_images(
                folder / "refined.expt", folder, lambda _, n, g=gain: np.maximum(g * n, -1)
            )
            for way in ("stock", "ours"):
                integrate(folder, way, *WAYS[way], *QUICK, f"prediction.d_min={D_MIN}")
        cells = []
        for way, *options in (("stock",), ("ours", "dials_gmodel.debias=False"), ("ours",)):
            scale(folder, way, *options)
            data = Merged.read(recipe, folder / f"{way}_scaled.refl")
            cells.append("{:.2f} / {:.2f}".format(*data.rms_z()))
        row(f"{data.multiplicity.mean():.1f}", gain, *cells)


def indexing(work: Path) -> None:
    """A weak crystal under rime, indexed from all its strong spots and from those off the rings."""
    heading("Spots", "Indexed", "Cell", "dials.index")
    recipe = replace(damaged("round", "rime", 1), frames=10, spot_counts=120.0, ice_crystals=3000)
    folder = sweep_folder(work, "indexing_1", recipe)
    run_ours("ice_report", "imported.expt", "strong.refl", "output.phil=ice.phil", cwd=folder)
    run_dials("find_spots", "imported.expt", "ice.phil", "output.reflections=off.refl", cwd=folder)
    for spots in ("strong.refl", "off.refl"):
        spent = cost([*dials_command("index"), "imported.expt", spots], folder)
        table = read_reflections(str(folder / "indexed.refl"))
        cell = read_experiments(str(folder / "indexed.expt"))[0].crystal.get_unit_cell()
        row(len(table), table.get_flags(table.flags.indexed).count(True), cell, spent.cpu_seconds)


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
    main(__doc__, shapes, real_intensities, bad_days, multiplicity, indexing, comparisons)
