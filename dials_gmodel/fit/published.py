"""The two fits of a global model to a shoebox in Parkhurst et al. (2017), section 2.2."""

from typing import Any

import numpy as np

from dials_gmodel.arrays import FloatArray
from dials_gmodel.fit.boxes import (
    BACKGROUND,
    BACKGROUND_USED,
    OVERLAPPED,
    VALID,
    Boxes,
    Fit,
    Outcome,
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
    free = (boxes.mask & (VALID | BACKGROUND | OVERLAPPED)) == VALID | BACKGROUND
    counts = boxes.counts
    sizes = np.diff(boxes.start)

    def total(values: Any) -> FloatArray:
        return np.add.reduceat(np.where(free, values, 0), boxes.start[:-1], dtype=float)

    pixels = total(1)
    observed = total(counts)
    with np.errstate(divide="ignore", invalid="ignore"):
        scale = observed / total(model)
        if robust:
            y, x = 2 * np.sqrt(np.maximum([counts + 0.375, model + 0.375], 0))
            beta = np.ones(sizes.size)
            for _ in range(100):
                weight = 1 / np.maximum(np.abs(y - beta.repeat(sizes) * x), tuning_constant)
                previous = beta
                beta = total(weight * x * y) / total(weight * x * x)
                if not (np.abs(beta - previous) > 1e-5).any():
                    break
            scale = total(weight * model * counts) / total(weight * model * model)
    outcome = np.select(
        [pixels < min_pixels, observed == 0, (scale > 0) & (scale < np.inf)],
        [Outcome.FAILED, Outcome.ALL_ZERO, Outcome.FITTED],
        Outcome.FELL_BACK,
    )
    scale[outcome != Outcome.FITTED] = 0
    level = np.where(observed == 0, EMPTY_BOX_PHOTONS, observed) / pixels.clip(1)
    level[(outcome == Outcome.FITTED) | (outcome == Outcome.FAILED)] = 0
    boxes.mask[free] |= BACKGROUND_USED
    background = (scale.repeat(sizes) * model + level.repeat(sizes)).astype(np.float32)
    return Fit(background, outcome, scale, np.full(sizes.size, np.nan))
