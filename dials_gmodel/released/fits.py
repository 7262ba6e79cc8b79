"""Parts of the earlier fits that the plugin no longer calls."""

from __future__ import annotations

import math

import numpy as np

from dials_gmodel.fit.boxes import Boxes, Fit, Outcome
from dials_gmodel.fit.glm import MIN_PIXELS, TUNING_CONSTANT, Robustness, fit_pixels
from dials_gmodel.fit.huber import NO_CLIPPING
from dials_gmodel.fit.noise import Noise
from dials_gmodel.fit.photons import Photons
from dials_gmodel.fit.scale import scale_to_photons
from dials_gmodel.runtime.arrays import FloatArray, IntArray
from dials_gmodel.runtime.compiled import compiled
from dials_gmodel.runtime.loops import fill

CUT_SIGMAS = 4.5
CUT_COUNTS = 6.0  # so that single photons on an empty background are no outliers
STRAY_NEGATIVE_SHARE = 0.02


@compiled
def are_counts(values: FloatArray) -> bool:
    """Tell whether these are whole numbers, with at most a few stray negative ones."""
    fractional = 0
    negative = 0
    for i in range(values.size):
        fractional += values[i] != math.floor(values[i])
        negative += values[i] < 0
    return fractional == 0 and negative <= STRAY_NEGATIVE_SHARE * values.size


@compiled
def drop_outliers(
    counts: FloatArray, shape: FloatArray, where: IntArray
) -> tuple[IntArray, float, float]:
    """Drop the pixels far from a multiple of the positive `shape`.

    Returns the front of `where`, rewritten to list the pixels kept; the multiple; and
    the variance of a pixel divided by its `shape`.
    """
    size = where.size
    multiple = spread = 0.0
    for _ in range(30):
        total = weight = squares = absolute = 0.0
        for i in range(size):
            total += counts[where[i]]
            weight += shape[where[i]]
        multiple = total / weight
        for i in range(size):
            deviation = counts[where[i]] - multiple * shape[where[i]]
            squares += deviation * deviation
            absolute += abs(deviation) / math.sqrt(shape[where[i]])
        spread = squares / weight
        # A cluster of outliers inflates the variance enough to hide itself, but much
        # less so the mean absolute deviation.
        sigma = min(math.sqrt(spread), 1.5 * absolute / size)
        kept = 0
        for i in range(size):
            pixel = where[i]
            limit = CUT_SIGMAS * sigma * math.sqrt(shape[pixel]) + CUT_COUNTS
            if abs(counts[pixel] - multiple * shape[pixel]) <= limit:
                where[kept] = pixel
                kept += 1
        if kept == size or kept == 0:
            break
        size = kept
    return where[:size], multiple, spread


def fit_local(
    counts: FloatArray,
    used: IntArray,
    rows: int,
    columns: int,
    sloped: bool,
    poisson: bool,
    clip: float,
    table: FloatArray,
    scratch: FloatArray,
    out: FloatArray,
) -> bool:
    """Call `fit_pixels`; without `poisson`, on the pixels that `drop_outliers` leaves."""
    if not poisson:
        fill(scratch, 1.0)
        used, mean, _ = drop_outliers(counts, scratch, used)
        if not sloped or mean <= 0:
            fill(out, mean)
            return not sloped
    robustness = Robustness(float(clip) if poisson else NO_CLIPPING, table, 1)
    return fit_pixels(counts, used, (rows, columns), sloped, robustness, scratch, out)


USABLE_FACTORS = (0.25, 4.0)  # outside these the model says nothing about the box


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
