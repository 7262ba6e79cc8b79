"""Bragg spots as elliptical cylinders, and the masks that they make."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from dials_gmodel.fit.boxes import BACKGROUND, OVERLAPPED, VALID, Boxes, Predicted, is_free
from dials_gmodel.model.geometry import Panel, as_panel
from dials_gmodel.runtime.arrays import FloatArray, IntArray
from dials_gmodel.runtime.compiled import compiled, compiled_lean

MARGIN = 0.8  # pixels; DIALS counts a pixel as foreground if any corner is inside
USUALLY_AROUND = 16  # spots in a box; with more, they are listed twice
MIDDLE = 0.35  # of a spot's radius; less misses a misplaced spot, more takes in satellites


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
        return np.column_stack(np.broadcast_arrays(*self)).astype(np.float32)


@compiled
def as_spot(row: FloatArray) -> Spots:
    """Name the entries of one row of a table of spots."""
    return Spots(int(row[0]), row[1], row[2], int(row[3]), int(row[4]), row[5], row[6], row[7])


def no_spots() -> FloatArray:
    """Return an empty list of spots."""
    return np.empty((0, 8), np.float32)


def on_frames(spots: FloatArray, first: int, stop: int) -> FloatArray:
    """Return the spots that touch the frames `first` to `stop - 1`."""
    s = Spots.of(spots)
    return spots[(s.z0 < stop) & (s.z1 > first)]


def half_widths(spots: FloatArray) -> tuple[FloatArray, FloatArray]:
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


def mask_spots(usable: IntArray, panels: IntArray, spots: FloatArray, frame: int) -> None:
    """Clear the flat array `usable` wherever a spot lies on this frame."""
    paint_spots(usable, panels, spots, frame, 0)


@compiled_lean
def paint_spots(
    image: IntArray, panels: IntArray, spots: FloatArray, frame: int, value: int
) -> None:
    """Give a value to the pixels of a flat image wherever a spot lies on this frame."""
    for entry in spots:
        spot = as_spot(entry)
        if spot.z0 <= frame < spot.z1:
            panel = as_panel(panels[spot.panel])
            top, bottom = spot_rows(spot)
            for row in range(max(top, 0), min(bottom, panel.rows)):
                left, right = spot_columns(spot, row)
                start = panel.first_pixel + row * panel.columns
                for column in range(max(left, 0), min(right, panel.columns)):
                    image[start + column] = value


def mark_neighbours(boxes: Boxes, places: IntArray, spots: FloatArray, min_pixels: int) -> None:
    """Set OVERLAPPED on the background pixels of `boxes` that lie in any of the `spots`.

    `places` gives each box's panel, x0, y0, z0 and z1. A box that this would leave with
    fewer than `min_pixels` is not touched: its fit has to rely on being robust.
    """
    Neighbours.of(on_frames(spots, places[:, 3].min(), places[:, 4].max())).mark(
        boxes, places, min_pixels
    )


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
        return cls(spots, Spots.of(spots).y_px.astype(float), reach_x, reach_y.max(initial=0) + 1)

    def mark(self, boxes: Boxes, places: IntArray, min_pixels: int) -> None:
        """Do as `mark_neighbours`."""
        first = np.searchsorted(self.y_px, places[:, 2] - self.reach_y)
        stop = np.searchsorted(self.y_px, places[:, 2] + boxes.shape[:, 1] + self.reach_y)
        _mark_neighbours(boxes, places, self.spots, self.reach_x, first, stop, min_pixels)

    def around(self, boxes: Boxes, places: IntArray) -> Predicted:
        """List the spots whose centres lie in each box, or within a pixel of it."""
        first = np.searchsorted(self.y_px, places[:, 2] - 1)
        stop = np.searchsorted(self.y_px, places[:, 2] + boxes.shape[:, 1] + 1)
        start = np.zeros(len(places) + 1, np.int64)
        room = USUALLY_AROUND * len(places)
        while True:
            _list_spots(boxes, places, self.spots, first, stop, start, found := np.empty((room, 4)))
            if start[-1] <= room:
                return Predicted(start, found[: start[-1]])
            room = start[-1]

    def middles(self) -> Neighbours:
        """Return the parts of the spots that lie near their centres."""
        spots = self.spots.copy()
        for term in Spots.of(spots)[-3:]:
            term /= MIDDLE**2
        return Neighbours(spots, self.y_px, MIDDLE * self.reach_x, MIDDLE * self.reach_y + 1)

    def covered(self, boxes: Boxes, places: IntArray) -> IntArray:
        """Return, for each pixel of `boxes`, whether it lies in any of the spots."""
        blank = boxes._replace(mask=np.full(boxes.mask.size, VALID | BACKGROUND, np.uint8))
        self.mark(blank, places, 0)
        return np.asarray(blank.mask & OVERLAPPED)


@compiled_lean
def _list_spots(
    boxes: Boxes,
    places: IntArray,
    spots: FloatArray,
    first: IntArray,
    stop: IntArray,
    start: IntArray,
    found: FloatArray,
) -> None:
    """Count the spots of each box into `start`, and list as many as `found` has room for."""
    count = 0
    for box in range(places.shape[0]):
        x0, z0, z1 = places[box, 1], places[box, 3], places[box, 4]
        for k in range(first[box], stop[box]):
            if -1 < spots[np.uint64(k), 1] - x0 < boxes.shape[box, 2] + 1:
                spot = as_spot(spots[k])
                if spot.panel == places[box, 0] and spot.z0 < z1 and spot.z1 > z0:
                    if count < len(found):
                        found[count, 0], found[count, 1] = (
                            spot.x_px - x0,
                            spot.y_px - places[box, 2],
                        )
                        flattened = boxes.shape[box, 0] < z1 - z0
                        found[count, 2] = 0 if flattened else spot.z0 - z0
                        found[count, 3] = spot.z1 - z0
                    count += 1
        start[box + 1] = count


@compiled_lean
def _mark_neighbours(
    boxes: Boxes,
    places: IntArray,
    spots: FloatArray,
    reach_x: FloatArray,
    first: IntArray,
    stop: IntArray,
    min_pixels: int,
) -> None:
    pending = np.uint8(128)  # a bit that DIALS does not use
    for box in range(places.shape[0]):
        panel, x0, y0 = places[box, 0], places[box, 1], places[box, 2]
        z0, z1 = places[box, 3], places[box, 4]
        frames, rows, columns = boxes.shape[box, 0], boxes.shape[box, 1], boxes.shape[box, 2]
        mask = boxes.mask[boxes.start[box] : boxes.start[box + 1]]
        middle, half = np.float32(x0 + columns / 2), np.float32(columns / 2)
        for k in range(first[box], stop[box]):
            if not abs(spots[np.uint64(k), 1] - middle) < half + reach_x[np.uint64(k)]:
                continue
            spot = as_spot(spots[k])
            if spot.panel != panel or spot.z1 <= z0 or spot.z0 >= z1:
                continue
            near, far = max(spot.z0 - z0, 0), min(spot.z1 - z0, frames)
            if frames < z1 - z0:  # a flattened box holds the sum of its frames
                near, far = 0, 1
            top, bottom = spot_rows(spot)
            for row in range(max(top - y0, 0), min(bottom - y0, rows)):
                left, right = spot_columns(spot, row + y0)
                for frame in range(near, far):
                    for column in range(max(left - x0, 0), min(right - x0, columns)):
                        mask[np.uint64((frame * rows + row) * columns + column)] |= pending
        free = np.float32(0)
        for i in range(mask.size):
            free += np.float32(is_free(mask[i]) & (mask[i] < pending))
        mark = np.uint8(OVERLAPPED if free >= min_pixels else 0)
        for i in range(mask.size):
            claimed = np.uint8(mask[i] & (BACKGROUND | pending)) == np.uint8(BACKGROUND | pending)
            mask[i] = np.uint8(mask[i] & ~pending) | (mark if claimed else np.uint8(0))


def centre_pixels(spots: FloatArray, panels: IntArray) -> IntArray:
    """Return the flat index of the pixel nearest to the centre of each spot."""
    s = Spots.of(spots)
    panel = Panel(*panels[s.panel.astype(int)].T)
    x = np.clip(s.x_px.astype(int), 0, panel.columns - 1)
    y = np.clip(s.y_px.astype(int), 0, panel.rows - 1)
    return np.asarray(panel.first_pixel + y * panel.columns + x)
