"""Try the finished model on trial shoeboxes, to learn how far it can be trusted."""

from __future__ import annotations

import numpy as np

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.fit.boxes import BACKGROUND, VALID, Boxes
from dials_gmodel.fit.prior import learn_prior
from dials_gmodel.fit.scale import scale_evidence
from dials_gmodel.model.background import SweepModel
from dials_gmodel.model.geometry import Panel, panel_table
from dials_gmodel.modelling.masks.foreground import Spots, half_widths, on_frames
from dials_gmodel.modelling.survey.statistics import Frames, Stack

RUNS, RUN_FRAMES = 3, 3
BOXES_PER_RUN = 1000


def probe_prior(model: SweepModel, frames: Frames, spots: FloatArray, counting: bool) -> FloatArray:
    """Return the prior for `fit_scale`, from a few short runs of frames.

    The trial boxes sit on the spots, because that is where real images stray from a smooth
    model: diffuse scatter gathers around the Bragg peaks.
    """
    panels = panel_table(model.shapes)
    stack = Stack(panels, model.diffuse.size)
    evidence = []
    for part in np.array_split(frames.included, min(RUNS, len(frames.included))):
        first = int(part[max(len(part) - RUN_FRAMES, 0) // 2])
        stop = first + 1
        while stop < first + RUN_FRAMES and stop in part:
            stop += 1
        present = on_frames(spots, first, stop)
        stack.clear()
        stack.add(frames, range(first, stop), present)
        corners, side = _trial_boxes(panels, present)
        pixel, inside = _pixels(panels, corners, side)
        seen = stack.exposure[pixel] * inside / (stop - first)
        shapes = np.tile([1, side, side], (len(corners), 1))
        places = np.column_stack([corners, np.tile([first, stop], (len(corners), 1))])
        diffuse, rings = model.render(places, shapes) * seen
        mask = ((seen > 0) * (VALID | BACKGROUND)).astype(np.uint8)
        start = np.arange(len(corners) + 1) * side * side
        boxes = Boxes(stack.counts[pixel], mask, start, shapes, np.full(len(corners), counting))
        evidence.append(scale_evidence(boxes, diffuse, rings, model.prior))
    return learn_prior(np.concatenate(evidence))


def _trial_boxes(panels: IntArray, spots: FloatArray) -> tuple[IntArray, int]:
    """Return the panel, x0 and y0 of each box, and the length of its side."""
    if len(spots) >= 50:
        chosen = spots[:: len(spots) // BOXES_PER_RUN + 1]
        half = int(np.clip(2 * np.median(half_widths(chosen)[0]), 6, 24))
        centres = np.column_stack(Spots.of(chosen)[:3]).astype(np.int64)
    else:
        random, half = np.random.default_rng(0), 8
        panel = random.integers(len(panels), size=BOXES_PER_RUN)
        sizes = Panel(*panels[panel].T)
        x, y = random.integers(sizes.columns), random.integers(sizes.rows)
        centres = np.column_stack([panel, x, y])
    return centres - [0, half, half], 2 * half + 1


def _pixels(panels: IntArray, corners: IntArray, side: int) -> tuple[IntArray, IntArray]:
    """Return the flat index of each pixel of the boxes, and whether it is on its panel."""
    panel = Panel(*panels[corners[:, 0]].T[:, :, None, None])
    x = corners[:, 1, None, None] + np.arange(side)
    y = corners[:, 2, None, None] + np.arange(side)[:, None]
    inside = (x >= 0) & (x < panel.columns) & (y >= 0) & (y < panel.rows)
    return ((panel.first_pixel + y * panel.columns + x) * inside).ravel(), inside.ravel()
