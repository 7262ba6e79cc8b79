"""Shoeboxes as flat arrays, and what a fit reports about each."""

from __future__ import annotations

import enum
from typing import NamedTuple

import numpy as np
from numpy import uint8, uint64

from dials_gmodel.arrays import BoolArray, FloatArray, IntArray
from dials_gmodel.compiled import compiled, compiled_lean

# DIALS' mask bits.
VALID = 1
BACKGROUND = 2
FOREGROUND = 4
BACKGROUND_USED = 16
OVERLAPPED = 32

SIDES = ((0, -1), (0, 1), (-1, 0), (1, 0))  # the steps to the four neighbours of a pixel


class Outcome(enum.IntEnum):
    """How a background was found. Stored in the `background.outcome` column."""

    NOT_TRIED = 0
    FITTED = 1
    MODEL_AS_IS = 2
    FELL_BACK = 3
    FAILED = 4
    ALL_ZERO = 5


class Boxes(NamedTuple):
    """Several shoeboxes, end to end. Box `i` has the pixels `start[i]:start[i + 1]`."""

    counts: FloatArray  # float32
    mask: IntArray  # uint8 mask bits; a fit sets BACKGROUND_USED
    start: IntArray  # int64
    shape: IntArray  # int64 (boxes, 3): frames, rows, columns

    @classmethod
    def from_arrays(cls, counts: list[FloatArray], masks: list[IntArray]) -> Boxes:
        """Pack three-dimensional arrays of counts and mask bits."""
        shape = np.array([box.shape for box in counts], dtype=np.int64)
        return cls(
            np.concatenate(counts, axis=None).astype(np.float32, copy=False),
            np.concatenate(masks, axis=None).astype(uint8),
            np.concatenate([[0], np.cumsum(shape.prod(axis=1))]),
            shape,
        )

    def pixels_of(self, rows: IntArray) -> IntArray:
        """Return the places of some boxes' pixels in the flat arrays."""
        return _stretches(self.start, rows)[1]

    def select(self, rows: IntArray) -> Boxes:
        """Return a copy of some boxes."""
        start, pixels = _stretches(self.start, rows)
        counts = self.counts[pixels]
        mask = self.mask[pixels]
        return Boxes(counts, mask, start, self.shape[rows])


class Predicted(NamedTuple):
    """The spots predicted in and around each box. Box `i` has the rows `start[i]:start[i + 1]`."""

    start: IntArray
    spots: FloatArray  # x, y, and the frames z0 <= z < z1, all from the corner of the box

    @classmethod
    def none(cls, boxes: int) -> Predicted:
        """Return an empty list for each of so many boxes."""
        return cls(np.zeros(boxes + 1, np.int64), np.empty((0, 4)))

    def select(self, rows: IntArray) -> Predicted:
        """Return the lists of some boxes."""
        start, chosen = _stretches(self.start, rows)
        return Predicted(start, self.spots[chosen])


def _stretches(start: IntArray, rows: IntArray) -> tuple[IntArray, IntArray]:
    """Return where some boxes start once they are put end to end, and what to take for that."""
    sizes = np.diff(start)[rows]
    moved = np.append(0, sizes.cumsum())
    return moved, np.arange(moved[-1]) + np.repeat(start[rows] - moved[:-1], sizes)


class Places(NamedTuple):
    """The columns of a table of places, which has a row for each box."""

    panel: IntArray
    x0: IntArray
    y0: IntArray
    z0: IntArray
    z1: IntArray  # the box ends before this frame

    @classmethod
    def of(cls, table: IntArray) -> Places:
        """Return views of the columns of a table."""
        return cls(*table.T)

    @property
    def depth(self) -> IntArray:
        """The frames of each box."""
        return self.z1 - self.z0

    @property
    def frames(self) -> range:
        """The frames of all the boxes."""
        return range(self.z0.min(), self.z1.max())


class Fit(NamedTuple):
    """The fitted backgrounds of some `Boxes`."""

    background: FloatArray  # float32, one value for each pixel
    outcome: IntArray  # an Outcome for each box
    scale: FloatArray  # the fitted background over the model's
    variance: FloatArray  # of the background summed under the peak; NaN if not estimated

    @classmethod
    def blank(cls, boxes: Boxes) -> Fit:
        """Make the arrays that a fit of `boxes` fills."""
        count = len(boxes.shape)
        return cls(
            np.zeros(boxes.counts.size, np.float32),
            np.zeros(count, np.int32),
            np.zeros(count),
            np.full(count, np.nan),
        )

    @property
    def follows_model(self) -> BoolArray:
        """Whether each box was given the model, scaled or not."""
        return np.isin(self.outcome, [Outcome.FITTED, Outcome.MODEL_AS_IS])


@compiled_lean
def span(boxes: Boxes, box: int) -> slice:
    """Return where the pixels of a box lie in the flat arrays."""
    return slice(boxes.start[box], boxes.start[box + 1])


@compiled
def is_free(bits: int) -> bool:
    """Tell whether a pixel is valid background that no other spot claims."""
    return bool(uint8(bits & (VALID | BACKGROUND | OVERLAPPED)) == uint8(VALID | BACKGROUND))


@compiled
def is_peak(bits: int) -> bool:
    """Tell whether a pixel is valid foreground."""
    return bool(uint8(bits & (VALID | FOREGROUND)) == uint8(VALID | FOREGROUND))


@compiled_lean
def pixel_at(pixel: int, down: int, right: int, columns: int, size: int) -> int:
    """Return the flat index so many rows and columns from a pixel, or -1 beyond the image."""
    other = pixel + down * columns + right
    return other if 0 <= pixel % columns + right < columns and 0 <= other < size else -1


@compiled_lean
def sum_beside(image: FloatArray, pixel: int, columns: int) -> float:
    """Sum the four neighbours of a pixel in a flat image, as far as it has them."""
    total = 0.0
    for down, right in SIDES:
        other = pixel_at(pixel, down, right, columns, image.size)
        total += image[other] if other >= 0 else 0.0
    return total


@compiled_lean
def sum_under_peak(values: FloatArray, mask: IntArray) -> float:
    """Sum over the valid foreground."""
    total = 0.0
    for i in range(values.size):
        value = values[i]
        total += value if is_peak(mask[i]) else 0.0
    return total


@compiled
def background_pixels(mask: IntArray, where: IntArray) -> int:
    """List the pixels that are free, and return their number."""
    count = 0
    for i in range(mask.size):
        where[uint64(count)] = i
        count += is_free(mask[i])
    return count


@compiled
def gather(values: FloatArray, where: IntArray, out: FloatArray) -> FloatArray:
    """Copy `values[where]` to the front of `out`, and return that part."""
    for i in range(where.size):
        out[i] = values[uint64(where[i])]
    return out[: where.size]


@compiled
def mark_used(mask: IntArray, where: IntArray) -> None:
    """Record that these pixels went into the fit."""
    for i in range(where.size):
        mask[uint64(where[i])] |= BACKGROUND_USED


@compiled_lean
def largest(boxes: Boxes) -> int:
    """Return the length of scratch array that any of the boxes fits in."""
    most = 0
    for frames, rows, columns in boxes.shape:
        most = max(most, frames * rows * columns)
    return most + 1


def summed_frames(boxes: Boxes, places: IntArray) -> FloatArray:
    """Return how many frames went into a pixel of each box: 1 unless it was flattened."""
    return Places.of(places).depth / boxes.shape[:, 0]
