"""Measure the detector's noise from its frames."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dials_gmodel.fit.noise import PATCH, PATCH_PIXELS, Noise, measure_noise
from dials_gmodel.fit.photons import MOST_PATCHES
from dials_gmodel.model.geometry import Shape, split_panels
from dials_gmodel.modelling.frames import Frame, Frames
from dials_gmodel.runtime.arrays import FloatArray

SPARE_FRAMES = 6
MOST_FRAMES = 3  # of a small detector; a large one has enough patches on one


def spread_out(frames: Sequence[int], number: int) -> list[int]:
    """Choose up to `number` frames, evenly through the scan."""
    number = min(number, len(frames))
    return [frames[(2 * i + 1) * len(frames) // (2 * number)] for i in range(number)]


def frame_noise(
    frames: Frames, shapes: Sequence[Shape], patches_wanted: int = MOST_PATCHES
) -> Noise:
    """Describe the detector, from a few frames."""
    on_a_frame = sum(rows * columns for rows, columns in shapes) // PATCH_PIXELS + 1
    chosen = spread_out(frames.included, min(MOST_FRAMES, patches_wanted // on_a_frame + 1))
    stride = on_a_frame // patches_wanted + 1
    # A blank or dropped frame says nothing, so then others are tried.
    spare = [k for k in spread_out(frames.included, SPARE_FRAMES) if k not in chosen]
    lit, blank = list[FloatArray](), [np.empty((0, PATCH_PIXELS))]
    for index in (*chosen, *spare):
        patches = _valid_patches(frames.read(index), shapes, stride)
        (lit if (patches != patches[:1, :1]).any() else blank).append(patches)
        if len(lit) == len(chosen):
            break
    return measure_noise(np.concatenate(lit or blank))


def _valid_patches(frame: Frame, shapes: Sequence[Shape], stride: int) -> FloatArray:
    patches = []
    for panel in zip(*(split_panels(a, shapes) for a in frame[:2]), strict=True):
        values, usable = (_patches(image, stride) for image in panel)
        valid = (usable > 0) & (values >= frame.lowest) & (values <= frame.highest)
        patches.append(values[valid.all(axis=1)])
    return np.concatenate(patches)


def _patches(image: FloatArray, stride: int) -> FloatArray:
    rows, columns = (side // size for side, size in zip(image.shape, PATCH, strict=True))
    grid = image[: rows * PATCH[0], : columns * PATCH[1]].reshape(rows, PATCH[0], columns, PATCH[1])
    y, x = np.divmod(np.arange(0, rows * columns, stride), max(columns, 1))
    return grid[y, :, x].reshape(-1, PATCH_PIXELS)
