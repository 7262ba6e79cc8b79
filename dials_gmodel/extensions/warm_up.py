"""A shoebox to fit before the workers fork, so that none of them has to load or compile."""

from __future__ import annotations

import numpy as np

from dials_gmodel.arrays import IntArray
from dials_gmodel.fit.boxes import BACKGROUND, VALID, Boxes


def trial_boxes(frame: int = 0) -> tuple[Boxes, IntArray]:
    """Return one small shoebox on this frame, and its place."""
    boxes = Boxes.from_arrays([np.ones((1, 4, 4))], [np.full((1, 4, 4), VALID | BACKGROUND)])
    return boxes, np.array([[0, 0, 0, frame, frame + 1]], np.int64)
