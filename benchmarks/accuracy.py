"""Measure errors against known truths, beside stock DIALS. See docs/benchmarks.md."""

from __future__ import annotations

import functools
import shutil
from dataclasses import replace
from pathlib import Path

import gemmi
import numpy as np

from benchmarks.common import (
    DATA,
    GLM,
    QUICK,
    SAMPLE,
    SWEEPS,
    heading,
    main,
    real_folder,
    row,
    run_gmodel,
    run_stock,
    scored,
    sweep_folder,
)
from dials_gmodel.ice import twinning
from dials_gmodel.ice.in_intensities import judge_intensities
from dials_gmodel.io.columns import column
from dials_gmodel.io.merged.datasets import read_dataset
from dials_gmodel.simulate.bragg import true_intensities
from dials_gmodel.simulate.commands import integrate, run_dials
from dials_gmodel.simulate.recipe import GRAINY, SMALL, Recipe
from dials_gmodel.simulate.scatter import RINGS
from dials_gmodel.simulate.sweep import Simulation
from validation.agreement import in_common, shifts, summed
from validation.intensities import twin_fraction_from_l, twin_fraction_from_moment, with_ice
from validation.real_images import with_added_grains, with_added_rings
from validation.real_recipes import CYSTEINE_OPTIONS
from validation.scoring import Score, rms

STOCK_GMODEL = ("background.algorithm=stock_gmodel", "gmodel.model=stock.pickle")
PLAIN = ("steady", "growing", "weak", "clean")
CLEAN_SETS = ["5usx.mtz", "x4wide.mtz", "hewl_ssad.mtz", "1l2h.mtz", "3k0n.mtz", "4hg7-sf.cif"]
CLEAN_SETS += ["gamma_mergedForMakingCif.mtz"]


def _on_and_off(errors: Score) -> str:
    return f"{errors.on_rings:.2f} / {errors.off_rings:.2f}".replace("nan", "-")


def _within_and_median(moved: np.ndarray) -> tuple[str, str]:
    return f"{np.quantile(abs(moved), 0.9):.2f}σ", f"{np.median(moved):+.2f}σ"


def backgrounds(work: Path) -> None:
    """Our error beside stock glm's, and the honesty of our sigmas, on the smooth 1M sweeps."""
    heading("Sweep", "Stock glm", "Ours", "Mean", "Over 1", "Kept", "z, summed", "z, fitted")
    for name in ("beamline", *PLAIN):
        folder, truth = sweep_folder(work, name), Simulation(SWEEPS[name])
        run_stock(folder, *SAMPLE, *QUICK)
        run_gmodel(folder, *SAMPLE, *QUICK)
        stock, ours = scored(truth, folder, "stock"), scored(truth, folder, "ours")
        places = ours.on_ring, ~ours.on_ring
        row(
            name,
            *map(_on_and_off, (stock, ours)),
            f"{ours.error.mean():+.2f}",
            f"{np.mean(abs(ours.error) > 1):.1%}",
            f"{ours.summed / stock.summed:.1%}",
            *(
                " / ".join(
                    f"{rms(z[ours.weaker_half & place & np.isfinite(z)]):.2f}" for place in places
                )
                for z in (ours.summed_z, ours.profile_z)
            ),
        )


def stock_gmodel(work: Path) -> None:
    """The error of stock gmodel, with stock's own model, on the same sweeps."""
    heading("Sweep", "Stock gmodel", "Stock gmodel, robust")
    for name in PLAIN:
        folder, truth, cells = sweep_folder(work, name), Simulation(SWEEPS[name]), []
        run_stock(folder, *SAMPLE, *QUICK)
        run_dials("model_background", "stock.expt", "output.model=stock.pickle", cwd=folder)
        for robust in (False, True):
            options = f"gmodel.robust.algorithm={robust}", "profile.fitting=False"
            integrate(folder, "trial", *STOCK_GMODEL, *options, *SAMPLE, *QUICK)
            cells.append(_on_and_off(scored(truth, folder, "trial")))
        row(name, *cells)


def insulin(work: Path) -> None:
    """Real images: with ice added, and where the true intensity is zero."""
    folder = real_folder(work, "insulin")
    run_gmodel(folder, "nproc=1")
    heading("Empty reflections", "Median I/σ", "90% within", "I/σ < -3, of all")
    for name in ("stock", "ours"):
        table = summed(folder / f"{name}.refl")
        z = column(table, "intensity.sum.value") / np.sqrt(column(table, "intensity.sum.variance"))
        empty = z[column(table, "partiality") < 0.01]
        row(name, *_within_and_median(empty)[::-1], f"{(z < -3).sum()} of {z.size}")
    heading("Added", "Background", "90% within", "Median", "Beyond 4σ")
    for kind, add in (
        ("textured", with_added_rings),
        ("uniform", functools.partial(with_added_rings, uniform=True)),
        ("grainy", with_added_grains),
    ):
        icy = work / f"insulin_{kind}"
        near_ring = add(folder / "refined.expt", icy)
        shutil.copy(folder / "refined.refl", icy)
        run_stock(icy, "nproc=1")
        run_gmodel(icy, "nproc=1")
        for name, before in (("glm", "stock"), ("ours", "ours")):
            tables = in_common(summed(icy / f"{name}.refl"), summed(folder / f"{before}.refl"))
            moved = -shifts(*tables)[near_ring(tables[0])]
            row(kind, before, *_within_and_median(moved), f"{np.mean(abs(moved) > 4):.1%}")


def glm_agreement(work: Path) -> None:
    """How closely our glm reproduces stock's on real images."""
    heading("Data", "Model", "Within 0.05σ of stock")
    for name, options, models in (
        ("insulin", ("profile.fitting=False",), ("loglinear2d",)),
        ("l_cysteine", CYSTEINE_OPTIONS, ()),
    ):
        folder = real_folder(work, name)
        for model in ("constant3d", "constant2d", *models):
            tables = []
            for algorithm in (GLM, "background.algorithm=glm"):
                integrate(folder, "trial", algorithm, f"glm.model.algorithm={model}", *options)
                table = summed(folder / "trial.refl")
                failed = table.get_flags(table.flags.failed_during_background_modelling)
                tables.append(table.select(~failed))
            row(name, model, f"{np.mean(abs(shifts(*in_common(*tables))) < 0.05):.1%}")


def scaling(work: Path) -> None:
    """R against the true amplitudes of 3k0n after dials.scale."""
    source = str(DATA / "merged" / "3k0n.mtz")
    mtz = gemmi.read_mtz_file(source)
    crystal = {"cell": mtz.cell.parameters, "space_group": mtz.spacegroup.hm, "amplitudes": source}
    heading("Ice", "Background", "R, ring shells", "Beside them", "Overall", "Completeness")
    for ice, base in (("grainy", GRAINY), ("none", replace(SMALL, ice=0)), ("smooth", SMALL)):
        recipe = replace(base, frames=90, spot_counts=1500, distance_mm=120, **crystal)
        folder = sweep_folder(work, f"3k0n_{ice}", recipe)
        run_stock(folder, "prediction.d_min=2.0", *QUICK)
        run_gmodel(folder, "prediction.d_min=2.0", *QUICK)
        for name in ("glm", "ours"):
            row(ice, name, *_after_scaling(recipe, folder, name))


def _after_scaling(recipe: Recipe, folder: Path, name: str) -> list[str]:
    run_dials("scale", f"{name}.expt", f"{name}.refl", "output.html=None", cwd=folder)
    data = read_dataset(str(folder / "scaled.refl"))
    away = np.abs(data.inv_d[:, None] - 1 / np.array(list(RINGS))).min(axis=1)
    ring, beside = away < 0.005, (away > 0.005) & (away < 0.015)
    true = np.sqrt(true_intensities(recipe, data.hkl))
    found = np.sqrt(data.intensity.value.clip(0))
    # Scaling fixes neither the overall scale nor the overall B factor.
    good = (true > np.median(true)) & (found > 0) & ~ring
    line = np.polyfit(data.inv_d[good] ** 2, np.log(true[good] / found[good]), 1)
    error = np.abs(found * np.exp(np.polyval(line, data.inv_d**2)) - true) * (true > 0)
    shares = [error[rows].sum() / true[rows].sum() for rows in (ring, beside, away >= 0)]
    return [*(f"{r:.2%}" for r in shares), f"{ring.size / data.possible_inv_d.size:.0%}"]


def weak_data(work: Path) -> None:
    """Tables 1 and 2 of Parkhurst et al. (2016), on a very weak sweep."""
    recipe: Recipe = replace(SMALL, ice=0, diffuse=0.04, spot_counts=250, shadows=False)
    folder = sweep_folder(work, "very_weak", recipe)
    heading("Outlier handling", "Zero backgrounds", "Twin fraction: L-test", "Fourth moment")
    for name in ("truncated", "nsigma", "tukey", "plane", "normal", "null", "glm"):
        simple = "background.algorithm=simple", f"outlier.algorithm={name}"
        options = ("background.algorithm=glm",) if name == "glm" else simple
        integrate(folder, name, *options, "profile.fitting=False", *QUICK)
        zero = np.mean(column(summed(folder / f"{name}.refl"), "background.mean") == 0)
        data = read_dataset(str(folder / f"{name}.refl"))
        moments = twinning.fourth_moments(data)
        from_l = twin_fraction_from_l(twinning.l_values(data).mean())
        from_moment = twin_fraction_from_moment(np.median(moments.observed))
        row(
            "our glm" if name == "glm" else name,
            f"{zero:.1%}",
            f"{from_l:.2f}",
            f"{from_moment:.2f}",
        )


def ice_sensitivity(work: Path) -> None:
    """How much added ice the report needs in the real clean sets, and its false alarms."""
    sets = [read_dataset(str(DATA / "merged" / name)) for name in CLEAN_SETS]
    sizes = (0, 0.02, 0.05, 0.1, 0.2, 0.4)
    heading("Bias on the strongest ring, over <I>", *map(str, sizes))
    for label, rings in (("All rings", RINGS), ("3.67 Å alone", {3.669: 1.0})):
        found = (sum(judge_intensities(with_ice(d, s, rings)).ice for d in sets) for s in sizes)
        row(f"{label}: flagged of {len(sets)}", *found)
    random, alarms, trials = np.random.default_rng(0), 0, 0
    for data in sets * 60:
        # Moving each reflection a little keeps the intensities and destroys any ring.
        moved = np.abs(data.inv_d + random.normal(0, 0.01, data.inv_d.size))
        alarms += judge_intensities(replace(data, inv_d=moved, possible_inv_d=None)).ice
        trials += 1
    print(f"\nFalse alarms with the resolutions scrambled: {alarms} of {trials}.")


if __name__ == "__main__":
    main(
        __doc__,
        backgrounds,
        stock_gmodel,
        insulin,
        glm_agreement,
        scaling,
        weak_data,
        ice_sensitivity,
    )
