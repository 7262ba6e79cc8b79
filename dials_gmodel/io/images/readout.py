"""What the pixel values of a sweep mean."""

from __future__ import annotations

from typing import NamedTuple

from dials_gmodel.build.frames import frame_noise
from dials_gmodel.fit.noise import Noise
from dials_gmodel.io.dials_types import Params, option
from dials_gmodel.io.geometry import panel_shapes
from dials_gmodel.io.sweeps import SweepGroup


class Readout(NamedTuple):
    """A detector's noise, and the value below which a pixel is a mark and not a measurement."""

    noise: Noise
    lowest: float

    @classmethod
    def of(cls, group: SweepGroup, params: Params, noise: Noise | None = None) -> Readout:
        """Measure them from the frames, unless the `noise` is known."""
        frames = group.frames(option(params, "integration.lookup.mask"))
        if not frames.included:
            return cls(noise or Noise(), -1e30)
        return cls(
            noise or frame_noise(frames, panel_shapes(group.experiment.detector)), frames.lowest
        )
