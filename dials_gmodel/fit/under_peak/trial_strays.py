"""The shapes that a stray may have near a peak, and their products with its pixels."""

from typing import NamedTuple

import numpy as np
from numpy import float32, uint64

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.compiled import compiled, compiled_lean, copy_into, fill
from dials_gmodel.fit.spot_shapes import frame_fraction

# A trial shape needs this fraction of itself in the patch, and of the highest density under it.
LEAST_INSIDE, RAREST = 0.35, 0.06

MOST_PLACES = 24  # along and across the ring; beyond that the trial shapes are spread out

SIZES = 4.0 * 2.0 ** np.arange(14)  # photons: the middles of the classes of stray


class StrayShape(NamedTuple):
    """The rms sizes of the usual stray. The defaults are those of a grain of ice."""

    width_px: float = 1.0  # across the ring
    length_px: float = 1.5  # along it
    sigma_frames: float = 0.4
    length_spread: float = 0.3  # how far lengths differ from `length_px`, as a fraction


class Patch(NamedTuple):
    """The pixels near a peak, in slabs of frames."""

    across: FloatArray  # pixels from the peak, at right angles to the ring
    along: FloatArray
    ring: FloatArray  # its smooth part, summed over the frames
    edges: IntArray  # the frames at which slabs start and end


class Trials(NamedTuple):
    """Every trial stray is one of the shapes in space times one of those in time."""

    space: FloatArray  # with zeros to fill out the rows and the columns, for speed
    time: FloatArray
    expected: FloatArray  # the strays that each shape in space stands for, in one step of time
    slab: FloatArray  # room for a row of `space`, and for a column
    sums: FloatArray
    spans: IntArray  # for each four rows of `space`, the columns that are not all zero


@compiled_lean
def project(trials: Trials, weight: FloatArray, vector: FloatArray, out: FloatArray) -> None:
    """Set `out` to the product of `vector` with each weighted trial stray."""
    slab = trials.slab
    sums = trials.sums
    pixels = weight.size // trials.time.shape[1]
    for z in range(trials.time.shape[1]):
        for i in range(pixels):
            slab[i] = weight[uint64(z * pixels + i)] * vector[uint64(z * pixels + i)]
        _times_rows(trials.space, trials.spans, slab, sums)
        for t in range(out.shape[0]):
            fraction = trials.time[t, z]
            kept = float32(z > 0)
            for j in range(out.shape[1]):
                out[t, j] = kept * out[t, j] + fraction * sums[j]


@compiled_lean
def _times_rows(matrix: FloatArray, spans: IntArray, vector: FloatArray, out: FloatArray) -> None:
    """Multiply a vector by each row of a matrix, four rows at a time."""
    for four in range(matrix.shape[0] // 4):
        a = b = c = d = float32(0)
        first = uint64(spans[four, 0])
        for k in range(spans[four, 1] - spans[four, 0]):
            i = first + uint64(k)
            a = a + matrix[4 * four, i] * vector[i]
            b = b + matrix[4 * four + 1, i] * vector[i]
            c = c + matrix[4 * four + 2, i] * vector[i]
            d = d + matrix[4 * four + 3, i] * vector[i]
        out[4 * four] = a
        out[4 * four + 1] = b
        out[4 * four + 2] = c
        out[4 * four + 3] = d


@compiled
def _bells(position: FloatArray, sigma: float, reach: float, step: float) -> FloatArray:
    """Return Gaussians of unit area, `step` apart, at these positions."""
    half = int(reach / step)
    bells = np.zeros((2 * half + 1, padded(position.size, 16)), float32)
    one = float32(1)
    for k in range(bells.shape[0]):
        for i in range(position.size):
            x = float32((position[i] - (k - half) * step) / sigma)
            t = x * x / float32(64)  # exp(-t) to the 32nd power, which vectorises
            y = one - t / float32(3) * (one - t / float32(4))
            y = one - t * (one - t / float32(2) * y)
            for _ in range(5):
                y *= y
            bells[k, i] = y / float32(2.5066 * sigma) if abs(x) < 3.3 else float32(0)
    return bells


@compiled
def padded(size: int, multiple: int) -> int:
    """Round up to a multiple."""
    return -(-size // multiple) * multiple


@compiled
def trials_in(patch: Patch, density: FloatArray, shape: StrayShape) -> Trials:
    """Lay trial strays over a patch, about a sigma apart, given how many each pixel expects."""
    slabs = patch.edges.size - 1
    frames = patch.edges[-1]
    beat = max(0.5 if shape.sigma_frames > 0.15 else 1.0, 0.5 * frames / slabs, shape.sigma_frames)
    time = np.zeros((1 if frames == 1 else int((frames - 1) / beat + 1.5), slabs), float32)
    for t in range(time.shape[0]):
        centre = frames / 2 + (t - (time.shape[0] - 1) / 2) * beat
        for z in range(slabs):
            for frame in range(patch.edges[z], patch.edges[z + 1]):
                time[t, z] += frame_fraction(float(frame), centre, shape.sigma_frames)
    reach = max(np.abs(patch.along).max() - 0.5, 1.0)
    aside = max(np.abs(patch.across).max(), 1.0)
    sideways = max(shape.width_px, 2 * aside / MOST_PLACES)
    rows = _bells(patch.across, shape.width_px, aside, sideways)
    lengths = 1 - shape.length_spread, 1 + shape.length_spread
    steps = [max(length * shape.length_px, 2 * reach / MOST_PLACES) for length in lengths]
    most = len(rows) * len(lengths) * (2 * int(reach / steps[0]) + 1)
    space = np.empty((most + 3, rows.shape[1]), float32)
    level = np.zeros(rows.shape[1], float32)
    copy_into(level, density)
    expected = np.empty(most)
    count = 0
    faintest = RAREST * density.max()
    spans = np.zeros((most // 4 + 1, 2), np.int64)
    spans[:, 0] = level.size
    for k, length in enumerate(lengths):
        bells = _bells(patch.along, length * shape.length_px, reach, steps[k])
        for bell in range(len(bells)):
            lit = np.flatnonzero(bells[bell])  # a short run: the pixels are in order along the ring
            for row in range(len(rows) if lit.size else 0):
                seen, rate = _product(rows[row], bells[bell], level, space[count])
                if seen > LEAST_INSIDE and rate > faintest * seen:
                    expected[count] = rate / seen * sideways * steps[k] / (len(lengths) * len(time))
                    span = spans[count // 4]
                    span[0], span[1] = min(span[0], lit[0]), max(span[1], lit[-1] + 1)
                    count += 1
    for spare in range(count, padded(count, 4)):
        fill(space[spare], 0.0)
    for span in spans:  # whole vectors of the processor
        length = padded(max(span[1] - span[0], 0), 16)
        span[0] = min(span[0], level.size - length)
        span[1] = span[0] + length
    slab = np.zeros(level.size, float32)
    sums = np.empty(len(space), float32)
    return Trials(space[: padded(count, 4)], time, expected[:count], slab, sums, spans)


@compiled_lean
def _product(
    row: FloatArray, bell: FloatArray, level: FloatArray, shape: FloatArray
) -> tuple[float, float]:
    """Set `shape` to a product. Return its sum, plain and weighted by `level`."""
    seen = rate = float32(0)
    for i in range(shape.size):
        shape[i] = value = row[i] * bell[i]
        seen = seen + value
        rate = rate + value * level[i]
    return float(seen), float(rate)
