"""The shapes that a grain of ice may have near a peak, and their products with its pixels."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import BoolArray, FloatArray, IntArray
from dials_gmodel.compiled import compiled, compiled_lean, copy_into, fill
from dials_gmodel.fit.profile import frame_share

# A trial shape needs this share of itself in the patch, and of the ring's top under it.
LEAST_INSIDE, FAINTEST_RING = 0.35, 0.06  # lower only costs time; higher misses grains at the edge

MOST_PLACES = 24  # along and across the ring; beyond that the trial shapes are spread out

LENGTHS = (0.7, 1.3)  # of the trial shapes, over the usual grain's, unless measured

SIZES = 4.0 * 2.0 ** np.arange(14)  # photons: the middles of the classes of grain


class Grains(NamedTuple):
    """What the frames showed of each ring's grains."""

    rates: FloatArray  # (ring, size): grains for each photon of the ring's smooth part
    overdispersion: FloatArray  # (ring,): the variance of the smaller grains, for each such photon
    width_px: float  # rms, across the ring
    length_px: float  # rms, along it
    sigma_frames: float
    length_spread: float = LENGTHS[1] - 1  # how far lengths stray from `length_px`, as a share

    @classmethod
    def none(cls) -> Grains:
        """Return the description of smooth rings."""
        return cls(np.zeros((0, SIZES.size)), np.zeros(0), 1.0, 1.5, 0.4)

    @property
    def grainy(self) -> BoolArray:
        """Whether each ring has grains of any size."""
        return (self.overdispersion > 0) | self.rates.any(axis=1)


class Patch(NamedTuple):
    """The pixels near a peak, in slabs of frames."""

    across: FloatArray  # pixels from the peak, at right angles to the ring
    along: FloatArray
    ring: FloatArray  # its smooth part, summed over the frames
    edges: IntArray  # the frames at which slabs start and end


class Trials(NamedTuple):
    """Every trial grain is one of the shapes in space times one of those in time."""

    space: FloatArray  # with zeros to fill out the rows and the columns, for speed
    time: FloatArray
    photons: FloatArray  # of the ring, that each shape in space stands for in one step of time
    slab: FloatArray  # room for a row of `space`, and for a column
    sums: FloatArray
    spans: IntArray  # for each four rows of `space`, the columns that are not all zero


@compiled_lean
def project(trials: Trials, weight: FloatArray, vector: FloatArray, out: FloatArray) -> None:
    """Set `out` to the product of `vector` with each weighted trial grain."""
    slab, sums, pixels = trials.slab, trials.sums, weight.size // trials.time.shape[1]
    for z in range(trials.time.shape[1]):
        for i in range(pixels):
            slab[i] = weight[np.uint64(z * pixels + i)] * vector[np.uint64(z * pixels + i)]
        _times_rows(trials.space, trials.spans, slab, sums)
        for t in range(out.shape[0]):
            share, kept = trials.time[t, z], np.float32(z > 0)
            for j in range(out.shape[1]):
                out[t, j] = kept * out[t, j] + share * sums[j]


@compiled_lean
def _times_rows(matrix: FloatArray, spans: IntArray, vector: FloatArray, out: FloatArray) -> None:
    """Multiply a vector by each row of a matrix, four rows at a time."""
    for four in range(matrix.shape[0] // 4):
        a = b = c = d = np.float32(0)
        first = np.uint64(spans[four, 0])
        for k in range(spans[four, 1] - spans[four, 0]):
            i = first + np.uint64(k)
            a, b = a + matrix[4 * four, i] * vector[i], b + matrix[4 * four + 1, i] * vector[i]
            c, d = c + matrix[4 * four + 2, i] * vector[i], d + matrix[4 * four + 3, i] * vector[i]
        out[4 * four], out[4 * four + 1], out[4 * four + 2], out[4 * four + 3] = a, b, c, d


@compiled
def _bells(position: FloatArray, sigma: float, reach: float, step: float) -> FloatArray:
    """Return Gaussians of unit area, `step` apart, at these positions."""
    half = int(reach / step)
    bells, one = np.zeros((2 * half + 1, padded(position.size, 16)), np.float32), np.float32(1)
    for k in range(bells.shape[0]):
        for i in range(position.size):
            x = np.float32((position[i] - (k - half) * step) / sigma)
            t = x * x / np.float32(64)  # exp(-t) to the 32nd power, which vectorises
            y = one - t / np.float32(3) * (one - t / np.float32(4))
            y = one - t * (one - t / np.float32(2) * y)
            for _ in range(5):
                y *= y
            bells[k, i] = y / np.float32(2.5066 * sigma) if abs(x) < 3.3 else np.float32(0)
    return bells


@compiled
def padded(size: int, multiple: int) -> int:
    """Round up to a multiple."""
    return -(-size // multiple) * multiple


@compiled
def trials_in(patch: Patch, grains: Grains) -> Trials:
    """Lay trial grains over a patch, about a sigma apart, wherever the ring is."""
    slabs, frames = patch.edges.size - 1, patch.edges[-1]
    beat = max(
        0.5 if grains.sigma_frames > 0.15 else 1.0, 0.5 * frames / slabs, grains.sigma_frames
    )
    time = np.zeros((1 if frames == 1 else int((frames - 1) / beat + 1.5), slabs), np.float32)
    for t in range(time.shape[0]):
        centre = frames / 2 + (t - (time.shape[0] - 1) / 2) * beat
        for z in range(slabs):
            for frame in range(patch.edges[z], patch.edges[z + 1]):
                time[t, z] += frame_share(float(frame), centre, grains.sigma_frames)
    reach, aside = max(np.abs(patch.along).max() - 0.5, 1.0), max(np.abs(patch.across).max(), 1.0)
    sideways = max(grains.width_px, 2 * aside / MOST_PLACES)
    rows = _bells(patch.across, grains.width_px, aside, sideways)
    lengths = 1 - grains.length_spread, 1 + grains.length_spread
    steps = [max(length * grains.length_px, 2 * reach / MOST_PLACES) for length in lengths]
    most = len(rows) * len(lengths) * (2 * int(reach / steps[0]) + 1)
    space = np.empty((most + 3, rows.shape[1]), np.float32)
    level = np.zeros(rows.shape[1], np.float32)
    copy_into(level, patch.ring)
    photons, count, faintest = np.empty(most), 0, FAINTEST_RING * patch.ring.max()
    spans = np.zeros((most // 4 + 1, 2), np.int64)
    spans[:, 0] = level.size
    for k, length in enumerate(lengths):
        bells = _bells(patch.along, length * grains.length_px, reach, steps[k])
        for bell in range(len(bells)):
            lit = np.flatnonzero(bells[bell])  # a short run: the pixels are in order along the ring
            for row in range(len(rows) if lit.size else 0):
                seen, ring = _product(rows[row], bells[bell], level, space[count])
                if seen > LEAST_INSIDE and ring > faintest * seen:
                    photons[count] = ring / seen * sideways * steps[k] / (len(lengths) * len(time))
                    span = spans[count // 4]
                    span[0], span[1] = min(span[0], lit[0]), max(span[1], lit[-1] + 1)
                    count += 1
    for spare in range(count, padded(count, 4)):
        fill(space[spare], 0.0)
    for span in spans:  # whole vectors of the processor
        length = padded(max(span[1] - span[0], 0), 16)
        span[0] = min(span[0], level.size - length)
        span[1] = span[0] + length
    slab, sums = np.zeros(level.size, np.float32), np.empty(len(space), np.float32)
    return Trials(space[: padded(count, 4)], time, photons[:count], slab, sums, spans)


@compiled_lean
def _product(
    row: FloatArray, bell: FloatArray, level: FloatArray, shape: FloatArray
) -> tuple[float, float]:
    """Set `shape` to a product. Return its sum, plain and weighted by `level`."""
    seen = ring = np.float32(0)
    for i in range(shape.size):
        shape[i] = value = row[i] * bell[i]
        seen, ring = seen + value, ring + value * level[i]
    return float(seen), float(ring)
