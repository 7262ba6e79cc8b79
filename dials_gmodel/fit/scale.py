"""The default fit of the global model to a shoebox: robust, shrunk, with a way out."""

from __future__ import annotations

import math

import numpy as np

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.compiled import compiled
from dials_gmodel.fit.boxes import (
    FOREGROUND,
    VALID,
    Boxes,
    Fit,
    Outcome,
    background_pixels,
    gather,
    largest,
    mark_used,
)
from dials_gmodel.fit.glm import EMPTY_BOX_PHOTONS, fit_local
from dials_gmodel.fit.huber import NO_CLIPPING, moment_table, moments
from dials_gmodel.fit.non_poisson import are_counts, drop_outliers
from dials_gmodel.fit.prior import INFO_DD, INFO_DR, INFO_RR, SCORE_D, SCORE_R, posterior

TUNING_CONSTANT = 1.345
FAINTEST = 1e-6  # counts per pixel
SMALLEST_FACTOR = 0.02  # lower gives one pixel a huge weight; higher cannot follow deep shade
USABLE_FACTORS = (0.25, 4.0)  # outside these the model says nothing about the box
LOCAL_MARGIN = 20.0  # χ²; lower, and noise beats the model; higher, and shadow edges are missed
WORST_PIXEL_CHI2 = 16.0  # lower hides real misfit; higher lets a few outliers decide
UNCHANGED = 0.2  # counting sigmas by which a scale may move the peak's background unremarked


def fit_scale(
    boxes: Boxes,
    diffuse: FloatArray,
    rings: FloatArray,
    prior: FloatArray,
    tuning_constant: float = TUNING_CONSTANT,
    min_pixels: int = 10,
) -> Fit:
    """Scale the model's diffuse part and its rings, given pixel by pixel, to each box.

    The two factors solve the robust Poisson equation of Parkhurst et al. (2016), which is
    unbiased at any count, and are then shrunk towards 1 by `prior`. Where the scaled model
    fits badly and a local plane fits clearly better, the plane is used.
    """
    return _run(boxes, diffuse, rings, prior, tuning_constant, min_pixels)[0]


def scale_evidence(
    boxes: Boxes, diffuse: FloatArray, rings: FloatArray, prior: FloatArray
) -> FloatArray:
    """Return what each box that the model fits says about the factors, for `learn_prior`."""
    fit, evidence = _run(boxes, diffuse, rings, prior, TUNING_CONSTANT, 10)
    return evidence[np.isin(fit.outcome, [Outcome.FITTED, Outcome.MODEL_AS_IS])]


def _run(
    boxes: Boxes,
    diffuse: FloatArray,
    rings: FloatArray,
    prior: FloatArray,
    tuning_constant: float,
    min_pixels: int,
) -> tuple[Fit, FloatArray]:
    fit = Fit.blank(boxes)
    evidence = np.zeros((len(boxes.shape), 5))
    clip = float(tuning_constant)
    table = moment_table(clip)
    room = largest(boxes)
    _fit_boxes(boxes, diffuse, rings, prior, clip, table, int(min_pixels), room, fit, evidence)
    return fit, evidence


@compiled
def _fit_boxes(
    boxes: Boxes,
    all_diffuse: FloatArray,
    all_rings: FloatArray,
    prior: FloatArray,
    clip: float,
    table: FloatArray,
    min_pixels: int,
    room: int,
    fit: Fit,
    evidence: FloatArray,
) -> None:
    where = np.empty(room, np.int32)
    scratch = np.empty((4, room), np.float32)
    for box in range(boxes.shape.shape[0]):
        first, last = boxes.start[box], boxes.start[box + 1]
        counts, mask = boxes.counts[first:last], boxes.mask[first:last]
        diffuse, rings = all_diffuse[first:last], all_rings[first:last]
        out = fit.background[first:last]
        rows, columns = boxes.shape[box, 1], boxes.shape[box, 2]
        used = where[: background_pixels(mask, where)]
        if used.size < min_pixels:
            fit.outcome[box] = Outcome.FAILED.value
            continue
        mark_used(mask, used)
        poisson = boxes.counting[box] and are_counts(gather(counts, used, scratch[0]))
        dispersion = 1.0
        if not poisson:
            _combine(diffuse, rings, 1.0, 1.0, out)
            used, multiple, spread = drop_outliers(counts, out, used)
            dispersion = max(spread / min(max(multiple, 0.25), 4.0), 0.05)
        free_d, free_r = _solve_factors(
            gather(counts, used, scratch[0]),
            gather(diffuse, used, scratch[1]),
            gather(rings, used, scratch[2]),
            clip if poisson else NO_CLIPPING,
            dispersion,
            table,
            evidence[box],
        )
        peak_d, peak_r = _under_peak(diffuse, mask), _under_peak(rings, mask)
        factor_d, factor_r, variance = posterior(evidence[box], prior, peak_d, peak_r)
        factor_d, factor_r = max(factor_d, SMALLEST_FACTOR), max(factor_r, 0.0)
        _combine(diffuse, rings, factor_d, factor_r, out)
        sum_d, sum_r = _total(scratch[1, : used.size]), _total(scratch[2, : used.size])
        expected = max(sum_d + sum_r, FAINTEST)
        free = (free_d * sum_d + free_r * sum_r) / expected
        useless = not USABLE_FACTORS[0] < free < USABLE_FACTORS[1] and (
            expected * abs(free - 1) > LOCAL_MARGIN * dispersion or not sum_d + sum_r > 0
        )
        misfit, terms = _misfit(counts, out, used, rows * columns, dispersion)
        if useless or misfit > terms + 3 * math.sqrt(2 * terms):
            local = scratch[3, : counts.size]
            fit_local(counts, used, rows, columns, True, poisson, clip, table, scratch[0], local)
            rival = _misfit(counts, local, used, rows * columns, dispersion)[0]
            if rival < misfit - LOCAL_MARGIN or (useless and rival < misfit + LOCAL_MARGIN):
                for i in range(out.size):
                    out[i] = local[i] if local[i] != 0 else EMPTY_BOX_PHOTONS / used.size
                fit.scale[box] = free
                fit.outcome[box] = Outcome.FELL_BACK.value
                continue
        change = (factor_d - 1) * peak_d + (factor_r - 1) * peak_r
        unchanged = change**2 < UNCHANGED**2 * (peak_d + peak_r)
        fit.outcome[box] = Outcome.MODEL_AS_IS.value if unchanged else Outcome.FITTED.value
        fit.scale[box] = (factor_d * sum_d + factor_r * sum_r) / expected
        if poisson:
            fit.variance[box] = variance


@compiled
def _combine(
    diffuse: FloatArray, rings: FloatArray, factor_d: float, factor_r: float, out: FloatArray
) -> None:
    for i in range(out.size):
        out[i] = max(factor_d * diffuse[i] + factor_r * rings[i], FAINTEST)


@compiled
def _total(values: FloatArray) -> float:
    total = 0.0
    for i in range(values.size):
        total += values[i]
    return total


@compiled
def _under_peak(values: FloatArray, mask: IntArray) -> float:
    total = 0.0
    for i in range(values.size):
        total += values[i] * ((mask[i] & (VALID | FOREGROUND)) == (VALID | FOREGROUND))
    return total


@compiled
def _solve_factors(
    counts: FloatArray,
    diffuse: FloatArray,
    rings: FloatArray,
    clip: float,
    dispersion: float,
    table: FloatArray,
    evidence: FloatArray,
) -> tuple[float, float]:
    """Find the unshrunk factors by Fisher scoring, and fill in a row of evidence."""
    factor_d = factor_r = 1.0
    for _ in range(40):
        score_d = score_r = dd = dr = rr = slopes = noise = 0.0
        for i in range(counts.size):
            root = math.sqrt(max(factor_d * diffuse[i] + factor_r * rings[i], FAINTEST))
            expected, slope, variance = moments(table, root, clip)
            inverse = 1 / root
            excess = min(max(counts[i] * inverse - root, -clip), clip) - expected
            d, r = diffuse[i] * inverse, rings[i] * inverse
            score_d += excess * d
            score_r += excess * r
            dd += slope * d * d
            dr += slope * d * r
            rr += slope * r * r
            slopes += slope
            noise += variance
        weight = slopes / (noise * dispersion)  # turns the scores into a quasi-likelihood's
        dd, dr, rr = weight * dd, weight * dr, weight * rr
        evidence[SCORE_D] = weight * score_d + dd * (factor_d - 1) + dr * (factor_r - 1)
        evidence[SCORE_R] = weight * score_r + dr * (factor_d - 1) + rr * (factor_r - 1)
        evidence[INFO_DD], evidence[INFO_DR], evidence[INFO_RR] = dd, dr, rr
        # A prior of unit width keeps a factor that the box cannot fix near 1.
        determinant = (dd + 1) * (rr + 1) - dr * dr
        next_d = 1 + ((rr + 1) * evidence[SCORE_D] - dr * evidence[SCORE_R]) / determinant
        next_r = 1 + ((dd + 1) * evidence[SCORE_R] - dr * evidence[SCORE_D]) / determinant
        step_d = max(next_d, 0.3 * factor_d, SMALLEST_FACTOR) - factor_d
        step_r = max(next_r, 0.0) - factor_r
        factor_d, factor_r = factor_d + step_d, factor_r + step_r
        # Within a sigma or two the score is linear, so the last step is exact enough.
        if dd * step_d**2 + 2 * dr * step_d * step_r + rr * step_r**2 < 2:
            break
    return factor_d, factor_r


@compiled
def _misfit(
    counts: FloatArray, background: FloatArray, used: IntArray, area: int, dispersion: float
) -> tuple[float, int]:
    """Return a χ² of the box summed over its frames, and the number of terms in it.

    Each term is capped, so that a few outliers cannot decide between two backgrounds.
    """
    observed, expected = np.zeros(area), np.zeros(area)
    frame_start = 0
    for pixel in used:
        while pixel >= frame_start + area:
            frame_start += area
        observed[pixel - frame_start] += counts[pixel]
        expected[pixel - frame_start] += background[pixel]
    chi2, terms = 0.0, 0
    for i in range(area):
        if expected[i] != 0 or observed[i] != 0:
            variance = dispersion * max((2 * expected[i] + observed[i]) / 3, FAINTEST)
            chi2 += min((observed[i] - expected[i]) ** 2 / variance, WORST_PIXEL_CHI2)
            terms += 1
    return chi2, terms
