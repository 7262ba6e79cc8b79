"""Shoeboxes of known background, as arrays and as DIALS tables."""

import numpy as np
from dials.array_family import flex

from dials_gmodel.fit.boxes import BACKGROUND, FOREGROUND, VALID, Boxes

SHAPE = (5, 17, 17)
Z, Y, X = np.indices(SHAPE)
PEAK = np.hypot(Y - 8, X - 8) <= 4
MASK = np.where(PEAK, VALID | FOREGROUND, VALID | BACKGROUND)


def pack(counts, mask=MASK, counting=True):
    return Boxes.from_arrays(list(counts), [mask] * len(counts), counting)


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
