"""Smoothing over scan and azimuth, with the bandwidth taken from the data."""

from __future__ import annotations

import math

import numpy as np

from dials_gmodel.modelling.smoothing.hartley import Transform, transformed
from dials_gmodel.runtime.arrays import FloatArray
from dials_gmodel.runtime.compiled import compiled
from dials_gmodel.runtime.loops import add_times, copy_into, dot, fill, multiply, total

ROUNDS = 3  # more recover the power hidden by gaps, and each costs a solve
SOLVER_STEPS = 12  # fewer leave wide gaps too flat; more cost time
PATCHES = ((1, 7), (3, 5), (7, 17))  # of frequencies, searched for weak, spread-out power
PATCH_SIGMAS = 4.0  # lower, and noise enters the field; higher, and fine texture is lost
# The power that one frequency needs, and its growth with the logarithm of the frequency, since
# there are more high ones. Lower lets noise into the field; higher loses faint texture.
LEAST_POWER, POWER_PER_LOG = 3.5, 1.2
POWER_CAP = 6.0  # keeps one strong frequency from lifting a whole patch


@compiled
def refine_field(
    score: FloatArray, information: FloatArray, tables: Transform, rounds: int, field: FloatArray
) -> None:
    """Improve a field over (time, an even number of sectors) from noisy, patchy samples.

    A sample is `score / information`, with variance `1 / information`; it may be missing.
    The field is taken to be Gaussian, with a power spectrum that is read off the data and
    set to zero where it is not significant. The result is the posterior mean: a Wiener
    filter that allows for the gaps. Weak data give a flat field and strong data a detailed one.
    All the arrays are float32.
    """
    shape, flat, typical = field.shape, field.ravel(), total(information.ravel()) / field.size
    if not typical > 1e-12:
        fill(flat, 0)
        return
    unit = np.float32(
        math.sqrt(typical)
    )  # in which the noise of each coefficient has a variance of 1
    weight, scores = information.ravel() / (unit * unit), score.ravel() / unit
    multiply(flat, unit)
    target = transformed(scores.reshape(shape), tables, tables.forward).ravel()
    solution = transformed(field, tables, tables.forward).ravel()
    for _ in range(rounds):
        pull = (flat + scores - weight * flat).reshape(shape)
        power = _signal_power(transformed(pull, tables, tables.forward)).ravel()
        if not total(power) > 0:
            fill(flat, 0)
            return
        _posterior_mean(target, weight, power, tables, solution)
        copy_into(flat, transformed(solution.reshape(shape), tables, tables.back).ravel())
    multiply(flat, np.float32(1) / unit)


@compiled
def _reflected(index: int, size: int) -> int:
    return -1 - index if index < 0 else min(index, 2 * size - 1 - index)


@compiled
def _signal_power(spectrum: FloatArray) -> FloatArray:
    """Return the power of each coefficient, beyond its noise; zero where not significant."""
    times, sectors = spectrum.shape
    size, one = sectors // 2 + 1, np.float32(1)
    power, capped = np.empty((times, sectors), np.float32), np.empty((times, size), np.float32)
    for t in range(times):
        for k in range(size):
            mirror = np.uint64(sectors - k if k else 0)
            observed = np.float32(0.5) * (spectrum[t, k] ** 2 + spectrum[t, mirror] ** 2)
            stands_out = observed > LEAST_POWER and (
                observed > LEAST_POWER + POWER_PER_LOG * math.log((t + 1) * (k + 1))
            )
            power[t, k] = observed - one if stands_out else np.float32(0)
            capped[t, k] = min(observed, np.float32(POWER_CAP))
    padded, sums = np.empty(2 * size, np.float32), np.empty(size, np.float32)
    for patch in PATCHES:
        tall, wide = min(patch[0], times), min(patch[1], size)
        line, share = padded[wide // 2 :], np.float32(1 / (tall * wide))
        least = np.float32(PATCH_SIGMAS * math.sqrt(share))
        for t in range(times):
            fill(padded, 0)
            fill(sums, 0)
            for j in range(tall):
                add_times(line[:size], one, capped[_reflected(t + j - tall // 2, times)])
            for k in range(wide // 2):
                padded[wide // 2 - 1 - k], line[size + k] = line[k], line[size - 1 - k]
            for j in range(wide):
                add_times(sums, one, padded[j:])
            for k in range(size):
                excess = sums[k] * share - one
                power[t, k] = np.fmax(power[t, k], excess if excess > least else np.float32(0))
    for t in range(times):
        for k in range(size, sectors):
            power[t, np.uint64(k)] = power[t, np.uint64(sectors - k)]
    return power


@compiled
def _weighed(
    spectrum: FloatArray, weight: FloatArray, power: FloatArray, tables: Transform
) -> FloatArray:
    """Return (weight + 1/power) times a field, both as flat spectra."""
    shape = len(tables.back), tables.spread.shape[2]
    field = transformed(spectrum.reshape(shape), tables, tables.back).ravel()
    for i in range(field.size):
        field[i] *= weight[i]
    result = transformed(field.reshape(shape), tables, tables.forward).ravel()
    for i in range(field.size):
        result[i] += spectrum[i] / np.fmax(power[i], np.float32(1e-6))
    return result


@compiled
def _posterior_mean(
    target: FloatArray,
    weight: FloatArray,
    power: FloatArray,
    tables: Transform,
    solution: FloatArray,
) -> None:
    """Solve (weight + 1/power) solution = target by preconditioned conjugate gradients."""
    wiener, direction = np.empty(power.size, np.float32), np.zeros(power.size, np.float32)
    for i in range(power.size):
        wiener[i] = power[i] / (np.float32(1) + power[i])
        solution[i] *= np.float32(power[i] > 0)
    residual, previous = target.copy(), 1.0
    if dot(solution, solution) > 0:
        add_times(residual, np.float32(-1), _weighed(solution, weight, power, tables))
    for _ in range(SOLVER_STEPS):
        size = np.float32(0)
        for i in range(power.size):
            size += wiener[i] * residual[i] * residual[i]
        if size < 0.5:  # less than one unit of χ² left to gain
            break
        kept, previous = np.float32(size / previous), float(size)
        for i in range(power.size):
            direction[i] = wiener[i] * residual[i] + kept * direction[i]
        image = _weighed(direction, weight, power, tables)
        step = np.float32(size / dot(direction, image))
        add_times(solution, step, direction)
        add_times(residual, -step, image)
