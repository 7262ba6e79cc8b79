"""Take shoeboxes to the scale on which a pixel's variance is its mean, where the fits work."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy import float32

from dials_gmodel.arrays import FloatArray, Pair
from dials_gmodel.compiled import compiled_lean
from dials_gmodel.fit.boxes import Boxes, Fit, is_free, is_peak, span
from dials_gmodel.fit.noise import Noise

# The fraction of a box that may lie far below the floor, as a few dead pixels do.
STRAY_LOW_FRACTION = 0.02


class Photons(NamedTuple):
    """Shoeboxes in photons, and the way back."""

    boxes: Boxes
    noise: Noise
    pedestal: FloatArray  # photons added to a box whose own floor is not the detector's

    @classmethod
    def of(cls, boxes: Boxes, noise: Noise, depth: FloatArray | None = None) -> Photons:
        """Convert some boxes. `depth` is the number of frames summed in each, if that is not 1."""
        boxes = boxes._replace(counts=noise.to_photons(boxes.counts))
        pedestal = np.zeros(len(boxes.shape), float32)
        if depth is not None:
            pedestal -= (depth - 1) * noise.floor / noise.gain
        photons = cls(boxes, noise, pedestal)
        boxes = boxes._replace(counts=photons._with_pedestal(boxes.counts, 1))
        if boxes.counts.min() < 0:
            photons = cls(boxes, noise, np.zeros_like(pedestal))
            _pedestals(boxes, noise.lowest_photons, photons.pedestal)
            boxes = boxes._replace(counts=photons._with_pedestal(boxes.counts, 1))
            pedestal += photons.pedestal
        return cls(boxes, noise, pedestal)

    @property
    def floors(self) -> FloatArray:
        """The value at which each box would have no variance, in the detector's units."""
        return np.asarray(self.noise.floor - self.noise.gain * self.pedestal, float)

    def parts(self, diffuse: FloatArray, rings: FloatArray) -> Pair:
        """Convert the two parts of a model. The diffuse one holds the offset."""
        diffuse = np.maximum(self._with_pedestal(self.noise.to_photons(diffuse), 1), float32(0))
        return diffuse, Noise(gain=self.noise.gain).to_photons(rings)

    def restored(self, fit: Fit) -> Fit:
        """Return a fit of these boxes in the detector's units."""
        background = self.noise.from_photons(self._with_pedestal(fit.background, -1))
        return fit._replace(background=background, variance=fit.variance * self.noise.gain**2)

    def _with_pedestal(self, values: FloatArray, sign: int) -> FloatArray:
        if not self.pedestal.any():
            return values
        return values + np.repeat(sign * self.pedestal, np.diff(self.boxes.start))


class PeakSums(NamedTuple):
    """For each box: what summation adds up, and the pixels that it has."""

    counts: FloatArray
    background: FloatArray
    peak_pixels: FloatArray
    background_pixels: FloatArray

    @property
    def flat_variance(self) -> FloatArray:
        """The variance of a flat background under the peak, for sums in photons."""
        fraction = self.peak_pixels / np.maximum(self.background_pixels, 1)
        return np.abs(self.background) * fraction


def peak_sums(boxes: Boxes, background: FloatArray) -> PeakSums:
    """Sum over the valid foreground of each box."""
    sums = np.zeros((4, len(boxes.shape)))
    _peak_sums(boxes, background, sums)
    return PeakSums(*sums)


@compiled_lean
def _peak_sums(boxes: Boxes, background: FloatArray, sums: FloatArray) -> None:
    for box in range(len(boxes.shape)):
        own = span(boxes, box)
        counts = boxes.counts[own]
        mask = boxes.mask[own]
        fitted = background[own]
        seen = under = peak = around = zero = float32(0)
        for i in range(mask.size):
            inside = is_peak(mask[i])
            count = float32(counts[i])
            level = float32(fitted[i])
            seen += count if inside else zero
            under += level if inside else zero
            peak += float32(inside)
            around += float32(is_free(mask[i]))
        sums[0, box] = seen
        sums[1, box] = under
        sums[2, box] = peak
        sums[3, box] = around


@compiled_lean
def _pedestals(boxes: Boxes, lowest: float, pedestal: FloatArray) -> None:
    """Raise each box that the noise cannot explain, until its mean equals its variance."""
    for box in range(pedestal.size):
        own = span(boxes, box)
        counts = boxes.counts[own]
        mask = boxes.mask[own]
        total, size, low = 0.0, 0, 0
        for i in range(counts.size):
            if is_free(mask[i]):
                total += min(max(counts[i], lowest), -4 * lowest)
                size += 1
                low += counts[i] < lowest
        if low <= STRAY_LOW_FRACTION * size and total >= 0:
            continue
        mean = 0.0
        reach = 1e30
        variance = 0.0
        for _ in range(6):  # clipped, for the sake of outliers
            total = squares = 0.0
            for i in range(counts.size):
                if is_free(mask[i]):
                    step = min(max(counts[i] - mean, -reach), reach)
                    total += step
                    squares += step * step
            mean += total / size
            variance = max(squares / size - (total / size) ** 2, 0.0)
            reach = 3 * math.sqrt(variance) + 1
        pedestal[box] = max(variance + 0.01 - mean, 0.0)
