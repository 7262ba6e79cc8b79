"""How the background changes through the scan, and its value in any shoebox."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.compiled import compiled
from dials_gmodel.model.cells import Cells, between_cells
from dials_gmodel.model.geometry import (
    Geometry,
    as_panel,
    position_on,
    to_polar,
)

MOST_BLOCKS = 64  # more follow a long scan better, and cost memory, time and file size
USUAL_BLOCK_FRAMES = 5  # fewer follow quicker changes, with more holes under the spots


def time_blocks(frames: int) -> list[range]:
    """Divide a scan evenly into the blocks at whose centres the fields are known."""
    count = min(max(round(frames / USUAL_BLOCK_FRAMES), min(frames, 5)), MOST_BLOCKS)
    return [range(frames * i // count, frames * (i + 1) // count) for i in range(count)]


@dataclasses.dataclass(frozen=True)
class Variation:
    """Factors on the average diffuse image (index 0) and on that of the rings (index 1)."""

    geometry: Geometry
    cells: Cells
    levels: FloatArray  # float32 (frame, 2): for the whole detector
    knots: FloatArray  # the frame, counted from zero, at the centre of each block
    fields: FloatArray  # float32 (block, cell, 2): on top of the levels

    @functools.cached_property
    def _between_knots(self) -> tuple[IntArray, FloatArray]:
        frame, last = np.arange(len(self.levels)), len(self.knots) - 1
        if last == 0:
            return np.zeros(frame.size, np.int64), np.zeros(frame.size)
        before = np.clip(np.searchsorted(self.knots, frame) - 1, 0, last - 1)
        return before, (frame - self.knots[before]) / np.diff(self.knots)[before]

    def render(
        self, images: tuple[FloatArray, FloatArray], places: IntArray, shapes: IntArray
    ) -> FloatArray:
        """Vary the average `images` for some boxes; see `SweepModel.render`."""
        out = np.zeros((2, shapes.prod(axis=1).sum()), np.float32)
        _render(
            *images,
            self.geometry.panels,
            self.geometry.nodes,
            self.cells.row_table,
            self.levels,
            *self._between_knots,
            self.fields,
            places,
            shapes,
            out,
        )
        return out


@compiled
def apportion(diffuse: float, rings: float, unvaried: float) -> tuple[float, float]:
    """Make both parts positive. Only their sum was fitted, so keep that where possible."""
    total = max(diffuse + rings, 0.01 * unvaried)
    rings = min(max(rings, 0.0), 0.99 * total)
    return total - rings, rings


@compiled
def _render(
    diffuse: FloatArray,
    rings: FloatArray,
    panels: IntArray,
    nodes: FloatArray,
    row_table: IntArray,
    levels: FloatArray,
    knot_before: IntArray,
    knot_share: FloatArray,
    fields: FloatArray,
    places: IntArray,
    shapes: IntArray,
    out: FloatArray,
) -> None:
    start = 0
    for box in range(places.shape[0]):
        panel, x0, y0 = as_panel(panels[places[box, 0]]), places[box, 1], places[box, 2]
        z0, z1 = places[box, 3], places[box, 4]
        frames, rows, columns = shapes[box, 0], shapes[box, 1], shapes[box, 2]
        area = rows * columns
        first_knot = knot_before[z0]
        knots = knot_before[z1 - 1] - first_knot + 2
        average = np.empty(area, np.float32)
        at_knot = np.empty((knots, 2, area), np.float32)
        for i in range(area):
            y = min(max(y0 + i // columns, 0), panel.rows - 1)
            x = min(max(x0 + i % columns, 0), panel.columns - 1)
            pixel = panel.first_pixel + y * panel.columns + x
            radius, turn = to_polar(*position_on(panel, nodes, float(y), float(x)))
            a, b, share = between_cells(row_table, radius, turn)
            average[i] = diffuse[pixel]
            for k in range(knots):
                knot = min(first_knot + k, fields.shape[0] - 1)
                u = fields[knot, a, 0] + share * (fields[knot, b, 0] - fields[knot, a, 0])
                v = fields[knot, a, 1] + share * (fields[knot, b, 1] - fields[knot, a, 1])
                at_knot[k, 0, i], at_knot[k, 1, i] = u * diffuse[pixel], v * rings[pixel]
        for z in range(z0, z1):
            k, share = knot_before[z] - first_knot, knot_share[z]
            d0, r0, d1, r1 = at_knot[k, 0], at_knot[k, 1], at_knot[k + 1, 0], at_knot[k + 1, 1]
            level_d, level_r = levels[z, 0], levels[z, 1]
            offset = start + min(z - z0, frames - 1) * area
            out_d, out_r = out[0, offset:], out[1, offset:]
            for i in range(area):
                d, r = apportion(
                    level_d * (d0[i] + share * (d1[i] - d0[i])),
                    level_r * (r0[i] + share * (r1[i] - r0[i])),
                    level_d * average[i] * 1.0,
                )
                out_d[i] += d
                out_r[i] += r
        start += frames * area
