"""Grains of ice under a peak, each taken in as far as the odds favour it."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from dials_gmodel.fit.boxes import fill
from dials_gmodel.fit.odds import UNBOUNDED, ramp
from dials_gmodel.fit.profile import frame_share
from dials_gmodel.fit.under_peak import solver as gls
from dials_gmodel.fit.under_peak.solver import Solver
from dials_gmodel.runtime.arrays import FloatArray, IntArray
from dials_gmodel.runtime.compiled import compiled, compiled_lean

SIZES = 4.0 * 2.0 ** np.arange(14)  # photons: the middles of the classes of grain
SIZE_SPREAD = 0.35  # within a class, so that the classes blend into one distribution
# The odds that a further grain is there. Lower spends time on grains that the variance would
# cover; higher leaves real ones under the peak.
LEAST_ODDS = 0.3
LEAST_SIGMAS = (2.0, 3.0)  # a trial shape fades in between these; lower only costs time
# No trial shape is exact, so log odds beyond this are tempered. Lower mixes distant grains;
# higher lets one count switch between shapes.
SURE_LOG_ODDS = 12.0
LEAST_WEIGHT = 0.02  # of a trial shape, over the best; lower costs time
# How far a grain is from the mix of trial shapes, in widths and in shares. Lower takes more steps
# for a large one; higher lets it stand in for the peak.
GRAIN_MISFIT = 0.25
MISFIT_SHOWS = 8.0  # χ²; lower spends shapes on a misfit that noise hides, higher leaves it out
# The share of a grain that would pass into the peak. Lower counts grains that the search can see
# as hidden; higher leaves hidden ones out of the sigma.
HIDDEN_LEAK = (0.2, 0.3)
# A trial shape needs this share of itself in the patch, and of the ring's top under it.
LEAST_INSIDE, FAINTEST_RING = 0.35, 0.06  # lower only costs time; higher misses grains at the edge
MOST_GRAINS = 12  # fewer leave some in a crowded box; more cost time
MOST_PLACES = 24  # along and across the ring; beyond that the trial shapes are spread out
# Beyond the ceiling, a peak's prior falls as this power. Lower leaves grains as weak peaks; higher
# takes the strongest reflections of an uneven crystal for grains.
TAIL_POWER = 5.0
LENGTHS = (0.7, 1.3)  # of the trial shapes, over the usual grain's, unless measured


class Grains(NamedTuple):
    """What the frames showed of each ring's grains."""

    rates: FloatArray  # (ring, size): grains for each photon of the ring's smooth part
    sand: FloatArray  # (ring,): the variance of the smaller grains, for each such photon
    width_px: float  # rms, across the ring
    length_px: float  # rms, along it
    sigma_frames: float
    length_spread: float = LENGTHS[1] - 1  # how far lengths stray from `length_px`, as a share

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


class _Peak(NamedTuple):
    """The peak as fitted so far, and its prior: flat from zero to the ceiling, with a tail."""

    photons: float
    variance: float
    ceiling: float


class _Trials(NamedTuple):
    """Every trial grain is one of the shapes in space times one of those in time."""

    space: FloatArray  # with zeros to fill out the rows and the columns, for speed
    time: FloatArray
    photons: FloatArray  # of the ring, that each shape in space stands for in one step of time
    slab: FloatArray  # room for a row of `space`, and for a column
    sums: FloatArray
    spans: IntArray  # for each four rows of `space`, the columns that are not all zero


@compiled
def add_grains(
    solver: Solver, patch: Patch, grains: Grains, ring: int, ceiling: float = UNBOUNDED
) -> tuple[float, float]:
    """Take in one grain after another, each a mix of the trial shapes by their odds.

    The peak must be the solver's first shape. Returns the mean of what the grains that were not
    taken add to it, which are those that look like the peak itself; and the variance of that
    and of the grains that may not be there.
    """
    trials, rates = _trials(patch, grains), _size_table(grains.rates[ring])
    places, times = trials.photons.size, trials.time.shape[0]
    sums, response = np.zeros((5, times, places), np.float32), np.empty(solver.weight.size)
    score, information, overlap, log_odds, squares = sums[0], sums[1], sums[2], sums[3], sums[4]
    space, time, photons, slab, column, spans = trials
    squared = _Trials(_squares(space), _squares(time), photons, slab, column, spans)
    _project(squared, solver.weight, solver.weight, information)
    known, stop, unsure = 0, solver.added[0], 0.0
    for step in range(MOST_GRAINS + 1):
        for k in range(known, stop):
            _project(trials, solver.weight, solver.factors[k], overlap)
            for t in range(times):
                for j in range(places):
                    information[t, j] -= overlap[t, j] ** 2
        # A grain's misfits are left out of the information, which then errs on the safe side.
        known, stop = solver.added[0], solver.added[0] + 1
        _project(trials, solver.weight, solver.residual, score)
        peak = _Peak(gls.amount(solver, 0), gls.doubt(solver, 0, response), ceiling)
        _project(trials, solver.weight, response, overlap)
        _weigh_trials(trials, rates, sums, peak)
        odds = _mix_weights(log_odds) - LEAST_ODDS
        if odds <= 0 or step == MOST_GRAINS or known == gls.MOST_SHAPES:
            break
        _take_mix(solver, trials, patch, grains, (log_odds, squares), odds)
        moved = gls.amount(solver, 0) - peak.photons
        unsure += moved**2 / (odds + LEAST_ODDS)  # it is there with a chance of odds / (1 + odds)
    total, mean, variance = 1.0, 0.0, 0.0
    # The search has left no grain that is more likely than not, but for what the prior adds.
    most = _beyond(np.float32(max(peak.photons, 0.0)), np.float32(peak.variance), ceiling)[0] / 2
    for t in range(times):
        for j in range(places):
            leak = overlap[t, j]
            if leak > HIDDEN_LEAK[0]:
                s = max(information[t, j], 1e-9)
                odds, size, square = _odds(rates, score[t, j], s, leak, peak)
                odds = math.exp(min(odds + math.log(trials.photons[j]), most))
                odds *= ramp(leak, HIDDEN_LEAK[0], HIDDEN_LEAK[1])
                total += odds
                mean += odds * size * leak
                variance += odds * square * leak * leak
    return mean / total, unsure + variance / total - (mean / total) ** 2


@compiled_lean
def _weigh_trials(trials: _Trials, rates: FloatArray, sums: FloatArray, peak: _Peak) -> None:
    """From each trial's score, information and leak, set its log odds and its mean square size."""
    best = 0.0
    for t in range(sums.shape[1]):
        for j in range(sums.shape[2]):
            q, s = sums[0, t, j], max(sums[1, t, j], 1e-9)
            sums[3, t, j] = -1e30
            # The log odds are less than q² / 2s, so most trials cannot rival the best.
            hopeless = best + math.log(LEAST_WEIGHT) * (1 + best / SURE_LOG_ODDS)
            if (q > 0) & (q * q > max(LEAST_SIGMAS[0] ** 2, 2 * hopeless) * s):
                odds, _, sums[4, t, j] = _odds(rates, q, s, sums[2, t, j], peak)
                seen = ramp(q / math.sqrt(s), LEAST_SIGMAS[0], LEAST_SIGMAS[1])
                sums[3, t, j] = odds + math.log(trials.photons[j] * seen + 1e-30)
                best = max(best, sums[3, t, j])


@compiled_lean
def _mix_weights(log_odds: FloatArray) -> float:
    """Turn log odds into weights that add up to 1, in place. Return the odds of any of them."""
    best, odds, total = -1e29, 0.0, 1e-30
    for t in range(log_odds.shape[0]):
        for j in range(log_odds.shape[1]):
            best = max(best, log_odds[t, j])
    temperature = 1 + max(best, 0.0) / SURE_LOG_ODDS
    for t in range(log_odds.shape[0]):
        for j in range(log_odds.shape[1]):
            behind = (log_odds[t, j] - best) / temperature
            log_odds[t, j] = max(math.exp(behind) - LEAST_WEIGHT, 0.0) if behind > -9 else 0.0
            total += log_odds[t, j]
    odds = total * math.exp(min(best, 30.0))
    for t in range(log_odds.shape[0]):
        for j in range(log_odds.shape[1]):
            log_odds[t, j] /= total
    return odds


@compiled
def _take_mix(
    solver: Solver,
    trials: _Trials,
    patch: Patch,
    grains: Grains,
    mix: tuple[FloatArray, FloatArray],
    odds: float,
) -> None:
    """Take in trial shapes with these weights and mean square sizes, as one grain."""
    pixels, slabs = patch.ring.size, trials.time.shape[1]
    shape, space, time, square = np.zeros(slabs * pixels), np.zeros(pixels), np.zeros(slabs), 0.0
    for t in range(mix[0].shape[0]):
        for j in range(mix[0].shape[1]):
            weight = mix[0][t, j]
            if weight > 0:
                square += weight * mix[1][t, j]
                for z in range(slabs):
                    share, row = weight * trials.time[t, z], shape[z * pixels :]
                    time[z] += share
                    for i in range(pixels):
                        row[i] += share * trials.space[j, i]
                for i in range(pixels):
                    space[i] += weight * trials.space[j, i]
    index, one = solver.added[0], np.ones(1)
    information = gls.information(solver, shape)
    gls.add(solver, shape, one, 1 / (information / odds + 1 / square))

    # A large grain shows where it differs from the mix: in place, in size and in timing.
    variance = (GRAIN_MISFIT * gls.amount(solver, index)) ** 2
    variance -= MISFIT_SHOWS / (information + 1e-12)
    if variance <= 0:
        return
    total, mode = space.sum(), np.empty(pixels)
    for position, sigma in ((patch.across, grains.width_px), (patch.along, grains.length_px)):
        middle = gls.dot(space, position) / total
        for order in range(2):
            for i in range(pixels):
                x = (position[i] - middle) / sigma
                mode[i] = space[i] * ((x * x - 1) / 2 if order else x) / (1 + (x / 4) ** 4)
            gls.add(solver, mode, time, variance)
    for z in range(slabs if slabs > 1 else 0):
        near = time[z] + GRAIN_MISFIT * time[max(z - 1, 0) : z + 2].max()
        if near > 0.1:
            when = np.zeros(slabs)
            when[z] = near - 0.1
            gls.add(solver, space, when, variance)


@compiled
def _squares(matrix: FloatArray) -> FloatArray:
    values, squares = matrix.ravel(), np.empty(matrix.size, np.float32)
    for i in range(values.size):
        squares[i] = values[i] * values[i]
    return squares.reshape(matrix.shape)


@compiled
def _size_table(rates: FloatArray) -> FloatArray:
    """Return rows of the sizes, their precisions and their rates, and three of room for `_odds`."""
    table = np.zeros((7, _padded(SIZES.size, 8)), np.float32)
    for k in range(table.shape[1]):
        table[0, k] = size = SIZES[min(k, SIZES.size - 1)]
        table[1, k], table[2, k] = (SIZE_SPREAD * size) ** -2, rates[k] if k < SIZES.size else 0
    return table


@compiled_lean
def _beyond(photons: Any, variance: Any, ceiling: float) -> tuple[Any, Any, Any]:
    """Weigh a measured peak by its prior, in float32.

    Returns the χ² of how far it lies below zero or above the ceiling; that distance over the
    variance, where noise explains it better than the tail; and the span of the flat part.
    """
    top, zero, one = np.float32(ceiling), np.float32(0), np.float32(1)
    away = np.fmax(photons - top, zero) + np.fmin(photons, zero)
    root = np.sqrt(np.sqrt(np.sqrt(np.fmax(photons / top, one))))  # for a logarithm that vectorises
    noise, tail = away * away / variance, np.float32(16 * TAIL_POWER) * (root - one)
    is_noise = (noise < tail) | (away < zero)
    span = top + np.float32(2.5) * np.sqrt(variance)
    return noise if is_noise else tail, away / variance if is_noise else zero, span


@compiled_lean
def _odds(
    table: FloatArray, score: float, information: float, leak: float, peak: _Peak
) -> tuple[float, float, float]:
    """Return the log odds of a grain, for a photon of the ring, and its size's two moments.

    A grain takes `leak` times its photons from the peak, whose prior then weighs what is left.
    """
    q, s, share = np.float32(score), np.float32(information), np.float32(leak)
    room, unsure = np.float32(max(peak.photons, 0.0)), np.float32(peak.variance)
    zero, one, half = np.float32(0), np.float32(1), np.float32(0.5)
    alone, _, span = _beyond(room, unsure, peak.ceiling)
    for k in range(table.shape[1]):
        size, precision = table[0, k], table[1, k]
        variance = one / (s + precision)
        fitted = variance * (q + size * precision)
        spread = unsure + share * share * variance
        cost, shift, wider = _beyond(room - share * fitted, spread, peak.ceiling)
        gain = fitted * (q + size * precision) - size * size * precision + alone - cost
        table[3, k] = half * gain if table[2, k] > 0 else np.float32(-1e30)
        table[4, k], table[5, k] = fitted + shift * share * variance, variance
        table[6, k] = span / wider
    most = table[3, 0]
    for k in range(table.shape[1]):
        most = max(most, table[3, k])
    total = mean = square = zero
    for k in range(table.shape[1]):
        weight = np.fmax(one + (table[3, k] - most) / np.float32(64), half)  # exp(), vectorised
        for _ in range(6):
            weight *= weight
        weight *= table[2, k] * table[6, k] * np.sqrt(table[5, k] * table[1, k])
        total, mean = total + weight, mean + weight * table[4, k]
        square += weight * (table[4, k] * table[4, k] + table[5, k])
    return float(most + np.log(total)), float(mean / total), float(square / total)


@compiled_lean
def _project(trials: _Trials, weight: FloatArray, vector: FloatArray, out: FloatArray) -> None:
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
    bells, one = np.zeros((2 * half + 1, _padded(position.size, 16)), np.float32), np.float32(1)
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
    reach, aside = max(np.abs(patch.along).max() - 0.5, 1.0), max(np.abs(patch.across).max(), 1.0)
    sideways = max(grains.width_px, 2 * aside / MOST_PLACES)
    rows = _bells(patch.across, grains.width_px, aside, sideways)
    lengths = 1 - grains.length_spread, 1 + grains.length_spread
    steps = [max(length * grains.length_px, 2 * reach / MOST_PLACES) for length in lengths]
    most = len(rows) * len(lengths) * (2 * int(reach / steps[0]) + 1)
    space = np.empty((most + 3, rows.shape[1]), np.float32)
    level = np.zeros(rows.shape[1], np.float32)
    for i in range(patch.ring.size):
        level[i] = patch.ring[i]
    photons, count, faintest = np.empty(most), 0, FAINTEST_RING * patch.ring.max()
    spans = np.zeros((most // 4 + 1, 2), np.int64)
    spans[:, 0] = level.size
    for k, length in enumerate(lengths):
        bells = _bells(patch.along, length * grains.length_px, reach, steps[k])
        for bell in range(len(bells)):
            lit = np.flatnonzero(
                bells[bell]
            )  # a short run, if the pixels are in order along the ring
            for row in range(len(rows) if lit.size else 0):
                seen, ring = _product(rows[row], bells[bell], level, space[count])
                if seen > LEAST_INSIDE and ring > faintest * seen:
                    photons[count] = ring / seen * sideways * steps[k] / (len(lengths) * len(time))
                    span = spans[count // 4]
                    span[0], span[1] = min(span[0], lit[0]), max(span[1], lit[-1] + 1)
                    count += 1
    for spare in range(count, _padded(count, 4)):
        fill(space[spare], 0.0)
    for span in spans:  # whole vectors of the processor
        length = _padded(max(span[1] - span[0], 0), 16)
        span[0] = min(span[0], level.size - length)
        span[1] = span[0] + length
    slab, sums = np.zeros(level.size, np.float32), np.empty(len(space), np.float32)
    return _Trials(space[: _padded(count, 4)], time, photons[:count], slab, sums, spans)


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
