"""Images, as every step of the modeller takes them."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple, Protocol

import numpy as np

from dials_gmodel.fit.noise import Noise
from dials_gmodel.runtime.arrays import BoolArray, FloatArray, IntArray
from dials_gmodel.runtime.compiled import compiled_lean


class Frame(NamedTuple):
    """One image. A pixel is valid if it is `usable` and `lowest <= value <= highest`."""

    values: FloatArray  # flat, int32 or float32
    usable: IntArray  # flat, uint8
    lowest: float = -1e30
    highest: float = 1e30

    def valid(self) -> BoolArray:
        """Tell which pixels are valid."""
        valid = np.empty(self.values.size, bool)
        _valid(self.values, self.usable, inclusive_limits(self), valid)
        return valid


def inclusive_limits(frame: Frame) -> FloatArray:
    """Return the valid range in the type of the pixels, in which it is quickest to test."""
    if frame.values.dtype.kind == "f":
        return np.array([frame.lowest, frame.highest], frame.values.dtype)
    widest = np.iinfo(frame.values.dtype)
    limits = np.clip([np.ceil(frame.lowest), np.floor(frame.highest)], widest.min, widest.max)
    return np.asarray(limits, frame.values.dtype)


@compiled_lean
def _valid(values: FloatArray, usable: IntArray, limits: FloatArray, out: BoolArray) -> None:
    lowest, highest = limits[0], limits[1]
    for i in range(values.size):
        out[i] = (usable[i] != 0) & (values[i] >= lowest) & (values[i] <= highest)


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
        frame, lowest = self.source.read(index), self.noise.lowest_photons
        if self.noise == Noise():
            return frame._replace(lowest=max(frame.lowest, lowest))
        return Frame(self.noise.to_photons(frame.values), frame.valid().view(np.uint8), lowest)
