"""The pictures of dials.model_background: by panel, and of the whole detector."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from dials_gmodel.arrays import FloatArray
from dials_gmodel.build.job import Built
from dials_gmodel.build.smoothing.pyramid import block_sums
from dials_gmodel.files import atomic_write
from dials_gmodel.fit.noise import Noise
from dials_gmodel.model.background import SweepModel
from dials_gmodel.model.geometry import (
    NODE_SPACING,
    Geometry,
    Panel,
    Shape,
    node_shape,
    split_panels,
)
from dials_gmodel.parallel import each_in_processes
from dials_gmodel.report.drawing import SIDE, Picture, contrast, draw

LARGEST_SIDE = 700  # values across a picture; larger images are averaged down
AZIMUTH_STEPS = 240
COUNTS = "Counts per pixel"
WHOLE_DETECTOR = ("polar_model", "radial")  # the others have one picture for each panel
TITLES = {
    "min": ("Minimum over the images", COUNTS),
    "max": ("Maximum over the images", COUNTS),
    "mean": ("Mean over the images", COUNTS),
    "variance": ("Variance over the images", "Counts²"),
    "dispersion": ("Index of dispersion (1 for steady counts)", "Variance / mean"),
    "mask": ("Pixels that went into the model", "Share used"),
    "model": ("Model, averaged over the scan", COUNTS),
    "residual": ("Residual of the data from the model", "(Data − model) / σ"),
}
LIMITS = {"mask": (0.0, 1.0), "dispersion": (0.0, 3.0), "residual": (-5.0, 5.0)}


def picture_step(shapes: Sequence[Shape]) -> int:
    """Return how many pixels go into one value of a picture, along each side."""
    return -(-max(map(max, shapes)) // LARGEST_SIDE)


def save_diagnostics(
    built: Built, prefixes: dict[str, str], note: str = "", processes: int = 1
) -> list[str]:
    """Write PREFIX_PANEL.png for each kind of picture in `prefixes`; return the file names."""

    def save(kind: str) -> list[str]:
        written = []
        for panel, picture in enumerate(_pictures(built, kind)):
            written.append(f"{prefixes[kind]}_{panel}.png")
            with atomic_write(written[-1]) as stream:
                stream.write(draw(picture._replace(title=picture.title + note)))
        return written

    return [name for names in each_in_processes(save, prefixes, processes) for name in names]


def _pictures(built: Built, kind: str) -> Iterator[Picture]:
    if kind in WHOLE_DETECTOR:
        picture = _polar(built) if kind == "polar_model" else history_picture(built.model)
        yield from [picture] if picture else []
        return
    title, units = TITLES[kind]
    step = picture_step(built.model.shapes) * (4 if kind == "residual" else 1)
    images = [
        in_sigmas(*s) if kind == "residual" else ratio(*s) for s in panel_sums(built, kind, step)
    ]
    limits = LIMITS.get(kind) or contrast(np.concatenate(images, axis=None))
    colours = {"mask": "gray", "residual": "RdBu_r"}.get(kind, "viridis")
    for panel, image in enumerate(images):
        extent = (0, image.shape[1] * step, image.shape[0] * step, 0)
        named = f"{title}, panel {panel}" if len(images) > 1 else title
        yield Picture(image, named, units, limits, extent, colours=colours)


def ratio(total: FloatArray, weight: FloatArray) -> FloatArray:
    """Return total / weight, and NaN where there is no weight."""
    return total / np.where(weight > 0, weight, np.nan)


def in_sigmas(seen: FloatArray, expected: FloatArray) -> FloatArray:
    """Return the residuals of photon counts."""
    return ratio(seen - expected, np.sqrt(np.maximum(expected, 0)))


def panel_sums(built: Built, kind: str, step: int) -> list[FloatArray]:
    """Return for each panel the sums and the weights of a kind of picture, in square blocks."""
    model, statistics = built.model, built.statistics
    if kind == "model":
        return model_sums(model, step)
    if kind == "mask":
        return _sums(built.exposure > 0, np.ones(built.exposure.size, bool), model.shapes, step)
    if kind == "data":
        return _sums(built.counts, built.exposure, model.shapes, step)
    if kind == "residual":
        expected: FloatArray = model.both_parts() * built.exposure
        expected /= (model.noise or Noise()).gain
        return _sums(built.counts, expected, model.shapes, step)
    assert statistics is not None
    source: dict[str, Callable[[], tuple[FloatArray, FloatArray]]] = {
        "min": lambda: (statistics.minimum, statistics.images > 0),
        "max": lambda: (statistics.maximum, statistics.images > 0),
        "mean": lambda: (statistics.mean(), statistics.images > 0),
        "variance": lambda: (statistics.variance(), statistics.images > 1),
        "dispersion": lambda: (statistics.variance(), statistics.mean() * (statistics.images > 1)),
    }
    every_row = statistics.images.size == model.diffuse.size
    shapes = model.shapes if every_row else [(-(-rows // step), n) for rows, n in model.shapes]
    return _sums(*source[kind](), shapes, step, step if every_row else 1)


def model_sums(model: SweepModel, step: int) -> list[FloatArray]:
    """Do as `panel_sums` for the average model."""
    panels = _sums(model.both_parts(), np.ones(model.diffuse.size, bool), model.shapes, step)
    for sums in panels:
        sums[0] += model.floor * sums[1]
    return panels


def _sums(
    values: FloatArray, weights: FloatArray, shapes: Sequence[Shape], step: int, row_step: int = 0
) -> list[FloatArray]:
    pairs = zip(split_panels(values, shapes), split_panels(weights, shapes), strict=True)
    return [block_sums(a, b, row_step or step, step) for a, b in pairs]


def history_picture(model: SweepModel) -> Picture | None:
    """Return the radial profile against image number, if the model has it."""
    if (history := model.history) is None:
        return None
    even = np.linspace(history.inv_d[0], history.inv_d[-1], 3 * SIDE)
    values = np.array([np.interp(even, history.inv_d, row) for row in history.counts])
    values = np.fmax.reduce(values.reshape(len(values), SIDE, 3), axis=2)  # keeps each crest
    first = model.origin.get("first_image", 1) - 0.5
    extent = (even[0], even[-1], first + history.frames[-1], first)
    title, labels = "Radial profile through the scan", ("Resolution (Å)", "Image")
    return Picture(values, title, COUNTS, contrast(values), extent, labels, against_inv_d=True)


def _polar(built: Built) -> Picture:
    geometry, model = built.geometry, built.model
    radius, turn = geometry.polar_maps()
    inv_d = geometry.inv_d.take(np.arange(geometry.reach), mode="clip")
    steps = min(SIDE, geometry.reach // 2 + 1)
    low, high = inv_d[int(radius.min())], inv_d[-1] * 1.0001
    column = ((inv_d - low) / (high - low) * steps).astype(np.int64).clip(0)
    every = slice(None, None, radius.size // 2_000_000 | 1)
    cell = (turn[every] * AZIMUTH_STEPS).astype(int) * steps + column[radius[every].astype(int)]
    sums = (np.bincount(cell, w, AZIMUTH_STEPS * steps) for w in (model.both_parts()[every], None))
    values = ratio(*sums).reshape(-1, steps) + model.floor
    # Next to the beam there are fewer pixels than azimuths.
    sparse = np.flatnonzero(np.isfinite(values).any(axis=0))
    for i in sparse[sparse < column[: AZIMUTH_STEPS // 4].max()]:
        known = np.flatnonzero(np.isfinite(values[:, i]))
        values[:, i] = np.interp(np.arange(AZIMUTH_STEPS), known, values[known, i])
    labels = "Resolution (Å)", "Azimuth (°)"
    title, extent = "Model on the polar grid", (low, high, 360, 0)
    return Picture(values, title, COUNTS, contrast(values), extent, labels, against_inv_d=True)


RESIDUAL_BLOCKS = 4  # along each side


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
