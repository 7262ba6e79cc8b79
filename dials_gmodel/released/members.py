"""Members that classes have lost. The classes' modules load this, so it imports them late."""

from __future__ import annotations

from typing import Any

import numpy as np

from dials_gmodel.runtime.arrays import FloatArray, IntArray

MIDDLE = 0.35  # of a spot's radius


def guide(self: Any, diffuse: FloatArray, rings: FloatArray) -> Any:
    """Call `Layout.rough_model`."""
    return self.rough_model(diffuse, rings)


def middles(self: Any) -> Any:
    """Return the parts of the spots that lie near their centres."""
    spots = self.spots.copy()
    spots[:, -3:] /= MIDDLE**2
    return type(self)(spots, self.y_px, MIDDLE * self.reach_x, MIDDLE * self.reach_y + 1)


def covered(self: Any, boxes: Any, places: IntArray) -> IntArray:
    """Return, for each pixel of `boxes`, whether it lies in any of the spots."""
    from dials_gmodel.fit.boxes import BACKGROUND, OVERLAPPED, VALID

    blank = boxes._replace(mask=np.full(boxes.mask.size, VALID | BACKGROUND, np.uint8))
    self.mark(blank, places, 0)
    return blank.mask & OVERLAPPED


def profile(self: Any) -> Any:
    """Return a `Profile`. The fit reads `Calibration.shapes` in its place."""
    from dials_gmodel.released.under_peak.profile import Profile

    return Profile.unknown()


LOST: dict[str, dict[str, Any]] = {
    "model.calibration:Calibration": {"profile": property(profile)},
    "modelling.masks.foreground:Neighbours": {"middles": middles, "covered": covered},
    "modelling.rings.layout:Layout": {"guide": guide},
}
