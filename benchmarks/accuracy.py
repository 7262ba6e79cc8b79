"""Measure errors against known truths, beside stock DIALS. See docs/benchmarks.md."""

from __future__ import annotations

import dataclasses
import shutil
from collections.abc import Callable
from pathlib import Path

import gemmi
import numpy as np
from common import DATA, SWEEPS, heading, main, row, sweep_folder
from dials.array_family import flex
from dials.command_line.integrate import working_phil
from dials.extensions import Background

from dials_gmodel.host.commands import run_dials
from dials_gmodel.host.datasets import read_dataset
from dials_gmodel.host.spots import column
from dials_gmodel.ice import twinning
from dials_gmodel.ice.in_intensities import judge_intensities
from dials_gmodel.simulate.bragg import true_intensities
from dials_gmodel.simulate.intensities import with_ice
from dials_gmodel.simulate.recipe import SMALL, Recipe
from dials_gmodel.simulate.scatter import RINGS
from dials_gmodel.simulate.sweep import Simulation
from dials_gmodel.validation.agreement import in_common, shifts, summed
from dials_gmodel.validation.processing import integrate
from dials_gmodel.validation.real_images import with_added_rings
from dials_gmodel.validation.real_recipes import CYSTEINE_OPTIONS, process_cysteine, process_insulin
from dials_gmodel.validation.scoring import Score, rms, score

GLM, GMODEL = "background.algorithm=stock_glm", "background.algorithm=gmodel"
STOCK_GMODEL = ("background.algorithm=stock_gmodel", "gmodel.model=stock.pickle")
SAMPLE = ("integrate_all_reflections=False", "reflections_per_degree=130", "random_seed=1")
QUICK = ("sigma_m_algorithm=basic", "nproc=1")
CLEAN_SETS = ["5usx.mtz", "x4wide.mtz", "hewl_ssad.mtz", "1l2h.mtz", "3k0n.mtz", "4hg7-sf.cif"]
CLEAN_SETS += ["gamma_mergedForMakingCif.mtz"]


def _errors(truth: Simulation, folder: Path, name: str, *options: str) -> Score:
    integrate(folder, name, *options, *SAMPLE, *QUICK)
    return score(truth, folder / f"{name}.expt", folder / f"{name}.refl")


def _on_and_off(errors: Score) -> str:
    return f"{errors.on_rings:.2f} / {errors.off_rings:.2f}".replace("nan", "-")


def _within_and_median(moved: np.ndarray) -> tuple[str, str]:
    return f"{np.quantile(abs(moved), 0.9):.2f}σ", f"{np.median(moved):+.2f}σ"


def _real_folder(work: Path, name: str, process: Callable[[Path, Path], None]) -> Path:
    """Return the folder of a real data set, processing it on first use."""
    folder = work / name
    folder.mkdir(exist_ok=True)
    if not (folder / "stock.refl").exists():
        process(DATA, folder)
    return folder


def backgrounds(work: Path) -> None:
    """Our error beside stock's, and the honesty of our sigmas, on the four 1M sweeps."""
    heading("Sweep", "Stock glm", "Stock gmodel", "Stock gmodel, robust", "Ours")
    details = []
    for name in ("steady", "growing", "weak", "clean"):
        folder, truth = sweep_folder(work, name), Simulation(SWEEPS[name])
        for saved in folder.glob("background_*.pickle"):
            saved.unlink()
        stock, ours = _errors(truth, folder, "glm", GLM), _errors(truth, folder, "ours", GMODEL)
        run_dials("model_background", "glm.expt", "output.model=stock.pickle", cwd=folder)
        published = [
            _errors(truth, folder, "trial", *STOCK_GMODEL, option, "profile.fitting=False")
            for option in ("gmodel.robust.algorithm=False", "gmodel.robust.algorithm=True")
        ]
        row(name, *map(_on_and_off, (stock, *published, ours)))
        z = [ours.summed_z[ours.weak & place] for place in (ours.on_ring, ~ours.on_ring)]
        fitted = [s.profile_z[s.weak & s.on_ring & np.isfinite(s.profile_z)] for s in (stock, ours)]
        details.append(
            (
                name,
                f"{ours.error[~ours.on_ring].mean():+.2f}",
                f"{ours.summed / stock.summed:.1%}",
                *(f"{v.mean():+.2f} ± {rms(v):.2f}" if v.size else "-" for v in z),
                " → ".join(f"{rms(v):.2f}" for v in fitted) if fitted[0].size else "-",
            )
        )
    heading("Sweep", "Mean error off rings", "Kept", "z on rings", "z off rings", "Fitted z")
    for cells in details:
        row(*cells)


def insulin(work: Path) -> None:
    """Real images: with rings added, unchanged, and where the true intensity is zero."""
    folder, icy = _real_folder(work, "insulin", process_insulin), work / "insulin_icy"
    near_ring = with_added_rings(folder / "refined.expt", icy)
    shutil.copy(folder / "refined.refl", icy)
    heading(
        "Insulin",
        "Rings added: 90% within",
        "Median",
        "Empty reflections: median I/σ",
        "90% within",
        "Reflections with I/σ < -3",
    )
    for name, option in (("stock", GLM), ("ours", GMODEL)):
        for place in (folder, icy):
            for saved in place.glob("background_*.pickle"):
                saved.unlink()
            integrate(place, name, option, "nproc=1")
        table = summed(folder / f"{name}.refl")
        changed, unchanged = in_common(summed(icy / f"{name}.refl"), table)
        moved = -shifts(changed, unchanged)[near_ring(changed)]
        z = column(table, "intensity.sum.value") / np.sqrt(column(table, "intensity.sum.variance"))
        empty = z[column(table, "partiality") < 0.01]
        row(
            name,
            *_within_and_median(moved),
            f"{np.median(empty):+.2f} (of {empty.size})",
            f"{np.quantile(abs(empty), 0.9):.2f}",
            f"{(z < -3).sum()} of {z.size}",
        )
    _distance_from_stock(folder)


def _distance_from_stock(folder: Path) -> None:
    """Ours, and stock glm itself once it is given our marks on neighbouring spots."""
    integrate(folder, "boxes", GMODEL, "debug.output=True", "debug.separate_files=False")
    marked = summed(folder / "boxes.refl")
    Background.load("stock_glm")(working_phil.extract(), None).compute_background(marked)
    marked.compute_summed_intensity()
    stock, ours = summed(folder / "stock.refl"), summed(folder / "ours.refl")
    heading("Unchanged insulin", "90% within", "Median")
    for label, reference, table in (
        ("stock glm to ours", stock, ours),
        ("stock glm to itself, neighbours left out", stock, marked),
        ("stock glm, neighbours left out, to ours", marked, ours),
    ):
        row(label, *_within_and_median(shifts(*in_common(reference, table))))


def glm_agreement(work: Path) -> None:
    """How closely our glm reproduces stock's on real images."""
    heading("Data", "Model", "Within 0.05σ of stock")
    for name, process, options, models in (
        ("insulin", process_insulin, ("profile.fitting=False",), ("loglinear2d",)),
        ("l_cysteine", process_cysteine, CYSTEINE_OPTIONS, ()),
    ):
        folder = _real_folder(work, name, process)
        for model in ("constant3d", "constant2d", *models):
            tables = []
            for algorithm in (GLM, "background.algorithm=glm"):
                integrate(folder, "trial", algorithm, f"glm.model.algorithm={model}", *options)
                table = summed(folder / "trial.refl")
                failed = table.get_flags(table.flags.failed_during_background_modelling)
                tables.append(table.select(~failed))
            row(name, model, f"{np.mean(abs(shifts(*in_common(*tables))) < 0.05):.1%}")


def scaling(work: Path) -> None:
    """R against the true amplitudes of 3k0n after dials.scale, and the completeness."""
    source = str(DATA / "merged" / "3k0n.mtz")
    mtz = gemmi.read_mtz_file(source)
    recipe = dataclasses.replace(
        SMALL,
        frames=90,
        cell=mtz.cell.parameters,
        space_group=mtz.spacegroup.hm,
        amplitudes=source,
        spot_counts=1500,
        distance_mm=120,
    )
    folder = sweep_folder(work, "3k0n", recipe)
    for name, option in (("glm", GLM), ("ours", GMODEL)):
        integrate(folder, name, option, "prediction.d_min=2.0", *QUICK)

    def in_rings(inv_d: np.ndarray) -> np.ndarray:
        return np.abs(inv_d[:, None] - 1 / np.array(list(RINGS))).min(axis=1) < 0.005

    table = summed(folder / "glm.refl")
    table.select(flex.bool(~in_rings(1 / column(table, "d")))).as_file(str(folder / "cut.refl"))
    heading("3k0n", "R, ring shells", "R, overall", "Completeness, ring shells", "Overall")
    for label, name, expt in (
        ("stock glm", "glm", "glm"),
        ("stock glm, rings cut out", "cut", "glm"),
        ("ours", "ours", "ours"),
    ):
        run_dials("scale", f"{expt}.expt", f"{name}.refl", "output.html=None", cwd=folder)
        data = read_dataset(str(folder / "scaled.refl"))
        true = np.sqrt(true_intensities(recipe, data.hkl))
        found = np.sqrt(data.intensity.value.clip(0))
        # Scaling fixes neither the overall scale nor the overall B factor.
        good = (true > np.median(true)) & (found > 0) & ~in_rings(data.inv_d)
        line = np.polyfit(data.inv_d[good] ** 2, np.log(true[good] / found[good]), 1)
        error = np.abs(found * np.exp(np.polyval(line, data.inv_d**2)) - true) * (true > 0)
        ring, possible = in_rings(data.inv_d), data.possible_inv_d
        r_ring = f"{error[ring].sum() / true[ring].sum():.1%}" if ring.sum() > 50 else "-"
        row(
            label,
            r_ring,
            f"{error.sum() / true.sum():.1%}",
            f"{ring.sum() / in_rings(possible).sum():.0%}",
            f"{ring.size / possible.size:.0%}",
        )


def weak_data(work: Path) -> None:
    """Tables 1 and 2 of Parkhurst et al. (2016), on a very weak sweep."""
    recipe: Recipe = dataclasses.replace(SMALL, ice=0, diffuse=0.04, spot_counts=250, shadows=False)
    folder = sweep_folder(work, "very_weak", recipe)
    heading("Outlier handling", "Zero backgrounds", "Twin fraction: L-test", "Fourth moment")
    for name in ("truncated", "nsigma", "tukey", "plane", "normal", "null", "glm"):
        simple = "background.algorithm=simple", f"outlier.algorithm={name}"
        options = ("background.algorithm=glm",) if name == "glm" else simple
        integrate(folder, name, *options, "profile.fitting=False", *QUICK)
        zero = np.mean(column(summed(folder / f"{name}.refl"), "background.mean") == 0)
        data = read_dataset(str(folder / f"{name}.refl"))
        moments = twinning.fourth_moments(data)
        from_l = twinning.twin_fraction_from_l(twinning.l_values(data).mean())
        from_moment = twinning.twin_fraction_from_moment(np.median(moments.observed))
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
        alarms += judge_intensities(dataclasses.replace(data, inv_d=moved, possible_inv_d=None)).ice
        trials += 1
    print(f"\nFalse alarms with the resolutions scrambled: {alarms} of {trials}.")


if __name__ == "__main__":
    main(__doc__, backgrounds, insulin, glm_agreement, scaling, weak_data, ice_sensitivity)
