"""The forms that the masks had in releases 0.1.1 and 0.2.1."""

from __future__ import annotations

import numpy as np

from dials_gmodel.model.cells import Cells
from dials_gmodel.modelling.masks.outliers import RoughModel, mask_outliers
from dials_gmodel.runtime.arrays import FloatArray, IntArray

PANEL, X, Y, Z0, Z1, XX, XY, YY = range(8)  # `Spots`, by position


Guide = RoughModel


def clear_outliers(
    counts: FloatArray,
    exposure: FloatArray,
    guide: Guide,
    cells: Cells,
    broad: bool = True,
    lift: FloatArray | None = None,
) -> tuple[FloatArray, FloatArray]:
    """Call `mask_outliers`, which needs neither `broad` nor `lift`."""
    return mask_outliers(counts, exposure, guide, cells)


def reject_outliers(
    counts: FloatArray,
    exposure: FloatArray,
    diffuse: FloatArray,
    rings: FloatArray,
    cells: Cells,
    cell: IntArray,
    panels: IntArray,
    dispersion: float,
    broad: bool = True,
    lift: FloatArray | None = None,
) -> tuple[FloatArray, FloatArray]:
    """Call `clear_outliers`."""
    guide = Guide(diffuse, rings, cell, panels, dispersion)
    return clear_outliers(counts, exposure, guide, cells, broad, lift)


LONE_PIXEL_ALLOWANCE = 1.6  # lower, and sharp crests are cut; higher, and warm pixels stay

HALO = 2  # pixels dropped around a spot; fewer leave its tails, more leave little data

RIDGE_STEPS = np.array([[0, 7], [3, 6], [5, 5], [6, 3], [7, 0], [6, -3], [5, -5], [3, -6]])
