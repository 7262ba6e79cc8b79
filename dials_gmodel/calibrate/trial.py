"""Integrate the control boxes, empty and with peaks of known intensity added."""

from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import BoolArray, FloatArray
from dials_gmodel.calibrate.calibration import Calibration, Scene
from dials_gmodel.compiled import compiled
from dials_gmodel.fit.boxes import FOREGROUND, VALID, Boxes, Outcome, pixel_at
from dials_gmodel.fit.glm import fit_glm
from dials_gmodel.fit.intensities import background_estimate
from dials_gmodel.fit.odds import sigmas_for
from dials_gmodel.fit.photons import Photons, peak_sums

SPOT_SIGMAS = sigmas_for(9)  # of 2 × 2 pixels, in a foreground of about nine such
ADDED_SIGMAS = (2.0, 30.0)  # the range of the added peaks, in the counting noise of their boxes


class Tried(NamedTuple):
    """For each control box. Intensities and sigmas are over its counting noise."""

    on_ring: BoolArray
    inv_d: FloatArray
    flat: FloatArray  # the intensity over a flat background
    flat_sigma: FloatArray
    model: FloatArray
    model_sigma: FloatArray
    fitted: FloatArray  # by the profile; NaN if nothing is sought under the peaks
    fitted_sigma: FloatArray
    usable: BoolArray


def try_controls(calibration: Calibration, scene: Scene, spots_known: bool) -> Tried:
    """Integrate boxes with the model and with a flat background.

    Unless `spots_known`, a box with a spot in it is taken to hold a reflection, and not used.
    """
    boxes = scene.boxes
    placed = calibration.place(scene)
    photons = Photons.of(boxes, calibration.noise)
    robustness = calibration.robustness
    flat = background_estimate(photons, fit_glm(photons.boxes, "constant3d", robustness))
    ours = calibration.fit(scene)
    # The noise is that of the photons really there, which a spoiled model must not set.
    sums = peak_sums(photons.boxes, photons.boxes.counts)
    expected = (peak_sums(boxes, e.fit.background).background for e in (flat, ours))
    gain = calibration.noise.gain
    under: list[FloatArray] = [(b - photons.floors * sums.peak_pixels) for b in expected]
    smooth: FloatArray = under[1] - (0.0 if ours.removed is None else ours.removed)
    noise = np.sqrt(
        gain * np.maximum(np.median([gain * sums.counts, under[0], smooth], axis=0), gain / 2)
    )
    columns = []
    for result, background in zip((flat, ours), under, strict=True):
        value = gain * sums.counts - background
        columns += [value, np.sqrt(gain * np.abs(value) + result.background_variance)]
    if ours.peaks is None:
        columns += [np.full(noise.size, np.nan)] * 2
    else:
        columns += [ours.peaks.value, np.sqrt(ours.peaks.variance)]
    whole = ~np.logical_or.reduceat(
        (boxes.mask & (VALID | FOREGROUND)) == FOREGROUND, boxes.start[:-1]
    )
    usable = whole & (ours.fit.outcome != Outcome.FAILED) & (sums.peak_pixels > 0)
    if not spots_known:
        higher = calibration.noise.to_photons(
            np.maximum(flat.fit.background, scene.parts.sum(axis=0))
        )
        usable &= _brightest_patch(photons.boxes, higher) < SPOT_SIGMAS
    return Tried._make((placed.on_ring, placed.inv_d, *(np.array(columns) / noise), usable))


@compiled
def _brightest_patch(boxes: Boxes, background: FloatArray) -> FloatArray:
    """Return, in sigmas, the largest excess of any 2 × 2 pixels that touch each foreground."""
    result = np.zeros(boxes.shape.shape[0])
    for box in range(result.size):
        first = boxes.start[box]
        columns = boxes.shape[box, 2]
        area = boxes.shape[box, 1] * columns
        for corner in range(area):
            seen = expected = 0.0
            touches = 0
            for down, right in ((0, 0), (0, 1), (1, 0), (1, 1)):
                pixel = pixel_at(corner, down, right, columns, area)
                if pixel < 0:
                    continue
                touches |= boxes.mask[first + pixel] & FOREGROUND
                for i in range(first + pixel, boxes.start[box + 1], area):
                    if boxes.mask[i] & VALID:
                        seen = seen + boxes.counts[i]
                        expected = expected + background[i]
            if touches and seen > expected and expected > 0:
                result[box] = max(
                    result[box], np.sqrt(2 * (seen * np.log(seen / expected) - seen + expected))
                )
    return result


class Recovered(NamedTuple):
    """For each control box with an added peak, in the detector's units."""

    on_ring: BoolArray
    added: FloatArray
    fitted: FloatArray
    sigma: FloatArray


def try_peaks(calibration: Calibration, scene: Scene, random: np.random.Generator) -> Recovered:
    """Add a peak of the learned shape to each box, and fit it."""
    boxes = scene.boxes
    noise = calibration.noise
    level = peak_sums(boxes, noise.to_photons(scene.parts.sum(axis=0))).background
    weakest, strongest = np.log(ADDED_SIGMAS)
    photons = np.sqrt(np.abs(level) + 1) * np.exp(random.uniform(weakest, strongest, level.size))
    pictures = np.zeros((3, boxes.counts.size), np.float32)
    calibration.fit_in_full(scene, pictures)
    expected = pictures[2].clip(0) * np.repeat(photons, np.diff(boxes.start))
    counts = (boxes.counts + noise.gain * random.poisson(expected)).astype(np.float32)
    result = calibration.fit(scene._replace(boxes=boxes._replace(counts=counts)))
    assert result.peaks is not None
    return Recovered(
        calibration.place(scene).on_ring,
        noise.gain * photons,
        result.peaks.value,
        np.sqrt(result.peaks.variance),
    )
