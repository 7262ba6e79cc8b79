"""The pictures of dials.model_background: by panel, and of the whole detector."""

from __future__ import annotations

from collections.abc import Callable, Sequence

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
TITLES = {
    "min": ("Minimum over the images", COUNTS),
    "max": ("Maximum over the images", COUNTS),
    "mean": ("Mean over the images", COUNTS),
    "variance": ("Variance over the images", "Counts²"),
    "dispersion": ("Index of dispersion (1 for steady counts)", "Variance / mean"),
    "mask": ("Pixels that went into the model", "Fraction used"),
    "data": ("Data, without the spots", COUNTS),
    "model": ("Model, averaged over the scan", COUNTS),
    "residual": ("Residual of the data from the model", "(Data − model) / σ"),
}
RESIDUAL_BLOCKS = 4  # values along each side are pooled, to show faint misfits
COLOURS = {"mask": "gray", "residual": "RdBu_r"}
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


def _pictures(built: Built, kind: str) -> list[Picture]:
    if kind == "polar_model":
        return [_polar(built)]
    if kind == "radial":
        return history_picture(built.model)
    step = picture_step(built.model.shapes) * (RESIDUAL_BLOCKS if kind == "residual" else 1)
    panels = [_picture(kind, sums, step) for sums in panel_sums(built, kind, step)]
    limits = LIMITS.get(kind) or contrast(np.concatenate([p.values for p in panels], axis=None))
    return [
        picture._replace(title=picture.title + f", panel {k}" * (len(panels) > 1), limits=limits)
        for k, picture in enumerate(panels)
    ]


def _picture(kind: str, sums: FloatArray, step: int) -> Picture:
    """Make a picture from the `panel_sums` of blocks of so many pixels."""
    total, weight = sums
    if kind == "residual":
        total, weight = total - weight, np.sqrt(weight.clip(0))
    values = ratio(total, weight)
    limits = LIMITS.get(kind) or contrast(values)
    extent = 0, values.shape[1] * step, values.shape[0] * step, 0
    return Picture(values, *TITLES[kind], limits, extent, colours=COLOURS.get(kind, "viridis"))


def ratio(total: FloatArray, weight: FloatArray) -> FloatArray:
    """Return total / weight, and NaN where there is no weight."""
    return total / np.where(weight > 0, weight, np.nan)


def panel_sums(built: Built, kind: str, step: int) -> list[FloatArray]:
    """Return for each panel the sums and the weights of a kind of picture, in square blocks."""
    model, statistics = built.model, built.statistics
    noise = model.noise or Noise()
    if kind == "model":
        return model_sums(model, step)
    if kind == "mask":
        return _sums(built.exposure > 0, np.ones(built.exposure.size, bool), model.shapes, step)
    if kind == "data":
        counts = built.counts * noise.gain + built.exposure * noise.floor
        return _sums(counts, built.exposure, model.shapes, step)
    if kind == "residual":
        expected: FloatArray = model.both_parts() * built.exposure
        expected /= noise.gain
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


def history_picture(model: SweepModel) -> list[Picture]:
    """Return the radial profile against image number, if the model has it."""
    if (history := model.history) is None:
        return []
    even = np.linspace(history.inv_d[0], history.inv_d[-1], 3 * SIDE)
    values = np.array([np.interp(even, history.inv_d, row) for row in history.counts])
    values = np.fmax.reduce(values.reshape(len(values), SIDE, 3), axis=2)  # keeps each crest
    first = model.origin.get("first_image", 1) - 0.5
    extent = (even[0], even[-1], first + history.frames[-1], first)
    title, labels = "Radial profile through the scan", ("Resolution (Å)", "Image")
    return [Picture(values, title, COUNTS, contrast(values), extent, labels, against_inv_d=True)]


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
    labels = "Resolution (Å)", "Azimuth (°)"
    title, extent = "Model on the polar grid", (low, high, 360, 0)
    return Picture(values, title, COUNTS, contrast(values), extent, labels, against_inv_d=True)


def detector_pictures(model: SweepModel, built: Built | None = None) -> list[Picture]:
    """Return the data, the model and the residual; or the model alone, without `built`."""
    geometry = built.geometry if built else model.geometry
    if geometry is None and len(model.shapes) > 1:
        return []
    pictures, step = [], picture_step(model.shapes)
    if geometry and len(model.shapes) > 1:
        step = int(np.ptp(geometry.nodes, axis=0).max()) // SIDE + 1
    for kind in ("data", "model", "residual") if built else ("model",):
        size = step * (RESIDUAL_BLOCKS if kind == "residual" else 1)
        panels = panel_sums(built, kind, size) if built else model_sums(model, size)
        sums = _assembled(geometry, panels, size) if geometry and len(panels) > 1 else panels[0]
        pictures.append(_picture(kind, sums, size))
    if built:
        pictures[0] = pictures[0]._replace(limits=pictures[1].limits)
    return pictures


def _assembled(geometry: Geometry, panels: list[FloatArray], step: int) -> FloatArray:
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
    return image
