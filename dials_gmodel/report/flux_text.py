"""Name the frames on which the beam was off, dim or bright."""

from __future__ import annotations

import numpy as np

from dials_gmodel.fit.exposure import BLANK, FLICKER, usual_flux
from dials_gmodel.host.images.exclusion import exclusion_line
from dials_gmodel.runtime.arrays import BoolArray, FloatArray

UNUSUAL = 1 + 3 * FLICKER  # a factor on the flux; lower names frames that do no harm
MOST_NAMED = 12  # ranges of images in a sentence


def flux_lines(flux: FloatArray, first_image: int, experiment: int = 0) -> list[str]:
    """Return warnings about the frames of a sweep, given the level of each one's background."""
    if flux.size < 3:
        return []
    usual = usual_flux(flux)
    share, lines = flux / usual, []
    kinds = {
        "Blank": share <= BLANK,
        "Dim": (share > BLANK) & (share < 1 / UNUSUAL),
        "Bright": share > UNUSUAL,
    }
    for kind, frames in kinds.items():
        if frames.any():
            level = "" if kind == "Blank" else f", at {np.median(share[frames]):.0%} of the usual"
            lines.append(f"Warning: {kind} image(s){level}: {_named(frames, first_image)}.")
    if lines:
        odd = np.flatnonzero(np.any(list(kinds.values()), axis=0))
        line = exclusion_line(odd, first_image, experiment)
        lines.append(f"Reflections on them get wider sigmas. To leave them out, add: {line}")
    steps = np.append(False, np.abs(np.diff(np.log(usual))) > np.log(UNUSUAL))
    if steps.any():
        lines.append(
            f"Warning: The background jumps at image(s) {_named(steps, first_image)}, as when the "
            "attenuator changes. Scaling is smooth, so scale the parts as separate sweeps."
        )
    return lines


def _named(frames: BoolArray, first_image: int) -> str:
    ends = np.flatnonzero(np.diff(frames, prepend=False, append=False)).reshape(-1, 2) + first_image
    names = [f"{a}" if b == a + 1 else f"{a}-{b - 1}" for a, b in ends]
    return ", ".join(names[:MOST_NAMED]) + " and more" * (len(names) > MOST_NAMED)
