"""Sums over frames, pixel by pixel, with the Bragg spots left out."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from dials_gmodel.arrays import BoolArray, FloatArray, IntArray
from dials_gmodel.compiled import compiled
from dials_gmodel.fit.noise import Noise
from dials_gmodel.modelling.masks.foreground import mask_spots, on_frames

# Memory is the bottleneck, so several frames are added to a strip while it is in the cache.
HELD_FRAMES, STRIP_PIXELS = 5, 1 << 15


class Frame(NamedTuple):
    """One image. A pixel is valid if it is `usable` and `lowest <= value <= highest`."""

    values: FloatArray  # flat, int32 or float32
    usable: IntArray  # flat, uint8
    lowest: float = -1e30
    highest: float = 1e30

    def valid(self) -> BoolArray:
        """Tell which pixels are valid."""
        return np.asarray(
            (self.usable > 0) & (self.values >= self.lowest) & (self.values <= self.highest)
        )


class Frames(Protocol):
    """The images of one sweep."""

    @property
    def included(self) -> list[int]:
        """The frames that may be read."""

    def __len__(self) -> int: ...

    def read(self, index: int) -> Frame:
        """Return frame `index`, counted from zero."""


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


class Stack:
    """The sum of a few frames, and the number of them in which each pixel is background."""

    def __init__(self, panels: IntArray, size: int, statistics: PixelStatistics | None = None):
        self.panels = panels
        self.statistics = statistics
        self.counts = np.zeros(size, np.float32)
        self.exposure = np.zeros(size, np.float32)
        self._background = np.empty((HELD_FRAMES, size), np.uint8)

    def add(
        self,
        frames: Frames,
        indices: Sequence[int],
        spots: FloatArray,
        after_each: Callable[[FloatArray, IntArray], object] = lambda values, added: None,
    ) -> None:
        """Add the pixels of some frames that are valid and outside `spots`.

        `after_each` is given each frame's values, and which of them were added.
        """
        spots = on_frames(spots, indices[0], indices[-1] + 1)
        for first in range(0, len(indices), HELD_FRAMES):
            held = []
            for index, background in zip(indices[first:], self._background, strict=False):
                frame = frames.read(index)
                np.copyto(background, frame.usable)
                mask_spots(background, self.panels, spots, index)
                held.append(frame._replace(usable=background))
            for start in range(0, self.counts.size, STRIP_PIXELS):
                for frame in held:
                    self._add_strip(frame, slice(start, start + STRIP_PIXELS))
            for frame in held:
                after_each(frame.values, frame.usable)

    def _add_strip(self, frame: Frame, strip: slice) -> None:
        values, background = frame.values[strip], frame.usable[strip]
        limits = float(frame.lowest), float(frame.highest)
        _add(values, *limits, background, self.counts[strip], self.exposure[strip])
        if (kept := self.statistics) is not None and kept.squares.size:
            _add_spread(
                values, background, kept.squares[strip], kept.minimum[strip], kept.maximum[strip]
            )

    def record(self) -> None:
        """Pass the sums to the statistics. Call this once, before changing or clearing them."""
        if self.statistics is not None:
            self.statistics.images += self.exposure
            self.statistics.total += self.counts

    def clear(self) -> None:
        """Start again."""
        self.counts.fill(0)
        self.exposure.fill(0)


@compiled
def _add(
    values: FloatArray,
    lowest: float,
    highest: float,
    background: IntArray,
    counts: FloatArray,
    exposure: FloatArray,
) -> None:
    # Doubles get a loop of their own, here and below, or they would halve the vectors.
    for i in range(values.size):
        background[i] = (background[i] != 0) & (values[i] >= lowest) & (values[i] <= highest)
    for i in range(values.size):
        value = np.float32(values[i])
        counts[i] += value if background[i] else np.float32(0)
        exposure[i] += np.float32(background[i])


@compiled
def _add_spread(
    values: FloatArray,
    background: IntArray,
    squares: FloatArray,
    minimum: FloatArray,
    maximum: FloatArray,
) -> None:
    for i in range(values.size):
        value = np.float32(values[i])
        kept = np.float64(value if background[i] else np.float32(0))
        squares[i] += kept * kept
    for i in range(values.size):  # min and max would compile to slow masked stores
        value = np.float32(values[i])
        minimum[i] = np.fmin(minimum[i], value if background[i] else np.float32(np.inf))
        maximum[i] = np.fmax(maximum[i], value if background[i] else np.float32(-np.inf))


def noise_dispersion(counts: FloatArray, exposure: FloatArray) -> float:
    """Return the variance of a pixel over its mean, from differences between neighbours.

    This is 1 for frames in photons, unless the pixels differ in their response. Every test
    of significance in the modeller is scaled by it.
    """
    run = 256
    usable = counts.size // run * run
    stride = max(1, usable // run // 2000)
    c = counts[:usable].reshape(-1, run)[::stride].astype(float)
    e = exposure[:usable].reshape(-1, run)[::stride]
    alike = (e[:, 1:] == e[:, :-1]) & (e[:, 1:] > 0)
    scatter = (np.diff(c, axis=1) ** 2 * alike).sum(axis=1)
    level = ((c[:, 1:] + c[:, :-1]) * alike).sum(axis=1)
    if not (seen := scatter > 0).any():
        return 1.0
    ratio = scatter[seen] / np.maximum(level[seen], 1e-3 * scatter[seen])
    # Spots and rings only ever add to the scatter, so trust the quieter runs.
    estimate = 1.1 * float(np.quantile(ratio, 0.25))
    return max(min(2 * estimate - 1.3, estimate), 1.0)  # the estimate itself strays up to 1.15
