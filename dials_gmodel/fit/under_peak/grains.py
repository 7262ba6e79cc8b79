"""Grains of ice under a peak: the few that can be picked out, and the sand of the rest."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.compiled import compiled, compiled_lean
from dials_gmodel.fit.boxes import fill
from dials_gmodel.fit.profile import frame_share
from dials_gmodel.fit.under_peak import solver as gls
from dials_gmodel.fit.under_peak.solver import Solver

SIZES = 4.0 * 2.0 ** np.arange(14)  # photons: the middles of the classes of grain
SIZE_SPREAD = 0.35  # within a class, so that the classes blend into one distribution
# The odds for one of the trial shapes, of which some six share a grain's evidence. Lower
# spends time on grains that the doubt would cover; higher leaves real ones under the peak.
TAKEN_AT_ODDS = 0.15
MOST_GRAINS = 20  # a large one takes several shapes
SAND_PITCH = 3.0  # pixels along the ring; shorter costs time, longer understates the sand
MOST_PLACES = 16  # along and across the ring; beyond that the trial shapes are spread out
LENGTHS = (0.7, 1.3)  # of the trial shapes, over the usual grain's


class Grains(NamedTuple):
    """What the frames showed of each ring's grains."""

    rates: FloatArray  # (ring, size): grains for each photon of the ring's smooth part
    sand: FloatArray  # (ring,): the variance of the smaller grains, for each such photon
    width_px: float  # rms, across the ring
    length_px: float  # rms, along it
    sigma_frames: float

    @classmethod
    def none(cls) -> Grains:
        """Return the description of smooth rings."""
        return cls(np.zeros((0, SIZES.size)), np.zeros(0), 1.0, 1.5, 0.4)


class Patch(NamedTuple):
    """The pixels near a peak, in slabs of frames."""

    across: FloatArray  # pixels from the peak, at right angles to the ring
    along: FloatArray
    ring: FloatArray  # its smooth part, summed over the frames
    edges: IntArray  # the frames at which slabs start and end


class _Trials(NamedTuple):
    """Every trial grain is one of the shapes in space times one of those in time."""

    space: FloatArray  # with zeros to fill out the rows and the columns, for speed
    time: FloatArray
    photons: FloatArray  # of the ring, that each shape in space stands for in one step of time
    slab: FloatArray  # room for a row of `space`, and for a column
    sums: FloatArray


@compiled
def add_sand(solver: Solver, patch: Patch, variance: float, sigma_frames: float) -> None:
    """Let the ring's height vary along it and in time, by `variance` for each photon."""
    slabs, frames = patch.edges.size - 1, patch.edges[-1]
    periods = min(max(round(frames / max(3.0 * sigma_frames, 1.0)), 1), slabs, 4)
    reach = np.abs(patch.along).max()
    pitch = max(SAND_PITCH, reach / 2.5)
    shape, when = np.empty(patch.ring.size), np.empty(slabs)
    for place in range(-round(reach / pitch - 0.2), round(reach / pitch - 0.2) + 1):
        photons = 0.0
        for i in range(shape.size):
            shape[i] = patch.ring[i] * max(1 - abs(patch.along[i] / pitch - place), 0.0)
            photons += shape[i]
        for period in range(periods if photons > 1e-3 else 0):
            for z in range(slabs):
                length = patch.edges[z + 1] - patch.edges[z]
                when[z] = length / frames * (z * periods // slabs == period)
            gls.add(solver, shape, when, variance / (photons * when.sum()))


@compiled
def add_grains(solver: Solver, patch: Patch, grains: Grains, ring: int) -> tuple[float, float]:
    """Take in the likeliest grain, again and again, while there is a likely one.

    The peak must be the solver's first shape. Returns the mean and the variance of what the
    grains that were not taken add to it. Those are the ones that look like the peak itself.
    """
    trials, rates = _trials(patch, grains), grains.rates[ring]
    places, times = trials.photons.size, trials.time.shape[0]
    sums, response = np.zeros((3, times, places), np.float32), np.empty(solver.weight.size)
    score, information, overlap = sums[0], sums[1], sums[2]
    space, time, photons, slab, column = trials
    squared = _Trials(_squares(space), _squares(time), photons, slab, column)
    _project(squared, solver.weight, solver.weight, information)
    known = 0
    for _ in range(MOST_GRAINS + 1):
        for k in range(known, solver.added[0]):
            _project(trials, solver.weight, solver.factors[k], overlap)
            for t in range(times):
                for j in range(places):
                    information[t, j] -= overlap[t, j] ** 2
        known = solver.added[0]
        _project(trials, solver.weight, solver.residual, score)
        sigma, peak = math.sqrt(gls.doubt(solver, 0, response)), gls.amount(solver, 0)
        _project(trials, solver.weight, response, overlap)
        best, best_t, best_j, best_square = math.log(TAKEN_AT_ODDS), -1, -1, 0.0
        for t in range(times):
            for j in range(places):
                q, s = score[t, j], max(information[t, j], 1e-9)
                if (q > 0) & (q * q > max(4.0, 2 * best) * s):
                    odds, _, square = _odds(rates, q, s, overlap[t, j], peak, sigma)
                    odds = odds + math.log(trials.photons[j])
                    if odds > best:
                        best, best_t, best_j, best_square = odds, t, j, square
        if best_t < 0:
            break
        shape, when = (
            trials.space[best_j, : patch.ring.size].astype(np.float64),
            trials.time[best_t].astype(np.float64),
        )
        if not gls.add(solver, shape, when, best_square):
            break
    total, mean, variance = 1.0, 0.0, 0.0
    for t in range(times):
        for j in range(places):
            leak = overlap[t, j]
            if leak > 0.25:
                s = max(information[t, j], 1e-9)
                odds, size, square = _odds(rates, score[t, j], s, leak, peak, sigma)
                odds = math.exp(min(odds + math.log(trials.photons[j]), 0.0))
                total += odds
                mean += odds * size * leak
                variance += odds * square * leak * leak
    return mean / total, variance / total - (mean / total) ** 2


@compiled
def _squares(matrix: FloatArray) -> FloatArray:
    values, squares = matrix.ravel(), np.empty(matrix.size, np.float32)
    for i in range(values.size):
        squares[i] = values[i] * values[i]
    return squares.reshape(matrix.shape)


@compiled_lean
def _odds(
    rates: FloatArray, score: float, information: float, leak: float, peak: float, sigma: float
) -> tuple[float, float, float]:
    """Return the log odds of a grain, for a photon of the ring, and its size's two moments.

    A grain takes `leak` times its photons from the peak, which cannot become negative.
    """
    most, total, mean, square = -1e30, 0.0, 0.0, 0.0
    for k in range(SIZES.size):
        if rates[k] > 0:
            size, prior = SIZES[k], (SIZE_SPREAD * SIZES[k]) ** 2
            variance = 1 / (information + 1 / prior)
            fitted = variance * (score + size / prior)
            gain = 0.5 * (fitted**2 / variance - size**2 / prior)
            deficit = max(leak * fitted - max(peak, 0.0), 0.0)
            gain -= 0.5 * deficit**2 / (sigma**2 + leak**2 * variance)
            if gain < most - 15:
                continue
            if gain > most:
                shrink = math.exp(max(most - gain, -700.0))
                most, total, mean, square = gain, total * shrink, mean * shrink, square * shrink
            weight = rates[k] * math.sqrt(variance / prior) * math.exp(gain - most)
            total, mean = total + weight, mean + weight * fitted
            square += weight * (fitted**2 + variance)
    return most + math.log(total), mean / total, square / total


@compiled_lean
def _project(trials: _Trials, weight: FloatArray, vector: FloatArray, out: FloatArray) -> None:
    """Set `out` to the product of `vector` with each weighted trial grain."""
    slab, sums, pixels = trials.slab, trials.sums, weight.size // trials.time.shape[1]
    for z in range(trials.time.shape[1]):
        for i in range(pixels):
            slab[i] = weight[np.uint64(z * pixels + i)] * vector[np.uint64(z * pixels + i)]
        _times_rows(trials.space, slab, sums)
        for t in range(out.shape[0]):
            share, kept = trials.time[t, z], np.float32(z > 0)
            for j in range(out.shape[1]):
                out[t, j] = kept * out[t, j] + share * sums[j]


@compiled_lean
def _times_rows(matrix: FloatArray, vector: FloatArray, out: FloatArray) -> None:
    """Multiply a vector by each row of a matrix, four rows at a time."""
    for four in range(matrix.shape[0] // 4):
        a = b = c = d = np.float32(0)
        for i in range(vector.size):
            a, b = a + matrix[4 * four, i] * vector[i], b + matrix[4 * four + 1, i] * vector[i]
            c, d = c + matrix[4 * four + 2, i] * vector[i], d + matrix[4 * four + 3, i] * vector[i]
        out[4 * four], out[4 * four + 1], out[4 * four + 2], out[4 * four + 3] = a, b, c, d


@compiled
def _bells(position: FloatArray, sigma: float, reach: float, step: float) -> FloatArray:
    """Return Gaussians of unit area, `step` apart, at these positions."""
    half = int(reach / step)
    bells, one = np.zeros((2 * half + 1, _padded(position.size, 16)), np.float32), np.float32(1)
    for k in range(bells.shape[0]):
        for i in range(position.size):
            x = np.float32((position[i] - (k - half) * step) / sigma)
            t = x * x / np.float32(64)  # exp(-t) to the 32nd power, which vectorises
            y = one - t / np.float32(3) * (one - t / np.float32(4))
            y = one - t * (one - t / np.float32(2) * y)
            for _ in range(5):
                y *= y
            bells[k, i] = y / np.float32(2.5066 * sigma) if abs(x) < 4 else np.float32(0)
    return bells


@compiled
def _padded(size: int, multiple: int) -> int:
    return -(-size // multiple) * multiple


@compiled
def _trials(patch: Patch, grains: Grains) -> _Trials:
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
    reach = max(np.abs(patch.along).max() - 0.5, 1.0)
    sideways = max(0.9 * grains.width_px, 2 * reach / MOST_PLACES)
    rows = _bells(patch.across, grains.width_px, reach, sideways)
    steps = [max(0.9 * length * grains.length_px, 2 * reach / MOST_PLACES) for length in LENGTHS]
    most = len(rows) * len(LENGTHS) * (2 * int(reach / steps[0]) + 1)
    space = np.empty((most + 3, rows.shape[1]), np.float32)
    level = np.zeros(rows.shape[1], np.float32)
    for i in range(patch.ring.size):
        level[i] = patch.ring[i]
    photons, count, faintest = np.empty(most), 0, 0.06 * patch.ring.max()
    for k, length in enumerate(LENGTHS):
        bells = _bells(patch.along, length * grains.length_px, reach, steps[k])
        for row in range(len(rows)):
            for bell in range(len(bells)):
                seen, ring = _product(rows[row], bells[bell], level, space[count])
                if seen > 0.35 and ring > faintest * seen:
                    photons[count] = ring / seen * sideways * steps[k] / (len(LENGTHS) * len(time))
                    count += 1
    for spare in range(count, _padded(count, 4)):
        fill(space[spare], 0.0)
    slab, sums = np.zeros(level.size, np.float32), np.empty(len(space), np.float32)
    return _Trials(space[: _padded(count, 4)], time, photons[:count], slab, sums)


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
