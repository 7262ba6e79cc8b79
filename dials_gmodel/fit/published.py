"""The two fits of a global model to a shoebox in Parkhurst et al. (2017), section 2.2."""

from __future__ import annotations

import math

import numpy as np

from dials_gmodel.arrays import FloatArray
from dials_gmodel.compiled import add_times, compiled, fill, total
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
from dials_gmodel.fit.glm import EMPTY_BOX_PHOTONS, MIN_PIXELS


def fit_published(
    boxes: Boxes,
    model: FloatArray,
    robust: bool,
    tuning_constant: float = 3.0,
    min_pixels: int = MIN_PIXELS,
) -> Fit:
    """Scale `model`, given pixel by pixel, to each box.

    Without `robust` this is the maximum-likelihood scale, equation 3. With it, each pixel
    is weighted by Huber's function of its Anscombe residual (equations 4 and 10), and the
    weights are then used on the counts themselves, as the transform does not preserve a
    scale. Where the model is empty, the box gets the mean of its own pixels.
    """
    fit = Fit.blank(boxes)
    clip = float(tuning_constant) if robust else np.inf
    _fit_boxes(boxes, model, clip, int(min_pixels), fit)
    return fit


@compiled
def _fit_boxes(boxes: Boxes, model: FloatArray, clip: float, min_pixels: int, fit: Fit) -> None:
    where, scratch = np.empty(largest(boxes), np.int32), np.empty((4, largest(boxes)), np.float32)
    for box in range(len(boxes.shape)):
        own = span(boxes, box)
        mask, out = boxes.mask[own], fit.background[own]
        used = where[: background_pixels(mask, where)]
        if used.size < min_pixels:
            fit.outcome[box] = Outcome.FAILED.value
            continue
        mark_used(mask, used)
        counts = gather(boxes.counts[own], used, scratch[0])
        shape = gather(model[own], used, scratch[1])
        observed, expected = total(counts), total(shape)
        if observed == 0:
            fill(out, EMPTY_BOX_PHOTONS / used.size)
            fit.outcome[box] = Outcome.ALL_ZERO.value
            continue
        scale = observed / expected
        if clip < np.inf and expected > 0:
            scale = _anscombe_scale(counts, shape, clip, scratch[2], scratch[3])
        if 0 < scale < np.inf:
            add_times(out, scale, model[own])
            fit.scale[box] = scale
            fit.outcome[box] = Outcome.FITTED.value
        else:
            fill(out, observed / used.size)
            fit.outcome[box] = Outcome.FELL_BACK.value


@compiled
def _anscombe_scale(
    counts: FloatArray, model: FloatArray, clip: float, y: FloatArray, x: FloatArray
) -> float:
    for i in range(counts.size):
        y[i] = 2 * math.sqrt(max(counts[i] + 0.375, 0.0))
        x[i] = 2 * math.sqrt(max(model[i] + 0.375, 0.0))
    beta = scale = 1.0
    for _ in range(100):
        xy = xx = raw_xy = raw_xx = 0.0
        for i in range(counts.size):
            weight = clip / max(abs(y[i] - beta * x[i]), clip)
            xy += weight * x[i] * y[i]
            xx += weight * x[i] * x[i]
            raw_xy += weight * model[i] * counts[i]
            raw_xx += weight * model[i] * model[i]
        previous, beta, scale = beta, xy / xx, raw_xy / raw_xx
        if abs(beta - previous) < 1e-5:
            break
    return scale
