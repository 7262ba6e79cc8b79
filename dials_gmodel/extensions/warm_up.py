"""A shoebox to fit before the workers fork, so that none of them has to load or compile."""

from __future__ import annotations

import numpy as np

from dials_gmodel.fit.boxes import BACKGROUND, VALID, Boxes
from dials_gmodel.fit.noise import Noise
from dials_gmodel.host.images.readout import Readout
from dials_gmodel.host.reflections.shoeboxes import Batch
from dials_gmodel.runtime.arrays import IntArray


def trial_boxes(frame: int = 0) -> tuple[Boxes, IntArray]:
    """Return one small shoebox on this frame, and its place."""
    boxes = Boxes.from_arrays([np.ones((1, 4, 4))], [np.full((1, 4, 4), VALID | BACKGROUND)])
    return boxes, np.array([[0, 0, 0, frame, frame + 1]], np.int64)


def trial_batch(frame: int = 0) -> Batch:
    """Return that shoebox as the first row of the first experiment."""
    return Batch(*trial_boxes(frame), 0, np.zeros(1, int), Readout(Noise(), -1e30))
