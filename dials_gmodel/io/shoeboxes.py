"""DIALS' shoeboxes: their foregrounds, their pixels as flat arrays, and their backgrounds."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from dxtbx import flumpy

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.compiled import compiled
from dials_gmodel.fit.boxes import BACKGROUND, FOREGROUND, OVERLAPPED, VALID, Boxes, Fit, Outcome
from dials_gmodel.io.columns import column, shoebox_places
from dials_gmodel.io.dials_types import Detector, Table

PLAIN, PARALLAX = "SimplePxMmStrategy", "ParallaxCorrectedPxMmStrategy"

CHUNK = 400  # shoeboxes: about what the processor's cache holds


def can_mark(detector: Detector) -> bool:
    """Tell whether the detector's pixels lie where `mark_foreground` takes them to."""
    return {panel.get_px_mm_strategy().name() for panel in detector} <= {PLAIN, PARALLAX}


def mark_foreground(table: Table, detector: Detector, divergence_rad: FloatArray) -> None:
    """A pixel is foreground if any of its corners lies within the divergence of a spot's ray."""
    places = shoebox_places(table)
    s1 = column(table, "s1")
    spots = np.column_stack(
        [places[:, 1:3], s1 / np.linalg.norm(s1, axis=1)[:, None], divergence_rad]
    )
    for number in np.unique(places[:, 0]).tolist():
        panel = detector[number]
        rows = np.flatnonzero(places[:, 0] == number)
        axes = np.array([panel.get_fast_axis(), panel.get_slow_axis(), panel.get_normal()])
        spots[rows, 2:5] = spots[rows, 2:5] @ axes.T
        mu = panel.get_mu() * (panel.get_px_mm_strategy().name() == PARALLAX)
        sensor = np.array(
            [*axes @ panel.get_origin(), *panel.get_pixel_size(), mu, panel.get_thickness()]
        )
        shoeboxes = table["shoebox"]
        for row in rows.tolist():
            mark_box(flumpy.to_numpy(shoeboxes[row].mask), sensor, spots[row])


@compiled
def mark_box(mask: IntArray, sensor: FloatArray, spot: FloatArray) -> None:
    """Mark one shoebox. Places and the ray are in mm from the crystal, along the panel's axes."""
    origin_x, origin_y, height, pixel_x, pixel_y, mu, thickness = sensor
    x0, y0, ray_x, ray_y, ray_z, divergence = spot
    frames, rows, columns = mask.shape
    left = origin_x + x0 * pixel_x
    top = origin_y + y0 * pixel_y
    depth = 0.0  # the mean path in the sensor
    if mu > 0:
        path = thickness / abs(ray_z)
        depth = 1 / mu - (path + 1 / mu) * math.exp(-mu * path)
    inside = np.empty((rows + 1, columns + 1), np.bool_)
    for j in range(rows + 1):
        for i in range(columns + 1):
            x = left + i * pixel_x
            y = top + j * pixel_y
            shrink = 1 - depth / math.sqrt(x * x + y * y + height**2)
            x, y = x * shrink, y * shrink
            cos2 = (x * ray_x + y * ray_y + height * ray_z) ** 2 / (x * x + y * y + height**2)
            inside[j, i] = 1 - cos2 <= divergence**2
    for z in range(frames):
        for j in range(rows):
            for i in range(columns):
                touched = inside[j, i] | inside[j, i + 1] | inside[j + 1, i] | inside[j + 1, i + 1]
                mask[z, j, i] |= FOREGROUND if touched else BACKGROUND


class Batch(NamedTuple):
    """Some shoeboxes of one experiment."""

    boxes: Boxes
    places: IntArray  # panel, x0, y0, z0 and z1
    rows: IntArray  # of the table
    shoeboxes: list[Any]  # DIALS' own

    def write_back(self, fit: Fit) -> None:
        """Give DIALS' shoeboxes their backgrounds and their masks."""
        boxes = self.boxes
        shoeboxes = self.shoeboxes
        for box in np.flatnonzero(fit.outcome == Outcome.FAILED):
            # DIALS would sum this peak over a zero background, unless some of it is marked as bad.
            mask = boxes.mask[boxes.start[box] : boxes.start[box + 1]]
            mask[(mask & FOREGROUND) != 0] |= OVERLAPPED
        mask = shoeboxes[0].mask
        data = shoeboxes[0].data
        masks = boxes.mask.astype(mask.as_numpy_array().dtype, copy=False)
        background = fit.background.astype(data.as_numpy_array().dtype, copy=False)
        edges = boxes.start.tolist()
        for shoebox, shape, first, last in zip(
            shoeboxes, boxes.shape.tolist(), edges, edges[1:], strict=False
        ):
            shoebox.background = type(data)(background[first:last].reshape(shape))
            shoebox.mask = type(mask)(masks[first:last].reshape(shape))


def batches(table: Table, rows: IntArray, lowest: float) -> Iterator[Batch]:
    """Yield the shoeboxes of some rows. A pixel below `lowest` is a mark, and is made invalid."""
    places = shoebox_places(table)
    all_shoeboxes = table["shoebox"]
    for part in np.array_split(rows, -(-rows.size // CHUNK)):
        shoeboxes = [all_shoeboxes[row] for row in part.tolist()]
        masks = [shoebox.mask.as_numpy_array() for shoebox in shoeboxes]
        boxes = Boxes.from_arrays([shoebox.data.as_numpy_array() for shoebox in shoeboxes], masks)
        if lowest > -1e30:
            boxes.mask[boxes.counts < lowest] &= ~np.uint8(VALID | BACKGROUND)
        yield Batch(boxes, places[part], part, shoeboxes)
