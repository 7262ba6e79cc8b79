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
from dials_gmodel.fit.glm import EMPTY_BOX_PHOTONS, Robustness, fit_pixels
from dials_gmodel.fit.huber import clip_at, moments
from dials_gmodel.fit.noise import Noise
from dials_gmodel.fit.photons import Photons
from dials_gmodel.fit.prior import Evidence, posterior
from dials_gmodel.fit.shade import fit_shade, has_dark_corner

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
    noise: Noise | None = None,
) -> Fit:
    """Scale the model's diffuse part and its rings, given pixel by pixel, to each box.

    The two factors solve the robust Poisson equation of Parkhurst et al. (2016), which is
    unbiased at any count, and are then shrunk towards 1 by `prior`. Where the scaled model
    fits badly, a shadow on it or a local plane is used if it fits clearly better. Without
    `noise`, that is measured from the boxes.
    """
    photons = Photons.of(boxes, noise)
    robustness = Robustness.of(tuning_constant, min_pixels, photons.noise)
    parts = photons.parts(diffuse, rings)
    return photons.restored(scale_to_photons(photons.boxes, parts, prior, robustness)[0])


def scale_evidence(
    boxes: Boxes,
    diffuse: FloatArray,
    rings: FloatArray,
    prior: FloatArray,
    noise: Noise | None = None,
) -> FloatArray:
    """Return what each box that the model fits says about the factors, for `learn_prior`."""
    photons = Photons.of(boxes, noise)
    robustness = Robustness.of(TUNING_CONSTANT, 10, photons.noise)
    fit, evidence = scale_to_photons(
        photons.boxes, photons.parts(diffuse, rings), prior, robustness
    )
    return evidence[np.isin(fit.outcome, [Outcome.FITTED, Outcome.MODEL_AS_IS])]


def scale_to_photons(
    boxes: Boxes,
    parts: tuple[FloatArray, FloatArray],
    prior: FloatArray,
    robustness: Robustness,
    shade: float = 1.0,
) -> tuple[Fit, FloatArray]:
    """Do as `fit_scale`, for boxes and a model in photons. Return each box's `Evidence` too.

    `shade` is what the sweep's moving shadow passes, if that is known.
    """
    fit = Fit.blank(boxes)
    evidence = np.zeros((len(boxes.shape), len(Evidence._fields)))
    _fit_boxes(boxes, parts, prior, robustness, float(shade), largest(boxes), fit, evidence)
    return fit, evidence


@compiled
def _fit_boxes(
    boxes: Boxes,
    parts: tuple[FloatArray, FloatArray],
    prior: FloatArray,
    robustness: Robustness,
    shade: float,
    room: int,
    fit: Fit,
    evidence: FloatArray,
) -> None:
    where = np.empty(room, np.int32)
    scratch = np.empty((4, room), np.float32)
    for box in range(boxes.shape.shape[0]):
        first, last = boxes.start[box], boxes.start[box + 1]
        counts, mask = boxes.counts[first:last], boxes.mask[first:last]
        diffuse, rings = parts[0][first:last], parts[1][first:last]
        out = fit.background[first:last]
        shape = boxes.shape[box, 1], boxes.shape[box, 2]
        used = where[: background_pixels(mask, where)]
        if used.size < robustness.min_pixels:
            fit.outcome[box] = Outcome.FAILED.value
            continue
        mark_used(mask, used)
        free_d, free_r, found = _solve_factors(
            gather(counts, used, scratch[0]),
            gather(diffuse, used, scratch[1]),
            gather(rings, used, scratch[2]),
            robustness,
        )
        for i, value in enumerate(found):
            evidence[box, i] = value
        peak_d, peak_r = _under_peak(diffuse, mask), _under_peak(rings, mask)
        factor_d, factor_r, variance = posterior(evidence[box], prior, peak_d, peak_r)
        factor_d, factor_r = max(factor_d, SMALLEST_FACTOR), max(factor_r, 0.0)
        _combine(diffuse, rings, factor_d, factor_r, out)
        sum_d, sum_r = _total(scratch[1, : used.size]), _total(scratch[2, : used.size])
        expected = max(sum_d + sum_r, FAINTEST)
        free = (free_d * sum_d + free_r * sum_r) / expected
        useless = not USABLE_FACTORS[0] < free < USABLE_FACTORS[1] and (
            expected * abs(free - 1) > LOCAL_MARGIN or not sum_d + sum_r > 10 * FAINTEST
        )
        model, rival = scratch[1, : counts.size], scratch[3, : counts.size]
        _combine(diffuse, rings, 1.0, 1.0, model)
        replaced = False
        if _total(scratch[0, : used.size]) != 0 and (
            has_dark_corner(counts, model, used, shape) or has_dark_corner(counts, out, used, shape)
        ):
            cost = fit_shade(counts, model, used, shape, shade, rival)
            lead = _deviance(counts, out, used) - _deviance(counts, rival, used) - cost
            if lead > (-LOCAL_MARGIN if useless else 0.0):
                _combine(rival, rings, 1.0, 0.0, out)
                replaced, useless = True, False
        misfit, terms = _misfit(counts, out, used, shape[0] * shape[1])
        if useless or misfit > terms + 3 * math.sqrt(2 * terms):
            fit_pixels(counts, used, shape, True, robustness, scratch[0], rival)
            lead = misfit - _misfit(counts, rival, used, shape[0] * shape[1])[0]
            if lead > (-LOCAL_MARGIN if useless else LOCAL_MARGIN):
                for i in range(out.size):
                    out[i] = rival[i] if rival[i] != 0 else EMPTY_BOX_PHOTONS / used.size
                replaced = True
        if replaced:
            fit.scale[box], fit.outcome[box] = free, Outcome.FELL_BACK.value
            continue
        change = (factor_d - 1) * peak_d + (factor_r - 1) * peak_r
        unchanged = change**2 < UNCHANGED**2 * (peak_d + peak_r)
        fit.outcome[box] = Outcome.MODEL_AS_IS.value if unchanged else Outcome.FITTED.value
        fit.scale[box] = (factor_d * sum_d + factor_r * sum_r) / expected
        fit.variance[box] = variance


@compiled
def _deviance(counts: FloatArray, background: FloatArray, used: IntArray) -> float:
    """Return a χ² over single pixels, with each term capped as in `_misfit`."""
    total = 0.0
    for pixel in used:
        seen, due = max(counts[pixel], 1e-9), background[pixel]
        total += min(2 * (seen * math.log(seen / due) - seen + due), WORST_PIXEL_CHI2)
    return total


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
    counts: FloatArray, diffuse: FloatArray, rings: FloatArray, robustness: Robustness
) -> tuple[float, float, Evidence]:
    """Find the unshrunk factors by Fisher scoring, and the evidence for them."""
    clip, table, _ = robustness
    factor_d = factor_r = 1.0
    for _ in range(40):
        score_d = score_r = dd = dr = rr = slopes = noise = 0.0
        for i in range(counts.size):
            root = math.sqrt(max(factor_d * diffuse[i] + factor_r * rings[i], FAINTEST))
            expected, slope, variance = moments(table, root, clip)
            inverse, limit = 1 / root, clip_at(table, root, clip)
            excess = min(max(counts[i] * inverse - root, -limit), limit) - expected
            d, r = diffuse[i] * inverse, rings[i] * inverse
            score_d += excess * d
            score_r += excess * r
            dd += slope * d * d
            dr += slope * d * r
            rr += slope * r * r
            slopes += slope
            noise += variance
        weight = slopes / noise  # turns the scores into a quasi-likelihood's
        dd, dr, rr = weight * dd, weight * dr, weight * rr
        score_d = weight * score_d + dd * (factor_d - 1) + dr * (factor_r - 1)
        score_r = weight * score_r + dr * (factor_d - 1) + rr * (factor_r - 1)
        # A prior of unit width keeps a factor that the box cannot fix near 1.
        determinant = (dd + 1) * (rr + 1) - dr * dr
        next_d = 1 + ((rr + 1) * score_d - dr * score_r) / determinant
        next_r = 1 + ((dd + 1) * score_r - dr * score_d) / determinant
        step_d = max(next_d, 0.3 * factor_d, SMALLEST_FACTOR) - factor_d
        step_r = max(next_r, 0.0) - factor_r
        factor_d, factor_r = factor_d + step_d, factor_r + step_r
        # Within a sigma or two the score is linear, so the last step is exact enough.
        if dd * step_d**2 + 2 * dr * step_d * step_r + rr * step_r**2 < 2:
            break
    return factor_d, factor_r, Evidence(score_d, score_r, dd, dr, rr)


@compiled
def _misfit(
    counts: FloatArray, background: FloatArray, used: IntArray, area: int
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
            variance = max((2 * expected[i] + observed[i]) / 3, FAINTEST)
            chi2 += min((observed[i] - expected[i]) ** 2 / variance, WORST_PIXEL_CHI2)
            terms += 1
    return chi2, terms
