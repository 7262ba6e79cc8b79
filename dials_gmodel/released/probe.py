"""The probe of release 0.1.1, which is now part of `examine`."""

from __future__ import annotations

import numpy as np

from dials_gmodel.model.background import SweepModel
from dials_gmodel.model.geometry import Geometry, node_shape
from dials_gmodel.modelling.check.examine import examine
from dials_gmodel.modelling.frames import Frames
from dials_gmodel.modelling.job import Sweep
from dials_gmodel.runtime.arrays import FloatArray

RUNS, RUN_FRAMES, BOXES_PER_RUN = 3, 3, 1000


def probe_prior(model: SweepModel, frames: Frames, spots: FloatArray, counting: bool) -> FloatArray:
    """Return the prior for `fit_scale`. It does not depend on where the panels are."""
    nodes = np.zeros((sum(int(np.prod(node_shape(shape))) for shape in model.shapes), 2), "f4")
    return examine(
        model, Sweep(frames, Geometry(model.shapes, nodes, np.ones(2)), spots)
    ).model.prior
