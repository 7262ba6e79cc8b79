"""Name the frames on which the beam was off, dim or bright."""

from __future__ import annotations

import numpy as np

from dials_gmodel.fit.exposure import BLANK, FLICKER, usual_flux
from dials_gmodel.host.images.exclusion import exclusion_line
from dials_gmodel.report.audit import Problem
from dials_gmodel.runtime.arrays import FloatArray

UNUSUAL = 1 + 3 * FLICKER  # a factor on the flux; lower names frames that do no harm


def flux_problems(flux: FloatArray, first_image: int, experiment: int = 0) -> list[Problem]:
    """Judge the frames of a sweep, given the level of each one's background."""
    if flux.size < 3:
        return []
    usual = usual_flux(flux)
    share, problems = flux / usual, []
    kinds = {
        "Blank": share <= BLANK,
        "Dim": (share > BLANK) & (share < 1 / UNUSUAL),
        "Bright": share > UNUSUAL,
    }
    line = exclusion_line(
        np.flatnonzero(np.any([*kinds.values()], axis=0)), first_image, experiment
    )
    advice = f"Reflections on them have wider sigmas. To leave them out, add: {line}"
    for kind, frames in kinds.items():
        if (images := np.flatnonzero(frames) + first_image).size:
            level = "" if kind == "Blank" else f", at {np.median(share[frames]):.0%} of the usual"
            problems.append(
                Problem.on_images(kind.lower(), f"{kind} image(s){level}", images, advice)
            )
    if (steps := np.flatnonzero(np.abs(np.diff(np.log(usual))) > np.log(UNUSUAL))).size:
        cause = "The background jumps, as when the attenuator changes, at image(s)"
        advice = "Scaling is smooth, so scale the parts as separate sweeps."
        problems.append(Problem.on_images("jump", cause, steps + first_image + 1, advice))
    return problems
