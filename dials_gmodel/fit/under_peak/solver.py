"""Generalised least squares that takes in one unknown at a time.

The pixels are weighted to unit variance. Each unknown is the amount of one shape, with a
normal prior. Their covariance C = 1 + Σ variance × shape shapeᵀ is held as C⁻¹ = 1 - UᵀU, so a
further shape costs one pass over U, and no matrix is ever inverted.
"""

import math
from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.compiled import add_times, compiled, compiled_lean, dot, multiply

MOST_SHAPES = 80  # enough for six neighbours and a few large strays


class Solver(NamedTuple):
    """The state of one solution."""

    weight: FloatArray  # one over each pixel's sigma
    residual: FloatArray  # C⁻¹ times the weighted data
    shapes: FloatArray  # (shape, pixel), in photons
    variances: FloatArray
    factors: FloatArray  # U
    weighted: FloatArray  # room for one weighted shape
    added: IntArray  # the number of shapes so far, as one element


@compiled
def start(excess: FloatArray, weight: FloatArray) -> Solver:
    """Begin with no unknown."""
    shapes = np.empty((MOST_SHAPES, weight.size))
    factors = np.empty((MOST_SHAPES, weight.size))
    variances = np.empty(MOST_SHAPES)
    added = np.zeros(1, np.int64)
    return Solver(weight, excess * weight, shapes, variances, factors, weight.copy(), added)


@compiled_lean
def respond(solver: Solver, index: int, out: FloatArray) -> float:
    """Set `out` to C⁻¹ times a weighted shape, and return the information on its amount."""
    shape = solver.shapes[index]
    weight = solver.weight
    weighted = solver.weighted
    for i in range(out.size):
        out[i] = weighted[i] = shape[i] * weight[i]
    for k in range(solver.added[0] // 2):  # two at a time take little longer than one
        _take_out(solver.factors[2 * k], solver.factors[2 * k + 1], 1.0, weighted, out)
    if solver.added[0] % 2:
        last = solver.factors[solver.added[0] - 1]
        _take_out(last, last, 0.5, weighted, out)
    return dot(out, weighted)


@compiled_lean
def information(solver: Solver, shape: FloatArray) -> float:
    """Return one over the variance with which the amount of a further shape would be found."""
    weighted = solver.weighted
    for i in range(weighted.size):
        weighted[i] = shape[i] * solver.weight[i]
    total = dot(weighted, weighted)
    for k in range(solver.added[0]):
        total -= dot(solver.factors[k], weighted) ** 2
    return max(total, 0.0)


@compiled
def variance_of_sum(solver: Solver, shapes: int, misfit: FloatArray, summed: FloatArray) -> float:
    """Return the posterior variance of a sum over pixels, of the first shapes and their misfit."""
    covariance = misfit * summed
    for k in range(shapes):
        add_times(covariance, solver.variances[k] * dot(solver.shapes[k], summed), solver.shapes[k])
    return max(dot(covariance, summed) - information(solver, covariance), 0.0)


@compiled_lean
def _take_out(
    a: FloatArray, b: FloatArray, fraction: float, of: FloatArray, out: FloatArray
) -> None:
    on_a = on_b = 0.0
    for i in range(out.size):
        on_a = on_a + a[i] * of[i]
        on_b = on_b + b[i] * of[i]
    on_a = fraction * on_a
    on_b = fraction * on_b
    for i in range(out.size):
        out[i] -= on_a * a[i] + on_b * b[i]


@compiled_lean
def add(solver: Solver, in_space: FloatArray, in_time: FloatArray, variance: float) -> bool:
    """Take in a shape that is a product of two, unless the solver is full."""
    index = solver.added[0]
    if index == MOST_SHAPES:
        return False
    for z in range(in_time.size):
        row = solver.shapes[index, z * in_space.size :]
        for i in range(in_space.size):
            row[i] = in_space[i] * in_time[z]
    factor = solver.factors[index]
    variance = max(variance, 1e-12)
    scale = 1 / math.sqrt(max(respond(solver, index, factor), 0.0) + 1 / variance)
    multiply(factor, scale)
    add_times(solver.residual, -scale * dot(solver.weighted, solver.residual), factor)
    solver.variances[index] = variance
    solver.added[0] += 1
    return True


@compiled_lean
def amount(solver: Solver, index: int) -> float:
    """Return the posterior mean of an unknown."""
    shape = solver.shapes[index]
    total = 0.0
    for i in range(shape.size):
        total += shape[i] * solver.weight[i] * solver.residual[i]
    return total * solver.variances[index]


@compiled
def photons_of(solver: Solver, first: int, stop: int) -> FloatArray:
    """Return the photons that some of the unknowns put into each pixel."""
    photons = np.zeros(solver.weight.size)
    for k in range(first, stop):
        add_times(photons, amount(solver, k), solver.shapes[k])
    return photons


@compiled_lean
def posterior_variance(solver: Solver, index: int, response: FloatArray) -> float:
    """Return the posterior variance of an unknown. Its mean is `response` · the weighted data."""
    prior = solver.variances[index]
    information = respond(solver, index, response)
    multiply(response, prior)
    return max(prior * (1 - prior * information), 0.0)
