"""dials.integrate with our fit, told the true mean counts of all but the crystal's own spots.

That is the limit that the photons allow. Usage: python -m validation.oracle RECIPE.pickle ARGUMENTS
"""

import dataclasses
import pickle
import sys
from pathlib import Path

import numpy as np
from dials.command_line.integrate import run

from dials_gmodel.calibrate import calibration as calibrating
from dials_gmodel.fit.boxes import Fit, Outcome
from dials_gmodel.plugin.fitting import Fitter
from dials_gmodel.simulate.sweep import Simulation

EDGE = 50  # pixels by which a shoebox may pass the detector's edge


def tell_the_truth(truth: Simulation) -> None:
    """Alter the plugin in this process. The calibration, which comes first, is the usual one."""
    images = [truth.scatter.frame(k) + truth.outliers(k) for k in range(truth.recipe.frames)]
    images = np.pad(images, ((0, 0), (EDGE, EDGE), (EDGE, EDGE)), "edge")

    def as_given(boxes, parts, *_):
        fit = Fit.blank(boxes)
        fit.background[:], fit.outcome[:] = parts[0], Outcome.MODEL_AS_IS
        fit.scale[:], fit.variance[:] = 1, 0
        return fit, None

    def estimate(self, batch):
        calibrating.scale_to_photons, scene = as_given, self.scene(batch)
        true = [
            images[z0:z1, EDGE + y0 :, EDGE + x0 :][:, :rows, :columns]
            for (_, x0, y0, z0, z1), (_, rows, columns) in zip(
                scene.places, scene.boxes.shape, strict=True
            )
        ]
        scene.parts[0], scene.parts[1] = np.concatenate(true, axis=None), 0
        known = self.prepared.calibration
        blank = calibrating.Calibration(known.geometry, known.noise, known.prior, known.settings)
        kept = {name: getattr(known, name) for name in ("shapes", "wilson", "flux")}
        return dataclasses.replace(blank, **kept).fit(scene)

    Fitter.estimate = estimate


if __name__ == "__main__":
    tell_the_truth(Simulation(pickle.loads(Path(sys.argv[1]).read_bytes())))
    run(sys.argv[2:])
