"""Sums over frames, pixel by pixel, with the Bragg spots left out."""

from __future__ import annotations

import dataclasses
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.build.frames import Frames, inclusive_limits
from dials_gmodel.compiled import compiled
from dials_gmodel.fit.noise import Noise
from dials_gmodel.model.geometry import Shape, split_panels
from dials_gmodel.model.spots import mask_spots, on_frames

MOST_STACKED = 16  # frames: in more, a spot on one of them would be lost in the noise

_STATISTICS = threading.Lock()


@dataclasses.dataclass
class PixelStatistics:
    """The statistics of Parkhurst et al. (2017), section 2.1.

    The sums are of float32 terms in float64, so they do not depend on the order in which
    frames are added. `squares`, `minimum` and `maximum` are empty unless asked for.
    """

    images: FloatArray
    total: FloatArray
    squares: FloatArray
    minimum: FloatArray
    maximum: FloatArray
    pixels: Any  # the index of those that are kept

    @classmethod
    def empty(cls, shapes: Sequence[Shape], spread: bool, step: int = 1) -> PixelStatistics:
        """Start the statistics of one pixel in `step`, along each side of each panel."""
        size = sum(map(math.prod, shapes))
        pixels = cast(Any, slice(None))
        if step > 1:
            panels = split_panels(np.arange(size), shapes)
            pixels = np.concatenate([panel[::step, ::step] for panel in panels], axis=None)
            size = pixels.size
        least = np.full(size * spread, np.inf, np.float32)
        return cls(
            np.zeros(size, np.float32), np.zeros(size), np.zeros(least.size), least, -least, pixels
        )

    def add_spread(self, values: FloatArray, background: IntArray) -> None:
        """Take in the squares and the extremes of one frame."""
        values = values[self.pixels].astype(np.float32)
        kept = background[self.pixels] > 0
        with _STATISTICS:
            np.add(self.squares, np.square(values, dtype=float), self.squares, where=kept)
            np.minimum(self.minimum, values, self.minimum, where=kept)
            np.maximum(self.maximum, values, self.maximum, where=kept)

    def merge(self, other: PixelStatistics) -> None:
        """Add the statistics of other frames."""
        self.images += other.images
        self.total += other.total
        self.squares += other.squares
        np.minimum(self.minimum, other.minimum, out=self.minimum)
        np.maximum(self.maximum, other.maximum, out=self.maximum)

    def restore(self, noise: Noise) -> None:
        """Convert from photons to the detector's units."""
        if noise == Noise():
            return
        gain, floor = noise.gain, noise.floor
        if self.squares.size:
            self.squares = gain**2 * self.squares + floor * (
                2 * gain * self.total + floor * self.images
            )
        self.total = gain * self.total + floor * self.images
        self.minimum, self.maximum = map(noise.from_photons, (self.minimum, self.maximum))

    def mean(self) -> FloatArray:
        """Return the mean of each pixel, or zero where it was never seen."""
        return (self.total / np.maximum(self.images, 1)).astype(np.float32)

    def variance(self) -> FloatArray:
        """Return the sample variance of each pixel, or zero where it was seen under twice."""
        scatter = self.squares - self.total**2 / np.maximum(self.images, 1)
        return (np.maximum(scatter, 0) / np.maximum(self.images - 1, 1)).astype(np.float32)


class ShortStack:
    """The sum of a few frames, and the number of them in which each pixel is background."""

    def __init__(self, panels: IntArray, size: int, statistics: PixelStatistics | None = None):
        self.panels = panels
        self.statistics = statistics  # the stacks of other threads may share it
        self.counts = np.empty(size, np.float32)
        self.exposure = np.empty(size, np.uint8)
        self.background = np.empty(size, np.uint8)  # of the last frame

    def fill(
        self,
        frames: Frames,
        indices: Sequence[int],
        spots: FloatArray,
        after_each: Callable[[FloatArray, IntArray], object] = lambda values, added: None,
    ) -> None:
        """Sum the pixels of up to `MOST_STACKED` frames that are valid and outside `spots`.

        `after_each` is given each frame's values, and which of them were added.
        """
        spots = on_frames(spots, indices[0], indices[-1] + 1)
        kept = self.statistics
        background = self.background
        self.counts[:] = self.exposure[:] = 0
        for index in indices:
            frame = frames.read(index)
            np.copyto(background, frame.usable)
            mask_spots(background, self.panels, spots, index)
            add_valid(frame.values, inclusive_limits(frame), background, self.counts, self.exposure)
            if kept is not None and kept.squares.size:
                kept.add_spread(frame.values, background)
            after_each(frame.values, background)
            del frame  # before the next is read
        if kept is not None:
            with _STATISTICS:
                kept.total += self.counts[kept.pixels]
                kept.images += self.exposure[kept.pixels]


@compiled
def add_valid(
    values: FloatArray,
    limits: FloatArray,
    usable: IntArray,
    counts: FloatArray,
    exposure: FloatArray,
) -> None:
    """Add a frame to `counts` and `exposure`, and clear `usable` where it is beyond its limits."""
    lowest, highest = limits
    for i in range(values.size):
        valid = (usable[i] != 0) & (values[i] >= lowest) & (values[i] <= highest)
        counts[i] += np.float32(values[i]) if valid else np.float32(0)
        exposure[i] += valid
        usable[i] = valid
