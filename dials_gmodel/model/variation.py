"""How the background changes through the scan, and its value in any shoebox."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from numpy import float32, uint64

from dials_gmodel.arrays import FloatArray, IntArray, Pair
from dials_gmodel.compiled import compiled, compiled_lean
from dials_gmodel.model.cells import Cells, times_fields
from dials_gmodel.model.geometry import (
    NODE_SPACING,
    Geometry,
    Panel,
    all_to_polar,
    as_panel,
    row_positions,
)

MOST_BLOCKS = 64  # more follow a long scan better, and cost memory, time and file size
USUAL_BLOCK_FRAMES = 5  # longer than a spot, so that its hole is filled


def time_blocks(frames: int) -> list[range]:
    """Divide a scan evenly into the blocks at whose centres the fields are known."""
    count = min(max(round(frames / USUAL_BLOCK_FRAMES), min(frames, 5)), MOST_BLOCKS)
    return [range(frames * i // count, frames * (i + 1) // count) for i in range(count)]


class _Tables(NamedTuple):
    """A model, as compiled code takes it."""

    images: Pair
    panels: IntArray
    nodes: FloatArray
    row_table: IntArray
    levels: FloatArray
    knot_before: IntArray  # of each frame
    knot_fraction: FloatArray
    fields: FloatArray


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
        frame = np.arange(len(self.levels))
        last = len(self.knots) - 1
        if last == 0:
            return np.zeros(frame.size, np.int64), np.zeros(frame.size)
        before = np.clip(np.searchsorted(self.knots, frame) - 1, 0, last - 1)
        return before, (frame - self.knots[before]) / np.diff(self.knots)[before]

    def render(self, images: Pair, places: IntArray, shapes: IntArray) -> FloatArray:
        """Vary the average `images` for some boxes; see `SweepModel.render`."""
        out = np.zeros((2, shapes.prod(axis=1).sum()), float32)
        where = self.geometry.panels, self.geometry.nodes, self.cells.row_table
        _render(
            _Tables(images, *where, self.levels, *self._between_knots, self.fields),
            places,
            shapes,
            out,
        )
        return out


@compiled
def apportion(diffuse: float, rings: float, unvaried: float) -> tuple[float, float]:
    """Make both parts positive. Only their sum was fitted, so keep that where possible."""
    total = np.fmax(diffuse + rings, float32(0.01) * unvaried)
    rings = np.fmin(np.fmax(rings, float32(0)), float32(0.99) * total)
    return total - rings, rings


@compiled
def _render(tables: _Tables, places: IntArray, shapes: IntArray, out: FloatArray) -> None:
    images, panels, nodes, row_table, levels, knot_before, knot_fraction, fields = tables
    start = 0
    for box, (number, x0, y0, z0, z1) in enumerate(places):
        panel = as_panel(panels[number])
        frames, rows, columns = shapes[box]
        area = rows * columns
        first_knot = knot_before[z0]
        knots = min(knot_before[z1 - 1] + 2, fields.shape[0]) - first_knot
        pixels = np.empty((6, area), float32)
        _cut_out(images, panel, nodes, (x0, y0, rows, columns), pixels)
        all_to_polar(pixels[2], pixels[3], pixels[4], pixels[5])
        at_knot = np.empty((knots, 2, area), float32)
        parts = (pixels[0], pixels[1])
        times_fields(fields[first_knot:], row_table, (pixels[4], pixels[5]), parts, at_knot)
        for z in range(z0, z1):
            k = knot_before[z] - first_knot
            offset = start + min(z - z0, frames - 1) * area
            between = at_knot[k], at_knot[min(k + 1, knots - 1)], knot_fraction[z]
            _add_frame(between, levels[z], pixels[0], out[0, offset:], out[1, offset:])
        start += frames * area


@compiled
def _cut_out(
    images: Pair, panel: Panel, nodes: FloatArray, box: tuple[int, int, int, int], out: FloatArray
) -> None:
    """Fill the rows of `out` with both images in a box, and its positions in the plane."""
    x0, y0, rows, columns = box
    first = min(max(x0, 0), panel.columns - 1) // NODE_SPACING
    last = min(max(x0 + columns - 1, 0), panel.columns - 1) // NODE_SPACING
    line = np.empty((2, (last - first + 1) * NODE_SPACING), float32)
    for row in range(rows):
        y = min(max(y0 + row, 0), panel.rows - 1)
        row_positions(panel, nodes, y, first, line)
        for column in range(columns):
            x = min(max(x0 + column, 0), panel.columns - 1)
            i = uint64(row * columns + column)
            pixel = uint64(panel.first_pixel + y * panel.columns + x)
            along = uint64(x - first * NODE_SPACING)
            found = images[0][pixel], images[1][pixel], line[0, along], line[1, along]
            out[0, i], out[1, i], out[2, i], out[3, i] = found


@compiled_lean
def _add_frame(
    between: tuple[FloatArray, FloatArray, float],
    levels: FloatArray,
    unvaried: FloatArray,
    diffuse: FloatArray,
    rings: FloatArray,
) -> None:
    before = between[0]
    after = between[1]
    fraction = float32(between[2])
    level_d = levels[0]
    level_r = levels[1]
    for i in range(unvaried.size):
        d, r = apportion(
            level_d * (before[0, i] + fraction * (after[0, i] - before[0, i])),
            level_r * (before[1, i] + fraction * (after[1, i] - before[1, i])),
            level_d * unvaried[i],
        )
        diffuse[i] += d
        rings[i] += r
