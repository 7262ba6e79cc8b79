"""Bragg spots as elliptical cylinders, and the masks that they make."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import float32, uint8, uint64

from dials_gmodel.arrays import FloatArray, IntArray, Pair
from dials_gmodel.compiled import compiled, compiled_lean
from dials_gmodel.fit.boxes import BACKGROUND, OVERLAPPED, Boxes, Places, Predicted, is_free, span
from dials_gmodel.model.geometry import Panel, as_panel

MARGIN = 0.8  # pixels; DIALS counts a pixel as foreground if any corner is inside


class Spots(NamedTuple):
    """The columns of a table of spots: a float32 array with a row for each.

    A spot covers the frames z0 <= z < z1, and the pixels whose centres have
    xx dx² + 2 xy dx dy + yy dy² <= 1 about (x_px, y_px).
    """

    panel: Any
    x_px: Any
    y_px: Any
    z0: Any
    z1: Any
    xx: Any
    xy: Any
    yy: Any

    @classmethod
    def of(cls, table: FloatArray) -> Spots:
        """Return views of the columns of a table."""
        return cls(*table.T)

    def table(self) -> FloatArray:
        """Return the table that has these columns."""
        return np.column_stack(np.broadcast_arrays(*self)).astype(float32)


@compiled
def as_spot(row: FloatArray) -> Spots:
    """Name the entries of one row of a table of spots."""
    return Spots(int(row[0]), row[1], row[2], int(row[3]), int(row[4]), row[5], row[6], row[7])


def no_spots() -> FloatArray:
    """Return an empty list of spots."""
    return np.empty((0, 8), float32)


def on_frames(spots: FloatArray, first: int, stop: int) -> FloatArray:
    """Return the spots that touch the frames `first` to `stop - 1`."""
    s = Spots.of(spots)
    return spots[(s.z0 < stop) & (s.z1 > first)]


def half_widths(spots: FloatArray) -> Pair:
    """Return how far each spot reaches along x and along y."""
    s = Spots.of(spots)
    determinant = s.xx * s.yy - s.xy**2
    return np.sqrt(s.yy / determinant), np.sqrt(s.xx / determinant)


def rough_timing(spots: FloatArray) -> FloatArray:
    """Guess the centre and the sigma of each spot's rocking curve from its frames."""
    s = Spots.of(spots.astype(float))  # they reach three sigmas, and then the end of a frame
    return np.column_stack([(s.z0 + s.z1) / 2, np.maximum(s.z1 - s.z0 - 1, 0.1) / 6])


def widened(spots: FloatArray, pixels: float = MARGIN) -> FloatArray:
    """Return the spots with about `pixels` added to their narrowest radius."""
    s = Spots.of(spots)
    narrowest = 1 / np.sqrt(np.maximum(s.xx, s.yy))
    result = spots.copy()
    for term in Spots.of(result)[-3:]:
        term *= (narrowest / (narrowest + pixels)) ** 2
    return result


@compiled
def spot_rows(spot: Spots) -> tuple[int, int]:
    reach = math.sqrt(spot.xx / (spot.xx * spot.yy - spot.xy * spot.xy))
    return math.ceil(spot.y_px - reach - 0.5), math.floor(spot.y_px + reach - 0.5) + 1


@compiled
def spot_columns(spot: Spots, row: int) -> tuple[int, int]:
    dy = row + 0.5 - spot.y_px
    reach = math.sqrt(max((spot.xy * dy) ** 2 - spot.xx * (spot.yy * dy * dy - 1), 0.0))
    centre = spot.x_px - 0.5 - spot.xy * dy / spot.xx
    return math.ceil(centre - reach / spot.xx), math.floor(centre + reach / spot.xx) + 1


@compiled
def rows_within(spot: Spots, y0: int, rows: int) -> range:
    """Return the rows of a box or a panel that a spot covers, counted from the box's own `y0`."""
    top, bottom = spot_rows(spot)
    return range(max(top - y0, 0), min(bottom - y0, rows))


@compiled
def columns_within(spot: Spots, y: int, x0: int, columns: int) -> range:
    """Do as `rows_within`, for the columns of the panel's row `y`."""
    left, right = spot_columns(spot, y)
    return range(max(left - x0, 0), min(right - x0, columns))


@compiled_lean
def mask_spots(usable: IntArray, panels: IntArray, spots: FloatArray, frame: int) -> None:
    """Clear the flat array `usable` wherever a spot lies on this frame."""
    for entry in spots:
        spot = as_spot(entry)
        if spot.z0 <= frame < spot.z1:
            panel = as_panel(panels[spot.panel])
            for row in rows_within(spot, 0, panel.rows):
                for column in columns_within(spot, row, 0, panel.columns):
                    usable[panel.first_pixel + row * panel.columns + column] = 0


class Neighbours(NamedTuple):
    """Spots in the order of their rows, so that those near a box are quickly found."""

    spots: FloatArray
    y_px: FloatArray
    reach_x: FloatArray
    reach_y: float

    @classmethod
    def of(cls, spots: FloatArray) -> Neighbours:
        """Sort some spots."""
        spots = spots[np.argsort(Spots.of(spots).y_px)]
        reach_x, reach_y = half_widths(spots)
        return cls(
            spots, Spots.of(spots).y_px.astype(float), reach_x, float(reach_y.max(initial=0) + 1)
        )

    def mark(self, boxes: Boxes, places: IntArray, min_pixels: int) -> None:
        """Set OVERLAPPED on the background pixels of `boxes` that lie in any of the spots.

        A box that this would leave with fewer than `min_pixels` relies on its robust fit instead.
        """
        _mark_neighbours(
            self, self._level_with(boxes, places, self.reach_y), boxes, places, min_pixels
        )

    def around(self, boxes: Boxes, places: IntArray) -> Predicted:
        """List the spots whose centres lie in each box, or within a pixel of it."""
        return _list_spots(self.spots, self._level_with(boxes, places, 1), boxes, places)

    def _level_with(self, boxes: Boxes, places: IntArray, reach: float) -> IntArray:
        """Return, for each box, the range of the spots that lie within so many rows of it."""
        y0 = Places.of(places).y0
        return np.searchsorted(
            self.y_px, np.column_stack([y0 - reach, y0 + boxes.shape[:, 1] + reach])
        )


@compiled
def _list_spots(spots: FloatArray, ranges: IntArray, boxes: Boxes, places: IntArray) -> Predicted:
    start = np.zeros(len(places) + 1, np.int64)
    found: list[float] = []
    for box, (panel, x0, y0, z0, z1) in enumerate(places):
        frames, _, columns = boxes.shape[box]
        for k in range(ranges[box, 0], ranges[box, 1]):
            if -1 < spots[uint64(k), 1] - x0 < columns + 1:
                spot = as_spot(spots[k])
                if spot.panel == panel and spot.z0 < z1 and spot.z1 > z0:
                    first = spot.z0 - z0 if frames == z1 - z0 else 0  # or the box is flattened
                    found.extend(
                        (spot.x_px - x0, spot.y_px - y0, float(first), float(spot.z1 - z0))
                    )
        start[box + 1] = len(found) // 4
    return Predicted(start, np.array(found).reshape(-1, 4))


@compiled_lean
def _mark_neighbours(
    near: Neighbours, ranges: IntArray, boxes: Boxes, places: IntArray, min_pixels: int
) -> None:
    (spots, _, reach_x, _), pending = near, uint8(128)  # a bit that DIALS does not use
    for box, (panel, x0, y0, z0, z1) in enumerate(places):
        frames, rows, columns = boxes.shape[box]
        mask = boxes.mask[span(boxes, box)]
        middle = float32(x0 + columns / 2)
        half = float32(columns / 2)
        for k in range(ranges[box, 0], ranges[box, 1]):
            if not abs(spots[uint64(k), 1] - middle) < half + reach_x[uint64(k)]:
                continue
            spot = as_spot(spots[k])
            if spot.panel != panel or spot.z1 <= z0 or spot.z0 >= z1:
                continue
            # A flattened box holds the sum of its frames.
            first = max(spot.z0 - z0, 0) if frames == z1 - z0 else 0
            for row in rows_within(spot, y0, rows):
                across = columns_within(spot, row + y0, x0, columns)
                for frame in range(first, min(spot.z1 - z0, frames)):
                    for column in across:
                        mask[uint64((frame * rows + row) * columns + column)] |= pending
        free = float32(0)
        for i in range(mask.size):
            free += float32(is_free(mask[i]) & (mask[i] < pending))
        mark = uint8(OVERLAPPED if free >= min_pixels else 0)
        for i in range(mask.size):
            claimed = uint8(mask[i] & (BACKGROUND | pending)) == uint8(BACKGROUND | pending)
            mask[i] = uint8(mask[i] & ~pending) | (mark if claimed else uint8(0))


def centre_pixels(spots: FloatArray, panels: IntArray) -> IntArray:
    """Return the flat index of the pixel nearest to the centre of each spot."""
    s = Spots.of(spots)
    panel = Panel(*panels[s.panel.astype(int)].T)
    x = np.clip(s.x_px.astype(int), 0, panel.columns - 1)
    y = np.clip(s.y_px.astype(int), 0, panel.rows - 1)
    return panel.first_pixel + y * panel.columns + x
