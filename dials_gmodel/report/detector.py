"""Pictures of the whole detector, with its panels put together."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import ndimage

from dials_gmodel.fit.noise import Noise
from dials_gmodel.model.background import SweepModel
from dials_gmodel.model.geometry import NODE_SPACING, Geometry, Panel, node_shape
from dials_gmodel.modelling.job import Built
from dials_gmodel.report.diagnostics import (
    COUNTS,
    LIMITS,
    in_sigmas,
    model_sums,
    panel_sums,
    picture_step,
    ratio,
)
from dials_gmodel.report.raster import SIDE, Picture, contrast
from dials_gmodel.runtime.arrays import FloatArray

RESIDUAL_BLOCKS = 4  # along each side; fewer show only noise, more blur a misfit


def detector_pictures(model: SweepModel, built: Built | None = None) -> tuple[Picture, ...]:
    """Return the data, the model and the residual; or the model alone, without `built`."""
    geometry = built.geometry if built else model.geometry
    if geometry is None and len(model.shapes) > 1:
        return ()
    step = picture_step(model.shapes)
    if geometry and len(model.shapes) > 1:
        step = int(np.ptp(geometry.nodes, axis=0).max()) // SIDE + 1

    def picture(panels: list[FloatArray], size: int, title: str, units: str) -> Picture:
        if geometry is None or len(panels) == 1:
            sums, extent = panels[0], (0, panels[0].shape[2] * size, panels[0].shape[1] * size, 0)
            return Picture(sums, title, units, (0, 1), extent)
        labels = "x from the beam (pixels)", "y from the beam (pixels)"
        sums, extent = _assembled(geometry, panels, size)
        return Picture(sums, title, units, (0, 1), extent, labels)

    fitted = picture(model_sums(model, step), step, "Model, averaged over the scan", COUNTS)
    fitted = fitted._replace(values=(values := ratio(*fitted.values)), limits=contrast(values))
    if built is None:
        return (fitted,)
    data = picture(panel_sums(built, "data", step), step, "Data, without the spots", COUNTS)
    data = data._replace(
        values=(model.noise or Noise()).from_photons(ratio(*data.values)), limits=fitted.limits
    )
    size = RESIDUAL_BLOCKS * step
    residual = picture(panel_sums(built, "residual", size), size, "Residual", "(Data − model) / σ")
    return (
        data,
        fitted,
        residual._replace(
            values=in_sigmas(*residual.values), limits=LIMITS["residual"], colours="RdBu_r"
        ),
    )


def _assembled(geometry: Geometry, panels: list[FloatArray], step: int) -> tuple[FloatArray, Any]:
    """Add the blocks of each panel to the cells of one image, in the plane of the rings."""
    low, cell = geometry.nodes.min(axis=0), 1.3 * step
    columns, rows = (np.ptp(geometry.nodes, axis=0) / cell).astype(int) + 1
    image = np.zeros((2, rows, columns))
    for entry, shape, sums in zip(geometry.panels, geometry.shapes, panels, strict=True):
        grid = node_shape(shape)
        nodes = geometry.nodes[Panel(*entry).first_node :][: grid[0] * grid[1]].reshape(*grid, 2)
        at = (
            np.minimum((np.indices(sums.shape[1:]) + 0.5) * step, np.reshape(shape, (2, 1, 1)) - 1)
            / NODE_SPACING
        )
        x, y = (
            ((ndimage.map_coordinates(nodes[..., k], at, order=1) - low[k]) / cell).astype(int)
            for k in (0, 1)
        )
        for total, part in zip(image, sums, strict=True):
            np.add.at(total, (y.clip(0, rows - 1), x.clip(0, columns - 1)), part)
    for view in (image, image.swapaxes(1, 2)):  # where the plane stretches a panel, it has holes
        hole = ~view[:, 1:-1].any(axis=0) & view[:, :-2].any(axis=0) & view[:, 2:].any(axis=0)
        view[:, 1:-1] += hole * view[:, :-2]
    return image, (low[0], low[0] + columns * cell, low[1] + rows * cell, low[1])
