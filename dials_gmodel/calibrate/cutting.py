"""Cut shoeboxes out of frames, as DIALS would."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.build.frames import Frame
from dials_gmodel.compiled import compiled_lean
from dials_gmodel.fit.boxes import BACKGROUND, FOREGROUND, VALID, Boxes
from dials_gmodel.fit.spot_shapes import PredictedPeaks
from dials_gmodel.model.geometry import as_panel
from dials_gmodel.model.spots import (
    Spots,
    as_spot,
    columns_within,
    half_widths,
    rough_timing,
    rows_within,
    widened,
)

BOX_RADII = 2.0  # DIALS' default sigma_b_multiplier
LARGEST_HALF_SIDE = 40  # pixels


class Cut(NamedTuple):
    """Shoeboxes, with their places and their peaks."""

    boxes: Boxes
    places: IntArray
    peaks: PredictedPeaks

    @classmethod
    def at(cls, places: IntArray, shapes: IntArray, peaks: PredictedPeaks) -> Cut:
        """Make empty boxes that are all background."""
        start = np.concatenate([[0], np.cumsum(shapes.prod(axis=1))])
        mask = np.full(start[-1], BACKGROUND, np.uint8)
        boxes = Boxes(np.zeros(start[-1], np.float32), mask, start, shapes)
        return cls(boxes, places, peaks)

    @classmethod
    def around(cls, spots: FloatArray, run: range, timing: FloatArray | None = None) -> Cut:
        """Make empty boxes for the part of each spot that lies in a run of frames.

        `timing` is as in `Sweep`.
        """
        s = Spots.of(spots.astype(float))
        half_x, half_y = np.minimum(BOX_RADII * np.array(half_widths(spots)), LARGEST_HALF_SIDE)
        x0 = np.floor(s.x_px - half_x)
        y0 = np.floor(s.y_px - half_y)
        z0 = np.maximum(s.z0, run.start)
        z1 = np.minimum(s.z1, run.stop)
        sides = z1 - z0, np.ceil(s.y_px + half_y) - y0, np.ceil(s.x_px + half_x) - x0
        places = np.column_stack([s.panel, x0, y0, z0, z1]).astype(np.int64)
        z, sigma = (rough_timing(spots) if timing is None else timing).T
        peaks = PredictedPeaks(s.x_px - x0, s.y_px - y0, z - z0, sigma * 1.0, s.xx, s.xy, s.yy)
        cut = cls.at(places, np.column_stack(sides).astype(np.int64), peaks)
        _mark_foreground(cut.boxes, places, widened(spots, 0.6))
        return cut


def fill_boxes(boxes: Boxes, places: IntArray, panels: IntArray, frame: Frame, index: int) -> None:
    """Copy in the pixels of one frame."""
    frame = frame._replace(lowest=float(frame.lowest), highest=float(frame.highest))
    _fill(boxes, places, panels, frame, index)


@compiled_lean
def _mark_foreground(boxes: Boxes, places: IntArray, spots: FloatArray) -> None:
    for box, (_, x0, y0, _, _) in enumerate(places):
        spot = as_spot(spots[box])
        frames, rows, columns = boxes.shape[box]
        for row in rows_within(spot, y0, rows):
            for column in columns_within(spot, row + y0, x0, columns):
                for frame in range(frames):
                    boxes.mask[boxes.start[box] + (frame * rows + row) * columns + column] = (
                        FOREGROUND
                    )


@compiled_lean
def _fill(boxes: Boxes, places: IntArray, panels: IntArray, frame: Frame, index: int) -> None:
    for box, (number, x0, y0, z0, z1) in enumerate(places):
        if not z0 <= index < z1:
            continue
        panel = as_panel(panels[number])
        _, rows, columns = boxes.shape[box]
        for y in range(max(y0, 0), min(y0 + rows, panel.rows)):
            source = panel.first_pixel + y * panel.columns
            target = boxes.start[box] + ((index - z0) * rows + y - y0) * columns - x0
            for x in range(max(x0, 0), min(x0 + columns, panel.columns)):
                pixel = np.uint64(source + x)
                i = np.uint64(target + x)
                value = frame.values[pixel]
                valid = (frame.usable[pixel] != 0) & (frame.lowest <= value <= frame.highest)
                boxes.counts[i] = value if valid else 0
                boxes.mask[i] |= VALID * valid
