"""Measure what removing grains gains, and that it harms no spot. See docs/benchmarks.md."""

from __future__ import annotations

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.common import (
    GLM,
    GMODEL,
    QUICK,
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
from dials_gmodel.io.columns import column
from dials_gmodel.simulate.commands import integrate
from dials_gmodel.simulate.recipe import GRAINY, SMALL
from dials_gmodel.simulate.sweep import Simulation
from validation.agreement import in_common, shifts, summed
from validation.real_images import with_added_grains
from validation.real_recipes import CYSTEINE_OPTIONS
from validation.scoring import Score, rms

OFF = "gmodel.decontaminate=False"
KINDS = {
    "grainy": SWEEPS["grainy"],
    "huge": replace(GRAINY, grains_per_frame=8, grain_spread=0.7),
    "tiny": replace(GRAINY, grains_per_frame=3000, grain_spread=0.5),
    "fine": replace(GRAINY, frames=100, step_deg=0.1, diffuse=0.1),
}
CLEAN = replace(
    SMALL, ice=0, zingers_per_megapixel=0, hot_pixels_per_megapixel=0, stray_spots_per_megapixel=0
)
SHAPES = {
    "split": replace(CLEAN, spot_parts=((0.35, 1.8, 0.9, 1.0),)),
    "tailed": replace(CLEAN, spot_parts=((0.15, 0.0, 0.0, 2.2),)),
    "mis-centred": replace(CLEAN, spot_jitter_pixels=0.45),
    "one pixel": replace(CLEAN, divergence_deg=0.025),
    "partial": replace(CLEAN, frames=12, step_deg=0.3, cell=(70.0, 80.0, 90.0, 90.0, 90.0, 90.0)),
    "overloaded": replace(CLEAN, spot_counts=3e6, b_factor=60),
}


def _weaker_half(result: Score) -> list[str]:
    weak = result.weaker_half
    cells = [f"{np.nanmean(np.abs(result.profile_error)[weak & result.on_ring]):.1f}"]
    for place in (result.on_ring, ~result.on_ring):
        both = [z[weak & place & np.isfinite(z)] for z in (result.summed_z, result.profile_z)]
        cells.append(" / ".join(f"{rms(z):.2f}" for z in both))
        cells.append(" / ".join(f"{np.mean(abs(z) > 4):.2%}" for z in both))
    return [*cells, str(np.isfinite(result.profile_z[result.on_ring]).sum())]


def grains(work: Path) -> None:
    """The weaker half of the reflections, against their true intensities."""
    heading("Ice", "Background", "Error", "z on", "Over 4", "z off", "Over 4", "Fitted on rings")
    for kind, recipe in KINDS.items():
        folder, truth = sweep_folder(work, kind, recipe), Simulation(recipe)
        run_stock(folder, "nproc=1")
        run_gmodel(folder, "nproc=1")
        for name in ("glm", "ours"):
            row(kind, name, *_weaker_half(scored(truth, folder, name)))


def shapes(work: Path) -> None:
    """What the removal changes with no ice, where it should change nothing."""
    heading("Spots", "Weaker half, in σ", "50-75%", "75-90%", "90-98%", "Strongest 2%")
    for kind, recipe in SHAPES.items():
        folder = sweep_folder(work, kind.replace(" ", "_"), recipe)
        run_gmodel(folder, *QUICK)
        integrate(folder, "off", GMODEL, OFF, *QUICK)
        ours, off = in_common(summed(folder / "ours.refl"), summed(folder / "off.refl"))
        fitted = ours.get_flags(ours.flags.integrated_prf) & off.get_flags(off.flags.integrated_prf)
        strength = column(ours, "intensity.sum.value") + column(off, "intensity.sum.value")
        group = np.searchsorted(np.quantile(strength, [0.5, 0.75, 0.9, 0.98]), strength)
        cells = []
        for name, rows in (("sum", group >= 0), ("prf", fitted.as_numpy_array())):
            a, b = (column(table, f"intensity.{name}.value") for table in (ours, off))
            weak, *strong = (rows & (group == number) for number in range(5))
            z = (a - b)[weak] / np.sqrt(column(ours, f"intensity.{name}.variance")[weak])
            cells.append(
                [f"{z.mean():+.3f}", *(f"{a[k].sum() / b[k].sum() - 1:+.2%}" for k in strong)]
            )
        row(kind, *(" / ".join(pair) for pair in zip(*cells, strict=True)))


def real_spots(work: Path) -> None:
    """Real reflections over 20σ, with the removal and without."""
    heading("Data", "Intensity", "Reflections", "Median ratio", "Lose over 3%", "Lowest")
    for name, options in (("insulin", ()), ("l_cysteine", CYSTEINE_OPTIONS)):
        folder = real_folder(work, name)
        run_gmodel(folder, *options)
        integrate(folder, "off", GMODEL, OFF, *options)
        ours, off = in_common(summed(folder / "ours.refl"), summed(folder / "off.refl"))
        strong = (
            column(off, "intensity.sum.value") > 20 * column(off, "intensity.sum.variance") ** 0.5
        )
        for kind in ("intensity.sum.value", "intensity.prf.value"):
            if kind in off:
                rows = strong & (column(off, kind) > 0)
                ratio = column(ours, kind)[rows] / column(off, kind)[rows]
                figures = f"{np.median(ratio):.4f}", f"{np.mean(ratio < 0.97):.1%}"
                row(name, kind, ratio.size, *figures, f"{ratio.min():.2f}")


def real_spots_on_grains(work: Path) -> None:
    """Insulin's summed intensities of over 10σ on added grainy rings, over those without."""
    heading(
        "Background", "Reflections", "Median", "Lose a fifth", "Lose half", "Off rings, over 4σ"
    )
    plain, icy = real_folder(work, "insulin"), work / "insulin_on_grains"
    near_ring = with_added_grains(plain / "refined.expt", icy)
    shutil.copy(plain / "refined.refl", icy)
    for option in (GLM, GMODEL):
        for folder in (plain, icy):
            integrate(folder, "summed", option, "profile.fitting=False", "nproc=1")
        before, after = in_common(summed(plain / "summed.refl"), summed(icy / "summed.refl"))
        was, now = (column(table, "intensity.sum.value") for table in (before, after))
        strong = near_ring(after) & (was > 10 * column(after, "intensity.sum.variance") ** 0.5)
        kept, moved = now[strong] / was[strong], np.abs(shifts(before, after)[~near_ring(after)])
        lost = (np.sum(kept < share) for share in (0.8, 0.5))
        row(option, kept.size, f"{np.median(kept):.3f}", *lost, f"{np.mean(moved > 4):.2%}")


if __name__ == "__main__":
    main(__doc__, grains, shapes, real_spots, real_spots_on_grains)
