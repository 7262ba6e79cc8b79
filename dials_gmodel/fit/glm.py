"""The robust Poisson GLM of Parkhurst et al. (2016) for the background of a shoebox."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy import float32

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.compiled import add_times, compiled, compiled_lean, dot, fill, multiply
from dials_gmodel.fit.boxes import (
    Boxes,
    Fit,
    Outcome,
    background_pixels,
    gather,
    largest,
    mark_used,
    span,
)
from dials_gmodel.fit.huber import clip_at, clipped_residuals, moment_table, moments
from dials_gmodel.fit.noise import Noise

TUNING_CONSTANT, MIN_PIXELS = 1.345, 10  # the defaults of DIALS' parameters
STEEPEST_LOG_CHANGE = 8.0  # from the centre of a box to its edge; beyond it a fit has diverged
FEWEST_PLANE_PHOTONS = 60  # with fewer, noise in the slopes biases the centre of a plane low
EMPTY_BOX_PHOTONS = 0.5  # the mean of Jeffreys' posterior when no photon was seen


class Robustness(NamedTuple):
    """The settings of a robust fit."""

    clip: float  # the tuning constant
    table: FloatArray  # its `moment_table`
    min_pixels: int

    @classmethod
    def of(cls, tuning_constant: float, min_pixels: int, noise: Noise) -> Robustness:
        """Make the settings for pixels in photons from this detector."""
        clip = float(tuning_constant)
        rounded = round(noise.read_noise / noise.gain, 3), round(noise.sharing, 2)
        return cls(clip, moment_table(clip, *rounded), int(min_pixels))


def fit_glm(boxes: Boxes, model: str, robustness: Robustness) -> Fit:
    """Fit a constant or a log-linear plane to each box, or to each frame of it, all in photons.

    Solves equation 2 of Parkhurst et al. (2016). Beyond the paper: a plane that diverges or has too
    few photons falls back to a constant; a frame with too few pixels takes the constant of its box;
    a box without a photon is given half of one, so that its variance is not zero; and the equation
    allows for the detector's read noise.
    """
    fit = Fit.blank(boxes)
    _fit_boxes(boxes, model.endswith("2d"), model.startswith("loglinear"), robustness, fit)
    return fit


@compiled
def _fit_boxes(
    boxes: Boxes, by_frame: bool, sloped: bool, robustness: Robustness, fit: Fit
) -> None:
    clip, table, min_pixels = robustness
    where = np.empty(largest(boxes), np.int32)
    scratch = np.empty(largest(boxes), float32)
    for box in range(len(boxes.shape)):
        own = span(boxes, box)
        counts = boxes.counts[own]
        mask = boxes.mask[own]
        out = fit.background[own]
        _, rows, columns = boxes.shape[box]
        used = where[: background_pixels(mask, where)]
        if used.size < min_pixels:
            fit.outcome[box] = Outcome.FAILED.value
            continue
        mark_used(mask, used)
        values = gather(counts, used, scratch)
        if dot(values, values) < 1e-6:
            fill(out, EMPTY_BOX_PHOTONS / used.size)
            fit.outcome[box] = Outcome.ALL_ZERO.value
            continue
        fitted = True
        step = rows * columns if by_frame else counts.size
        for start in range(0, counts.size, step):
            part = out[start : start + step]
            if by_frame:
                used = where[: background_pixels(mask[start : start + step], where)]
            if used.size >= min_pixels:
                frame = counts[start : start + step]
                fitted &= fit_pixels(
                    frame, used, (rows, columns), sloped, robustness, scratch, part
                )
            else:
                used = where[: background_pixels(mask, where)]
                fill(part, robust_mean(gather(counts, used, scratch), clip, table))
                fitted = False
        fit.outcome[box] = Outcome.FITTED.value if fitted else Outcome.FELL_BACK.value


@compiled
def fit_pixels(
    counts: FloatArray,
    used: IntArray,
    shape: tuple[int, int],
    sloped: bool,
    robustness: Robustness,
    scratch: FloatArray,
    out: FloatArray,
) -> bool:
    """Fill `out` with a constant or a plane. Return False if a plane had to be given up."""
    clip, table, _ = robustness
    level = robust_mean(gather(counts, used, scratch), clip, table)
    fill(out, level)
    enough = level * used.size >= FEWEST_PLANE_PHOTONS
    return not sloped or (enough and _fit_plane(counts, used, shape, robustness, out))


@compiled_lean
def _clipped_mean(values: FloatArray, low: float, high: float) -> float:
    floor = float32(low)
    ceiling = float32(high)
    total = 0.0
    for i in range(values.size):
        total += float(min(max(values[i], floor), ceiling))
    return total / values.size


@compiled_lean
def robust_mean(values: FloatArray, clip: float, table: FloatArray) -> float:
    """Return the robust Poisson mean: the root of equation 15 of Parkhurst et al. (2016)."""
    mean = _clipped_mean(values, 0.0, 1e30)
    if not mean > 0:
        return 0.0
    for _ in range(50):  # come down quickly from a start that outliers have inflated
        previous = mean
        mean = _clipped_mean(values, 0.0, mean + 3 * math.sqrt(mean) + 1)
        if mean > 0.9 * previous:
            break
    low, high = 0.0, np.inf
    last_mean = last_score = 0.0
    for attempt in range(100):
        root = math.sqrt(mean)
        expected, slope, _ = moments(table, root)
        reach = clip_at(table, root, clip) * root
        score = _clipped_mean(values, mean - reach, mean + reach) - mean - root * expected
        if score > 0:
            low = mean
        else:
            high = mean
        if attempt > 0:  # the secant follows over-dispersed data, where Fisher scoring crawls
            slope = max((last_score - score) / (mean - last_mean), 0.02 * slope)
        last_mean, last_score = mean, score
        mean += score / slope
        if abs(mean - last_mean) < 1e-5 * last_mean:
            break
        if not low < mean < high:
            mean = 0.5 * (low + high) if high < np.inf else 2 * low
    return mean


@compiled
def _fit_plane(
    counts: FloatArray,
    used: IntArray,
    sides: tuple[int, int],
    robustness: Robustness,
    out: FloatArray,
) -> bool:
    """Fit ln(mean) = b0 + b1 z + b2 y + b3 x by Fisher scoring, with z, y, x in -1..1.

    `out` holds the best constant, and keeps it if the fit fails.
    """
    rows, columns = sides
    clip, table, _ = robustness
    shape = counts.size // (rows * columns), rows, columns
    design = np.empty((4, used.size), float32)
    seen = np.empty(used.size, float32)
    z = y = first = 0
    for i, pixel in enumerate(used):
        while pixel >= first + columns:
            z = z + (y + 1 == rows)
            y = 0 if y + 1 == rows else y + 1
            first = first + columns
        design[0, i] = 1
        design[1, i] = (2 * z + 1) / shape[0] - 1
        design[2, i] = (2 * y + 1) / rows - 1
        design[3, i] = (2 * (pixel - first) + 1) / columns - 1
        seen[i] = counts[pixel]
    beta = np.zeros(4)
    terms = np.empty((4, used.size), float32)
    beta[0] = math.log(out[0])
    roots = np.empty(counts.size, float32)
    for _ in range(200):
        _draw_plane(beta, 0.5, shape, roots)
        clipped_residuals(seen, gather(roots, used, terms[3]), table, clip, terms)
        system = np.empty((4, 5))  # the information matrix, then the score
        for k in range(used.size):
            terms[1, k] *= terms[3, k] * terms[3, k]
        for i in range(4):
            system[i, 4] = _sum_of_products(terms[0], terms[3], design[i])
            for j in range(i + 1):
                system[i, j] = system[j, i] = _sum_of_products(terms[1], design[i], design[j])
        _solve_in_place(system)
        stride = abs(system[0, 4]) + abs(system[1, 4]) + abs(system[2, 4]) + abs(system[3, 4])
        for i in range(4):
            beta[i] += system[i, 4] / max(stride, 1.0)
        if not abs(beta[1]) + abs(beta[2]) + abs(beta[3]) < STEEPEST_LOG_CHANGE:
            return False
        if stride < 2e-4:
            _draw_plane(beta, 1.0, shape, out)
            return True
    return False


@compiled_lean
def _sum_of_products(a: FloatArray, b: FloatArray, c: FloatArray) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i] * c[i]
    return total


@compiled
def _draw_plane(
    beta: FloatArray, power: float, shape: tuple[int, int, int], out: FloatArray
) -> None:
    """Set each pixel to a power of its mean, which is a product of factors for z, y and x."""
    frames, rows, columns = shape
    across = np.empty(columns, float32)
    down = math.exp(2 * power * beta[2] / rows)
    for x in range(columns):
        across[x] = math.exp(power * beta[3] * ((2 * x + 1) / columns - 1))
    for z in range(frames):
        height = beta[0] + beta[1] * ((2 * z + 1) / frames - 1) + beta[2] * (1 / rows - 1)
        factor = math.exp(power * height)
        for y in range(rows):
            first = np.uint64((z * rows + y) * columns)
            for x in range(columns):
                out[first + np.uint64(x)] = float32(factor) * across[x]
            factor *= down


@compiled
def _solve_in_place(system: FloatArray) -> None:
    """Leave the solution in the last column. A slope that the pixels cannot fix gets zero."""
    size = system.shape[0]
    negligible = 1e-9 * system[0, 0]
    for i in range(size):
        factor = 1 / system[i, i] if system[i, i] > negligible else 0.0
        multiply(system[i], factor)
        for k in range(size):
            if k != i:
                add_times(system[k], -system[k, i], system[i])
