"""Stills, as 0.2 modelled, checked and fitted them."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

from dials_gmodel.fit.noise import Noise
from dials_gmodel.model.background import SweepModel
from dials_gmodel.model.calibration import Calibration
from dials_gmodel.modelling.check.examine import examine
from dials_gmodel.modelling.frames import Frame
from dials_gmodel.modelling.masks.foreground import widened
from dials_gmodel.modelling.shot import SetUp, build_still
from dials_gmodel.runtime.arrays import FloatArray
from dials_gmodel.runtime.dials_types import Table

PROBES = 300


class Shot(NamedTuple):
    """The model of a still, the fit that goes with it, and the result of its check."""

    model: SweepModel
    calibration: Calibration
    check: Any
    masked: FloatArray


def checked_shot(
    set_up: SetUp, frame: Frame, spots: FloatArray, noise: Noise | None = None
) -> Shot:
    """Do `build_still`, then `examine`."""
    model, sweep = build_still(set_up, frame, spots, noise)
    model, calibration = examine(model, sweep, under_peak=False)
    return Shot(model, calibration, model.check, widened(sweep.spots))


@dataclasses.dataclass
class StillFitter:
    """Fits a table that holds all the shoeboxes of its images."""

    extension: Any
    reflections: Table
    shot: Any = None

    def run(self) -> Any:
        """Fill in the backgrounds and their columns, and return which fits succeeded."""
        return self.extension.compute_background(self.reflections)
