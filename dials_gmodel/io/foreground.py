"""Mark the foreground of a sweep's shoeboxes as DIALS' Gaussian profile model does, but faster."""

from __future__ import annotations

import math

import numpy as np

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.compiled import compiled
from dials_gmodel.fit.boxes import BACKGROUND, FOREGROUND, Boxes
from dials_gmodel.io.dials_types import Experiment


def can_mark(experiment: Experiment) -> bool:
    """Tell whether the profile model and the detector are of the kinds that are known here."""
    strategies = {panel.get_px_mm_strategy().name() for panel in experiment.detector}
    known = strategies <= {"SimplePxMmStrategy", "ParallaxCorrectedPxMmStrategy"}
    return known and getattr(experiment.profile, "name", None) == "gaussian_rs"


def mark_foreground(
    experiment: Experiment, boxes: Boxes, places: IntArray, s1: FloatArray, xyz: FloatArray
) -> None:
    """A pixel is foreground if any of its corners lies within the divergence of the beam `s1`."""
    frames = experiment.scan.get_array_range()
    divergence = np.atleast_1d(np.array(experiment.profile.delta_b(deg=False)))
    divergence = divergence.take(np.floor(xyz[:, 2]).astype(int) - frames[0], mode="clip")
    panels = np.empty((len(places), 5, 3))
    for number in np.unique(places[:, 0]).tolist():
        panel = experiment.detector[number]
        parallax = panel.get_px_mm_strategy().name() != "SimplePxMmStrategy"
        sensor = panel.get_mu() * parallax, panel.get_thickness(), 0
        axes = panel.get_origin(), panel.get_fast_axis(), panel.get_slow_axis()
        panels[places[:, 0] == number] = *axes, (*panel.get_pixel_size(), 0), sensor
    rays = s1 / np.linalg.norm(s1, axis=1, keepdims=True)
    spots = np.column_stack([rays, xyz[:, :2], divergence])
    mark_corners(boxes, places, panels, spots, frames)


@compiled
def mark_corners(
    boxes: Boxes, places: IntArray, panels: FloatArray, spots: FloatArray, scan: tuple[int, int]
) -> None:
    """Do the work of `mark_foreground`, with its arrays."""
    for box, (frames, rows, columns) in enumerate(boxes.shape):
        (_, x0, y0, z0, _), (origin, fast, slow, pixel, sensor) = places[box], panels[box]
        # In the panel's own axes, a place on it is (x, y, height) from the crystal.
        ray, (x_px, y_px, divergence) = spots[box], spots[box, 3:]
        ox = oy = o2 = sx = sy = so = 0.0
        for k in range(3):
            ox, oy, o2 = ox + origin[k] * fast[k], oy + origin[k] * slow[k], o2 + origin[k] ** 2
            sx, sy, so = sx + ray[k] * fast[k], sy + ray[k] * slow[k], so + ray[k] * origin[k]
        height2, up = o2 - ox * ox - oy * oy, so - ox * sx - oy * sy
        depth, mu = 0.0, sensor[0]  # the mean path in the sensor, at the middle of the spot
        if mu > 0:
            x, y = ox + x_px * pixel[0], oy + y_px * pixel[1]
            path = sensor[1] * math.sqrt(1 + (x * x + y * y) / height2)
            depth = 1 / mu - (path + 1 / mu) * math.exp(-mu * path)
        inside, width = np.empty((rows + 1) * (columns + 1), np.bool_), columns + 1
        for row in range(rows + 1):
            for column in range(width):
                x, y = ox + (x0 + column) * pixel[0], oy + (y0 + row) * pixel[1]
                shrink = 1 - depth / math.sqrt(x * x + y * y + height2)
                x, y = x * shrink, y * shrink
                cos2 = (x * sx + y * sy + up) ** 2 / (x * x + y * y + height2)
                inside[np.uint64(row * width + column)] = 1 - cos2 <= divergence**2
        bits = np.empty(rows * columns, np.uint8)
        for row in range(rows):
            above, below = inside[row * width :], inside[(row + 1) * width :]
            for column in range(columns):
                touched = above[column] | above[column + 1] | below[column] | below[column + 1]
                bits[np.uint64(row * columns + column)] = FOREGROUND if touched else BACKGROUND
        for z in range(max(scan[0] - z0, 0), min(scan[1] - z0, frames)):
            mask = boxes.mask[boxes.start[box] + z * bits.size :]
            for i in range(bits.size):
                mask[i] |= bits[i]
