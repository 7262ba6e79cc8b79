"""Process a simulated sweep in several ways, beside its twin that has no ice."""

from __future__ import annotations

from pathlib import Path

from dials_gmodel.io.inputs import read_experiments
from dials_gmodel.simulate.commands import integrate
from dials_gmodel.simulate.recipe import Recipe
from dials_gmodel.simulate.sweep import simulate_sweep
from validation.damage import D_MIN
from validation.merged import Quality, scale

WAYS = {
    "stock": ("background.algorithm=stock_glm",),
    "off": ("background.algorithm=gmodel", "gmodel.decontaminate=False"),
    "ours": ("background.algorithm=gmodel",),
}


def process(recipe: Recipe, folder: Path, way: str, twin: Path | None = None) -> Quality:
    """Write WAY.refl and WAY_scaled.refl, unless they are there, and score them.

    The shoeboxes take their size from ours.expt in the folder of the `twin`. Otherwise they would
    differ, and so would every strong intensity, whatever the background.
    """
    if not (folder / "refined.refl").exists():
        simulate_sweep(recipe, folder)
    if not (folder / f"{way}_scaled.refl").exists():
        options = [f"prediction.d_min={D_MIN}", "nproc=1", "sigma_m_algorithm=basic"]
        if twin:
            profile = read_experiments(str(twin / "ours.expt"), with_images=False)[0].profile
            options += [f"sigma_b={profile.sigma_b()}", f"sigma_m={profile.sigma_m()}"]
        integrate(folder, way, *WAYS[way], *options)
        scale(folder, way, "anomalous=True")
    return Quality.of(recipe, folder / f"{way}_scaled.refl")
