"""Strays under a peak, each taken in as far as the odds favour it."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import float32

from dials_gmodel import compiled as loops
from dials_gmodel.arrays import FloatArray
from dials_gmodel.compiled import add_times, compiled, compiled_lean, dot, multiply
from dials_gmodel.fit.odds import UNBOUNDED, ramp
from dials_gmodel.fit.under_peak import solver as gls
from dials_gmodel.fit.under_peak.solver import Solver
from dials_gmodel.fit.under_peak.trial_strays import (
    SIZES,
    Patch,
    StrayShape,
    Trials,
    padded,
    project,
    trials_in,
)

SIZE_SPREAD = 0.35  # within a class, so that the classes blend into one distribution
LEAST_ODDS = 0.3  # for a stray to be fitted; a less likely one goes into the variance
LEAST_SIGMAS, LEAST_WEIGHT = (2.0, 3.0), 0.02  # trial shapes under these would change nothing
SURE_LOG_ODDS = 12.0  # no trial shape is exact, so log odds beyond this are tempered
MISFIT = 0.25  # of a stray from its trial shape, in widths: half of the step between trials
MISFIT_SHOWS = 8.0  # χ², from which that is fitted
HIDDEN_OVERLAP = (0.2, 0.3)  # a stray is hidden if this fraction of it would pass into the peak
MOST_STRAYS = 12
# Beyond the ceiling, a peak's prior falls as this power: slowly enough for the strongest
# reflections of a crystal with translational NCS.
TAIL_POWER = 5.0
# Blobs of each size that a pixel expects on a frame, at least: a peak that is not in its place.
OWN_RATE = 1e-7
DISPLACED = 0.002  # of the peaks, until the whole table says more
DISPLACED_PIXELS = 2.0  # rms: further than that, most of it would leave the foreground


class Prior(NamedTuple):
    """What is expected in one box, before its counts are seen."""

    rates: FloatArray  # (2, size): strays for each photon of a ring, and for each pixel and frame
    overdispersion: float  # the variance of still smaller grains, for each photon of the ring
    dense: bool  # whether it lies on a grainy ring
    icy: bool  # whether at a spacing of ice, on a run that has some
    ring_angle: float  # of the direction across the ring, from x towards y
    ceiling: float  # from `Wilson.ceiling`
    shape: StrayShape
    counted_twice: float  # the fraction of the model's rings that the search finds as grains
    removes: bool


class _FittedPeak(NamedTuple):
    """The peak as fitted so far, and its prior: flat from zero to the ceiling, with a tail."""

    photons: float
    variance: float
    ceiling: float


class _Mix(NamedTuple):
    """A stray, as a mixture of the trial shapes. The arrays are (time, place)."""

    weights: FloatArray
    squares: FloatArray  # the mean square size of each
    odds: float  # that it is there


@compiled
def add_strays(solver: Solver, patch: Patch, prior: Prior) -> tuple[float, float]:
    """Take in one stray after another, each a mix of the trial shapes by their odds.

    The peak must be the solver's first shape. Returns the mean of what the strays that were not
    taken add to it, which are those that look like the peak itself; and the variance of that
    and of the strays that may not be there.
    """
    of_rings = prior.rates[0]
    flat = (prior.rates[1] + OWN_RATE) * patch.edges[-1]
    sizes = of_rings * patch.ring.mean() + flat
    ceiling = prior.ceiling if prior.icy else UNBOUNDED
    trials = trials_in(patch, loops.total(of_rings) * patch.ring + loops.total(flat), prior.shape)
    rates = _size_table(sizes / loops.total(sizes))
    places = trials.expected.size
    times = trials.time.shape[0]
    sums = np.zeros((5, times, places), float32)
    response = np.empty(solver.weight.size)
    score = sums[0]
    information = sums[1]
    overlap = sums[2]
    log_odds = sums[3]
    squares = sums[4]
    space, time, expected, slab, column, spans = trials
    squared = Trials(space * space, time * time, expected, slab, column, spans)
    project(squared, solver.weight, solver.weight, information)
    known = 0
    stop = solver.added[0]
    of_absence = 0.0
    for step in range(MOST_STRAYS + 1):
        for k in range(known, stop):
            project(trials, solver.weight, solver.factors[k], overlap)
            add_times(information.ravel(), float32(-1), overlap.ravel() ** 2)
        # A stray's misfits are left out of the information, which then errs on the safe side.
        known = solver.added[0]
        stop = solver.added[0] + 1
        project(trials, solver.weight, solver.residual, score)
        peak = _FittedPeak(
            gls.amount(solver, 0), gls.posterior_variance(solver, 0, response), ceiling
        )
        project(trials, solver.weight, response, overlap)
        _weigh_trials(trials, rates, sums, peak)
        odds = _mix_weights(log_odds.ravel()) - LEAST_ODDS
        if odds <= 0 or step == MOST_STRAYS or known == gls.MOST_SHAPES:
            break
        _take_mix(solver, trials, patch, prior.shape, _Mix(log_odds, squares, odds))
        moved = gls.amount(solver, 0) - peak.photons
        # It is there with a chance of odds / (1 + odds).
        of_absence += moved**2 / (odds + LEAST_ODDS)
    total, mean, variance = 1.0, 0.0, 0.0
    # The search has left no stray that is more likely than not, but for what the prior adds.
    most = _beyond(float32(max(peak.photons, 0.0)), float32(peak.variance), ceiling)[0] / 2
    for t in range(times):
        for j in range(places):
            fraction = overlap[t, j]
            if fraction > HIDDEN_OVERLAP[0]:
                s = max(information[t, j], 1e-9)
                odds, size, square = _odds(rates, score[t, j], s, fraction, peak)
                odds = math.exp(min(odds + math.log(trials.expected[j]), most))
                odds *= ramp(fraction, HIDDEN_OVERLAP[0], HIDDEN_OVERLAP[1])
                total += odds
                mean += odds * size * fraction
                variance += odds * square * fraction * fraction
    return mean / total, of_absence + variance / total - (mean / total) ** 2


@compiled_lean
def _weigh_trials(trials: Trials, rates: FloatArray, sums: FloatArray, peak: _FittedPeak) -> None:
    """From each trial's score, information and overlap, set its log odds and mean square size."""
    best = 0.0
    for t in range(sums.shape[1]):
        for j in range(sums.shape[2]):
            q = sums[0, t, j]
            s = max(sums[1, t, j], 1e-9)
            sums[3, t, j] = -1e30
            # The log odds are less than q² / 2s, so most trials cannot rival the best.
            hopeless = best + math.log(LEAST_WEIGHT) * (1 + best / SURE_LOG_ODDS)
            if (q > 0) & (q * q > max(LEAST_SIGMAS[0] ** 2, 2 * hopeless) * s):
                odds, _, sums[4, t, j] = _odds(rates, q, s, sums[2, t, j], peak)
                seen = ramp(q / math.sqrt(s), LEAST_SIGMAS[0], LEAST_SIGMAS[1])
                sums[3, t, j] = odds + math.log(trials.expected[j] * seen + 1e-30)
                best = max(best, sums[3, t, j])


@compiled_lean
def _mix_weights(log_odds: FloatArray) -> float:
    """Turn log odds into weights that add up to 1, in place. Return the odds of any of them."""
    best = -1e29
    for value in log_odds:
        best = max(best, value)
    temperature = 1 + max(best, 0.0) / SURE_LOG_ODDS
    for k, value in enumerate(log_odds):
        behind = (value - best) / temperature
        log_odds[k] = max(math.exp(behind) - LEAST_WEIGHT, 0.0) if behind > -9 else 0.0
    weight = loops.total(log_odds) + 1e-30
    multiply(log_odds, 1 / weight)
    return weight * math.exp(min(best, 30.0))


@compiled
def _take_mix(solver: Solver, trials: Trials, patch: Patch, usual: StrayShape, mix: _Mix) -> None:
    """Take in trial shapes as one stray."""
    pixels = patch.ring.size
    slabs = trials.time.shape[1]
    shape = np.zeros((slabs, pixels))
    space = np.zeros(pixels)
    time = np.zeros(slabs)
    for (t, j), weight in np.ndenumerate(mix.weights):
        if weight > 0:
            for z in range(slabs):
                add_times(shape[z], weight * trials.time[t, z], trials.space[j])
            add_times(time, weight, trials.time[t])
            add_times(space, weight, trials.space[j])
    square = dot(mix.weights.ravel(), mix.squares.ravel())
    index = solver.added[0]
    one = np.ones(1)
    information = gls.information(solver, shape.ravel())
    gls.add(solver, shape.ravel(), one, 1 / (information / mix.odds + 1 / square))

    # A large stray shows where it differs from the mix: in place, in size and in timing.
    variance = (MISFIT * gls.amount(solver, index)) ** 2
    variance -= MISFIT_SHOWS / (information + 1e-12)
    if variance <= 0:
        return
    total = space.sum()
    mode = np.empty(pixels)
    for position, sigma in ((patch.across, usual.width_px), (patch.along, usual.length_px)):
        middle = dot(space, position) / total
        for order in range(2):
            for i in range(pixels):
                x = (position[i] - middle) / sigma
                mode[i] = space[i] * ((x * x - 1) / 2 if order else x) / (1 + (x / 4) ** 4)
            gls.add(solver, mode, time, variance)
    for z in range(slabs if slabs > 1 else 0):
        near = time[z] + MISFIT * time[max(z - 1, 0) : z + 2].max()
        if near > 0.1:
            when = np.zeros(slabs)
            when[z] = near - 0.1
            gls.add(solver, space, when, variance)


@compiled
def _size_table(rates: FloatArray) -> FloatArray:
    """Return rows of the sizes, their precisions and their rates, and three of room for `_odds`."""
    table = np.zeros((7, padded(SIZES.size, 8)), float32)
    for k in range(table.shape[1]):
        table[0, k] = size = SIZES[min(k, SIZES.size - 1)]
        table[1, k] = (SIZE_SPREAD * size) ** -2
        table[2, k] = rates[k] if k < SIZES.size else 0
    return table


@compiled_lean
def _beyond(photons: Any, variance: Any, ceiling: float) -> tuple[Any, Any, Any]:
    """Weigh a measured peak by its prior, in float32.

    Returns the χ² of how far it lies below zero or above the ceiling; that distance over the
    variance, where noise explains it better than the tail; and the span of the flat part.
    """
    top = float32(ceiling)
    zero = float32(0)
    one = float32(1)
    away = np.fmax(photons - top, zero) + np.fmin(photons, zero)
    root = np.sqrt(np.sqrt(np.sqrt(np.fmax(photons / top, one))))  # for a logarithm that vectorises
    noise = away * away / variance
    tail = float32(16 * TAIL_POWER) * (root - one)
    is_noise = (noise < tail) | (away < zero)
    span = top + float32(2.5) * np.sqrt(variance)
    return noise if is_noise else tail, away / variance if is_noise else zero, span


@compiled_lean
def _odds(
    table: FloatArray, score: float, information: float, overlap: float, peak: _FittedPeak
) -> tuple[float, float, float]:
    """Return the log odds of a stray, for each one expected, and its size's two moments.

    A stray takes `overlap` times its photons from the peak, whose prior then weighs what is left.
    """
    q = float32(score)
    s = float32(information)
    fraction = float32(overlap)
    room = float32(max(peak.photons, 0.0))
    of_peak = float32(peak.variance)
    zero = float32(0)
    one = float32(1)
    half = float32(0.5)
    alone, _, span = _beyond(room, of_peak, peak.ceiling)
    for k in range(table.shape[1]):
        size = table[0, k]
        precision = table[1, k]
        variance = one / (s + precision)
        fitted = variance * (q + size * precision)
        spread = of_peak + fraction * fraction * variance
        cost, shift, wider = _beyond(room - fraction * fitted, spread, peak.ceiling)
        gain = fitted * (q + size * precision) - size * size * precision + alone - cost
        table[3, k] = half * gain if table[2, k] > 0 else float32(-1e30)
        table[4, k] = fitted + shift * fraction * variance
        table[5, k] = variance
        table[6, k] = span / wider
    most = table[3, 0]
    for k in range(table.shape[1]):
        most = max(most, table[3, k])
    total = mean = square = zero
    for k in range(table.shape[1]):
        weight = np.fmax(one + (table[3, k] - most) / float32(64), half)  # exp(), vectorised
        for _ in range(6):
            weight *= weight
        weight *= table[2, k] * table[6, k] * np.sqrt(table[5, k] * table[1, k])
        total = total + weight
        mean = mean + weight * table[4, k]
        square += weight * (table[4, k] * table[4, k] + table[5, k])
    return float(most + np.log(total)), float(mean / total), float(square / total)


@compiled
def displacement_odds(
    prior: Prior, patch: Patch, strays: FloatArray, photons: float, left: float, variance: float
) -> float:
    """Return the likelihood that some `strays` are the peak, displaced, over that of being strays.

    They have so many `photons` in the foreground, and so much is `left` in the peak's own place.
    This is equation (6) of docs/method.md.
    """
    photons = max(photons, SIZES[0])
    distance2 = ring = weight = 1e-12
    for i, value in enumerate(strays):
        k = i % patch.ring.size
        value = max(value, 0.0)
        distance2 += value * (patch.across[k] ** 2 + patch.along[k] ** 2)
        ring = ring + value * patch.ring[k]
        weight = weight + value
    size = min(math.log2(photons / SIZES[0]), SIZES.size - 1)
    rate = 0.0
    for k in range(SIZES.size):
        of_size = prior.rates[0, k] * ring / weight + prior.rates[1, k] * patch.edges[-1]
        rate += of_size * max(1 - abs(size - k), 0.0)
    if rate == 0:
        return UNBOUNDED
    spread = DISPLACED_PIXELS**2 + prior.shape.width_px * prior.shape.length_px
    in_reach = math.exp(-distance2 / weight / (2 * spread)) / (2 * math.pi * spread)
    sigma = math.sqrt(variance + (0.1 * photons) ** 2)  # no trial shape is exact
    # It has moved as a whole, or on some of its frames.
    empty = (sigma / (sigma**2 + left**2) + photons / (photons**2 + left**2)) / (2 * math.pi)
    plausible = (1 + 3 * photons / prior.ceiling) ** -3  # Wilson's exponential, with a tail
    return in_reach * empty * plausible * photons * math.log(2) / rate
