"""The forms that the masks had in releases 0.1.1 and 0.2.1."""

from __future__ import annotations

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
    """Call `mask_outliers`, which needs no `lift`."""
    return mask_outliers(counts, exposure, guide, cells, broad)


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
