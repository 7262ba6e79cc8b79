"""Take shoeboxes to the scale on which a pixel's variance is its mean, where the fits work."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dials_gmodel.fit.boxes import BACKGROUND, OVERLAPPED, VALID, Boxes, Fit, is_free, is_peak, span
from dials_gmodel.fit.noise import PATCH_PIXELS, Noise, measure_noise
from dials_gmodel.runtime.arrays import FloatArray
from dials_gmodel.runtime.compiled import compiled_lean

MOST_PATCHES = 6000  # more measure the noise better, and cost time
# The share of a box that may lie far below the floor. Lower, and a few dead pixels move the
# floor; higher, and a module with another pedestal is fitted as if it were empty.
STRAY_LOW_SHARE = 0.02
FEWEST_PAIRS = 500  # of neighbouring pixels; fewer give a noisy variance, more skip small tables
STEPS_TOLERANCE = 0.1  # lower, and a counter is measured needlessly; higher hides a small gain
MOST_STEPS_RATIO = 3.0  # lower overrules sound measurements; higher keeps spoiled ones


class Photons(NamedTuple):
    """Shoeboxes in photons, and the way back."""

    boxes: Boxes
    noise: Noise
    pedestal: FloatArray  # photons added to a box whose own floor is not the detector's

    @classmethod
    def of(
        cls, boxes: Boxes, noise: Noise | None = None, depth: FloatArray | None = None
    ) -> Photons:
        """Convert some boxes. Without `noise`, it is measured from their backgrounds.

        `depth` is the number of frames summed in each box's pixels, if that is not 1.
        """
        noise = noise_of_boxes(boxes) if noise is None else noise
        boxes = boxes._replace(counts=noise.to_photons(boxes.counts))
        pedestal = np.zeros(len(boxes.shape), np.float32)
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

    def parts(self, diffuse: FloatArray, rings: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Convert the two parts of a model. The diffuse one holds the offset."""
        diffuse = np.maximum(self._with_pedestal(self.noise.to_photons(diffuse), 1), np.float32(0))
        return diffuse, Noise(gain=self.noise.gain).to_photons(rings)

    def restored(self, fit: Fit) -> Fit:
        """Return a fit of these boxes in the detector's units."""
        background = self.noise.from_photons(self._with_pedestal(fit.background, -1))
        return fit._replace(background=background, variance=fit.variance * self.noise.gain**2)

    def _with_pedestal(self, values: FloatArray, sign: int) -> FloatArray:
        if not self.pedestal.any():
            return values
        return values + np.repeat(sign * self.pedestal, np.diff(self.boxes.start))


def noise_of_boxes(boxes: Boxes) -> Noise:
    """Measure the detector from the background pixels of some boxes.

    A ring through all of them would pass for noise. So the result must agree with the steps
    between neighbouring pixels, in the direction where those are smallest.
    """
    free = (boxes.mask & (VALID | BACKGROUND | OVERLAPPED)) == VALID | BACKGROUND
    patches, found = [np.empty(0, np.float32)], 0
    for first, last in zip(boxes.start[:-1].tolist(), boxes.start[1:].tolist(), strict=True):
        values = boxes.counts[first:last][free[first:last]]
        patches.append(values[: values.size // PATCH_PIXELS * PATCH_PIXELS])
        if (found := found + values.size) > MOST_PATCHES * PATCH_PIXELS:
            break
    pixels, sums = np.concatenate(patches), np.zeros((3, 4))
    _steps(boxes, sums)
    if not (sums := sums[sums[:, 0] >= FEWEST_PAIRS]).size:
        return measure_noise(pixels)
    mean, variance = (sums[:, 2:] / sums[:, 1:2])[(sums[:, 3] / sums[:, 1]).argmin()].tolist()
    are_counts = np.mean((pixels < 0) | (pixels % 1 != 0)) <= STRAY_LOW_SHARE if pixels.size else 0
    if are_counts and abs(variance - mean) <= STEPS_TOLERANCE * mean:
        return Noise()
    noise = measure_noise(pixels)
    expected = noise.gain * (mean - noise.floor) / noise.sharing
    if variance == 0 or 1 / MOST_STEPS_RATIO < expected / variance < MOST_STEPS_RATIO:
        return noise
    return Noise(0.0, variance / mean) if are_counts else Noise(min(mean, 0.0), 1.0, variance**0.5)


@compiled_lean
def _steps(boxes: Boxes, sums: FloatArray) -> None:
    """For z, y and x, sum the pairs of neighbours, their weights, means and variances."""
    for box in range(len(boxes.shape)):
        own = span(boxes, box)
        counts, mask = boxes.counts[own], boxes.mask[own]
        frames, rows, columns = boxes.shape[box]
        for axis, (stride, length) in enumerate(
            ((rows * columns, frames), (columns, rows), (1, columns))
        ):
            reach, pairs, total, squares = 1e30, 0, 0.0, 0.0
            for _ in range(3):  # each round drops more outliers
                pairs, total, squares = 0, 0.0, 0.0
                for i in range(counts.size - stride):
                    step = counts[i + stride] - counts[i]
                    inside = i // stride % length < length - 1 and abs(step) <= reach
                    if inside and is_free(mask[i]) and is_free(mask[i + stride]):
                        pairs += 1
                        total += counts[i] + step / 2
                        squares += step * step / 2
                reach = 7 * math.sqrt(squares / max(pairs, 1)) + 5
            weight = 1 / (abs(total) / max(pairs, 1) + 1)
            for k, term in enumerate(
                (float(pairs), weight * pairs, weight * total, weight * squares)
            ):
                sums[axis, k] += term


class PeakSums(NamedTuple):
    """For each box: what summation adds up, and the pixels that it has."""

    counts: FloatArray
    background: FloatArray
    peak_pixels: FloatArray
    background_pixels: FloatArray

    @property
    def flat_variance(self) -> FloatArray:
        """The variance of a flat background under the peak, for sums in photons."""
        share = self.peak_pixels / np.maximum(self.background_pixels, 1)
        return np.abs(self.background) * share


def peak_sums(boxes: Boxes, background: FloatArray) -> PeakSums:
    """Sum over the valid foreground of each box."""
    sums = np.zeros((4, len(boxes.shape)))
    _peak_sums(boxes, background, sums)
    return PeakSums(*sums)


@compiled_lean
def _peak_sums(boxes: Boxes, background: FloatArray, sums: FloatArray) -> None:
    for box in range(len(boxes.shape)):
        own = span(boxes, box)
        counts, mask, fitted = (
            boxes.counts[own],
            boxes.mask[own],
            background[own],
        )
        seen = under = peak = around = zero = np.float32(0)
        for i in range(mask.size):
            inside, count, level = is_peak(mask[i]), np.float32(counts[i]), np.float32(fitted[i])
            seen += count if inside else zero
            under += level if inside else zero
            peak += np.float32(inside)
            around += np.float32(is_free(mask[i]))
        sums[0, box], sums[1, box], sums[2, box], sums[3, box] = seen, under, peak, around


@compiled_lean
def _pedestals(boxes: Boxes, lowest: float, pedestal: FloatArray) -> None:
    """Raise each box that the noise cannot explain, until its mean equals its variance."""
    for box in range(pedestal.size):
        own = span(boxes, box)
        counts, mask = boxes.counts[own], boxes.mask[own]
        total, size, low = 0.0, 0, 0
        for i in range(counts.size):
            if is_free(mask[i]):
                total += min(max(counts[i], lowest), -4 * lowest)
                size += 1
                low += counts[i] < lowest
        if low <= STRAY_LOW_SHARE * size and total >= 0:
            continue
        mean, reach, variance = 0.0, 1e30, 0.0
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
