"""The default fit of the global model to a shoebox: robust, shrunk, with a way out."""

from __future__ import annotations

import math

import numpy as np

from dials_gmodel.fit.boxes import (
    BACKGROUND_USED,
    Boxes,
    Fit,
    Outcome,
    background_pixels,
    is_free,
    is_peak,
    largest,
    sum_under_peak,
)
from dials_gmodel.fit.glm import (
    EMPTY_BOX_PHOTONS,
    MIN_PIXELS,
    TUNING_CONSTANT,
    Robustness,
    fit_pixels,
)
from dials_gmodel.fit.huber import clipped_residuals
from dials_gmodel.fit.noise import Noise
from dials_gmodel.fit.odds import ramp
from dials_gmodel.fit.photons import Photons
from dials_gmodel.fit.prior import Evidence, posterior
from dials_gmodel.fit.shade import fit_shade, has_dark_corner
from dials_gmodel.runtime.arrays import FloatArray, IntArray
from dials_gmodel.runtime.compiled import compiled, compiled_lean

FAINTEST = 1e-6  # counts per pixel
SMALLEST_FACTOR = 0.02  # lower gives one pixel a huge weight; higher cannot follow deep shade
USABLE_FACTORS = (0.25, 4.0)  # outside these the model says nothing about the box
LOCAL_MARGIN = 20.0  # χ²; lower, and noise beats the model; higher, and shadow edges are missed
CLOSE = 8.0  # χ² within which two fits are mixed; lower lets one count switch between them
POOR_SIGMAS = (2.5, 3.5)  # of misfit, where a local fit is tried; lower only costs time
TOO_HIGH_SIGMAS = (4.0, 8.0)  # lower trims the noise of a sound local fit; higher keeps a wild one
WORST_PIXEL_CHI2 = 16.0  # lower hides real misfit; higher lets a few outliers decide
UNCHANGED = 0.2  # counting sigmas by which a scale may move the peak's background unremarked


def fit_scale(
    boxes: Boxes,
    diffuse: FloatArray,
    rings: FloatArray,
    prior: FloatArray,
    tuning_constant: float = TUNING_CONSTANT,
    min_pixels: int = MIN_PIXELS,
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
    robustness = Robustness.of(TUNING_CONSTANT, MIN_PIXELS, photons.noise)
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
    scratch, terms = np.empty((7, room), np.float32), np.empty((4, room), np.float32)
    for box in range(boxes.shape.shape[0]):
        first, last = boxes.start[box], boxes.start[box + 1]
        counts, mask = boxes.counts[first:last], boxes.mask[first:last]
        diffuse, rings = parts[0][first:last], parts[1][first:last]
        out = fit.background[first:last]
        shape = boxes.shape[box, 1], boxes.shape[box, 2]
        size = counts.size
        free, seen = scratch[0, :size], scratch[1, :size]
        free_d, free_r = scratch[2, :size], scratch[3, :size]
        model, rival = scratch[4, :size], scratch[5, :size]
        for i in range(size):
            free[i] = is_free(mask[i])
        pixels = _total(free)
        if pixels < robustness.min_pixels:
            fit.outcome[box] = Outcome.FAILED.value
            continue
        for i in range(size):
            mask[i] |= np.uint8(BACKGROUND_USED) if is_free(mask[i]) else np.uint8(0)
        photons = _where_free(counts, free, seen)
        sum_d, sum_r = _where_free(diffuse, free, free_d), _where_free(rings, free, free_r)
        alone_d, alone_r, found = _solve_factors(seen, (free_d, free_r), free, robustness, terms)
        for i, value in enumerate(found):
            evidence[box, i] = value
        peak_d, peak_r = sum_under_peak(diffuse, mask), sum_under_peak(rings, mask)
        factor_d, factor_r, variance = posterior(evidence[box], prior, peak_d, peak_r)
        factor_d, factor_r = max(factor_d, SMALLEST_FACTOR), max(factor_r, 0.0)
        _combine(diffuse, rings, factor_d, factor_r, out)
        expected = max(sum_d + sum_r, FAINTEST)
        unshrunk = (alone_d * sum_d + alone_r * sum_r) / expected
        beyond = max(USABLE_FACTORS[0] / max(unshrunk, FAINTEST), unshrunk / USABLE_FACTORS[1])
        proven = ramp(expected * abs(unshrunk - 1), LOCAL_MARGIN - CLOSE, LOCAL_MARGIN + CLOSE)
        useless = ramp(beyond, 0.9, 1.1) * (proven if sum_d + sum_r > 10 * FAINTEST else 1.0)
        _combine(diffuse, rings, 1.0, 1.0, model)
        shaded = local = 0.0
        if photons != 0 and (
            has_dark_corner(seen, model, free, shape) or has_dark_corner(seen, out, free, shape)
        ):
            used = where[: background_pixels(mask, where)]
            cost = fit_shade(counts, model, used, shape, shade, rival)
            lead = _deviance(counts, out, used) - _deviance(counts, rival, used) - cost
            shaded = ramp(lead + LOCAL_MARGIN * useless, -CLOSE, CLOSE)
            variance = _blend(out, variance, rival, shaded, mask, pixels)
            useless *= 1 - shaded
        misfit, freedom = _misfit(seen, out, free, shape[0] * shape[1])
        poor = max(useless, ramp((misfit - freedom) / math.sqrt(2 * freedom + 1), *POOR_SIGMAS))
        if poor > 0:
            used = where[: background_pixels(mask, where)]
            fit_pixels(counts, used, shape, _surround(used, shape), robustness, scratch[6], rival)
            lead = misfit - _misfit(seen, rival, free, shape[0] * shape[1])[0]
            local = poor * ramp(lead - LOCAL_MARGIN * (1 - 2 * useless), -CLOSE, CLOSE)
            under = sum_under_peak(rival, mask)  # which cannot be more than was counted there
            local *= 1 - ramp(
                (under - sum_under_peak(counts, mask)) / math.sqrt(under + 1), *TOO_HIGH_SIGMAS
            )
            for i in range(out.size):
                rival[i] = rival[i] if rival[i] != 0 else EMPTY_BOX_PHOTONS / pixels
            variance = _blend(out, variance, rival, local, mask, pixels)
        fit.variance[box] = variance
        if max(shaded, local) > 0.5:
            fit.scale[box], fit.outcome[box] = unshrunk, Outcome.FELL_BACK.value
            continue
        change = (factor_d - 1) * peak_d + (factor_r - 1) * peak_r
        unchanged = change**2 < UNCHANGED**2 * (peak_d + peak_r)
        fit.outcome[box] = Outcome.MODEL_AS_IS.value if unchanged else Outcome.FITTED.value
        fit.scale[box] = (factor_d * sum_d + factor_r * sum_r) / expected


@compiled_lean
def _surround(used: IntArray, shape: tuple[int, int]) -> bool:
    """Tell whether pixels lie on all four sides of the middle, so that a plane is held there."""
    sides = 0
    for pixel in used:
        y, x = divmod(pixel % (shape[0] * shape[1]), shape[1])
        sides |= 1 << (2 * y >= shape[0]) | 4 << (2 * x >= shape[1])
    return sides == 15


@compiled_lean
def _blend(
    out: FloatArray, variance: float, rival: FloatArray, chance: float, mask: IntArray, free: float
) -> float:
    """Mix a local fit to so many `free` pixels into `out`. Return the variance under the peak."""
    if chance == 0:
        return variance
    theirs, peak = sum_under_peak(rival, mask), 0
    apart = theirs - sum_under_peak(out, mask)
    for i in range(out.size):
        out[i] = np.fmax((1 - chance) * out[i] + chance * rival[i], FAINTEST)
        peak += is_peak(mask[i])
    return (1 - chance) * (variance + chance * apart**2) + chance * abs(theirs) * peak / free


@compiled
def _deviance(counts: FloatArray, background: FloatArray, used: IntArray) -> float:
    """Return a χ² over single pixels, with each term capped as in `_misfit`."""
    total = 0.0
    for pixel in used:
        seen, due = max(counts[pixel], 1e-9), background[pixel]
        total += min(2 * (seen * math.log(seen / due) - seen + due), WORST_PIXEL_CHI2)
    return total


@compiled_lean
def _combine(
    diffuse: FloatArray, rings: FloatArray, factor_d: float, factor_r: float, out: FloatArray
) -> None:
    on_d, on_r = np.float32(factor_d), np.float32(factor_r)
    for i in range(diffuse.size):
        out[i] = np.fmax(on_d * diffuse[i] + on_r * rings[i], np.float32(FAINTEST))


@compiled_lean
def _total(values: FloatArray) -> float:
    total = np.float32(0)
    for i in range(values.size):
        total += values[i]
    return float(np.float64(total))


@compiled_lean
def _where_free(values: FloatArray, free: FloatArray, out: FloatArray) -> float:
    """Copy the free pixels, set the others to zero, and return the sum."""
    for i in range(values.size):
        value = values[i]
        out[i] = value if free[i] > 0 else np.float32(0)
    return _total(out)


@compiled_lean
def _scores(
    terms: FloatArray, parts: tuple[FloatArray, FloatArray], free: FloatArray
) -> tuple[float, float, float, float, float, float]:
    """Return an `Evidence` about the factors so far, from `clipped_residuals` and the roots.

    Last comes the weight that turns these into a quasi-likelihood's.
    """
    score_d = score_r = dd = dr = rr = slopes = noise = np.float32(0)
    for i in range(free.size):
        excess, slope, inverse = terms[0, i], terms[1, i], np.float32(1) / terms[3, i]
        d, r = parts[0][i] * inverse, parts[1][i] * inverse
        score_d, score_r = score_d + excess * d, score_r + excess * r
        dd, dr, rr = dd + slope * d * d, dr + slope * d * r, rr + slope * r * r
        slopes, noise = slopes + slope * free[i], noise + terms[2, i] * free[i]
    return float(score_d), float(score_r), float(dd), float(dr), float(rr), float(slopes / noise)


@compiled_lean
def _solve_factors(
    counts: FloatArray,
    parts: tuple[FloatArray, FloatArray],
    free: FloatArray,
    robustness: Robustness,
    terms: FloatArray,
) -> tuple[float, float, Evidence]:
    """Find the unshrunk factors by Fisher scoring, and the evidence for them."""
    factor_d, factor_r, root = 1.0, 1.0, terms[3]
    for _ in range(40):
        _combine(parts[0], parts[1], factor_d, factor_r, root)
        for i in range(counts.size):
            root[i] = np.sqrt(root[i])
        clipped_residuals(counts, root, robustness.table, robustness.clip, terms)
        score_d, score_r, dd, dr, rr, weight = _scores(terms, parts, free)
        weight = float(np.float64(weight))  # the rest is worked in double precision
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
    counts: FloatArray, background: FloatArray, free: FloatArray, area: int
) -> tuple[float, float]:
    """Return a χ² of the box summed over its frames, and the number of terms in it.

    Each term is capped, so that a few outliers cannot decide between two backgrounds.
    """
    observed, expected = np.zeros(area, np.float32), np.zeros(area, np.float32)
    for first in range(0, counts.size, area):
        for i in range(area):
            observed[i] += counts[np.uint64(first + i)]
        for i in range(area):
            expected[i] += background[np.uint64(first + i)] * free[np.uint64(first + i)]
    chi2 = terms = np.float32(0)
    for i in range(area):
        seen, due = observed[i], expected[i]
        variance = np.fmax((due + due + seen) / np.float32(3), np.float32(FAINTEST))
        chi2 += np.fmin((seen - due) * (seen - due) / variance, np.float32(WORST_PIXEL_CHI2))
        terms += np.float32((due != 0) | (seen != 0))
    return float(chi2), float(terms)
