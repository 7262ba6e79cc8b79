"""Where each pixel lies relative to the beam.

All panels share one plane, in which a Debye-Scherrer ring is a circle about the origin.
The radius is a function of 2θ alone, stretched so that one unit is about one pixel. Pixel
arrays are flat: the panels follow one another, each row by row.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64

from dials_gmodel.arrays import FloatArray, IntArray, Pair
from dials_gmodel.compiled import compiled, compiled_lean
from dials_gmodel.parallel import PIECES, each

Shape = tuple[int, int]  # rows, columns

NODE_SPACING = 16  # pixels between the points at which the geometry is sampled

BINS_PER_PIXEL = 4  # of radius; radial profiles and band edges use these bins


class Panel(NamedTuple):
    """A row of a `panel_table`. `Panel(*table.T)` names its columns."""

    first_pixel: Any
    rows: Any
    columns: Any
    first_node: Any
    node_columns: Any


@compiled
def as_panel(row: IntArray) -> Panel:
    """Name the entries of a row of a `panel_table`."""
    return Panel(row[0], row[1], row[2], row[3], row[4])


def node_shape(shape: Shape) -> Shape:
    """Return how many rows and columns of nodes cover a panel."""
    return (shape[0] - 1) // NODE_SPACING + 2, (shape[1] - 1) // NODE_SPACING + 2


def panel_table(shapes: Sequence[Shape]) -> IntArray:
    """Describe the flat layout of pixels and nodes, one row for each panel."""
    table, pixel, node = [], 0, 0
    for rows, columns in shapes:
        node_rows, node_columns = node_shape((rows, columns))
        table.append((pixel, rows, columns, node, node_columns))
        pixel += rows * columns
        node += node_rows * node_columns
    return np.array(table, dtype=np.int64)


def split_panels(flat: FloatArray, shapes: Sequence[Shape]) -> list[FloatArray]:
    """Return a two-dimensional view of each panel of a flat pixel array."""
    ends = np.cumsum([rows * columns for rows, columns in shapes])
    return [part.reshape(s) for part, s in zip(np.split(flat, ends[:-1]), shapes, strict=True)]


@dataclasses.dataclass(frozen=True)
class Geometry:
    """The panels of a detector, placed in the plane of the rings."""

    shapes: tuple[Shape, ...]
    nodes: FloatArray  # float32 (nodes, 2): positions in the plane
    inv_d: FloatArray  # 1/d in 1/Å at radius 0, 1, 2...

    @classmethod
    def from_directions(
        cls, shapes: Sequence[Shape], directions: Sequence[FloatArray], wavelength: float
    ) -> Geometry:
        """Place panels given the unit vector to each node, with the beam along z.

        Node (j, i) is the centre of the pixel (j, i) × NODE_SPACING.
        """
        angles, slopes = [], []
        for unit in directions:
            angles.append(np.arccos(np.clip(unit[..., 2], -1, 1)).ravel())
            along_y, along_x = np.gradient(unit, NODE_SPACING, axis=(0, 1))
            sin2 = np.maximum(1 - unit[..., 2] ** 2, 1e-12)
            radial = np.sqrt((along_y[..., 2] ** 2 + along_x[..., 2] ** 2) / sin2)
            widest = np.linalg.norm(along_x, axis=-1)
            slopes.append(np.where(sin2 > (3 * NODE_SPACING * widest) ** 2, radial, widest).ravel())
        two_theta = np.concatenate(angles)
        rad_per_pixel = np.concatenate(slopes)
        degree = 4 if two_theta.size > 100 else 0
        log_slope = np.polynomial.Polynomial.fit(two_theta, np.log(rad_per_pixel), degree)
        grid = np.linspace(0, two_theta.max(), 4096)
        pixels_per_rad = np.exp(-log_slope(np.maximum(grid, two_theta.min())))
        grid_radius = (np.cumsum(pixels_per_rad) - pixels_per_rad[0]) * grid[1]
        across = np.concatenate([unit[..., :2].reshape(-1, 2) for unit in directions])
        across /= np.maximum(np.linalg.norm(across, axis=1, keepdims=True), 1e-12)
        nodes = across * np.interp(two_theta, grid, grid_radius)[:, None]
        at_radius = np.interp(np.arange(int(grid_radius[-1]) + 1), grid_radius, grid)
        return cls(tuple(shapes), nodes.astype(np.float32), 2 * np.sin(at_radius / 2) / wavelength)

    @functools.cached_property
    def panels(self) -> IntArray:
        """The `panel_table` of this detector."""
        return panel_table(self.shapes)

    @property
    def size(self) -> int:
        """The number of pixels."""
        return sum(rows * columns for rows, columns in self.shapes)

    @functools.cached_property
    def reach(self) -> int:
        """A radius beyond that of every pixel."""
        return int(np.hypot(*self.nodes.T).max()) + 2

    @property
    def bins(self) -> int:
        """The length of a radial profile."""
        return self.reach * BINS_PER_PIXEL

    def inv_d_at(self, radius: FloatArray | float) -> FloatArray:
        """Return 1/d in 1/Å."""
        return np.interp(radius, np.arange(self.inv_d.size), self.inv_d)

    @property
    def pixels_per_inv_d(self) -> float:
        """How far the radius moves for 1/Å, near the first ice rings."""
        index = int(np.clip(np.searchsorted(self.inv_d, 0.27), 1, self.inv_d.size - 1))
        return 1 / float(self.inv_d[index] - self.inv_d[index - 1])

    def locate(self, panel: IntArray, x: FloatArray, y: FloatArray) -> Pair:
        """Return the radius at some positions in pixels, and the direction in which it grows."""
        at = Panel(*self.panels[panel].T)
        row, down = np.divmod(np.clip(y - 0.5, 0, at.rows - 1) / NODE_SPACING, 1)
        column, right = np.divmod(np.clip(x - 0.5, 0, at.columns - 1) / NODE_SPACING, 1)
        above = (at.first_node + row * at.node_columns + column).astype(int)
        below = above + at.node_columns
        a, b, c, d = self.nodes[[above, above + 1, below, below + 1], :] @ [1, 1j]
        by_x = b - a + down * (d - c - b + a)
        by_y = c - a + right * (d - c - b + a)
        place = a + right * (b - a) + down * by_y
        return np.abs(place), np.arctan2((by_y * place.conj()).real, (by_x * place.conj()).real)

    def polar_maps(self) -> Pair:
        """Return the radius, and the azimuth in turns, of the centre of every pixel."""
        radius, turn = (np.empty(self.size, np.float32) for _ in range(2))
        panels = self.panels
        each(lambda k: _polar_maps(panels, self.nodes, k, radius, turn), range(PIECES))
        return radius, turn


@compiled
def to_polar(x: float, y: float) -> tuple[float, float]:
    """Return the radius, and the azimuth as a fraction of a turn in [0, 1)."""
    single: Any = np.float32  # constants of this type leave the precision to the arguments
    small = min(abs(x), abs(y))
    large = max(abs(x), abs(y))
    t = small / max(large, single(1e-20))
    t2 = t * t
    # Abramowitz and Stegun 4.4.49, good to 1e-5 rad and several times faster than atan2.
    series = single(0.180141) + t2 * (single(-0.085133) + t2 * single(0.0208351))
    turn = t * (single(0.999866) + t2 * (single(-0.3302995) + t2 * series)) / single(2 * math.pi)
    turn = single(0.25) - turn if abs(y) > abs(x) else turn
    turn = single(0.5) - turn if x < 0 else turn
    turn = single(1) - turn if y < 0 else turn
    return np.sqrt(x * x + y * y), min(turn, single(0.9999999))


@compiled_lean
def all_to_polar(xs: FloatArray, ys: FloatArray, radius: FloatArray, turn: FloatArray) -> None:
    """Fill `radius` and `turn` from positions in the plane."""
    for i in range(radius.size):
        radius[i], turn[i] = to_polar(xs[i], ys[i])


@compiled_lean
def row_positions(panel: Panel, nodes: FloatArray, y: int, first: int, out: FloatArray) -> None:
    """Fill `out` (2, whole spans between nodes) with a row's positions, from the node `first`."""
    down = np.float32(y % NODE_SPACING / NODE_SPACING)
    above = uint64(panel.first_node + y // NODE_SPACING * panel.node_columns + first)
    below = above + uint64(panel.node_columns)
    one = uint64(1)
    for axis in range(2):
        left = nodes[above, axis] + down * (nodes[below, axis] - nodes[above, axis])
        for span in range(out.shape[1] // NODE_SPACING):
            a = above + uint64(span) + one
            b = below + uint64(span) + one
            right = nodes[a, axis] + down * (nodes[b, axis] - nodes[a, axis])
            for x in range(NODE_SPACING):
                position = left + np.float32(x / NODE_SPACING) * (right - left)
                out[axis, uint64(span * NODE_SPACING + x)] = position
            left = right


@compiled
def _polar_maps(
    panels: IntArray, nodes: FloatArray, piece: int, radius: FloatArray, turn: FloatArray
) -> None:
    for entry in panels:
        panel = as_panel(entry)
        columns = panel.columns
        line = np.empty((2, (panel.node_columns - 1) * NODE_SPACING), np.float32)
        for y in range(panel.rows * piece // PIECES, panel.rows * (piece + 1) // PIECES):
            row_positions(panel, nodes, y, 0, line)
            row = slice(panel.first_pixel + y * columns, panel.first_pixel + (y + 1) * columns)
            all_to_polar(line[0], line[1], radius[row], turn[row])
