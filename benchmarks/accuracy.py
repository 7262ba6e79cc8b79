"""Measure errors against known truths, beside stock DIALS. See docs/benchmarks.md."""

from __future__ import annotations

import functools
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.common import (
    DATA,
    GLM,
    GMODEL,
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
from dials_gmodel import api
from dials_gmodel.ice.in_images import judge_model
from dials_gmodel.ice.in_intensities import judge_intensities
from dials_gmodel.io.columns import column
from dials_gmodel.io.merged.datasets import read_dataset
from dials_gmodel.simulate.commands import integrate, run_dials
from dials_gmodel.simulate.scatter import RINGS
from dials_gmodel.simulate.sweep import Simulation
from validation import warm_start
from validation.agreement import in_common, shifts, summed
from validation.bad_days import CALM
from validation.damage import D_MIN
from validation.intensities import with_ice
from validation.merged import Merged, scale
from validation.real_images import rewrite_images, with_added_grains, with_added_rings
from validation.real_recipes import CYSTEINE_OPTIONS
from validation.scoring import Score, rms
from validation.stills import ICY_SHOTS, integrate_stills, simulate_stills, still_errors
from validation.twins import WAYS

CLEAN_SETS = ["5usx.mtz", "x4wide.mtz", "hewl_ssad.mtz", "1l2h.mtz", "3k0n.mtz", "4hg7-sf.cif"]
CLEAN_SETS += ["gamma_mergedForMakingCif.mtz"]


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
# Space groups and frames that give multiplicities near 2 and 4; and an undeclared gain.
MULTIPLICITIES = [("P23", 16, 1), ("P23", 36, 1), ("P23", 36, 3)]


def _on_and_off(errors: Score) -> str:
    return f"{errors.on_rings:.2f} / {errors.off_rings:.2f}".replace("nan", "-")


def _within_and_median(moved: np.ndarray) -> tuple[str, str]:
    return f"{np.quantile(abs(moved), 0.9):.2f}σ", f"{np.median(moved):+.2f}σ"


def backgrounds(work: Path) -> None:
    """Our error beside stock glm's, and the honesty of our sigmas, on the smooth 1M sweeps."""
    heading("Sweep", "Stock glm", "Ours", "Mean", "Over 1", "Kept", "z, summed", "z, fitted")
    for name in ("steady", "beamline"):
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


def insulin(work: Path) -> None:
    """Real images: with ice added, and where the true intensity is zero."""
    folder = real_folder(work, "insulin")
    run_stock(folder, "nproc=1")
    run_gmodel(folder, "nproc=1")
    heading("Empty reflections", "Median I/σ", "90% within", "I/σ < -3, of all")
    for name in ("stock", "ours"):
        table = summed(folder / f"{name}.refl")
        z = column(table, "intensity.sum.value") / np.sqrt(column(table, "intensity.sum.variance"))
        empty = z[column(table, "partiality") < 0.01]
        row(name, *_within_and_median(empty)[::-1], f"{(z < -3).sum()} of {z.size}")
    heading("Added", "Background", "90% within", "Median", "Beyond 4σ")
    for kind, add in (
        ("uniform", functools.partial(with_added_rings, uniform=True)),
        ("grainy", with_added_grains),
    ):
        icy = work / f"insulin_{kind}"
        near_ring = add(folder / "refined.expt", icy)
        shutil.copy(folder / "refined.refl", icy)
        run_stock(icy, "nproc=1")
        run_gmodel(icy, "nproc=1")
        for name in ("stock", "ours"):
            tables = in_common(summed(icy / f"{name}.refl"), summed(folder / f"{name}.refl"))
            moved = -shifts(*tables)[near_ring(tables[0])]
            row(kind, name, *_within_and_median(moved), f"{np.mean(abs(moved) > 4):.1%}")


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


def real_frames(work: Path) -> None:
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
    """Summed intensities on simulated stills against their truth, on three seeds together."""
    heading("Stills", "Background", "rms z on rings", "Off rings", "Beyond 4σ")
    for label, changes in (
        ("Grainy ice", {}),
        ("and a second crystal", {"strangers": ((33, 0.6),)}),
    ):
        for algorithm in (GLM, GMODEL):
            found = []
            for seed in range(3):
                recipe = replace(
                    ICY_SHOTS, frames=2, seed=seed, stray_spots_per_megapixel=0, **changes
                )
                truth = simulate_stills(recipe, folder := work / f"stills_{len(changes)}_{seed}")
                integrate_stills(recipe, folder, folder, algorithm)
                z, counts, on_ring, _ = still_errors(truth, folder)
                found.append(np.array([z, on_ring])[:, counts < np.median(counts)])
            z, on_ring = np.hstack(found)
            errors = (f"{rms(z[on_ring == place]):.2f}" for place in (1, 0))
            row(label, algorithm.partition("=")[2], *errors, f"{np.mean(abs(z) > 4):.2%}")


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
    warm_start.use()
    main(
        __doc__,
        backgrounds,
        insulin,
        glm_agreement,
        multiplicity,
        real_frames,
        stills,
        ice_sensitivity,
    )
