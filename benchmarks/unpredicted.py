"""What nobody predicted: other crystals, tracks, shadows, slips and specks. Three seeds each."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import GMODEL, QUICK, heading, main, row, run_gmodel, run_stock, sweep_folder
from dials_gmodel.io.jobs.resources import available_cores
from dials_gmodel.parallel import each, using_threads
from dials_gmodel.simulate.commands import integrate
from dials_gmodel.simulate.recipe import Recipe
from dials_gmodel.simulate.sweep import Simulation
from validation import warm_start
from validation.damage import D_MIN, ICE, SOUND
from validation.hardships import NO_STRAYS, PLAIN, UNPREDICTED, Errors, far_above_twin
from validation.merged import Merged, scale

SEEDS = range(3)
OPTIONS = (*QUICK, f"prediction.d_min={D_MIN}")
MERGED: dict[str, dict[str, Any]] = {
    "a second crystal": {"strangers": ((33.0, 0.6),), "frames": 60},
    "jolts, and a second crystal": NO_STRAYS["jolts, and a second crystal"],
    "the second half at 30%": {"frames": 60, "dim_frames": tuple((k, 0.3) for k in range(30, 60))},
    "180° with a 5% halo": {"frames": 180, "spot_parts": ((0.05, 0.0, 0.0, 2.2),)},
}


def _integrated(work: Path, name: str, recipe: Recipe, *options: str) -> Path:
    folder = sweep_folder(work, f"{name.replace(' ', '_')}_{recipe.seed}", recipe)
    if not (folder / "stock.refl").exists():
        run_stock(folder, *options)
    run_gmodel(folder, *options)
    return folder


def single(work: Path) -> None:
    """Fitted intensities against the truth. The wrong ones are summed over the seeds."""

    def errors(case: tuple[str, dict[str, Any]]) -> None:
        found = []
        for seed in SEEDS:
            recipe = dataclasses.replace(PLAIN, seed=seed, **case[1])
            folder = _integrated(work, case[0], recipe, *QUICK)
            truth = Simulation(dataclasses.replace(recipe, ice=0.0))
            found.append([Errors.of(truth, folder / f"{way}.refl") for way in ("stock", "ours")])
        stock, ours = (Errors(*totals) for totals in np.sum(found, axis=0))
        cells = (
            f"{100 * e.r / len(SEEDS):.2f}%, {e.too_high:.0f}, {e.too_low:.0f}"
            for e in (stock, ours)
        )
        row(case[0], *cells, f"{ours.count / stock.count:.3f}", f"{ours.rms_z / len(SEEDS):.2f}")

    heading("Hardship", "Stock: R, too high, too low", "Ours", "Kept, over stock", "Our weak z")
    each(errors, (UNPREDICTED | NO_STRAYS).items())


def merged(work: Path) -> None:
    """R of the merged data of dials.scale, and rms z of their weaker half."""

    def quality(case: tuple[str, dict[str, Any]]) -> None:
        found = []
        for seed in SEEDS:
            recipe = dataclasses.replace(SOUND, seed=seed, **case[1])
            folder = _integrated(work, f"merged {case[0]}", recipe, *OPTIONS)
            integrate(folder, "plain", GMODEL, "gmodel.plain=True", *OPTIONS)
            for way in ("stock", "plain", "ours"):
                scale(folder, way)
                data = Merged.read(recipe, folder / f"{way}_scaled.refl")
                found.append([100 * data.r_factor(data.true > 0), data.rms_z()[0]])
        means = np.reshape(found, (-1, 3, 2)).mean(axis=0)
        row(case[0], *(f"{r:.2f}%, {z:.2f}" for r, z in means))

    heading("Sweep", "Stock: R, weak z", "gmodel.plain=True", "Ours")
    each(quality, MERGED.items())


def specks(work: Path) -> None:
    """Reflections over 10σ and threefold above those of the twin with no ice."""

    def count(seed: int) -> None:
        twin = _integrated(work, "no specks", dataclasses.replace(SOUND, seed=seed), *OPTIONS)
        icy = _integrated(
            work, "specks", dataclasses.replace(SOUND, seed=seed, **ICE["specks"]), *OPTIONS
        )
        row(
            seed,
            *(
                far_above_twin(icy / f"{way}.refl", twin / f"{way}.refl")
                for way in ("stock", "ours")
            ),
        )

    heading("Seed", "Stock", "Ours")
    each(count, SEEDS)


if __name__ == "__main__":
    warm_start.use()
    with using_threads(available_cores()):
        main(__doc__, single, merged, specks)
