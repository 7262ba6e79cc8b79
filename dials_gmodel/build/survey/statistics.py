"""Sums over frames, pixel by pixel, with the Bragg spots left out."""

from __future__ import annotations

import dataclasses
import threading
from collections.abc import Callable, Sequence

import numpy as np

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.build.frames import Frames, inclusive_limits
from dials_gmodel.compiled import add_times, compiled
from dials_gmodel.fit.noise import Noise
from dials_gmodel.model.geometry import Panel, Shape, panel_table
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
    rows: IntArray | None = None  # if only some rows are kept, their `stretches`

    @classmethod
    def of_rows(cls, shapes: Sequence[Shape], step: int) -> PixelStatistics:
        """Start all the statistics, for one row in `step` of each panel."""
        starts, sizes = [], []
        for panel in (Panel(*row) for row in panel_table(shapes)):
            starts.append(panel.first_pixel + panel.columns * np.arange(0, panel.rows, step))
            sizes.append(np.full(starts[-1].size, panel.columns))
        size = np.concatenate(sizes)
        rows = np.column_stack([np.concatenate(starts), size.cumsum() - size, size])
        return dataclasses.replace(cls.empty(int(size.sum()), True), rows=rows)

    def stretches(self, size: int) -> IntArray:
        """Return where each run of pixels starts on the frame and here, and its length."""
        return np.array([[0, 0, size]]) if self.rows is None else self.rows

    @classmethod
    def empty(cls, size: int, spread: bool) -> PixelStatistics:
        """Start the statistics of `size` pixels."""
        extra = size if spread else 0
        return cls(
            np.zeros(size, np.float32),
            np.zeros(size),
            np.zeros(extra),
            np.full(extra, np.inf, np.float32),
            np.full(extra, -np.inf, np.float32),
        )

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
        spots, kept = on_frames(spots, indices[0], indices[-1] + 1), self.statistics
        background = self.background
        self.counts[:] = self.exposure[:] = 0
        for index in indices:
            frame = frames.read(index)
            np.copyto(background, frame.usable)
            mask_spots(background, self.panels, spots, index)
            add_valid(frame.values, inclusive_limits(frame), background, self.counts, self.exposure)
            if kept is not None and kept.squares.size:
                spread = kept.squares, kept.minimum, kept.maximum
                with _STATISTICS:
                    _add_spread(frame.values, background, kept.stretches(background.size), spread)
            after_each(frame.values, background)
            del frame  # before the next is read
        if kept is not None:
            with _STATISTICS:
                stretches = kept.stretches(self.counts.size)
                _record(self.counts, self.exposure, stretches, kept.total, kept.images)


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


@compiled
def _record(
    counts: FloatArray,
    exposure: IntArray,
    stretches: IntArray,
    total: FloatArray,
    images: FloatArray,
) -> None:
    for source, target, size in stretches:
        add_times(total[target : target + size], 1.0, counts[source:])
        add_times(images[target : target + size], np.float32(1), exposure[source:])


@compiled
def _add_spread(
    image: FloatArray, mask: IntArray, stretches: IntArray, spread: tuple[FloatArray, ...]
) -> None:
    for source, target, size in stretches:
        values, background = image[source : source + size], mask[source:]
        squares, minimum, maximum = spread[0][target:], spread[1][target:], spread[2][target:]
        for i in range(values.size):
            kept = np.float64(np.float32(values[i]) if background[i] else np.float32(0))
            squares[i] += kept * kept
        for i in range(values.size):  # min and max would compile to slow masked stores
            value = np.float32(values[i])
            minimum[i] = np.fmin(minimum[i], value if background[i] else np.float32(np.inf))
            maximum[i] = np.fmax(maximum[i], value if background[i] else np.float32(-np.inf))
