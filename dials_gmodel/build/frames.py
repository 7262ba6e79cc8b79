"""Images, as every step of the modeller takes them."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from dials_gmodel.arrays import BoolArray, FloatArray, IntArray
from dials_gmodel.fit.noise import PATCH, PATCH_PIXELS, Noise, measure_noise
from dials_gmodel.model.geometry import Shape, split_panels


class Frame(NamedTuple):
    """One image. A pixel is valid if it is `usable` and `lowest <= value <= highest`."""

    values: FloatArray  # flat, int32 or float32
    usable: IntArray  # flat, uint8
    lowest: float = -1e30
    highest: float = 1e30

    def valid(self) -> BoolArray:
        """Tell which pixels are valid."""
        lowest, highest = inclusive_limits(self)
        return (self.usable != 0) & (self.values >= lowest) & (self.values <= highest)


def inclusive_limits(frame: Frame) -> FloatArray:
    """Return the valid range in the type of the pixels, in which it is quickest to test."""
    if frame.values.dtype.kind == "f":
        return np.array([frame.lowest, frame.highest], frame.values.dtype)
    widest = np.iinfo(frame.values.dtype)
    limits = np.clip([np.ceil(frame.lowest), np.floor(frame.highest)], widest.min, widest.max)
    return np.asarray(limits, frame.values.dtype)


class Frames(Protocol):
    """The images of one sweep."""

    @property
    def included(self) -> list[int]:
        """The frames that may be read."""

    def __len__(self) -> int: ...

    def read(self, index: int) -> Frame:
        """Return frame `index`, counted from zero."""


@dataclasses.dataclass
class HeldFrames:
    """Frames that are in memory. Implements `Frames`."""

    frames: list[Frame]

    @property
    def included(self) -> list[int]:
        """The frames that may be read."""
        return list(range(len(self.frames)))

    def __len__(self) -> int:
        return len(self.frames)

    def read(self, index: int) -> Frame:
        """Return a frame."""
        return self.frames[index]


@dataclasses.dataclass
class FramesView:
    """Frames that are changed as they are read. Implements `Frames`."""

    source: Frames

    @property
    def included(self) -> list[int]:
        """The frames that may be read."""
        return self.source.included

    def __len__(self) -> int:
        return len(self.source)


@dataclasses.dataclass
class InPhotons(FramesView):
    """Frames on the scale on which a pixel's variance is its mean.

    A pixel that reads less than darkness would, as in an unlit border, is not valid.
    """

    noise: Noise

    def read(self, index: int) -> Frame:
        """Return a frame."""
        frame = self.source.read(index)
        lowest = self.noise.lowest_photons
        if self.noise == Noise():
            return frame._replace(lowest=max(frame.lowest, lowest))
        return Frame(self.noise.to_photons(frame.values), frame.valid().view(np.uint8), lowest)


MOST_PATCHES = 6000  # enough to measure the gain to about 1%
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
    lit = list[FloatArray]()
    blank = [np.empty((0, PATCH_PIXELS))]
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
        valid = Frame(values, usable, frame.lowest, frame.highest).valid()
        patches.append(values[valid.all(axis=1)])
    return np.concatenate(patches)


def _patches(image: FloatArray, stride: int) -> FloatArray:
    rows, columns = (side // size for side, size in zip(image.shape, PATCH, strict=True))
    grid = image[: rows * PATCH[0], : columns * PATCH[1]].reshape(rows, PATCH[0], columns, PATCH[1])
    y, x = np.divmod(np.arange(0, rows * columns, stride), max(columns, 1))
    return grid[y, :, x].reshape(-1, PATCH_PIXELS)
