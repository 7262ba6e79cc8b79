"""What ice does to the decisions that are made about a weak crystal, beside its twin."""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import NamedTuple

from dials_gmodel.simulate.commands import run_dials
from dials_gmodel.simulate.recipe import Recipe
from validation.merged import Merged, scale


class Decisions(NamedTuple):
    """After dials.symmetry and dials.scale."""

    outer_ratio: float  # the mean intensity on the outer rings, over the true one
    d_min: float  # the limit that dials.scale suggests
    laue_probability: float  # of mmm
    on_rings: int  # unique reflections

    @classmethod
    def of(cls, recipe: Recipe, folder: Path, name: str) -> Decisions:
        """Run both programs on NAME.refl."""
        run_dials("symmetry", f"{name}.expt", f"{name}.refl", "output.html=None", cwd=folder)
        scores = json.loads((folder / "dials.symmetry.json").read_text())["subgroup_scores"]
        laue = max(s["likelihood"] for s in scores if s["patterson_group"].strip() == "-P 2 2")
        limits = re.findall(r"Resolution limit suggested from CC.*: ([\d.]+)", scale(folder, name))
        data = Merged.read(recipe, folder / f"{name}_scaled.refl")
        return cls(
            data.outer_ratio,
            float(limits[-1]) if limits else float(1 / data.inv_d.max()),
            laue,
            int(data.on_rings.sum()),
        )
