"""The default background of a shoebox: the model, scaled, and averaged with its rivals.

The rivals are a shadow on the model and a local fit. Each is weighted by deviance and a penalty.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import float32

from dials_gmodel.arrays import FloatArray, IntArray, Pair
from dials_gmodel.compiled import add_times, compiled, compiled_lean, fill, total
from dials_gmodel.fit.boxes import (
    BACKGROUND_USED,
    Boxes,
    Fit,
    Outcome,
    background_pixels,
    is_free,
    is_peak,
    largest,
    span,
    sum_under_peak,
)
from dials_gmodel.fit.glm import EMPTY_BOX_PHOTONS, Robustness, fit_pixels
from dials_gmodel.fit.huber import clipped_residuals
from dials_gmodel.fit.odds import ramp
from dials_gmodel.fit.prior import Evidence, posterior
from dials_gmodel.fit.shade import fit_shade, has_dark_corner

DEAD_PHOTONS = 14.0  # expected in a box: then it has none by chance once in a million
FAINTEST = 1e-6  # counts per pixel
SMALLEST_FACTOR = 0.02  # as under a beam stop's arm
LOCAL_MARGIN = 20.0  # a local fit's penalty in deviance, which noise passes once in 6,000
CLOSE = 8.0  # deviance within which two fits are mixed, so that no count switches between them
POOR_SIGMAS = (2.5, 3.5)  # of misfit, from which a local fit is tried
WORST_PIXEL_CHI2 = 16.0  # four sigmas
UNCHANGED = 0.2  # counting sigmas by which a scale may move the peak's background unremarked


class _Pixels(NamedTuple):
    """Of one box."""

    counts: FloatArray
    mask: IntArray
    used: IntArray  # as the background


def scale_to_photons(
    boxes: Boxes, parts: Pair, prior: FloatArray, robustness: Robustness
) -> tuple[Fit, FloatArray]:
    """Scale the model's diffuse part and its rings to each box, all in photons.

    The two factors solve the robust Poisson equation of Parkhurst et al. (2016), and are shrunk
    towards 1 by `prior`.
    Returns each box's `Evidence` too.
    """
    fit = Fit.blank(boxes)
    return fit, _fit_boxes(boxes, parts, prior, robustness, fit)


@compiled
def _fit_boxes(
    boxes: Boxes, parts: Pair, prior: FloatArray, robustness: Robustness, fit: Fit
) -> FloatArray:
    evidence = np.zeros((len(boxes.shape), 5))
    room = largest(boxes)
    where = np.empty(room, np.int32)
    scratch = np.empty((7, room), float32)
    terms = np.empty((4, room), float32)
    for box, (frames, rows, columns) in enumerate(boxes.shape):
        own = span(boxes, box)
        shape = (rows, columns)
        size = frames * rows * columns
        counts = boxes.counts[own]
        mask = boxes.mask[own]
        out = fit.background[own]
        diffuse = parts[0][own]
        rings = parts[1][own]
        free = scratch[0, :size]
        seen = scratch[1, :size]
        free_d = scratch[2, :size]
        free_r = scratch[3, :size]
        unscaled = scratch[4, :size]
        rival = scratch[5, :size]
        for i in range(size):
            free[i] = is_free(mask[i])
        if total(free) < robustness.min_pixels:
            fit.outcome[box] = Outcome.FAILED.value
            continue
        for i in range(size):
            mask[i] |= np.uint8(BACKGROUND_USED) if is_free(mask[i]) else np.uint8(0)
        photons = _where_free(counts, free, seen)
        sum_d = _where_free(diffuse, free, free_d)
        sum_r = _where_free(rings, free, free_r)
        alone_d, alone_r, found = _solve_factors(seen, (free_d, free_r), free, robustness, terms)
        for i, value in enumerate(found):
            evidence[box, i] = value
        peak_d = sum_under_peak(diffuse, mask)
        peak_r = sum_under_peak(rings, mask)
        factor_d, factor_r, variance = posterior(evidence[box], prior, peak_d, peak_r)
        factor_d = max(factor_d, SMALLEST_FACTOR)
        factor_r = max(factor_r, 0.0)
        _combine(diffuse, rings, factor_d, factor_r, out)
        _combine(diffuse, rings, 1.0, 1.0, unscaled)
        unshrunk = alone_d * sum_d + alone_r * sum_r
        shrunk = factor_d * sum_d + factor_r * sum_r

        # A rival is fitted only where a quick test gives it a chance.
        shaded = local = 0.0
        if photons != 0 and (
            has_dark_corner(seen, unscaled, free, shape) or has_dark_corner(seen, out, free, shape)
        ):
            pixels = _Pixels(counts, mask, where[: background_pixels(mask, where)])
            penalty = fit_shade(counts, unscaled, pixels.used, shape, rival)
            shaded = _weight(pixels, out, rival, penalty)
            variance = _blend(pixels, out, variance, rival, shaded)
        pulled = abs(min(unshrunk, photons) - shrunk) / math.sqrt(shrunk + 1)
        poor = ramp(max(_misfit(seen, out, free, rows * columns), pulled), *POOR_SIGMAS)
        dead = photons == 0 and sum_d + sum_r > DEAD_PHOTONS  # which no factor can describe
        if poor > 0 or dead:
            pixels = _Pixels(counts, mask, where[: background_pixels(mask, where)])
            sloped = _surround(pixels.used, shape)
            fit_pixels(counts, pixels.used, shape, sloped, robustness, scratch[6], rival)
            if not rival[0] > 0:
                fill(rival, EMPTY_BOX_PHOTONS / pixels.used.size)
            local = 1.0 if dead else poor * _weight(pixels, out, rival, LOCAL_MARGIN)
            variance = _blend(pixels, out, variance, rival, local)

        change = (factor_d - 1) * peak_d + (factor_r - 1) * peak_r
        unchanged = change**2 < UNCHANGED**2 * (peak_d + peak_r)
        fit.outcome[box] = Outcome.MODEL_AS_IS.value if unchanged else Outcome.FITTED.value
        if max(shaded, local) > 0.5:
            shrunk = unshrunk
            fit.outcome[box] = Outcome.FELL_BACK.value
        fit.scale[box] = shrunk / max(sum_d + sum_r, FAINTEST)
        fit.variance[box] = variance
    return evidence


@compiled_lean
def _weight(pixels: _Pixels, background: FloatArray, rival: FloatArray, penalty: float) -> float:
    """Return the weight of a rival, whose freedom is worth a `penalty` in deviance."""
    lead = _deviance(pixels, background) - _deviance(pixels, rival) - penalty
    return ramp(lead, -CLOSE, CLOSE)


@compiled_lean
def _deviance(pixels: _Pixels, background: FloatArray) -> float:
    """Return Poisson's, with each pixel's capped so that a few outliers cannot decide.

    Under the peak, the counts say only that the background is no higher than they are.
    """
    under = sum_under_peak(background, pixels.mask)
    deviance = max(under - sum_under_peak(pixels.counts, pixels.mask), 0.0) ** 2 / (under + 1)
    for pixel in pixels.used:
        seen = max(pixels.counts[pixel], 1e-9)
        expected = background[pixel]
        deviance += min(2 * (seen * math.log(seen / expected) - seen + expected), WORST_PIXEL_CHI2)
    return deviance


@compiled_lean
def _blend(
    pixels: _Pixels, out: FloatArray, variance: float, rival: FloatArray, weight: float
) -> float:
    """Mix a rival into `out`. Return the variance under the peak, given that of `out`."""
    theirs = sum_under_peak(rival, pixels.mask)
    peak = 0
    apart = theirs - sum_under_peak(out, pixels.mask)
    for i in range(out.size):
        out[i] += weight * (rival[i] - out[i])
        peak += is_peak(pixels.mask[i])
    return (1 - weight) * (variance + weight * apart**2) + weight * theirs * peak / pixels.used.size


@compiled_lean
def _surround(used: IntArray, shape: tuple[int, int]) -> bool:
    """Tell whether pixels lie on all four sides of the middle, so that a plane is held there."""
    sides = 0
    for pixel in used:
        y, x = divmod(pixel % (shape[0] * shape[1]), shape[1])
        sides |= 1 << (2 * y >= shape[0]) | 4 << (2 * x >= shape[1])
    return sides == 15


@compiled_lean
def _combine(
    diffuse: FloatArray, rings: FloatArray, factor_d: float, factor_r: float, out: FloatArray
) -> None:
    on_d = float32(factor_d)
    on_r = float32(factor_r)
    for i in range(diffuse.size):
        out[i] = np.fmax(on_d * diffuse[i] + on_r * rings[i], float32(FAINTEST))


@compiled_lean
def _where_free(values: FloatArray, free: FloatArray, out: FloatArray) -> float:
    """Copy the free pixels, set the others to zero, and return the sum."""
    for i in range(values.size):
        value = values[i]
        out[i] = value if free[i] > 0 else float32(0)
    return total(out)


@compiled_lean
def _scores(
    terms: FloatArray, parts: Pair, free: FloatArray
) -> tuple[float, float, float, float, float, float]:
    """Return an `Evidence` about the factors so far, from `clipped_residuals` and the roots.

    Last comes the weight that turns these into a quasi-likelihood's.
    """
    score_d = score_r = dd = dr = rr = slopes = noise = float32(0)
    for i in range(free.size):
        excess = terms[0, i]
        slope = terms[1, i]
        inverse = float32(1) / terms[3, i]
        d = parts[0][i] * inverse
        r = parts[1][i] * inverse
        score_d = score_d + excess * d
        score_r = score_r + excess * r
        dd = dd + slope * d * d
        dr = dr + slope * d * r
        rr = rr + slope * r * r
        slopes = slopes + slope * free[i]
        noise = noise + terms[2, i] * free[i]
    return float(score_d), float(score_r), float(dd), float(dr), float(rr), float(slopes / noise)


@compiled_lean
def _solve_factors(
    counts: FloatArray, parts: Pair, free: FloatArray, robustness: Robustness, terms: FloatArray
) -> tuple[float, float, Evidence]:
    """Find the unshrunk factors by Fisher scoring, and the evidence for them."""
    factor_d = 1.0
    factor_r = 1.0
    root = terms[3]
    for _ in range(40):
        _combine(parts[0], parts[1], factor_d, factor_r, root)
        for i in range(counts.size):
            root[i] = np.sqrt(root[i])
        clipped_residuals(counts, root, robustness.table, robustness.clip, terms)
        score_d, score_r, dd, dr, rr, weight = _scores(terms, parts, free)
        weight = float(np.float64(weight))  # the rest is worked in double precision
        dd = weight * dd
        dr = weight * dr
        rr = weight * rr
        score_d = weight * score_d + dd * (factor_d - 1) + dr * (factor_r - 1)
        score_r = weight * score_r + dr * (factor_d - 1) + rr * (factor_r - 1)
        # A prior of unit width keeps a factor that the box cannot fix near 1.
        determinant = (dd + 1) * (rr + 1) - dr * dr
        next_d = 1 + ((rr + 1) * score_d - dr * score_r) / determinant
        next_r = 1 + ((dd + 1) * score_r - dr * score_d) / determinant
        step_d = max(next_d, 0.3 * factor_d, SMALLEST_FACTOR) - factor_d
        step_r = max(next_r, 0.0) - factor_r
        factor_d = factor_d + step_d
        factor_r = factor_r + step_r
        # Within a sigma or two the score is linear, so the last step is exact enough.
        if dd * step_d**2 + 2 * dr * step_d * step_r + rr * step_r**2 < 2:
            break
    return factor_d, factor_r, Evidence(score_d, score_r, dd, dr, rr)


@compiled
def _misfit(counts: FloatArray, background: FloatArray, free: FloatArray, area: int) -> float:
    """Return by how many sigmas a quick χ² of the box, summed over its frames, is too high."""
    observed = np.zeros(area, float32)
    expected = np.zeros(area, float32)
    for first in range(0, counts.size, area):
        add_times(observed, float32(1), counts[first:])
        for i in range(area):
            expected[i] += background[np.uint64(first + i)] * free[np.uint64(first + i)]
    chi2 = terms = float32(0)
    for i in range(area):
        seen = observed[i]
        predicted = expected[i]
        variance = np.fmax((predicted + predicted + seen) / float32(3), float32(FAINTEST))
        chi2 += np.fmin(
            (seen - predicted) * (seen - predicted) / variance, float32(WORST_PIXEL_CHI2)
        )
        terms += float32((predicted != 0) | (seen != 0))
    return float(chi2 - terms) / math.sqrt(2 * terms + 1)
