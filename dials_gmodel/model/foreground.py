"""Bragg spots as elliptical cylinders, and the masks that they make."""

from __future__ import annotations

import math

import numpy as np

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.compiled import compiled
from dials_gmodel.fit.boxes import BACKGROUND, OVERLAPPED, VALID, Boxes
from dials_gmodel.model.geometry import COLUMNS, FIRST_PIXEL, ROWS

# Spots are a float32 array with one row each. A spot covers the frames Z0 <= z < Z1 and
# the pixels whose centres have XX dx² + 2 XY dx dy + YY dy² <= 1 about (X, Y).
PANEL, X, Y, Z0, Z1, XX, XY, YY = range(8)
MARGIN = 0.8  # pixels; DIALS counts a pixel as foreground if any corner is inside


def no_spots() -> FloatArray:
    """Return an empty list of spots."""
    return np.empty((0, 8), np.float32)


def on_frames(spots: FloatArray, first: int, stop: int) -> FloatArray:
    """Return the spots that touch the frames `first` to `stop - 1`."""
    return spots[(spots[:, Z0] < stop) & (spots[:, Z1] > first)]


def half_widths(spots: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return how far each spot reaches along x and along y."""
    determinant = spots[:, XX] * spots[:, YY] - spots[:, XY] ** 2
    return np.sqrt(spots[:, YY] / determinant), np.sqrt(spots[:, XX] / determinant)


def widened(spots: FloatArray, pixels: float = MARGIN) -> FloatArray:
    """Return the spots with about `pixels` added to their narrowest radius."""
    narrowest = 1 / np.sqrt(np.maximum(spots[:, XX], spots[:, YY]))
    result = spots.copy()
    result[:, XX:] *= (narrowest / (narrowest + pixels))[:, None] ** 2
    return result


@compiled
def _rows(spot: FloatArray) -> tuple[int, int]:
    reach = math.sqrt(spot[XX] / (spot[XX] * spot[YY] - spot[XY] * spot[XY]))
    return math.ceil(spot[Y] - reach - 0.5), math.floor(spot[Y] + reach - 0.5) + 1


@compiled
def _columns(spot: FloatArray, row: int) -> tuple[int, int]:
    dy = row + 0.5 - spot[Y]
    reach = math.sqrt(max((spot[XY] * dy) ** 2 - spot[XX] * (spot[YY] * dy * dy - 1), 0.0))
    centre = spot[X] - 0.5 - spot[XY] * dy / spot[XX]
    return math.ceil(centre - reach / spot[XX]), math.floor(centre + reach / spot[XX]) + 1


@compiled
def mask_spots(usable: IntArray, panels: IntArray, spots: FloatArray, frame: int) -> None:
    """Clear the flat array `usable` wherever a spot lies on this frame."""
    for spot in spots:
        if spot[Z0] <= frame < spot[Z1]:
            panel = panels[int(spot[PANEL])]
            top, bottom = _rows(spot)
            for row in range(max(top, 0), min(bottom, panel[ROWS])):
                left, right = _columns(spot, row)
                start = panel[FIRST_PIXEL] + row * panel[COLUMNS]
                for column in range(max(left, 0), min(right, panel[COLUMNS])):
                    usable[start + column] = 0


def mark_neighbours(boxes: Boxes, places: IntArray, spots: FloatArray, min_pixels: int) -> None:
    """Set OVERLAPPED on the background pixels of `boxes` that lie in any of the `spots`.

    `places` gives each box's panel, x0, y0, z0 and z1. A box that this would leave with
    fewer than `min_pixels` is not touched: its fit has to rely on being robust.
    """
    spots = on_frames(spots, places[:, 3].min(), places[:, 4].max())
    if len(spots):
        spots = spots[np.argsort(spots[:, Y])]
        reach = half_widths(spots)[1].max() + 1
        first = np.searchsorted(spots[:, Y], places[:, 2] - reach)
        stop = np.searchsorted(spots[:, Y], places[:, 2] + boxes.shape[:, 1] + reach)
        _mark_neighbours(boxes, places, spots, half_widths(spots)[0], first, stop, min_pixels)


@compiled
def _mark_neighbours(
    boxes: Boxes,
    places: IntArray,
    spots: FloatArray,
    reach_x: FloatArray,
    first: IntArray,
    stop: IntArray,
    min_pixels: int,
) -> None:
    pending = 128  # a bit that DIALS does not use
    for box in range(places.shape[0]):
        panel, x0, y0 = places[box, 0], places[box, 1], places[box, 2]
        z0, z1 = places[box, 3], places[box, 4]
        frames, rows, columns = boxes.shape[box, 0], boxes.shape[box, 1], boxes.shape[box, 2]
        mask = boxes.mask[boxes.start[box] : boxes.start[box + 1]]
        for i in range(first[box], stop[box]):
            if not x0 - reach_x[i] < spots[i, X] < x0 + columns + reach_x[i]:
                continue
            spot = spots[i]
            if spot[PANEL] != panel or spot[Z1] <= z0 or spot[Z0] >= z1:
                continue
            near, far = max(int(spot[Z0]) - z0, 0), min(int(spot[Z1]) - z0, frames)
            if frames < z1 - z0:  # a flattened box holds the sum of its frames
                near, far = 0, 1
            top, bottom = _rows(spot)
            for row in range(max(top - y0, 0), min(bottom - y0, rows)):
                left, right = _columns(spot, row + y0)
                for frame in range(near, far):
                    for column in range(max(left - x0, 0), min(right - x0, columns)):
                        mask[(frame * rows + row) * columns + column] |= pending
        free = 0
        for i in range(mask.size):
            free += (mask[i] & (VALID | BACKGROUND | OVERLAPPED | pending)) == VALID | BACKGROUND
        mark = OVERLAPPED if free >= min_pixels else 0
        for i in range(mask.size):
            claimed = (mask[i] & (BACKGROUND | pending)) == BACKGROUND | pending
            mask[i] = (mask[i] & ~pending) | (mark if claimed else 0)
