"""Shoeboxes of known background, as arrays and as DIALS tables."""

import numpy as np
from dials.array_family import flex

from dials_gmodel.fit import glm
from dials_gmodel.fit.boxes import BACKGROUND, FOREGROUND, VALID, Boxes
from dials_gmodel.fit.glm import Robustness
from dials_gmodel.fit.noise import PATCH_PIXELS, Noise, measure_noise
from dials_gmodel.fit.photons import Photons
from dials_gmodel.fit.scale import scale_to_photons

SHAPE = (5, 17, 17)
Z, Y, X = np.indices(SHAPE)
PEAK = np.hypot(Y - 8, X - 8) <= 4
MASK = np.where(PEAK, VALID | FOREGROUND, VALID | BACKGROUND)


def pack(counts, mask=MASK):
    return Boxes.from_arrays(list(counts), [mask] * len(counts))


def draw(rng, mean, count):
    return rng.poisson(mean, (count, *SHAPE)).astype(float)


def tiled(values, count):
    return np.tile(np.broadcast_to(values, SHAPE).ravel(), count).astype(np.float32)


def backgrounds(fit):
    return fit.background.reshape(-1, *SHAPE)


def peak_errors(fit, truth):
    """Return (estimated - true background under each peak) / √true."""
    true = np.broadcast_to(truth, SHAPE)[PEAK].sum()
    return (backgrounds(fit)[:, PEAK].sum(axis=1, dtype=float) - true) / np.sqrt(true)


def as_table(counts, mask=MASK):
    table = flex.reflection_table()
    table["panel"] = flex.size_t(len(counts), 0)
    table["id"] = flex.int(len(counts), 0)
    table["flags"] = flex.size_t(len(counts), 0)
    table["bbox"] = flex.int6(len(counts), (0, SHAPE[2], 0, SHAPE[1], 0, SHAPE[0]))
    table["shoebox"] = flex.shoebox(table["panel"], table["bbox"], allocate=True)
    for shoebox, values in zip(table["shoebox"], counts, strict=True):
        shoebox.data = flex.float(values.astype(np.float32))
        shoebox.background = flex.float(np.zeros(SHAPE, np.float32))
        shoebox.mask = type(shoebox.mask)(mask.astype(shoebox.mask.as_numpy_array().dtype))
    return table


MODELS = ("constant2d", "constant3d", "loglinear2d", "loglinear3d")


def in_photons(boxes, noise=None):
    """Unless the noise is given, it is measured from the background pixels."""
    pixels = boxes.counts[boxes.mask == VALID | BACKGROUND]
    noise = noise or measure_noise(pixels[: pixels.size // PATCH_PIXELS * PATCH_PIXELS])
    return Photons.of(boxes, noise)


def fit_glm(boxes, model="constant3d", tuning_constant=1.345, min_pixels=10, noise=None):
    photons = in_photons(boxes, noise)
    robustness = Robustness.of(tuning_constant, min_pixels, photons.noise)
    return photons.restored(glm.fit_glm(photons.boxes, model, robustness))


def scaled(boxes, diffuse, rings, prior, noise=None):
    """Return the default fit, and the evidence of the boxes that follow the model."""
    photons = Photons.of(boxes, noise or Noise())
    robustness = Robustness.of(1.345, 10, photons.noise)
    fit, evidence = scale_to_photons(
        photons.boxes, photons.parts(diffuse, rings), prior, robustness
    )
    return photons.restored(fit), evidence[fit.follows_model]


def fit_scale(*arguments, noise=None):
    return scaled(*arguments, noise)[0]
