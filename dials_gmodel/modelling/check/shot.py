"""The self-check of one still, on a few control boxes."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from dials_gmodel.arrays import FloatArray
from dials_gmodel.fit.noise import Noise
from dials_gmodel.model.background import SweepModel
from dials_gmodel.model.calibration import Calibration, Scene
from dials_gmodel.modelling.check import judge
from dials_gmodel.modelling.check.controls import place_controls
from dials_gmodel.modelling.check.cutting import Cut
from dials_gmodel.modelling.check.probe import prior_of, probe_spots
from dials_gmodel.modelling.check.trial import try_controls
from dials_gmodel.modelling.job import Sweep
from dials_gmodel.modelling.masks.foreground import mark_neighbours, widened
from dials_gmodel.modelling.shot import SetUp, model_shot, stray_spots
from dials_gmodel.modelling.survey.detector import InPhotons, frame_noise
from dials_gmodel.modelling.survey.statistics import Frame

CONTROLS, PROBES = 400, 300  # for each shot; fewer see only gross faults, more cost time
NOISE_PATCHES = 1500


@dataclasses.dataclass
class _OneFrame:
    frame: Frame
    included: list[int] = dataclasses.field(default_factory=lambda: [0])

    def __len__(self) -> int:
        return 1

    def read(self, index: int) -> Frame:
        return self.frame


class Shot(NamedTuple):
    """The model of a still, the fit that goes with it, and the result of its check."""

    model: SweepModel
    calibration: Calibration
    check: dict[str, Any]
    masked: FloatArray  # the spots that were predicted, widened, and those that were found


def checked_shot(
    set_up: SetUp, frame: Frame, spots: FloatArray, noise: Noise | None = None
) -> Shot:
    """Model a still whose spots are on frame 0, with control boxes hidden, and try those."""
    geometry, frames = set_up.geometry, _OneFrame(frame)
    noise = noise or frame_noise(frames, geometry.shapes, NOISE_PATCHES)
    in_photons = InPhotons(frames, noise).read(0)
    strays = stray_spots(set_up, in_photons, widened(spots))
    masked = np.concatenate([widened(spots), strays])
    controls = place_controls(Sweep(frames, geometry, spots, strays), geometry, None, CONTROLS)
    model = model_shot(set_up, in_photons, np.concatenate([masked, widened(controls)]), noise)

    def cut(chosen: FloatArray) -> Cut:
        found = Cut.around(chosen, range(1))
        found.fill(frame, 0, geometry.panels)
        mark_neighbours(found.boxes, found.places, masked, 10)
        return found

    def scene(chosen: FloatArray) -> Scene:
        boxes, places, peaks = cut(chosen)
        return Scene(boxes, places, model.render(places, boxes.shape), peaks)

    calibration = Calibration(
        model.variation.geometry if model.variation else geometry, noise, model.prior
    )
    probes = [scene(spots[:: len(spots) // PROBES + 1])] if len(spots) else []
    prior = prior_of([probe_spots(calibration, some, 0) for some in probes])
    calibration = dataclasses.replace(calibration, prior=prior)
    runs = [scene(controls)._replace(peaks=None)] if len(controls) else []
    calibration, tried = judge.calibrate(
        calibration, lambda c: [try_controls(c, s, True) for s in runs]
    )
    return Shot(model, calibration, judge.report(calibration, tried, None, hidden=True), masked)
