"""Pictures of a detector's images, by panel and as a whole."""

import io
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from scipy import ndimage

from dials_gmodel.arrays import FloatArray, Pair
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

SIDE = 680  # pixels across the image
ROUND_D = (20, 10, 7, 5, 4, 3.5, 3, 2.5, 2.2, 2, 1.8, *(tenths / 10 for tenths in range(16, 4, -1)))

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


class Picture(NamedTuple):
    """An image to draw. NaN is shown grey."""

    values: FloatArray
    title: str
    units: str
    limits: tuple[float, float]
    extent: tuple[float, float, float, float]  # left, right, bottom, top
    labels: tuple[str, str] = ("x (pixels)", "y (pixels)")
    colours: str = "viridis"
    against_inv_d: bool = False


def resolution_ticks(low: float, high: float, power: int = 1) -> list[float]:
    """Return round spacings in Å, well apart on an axis of 1/d to a power from `low` to `high`."""
    ticks: list[float] = []
    for d in sorted(ROUND_D, key=lambda d: (d % 1 != 0, d % 0.5 != 0, d)):
        apart = all(abs(d**-power - other**-power) > (high - low) / 14 for other in ticks)
        if low < d**-power < high and apart:
            ticks.append(d)
    return sorted(ticks, reverse=True)


def contrast(values: FloatArray) -> tuple[float, float]:
    """Choose limits that leave out hot pixels and the crest of the strongest ring."""
    sample = values.ravel()[:: values.size // 50_000 | 1]
    if not (sample := sample[np.isfinite(sample)]).size:
        return 0.0, 1.0
    low, high = np.quantile(sample, [0.002, 0.99])
    return float(low), float(high if high > low else low + 1)


def draw(picture: Picture) -> bytes:
    """Return a PNG file."""
    left, right, bottom, top = picture.extent
    aspect = 0.6 if picture.against_inv_d else np.clip(abs((bottom - top) / (right - left)), 0.3, 1)
    figure = Figure(figsize=(9, 1.1 + 6.8 * aspect), dpi=100)
    margin = 0.6 / figure.get_figheight()
    axes = figure.add_axes((0.09, margin, 0.755, 1 - 1.8 * margin), facecolor="0.75")
    shown = axes.imshow(
        picture.values,
        picture.colours,
        clim=picture.limits,
        extent=picture.extent,
        aspect="auto" if picture.against_inv_d else "equal",
        interpolation="nearest",
    )
    figure.colorbar(
        shown, figure.add_axes((0.87, margin, 0.025, 1 - 1.8 * margin)), label=picture.units
    )
    axes.set(xlabel=picture.labels[0], ylabel=picture.labels[1])
    axes.set_title(picture.title, y=1)
    if picture.against_inv_d:
        ticks = resolution_ticks(left, right)
        axes.set_xticks([1 / tick for tick in ticks], [f"{tick:g}" for tick in ticks])
    return as_png(figure)


def as_png(figure: Any) -> bytes:
    """Return a figure as a small PNG file."""
    raw = io.BytesIO()
    small = io.BytesIO()
    figure.savefig(raw, format="rgba")
    size = figure.canvas.get_width_height()
    picture = Image.frombytes("RGBA", size, raw.getvalue()).convert("RGB")
    picture.quantize(128, method=Image.Quantize.FASTOCTREE).save(small, "png")
    return small.getvalue()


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
        total = total - weight
        weight = np.sqrt(weight.clip(0))
    values = ratio(total, weight)
    limits = LIMITS.get(kind) or contrast(values)
    extent = 0, values.shape[1] * step, values.shape[0] * step, 0
    return Picture(values, *TITLES[kind], limits, extent, colours=COLOURS.get(kind, "viridis"))


def ratio(total: FloatArray, weight: FloatArray) -> FloatArray:
    """Return total / weight, and NaN where there is no weight."""
    return total / np.where(weight > 0, weight, np.nan)


def panel_sums(built: Built, kind: str, step: int) -> list[FloatArray]:
    """Return for each panel the sums and the weights of a kind of picture, in square blocks."""
    model = built.model
    statistics = built.statistics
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
    source: dict[str, Callable[[], Pair]] = {
        "min": lambda: (statistics.minimum, statistics.images > 0),
        "max": lambda: (statistics.maximum, statistics.images > 0),
        "mean": lambda: (statistics.mean(), statistics.images > 0),
        "variance": lambda: (statistics.variance(), statistics.images > 1),
        "dispersion": lambda: (statistics.variance(), statistics.mean() * (statistics.images > 1)),
    }
    if statistics.images.size == model.diffuse.size:
        return _sums(*source[kind](), model.shapes, step)
    return _sums(*source[kind](), -(np.negative(model.shapes) // step), 1)


def model_sums(model: SweepModel, step: int) -> list[FloatArray]:
    """Do as `panel_sums` for the average model."""
    panels = _sums(model.both_parts(), np.ones(model.diffuse.size, bool), model.shapes, step)
    for sums in panels:
        sums[0] += model.floor * sums[1]
    return panels


def _sums(values: FloatArray, weights: FloatArray, shapes: Any, step: int) -> list[FloatArray]:
    pairs = zip(split_panels(values, shapes), split_panels(weights, shapes), strict=True)
    return [block_sums(a, b, step) for a, b in pairs]


def history_picture(model: SweepModel) -> list[Picture]:
    """Return the radial profile against image number, if the model has it."""
    if (history := model.history) is None:
        return []
    even = np.linspace(history.inv_d[0], history.inv_d[-1], 3 * SIDE)
    values = np.array([np.interp(even, history.inv_d, row) for row in history.counts])
    values = np.fmax.reduce(values.reshape(len(values), SIDE, 3), axis=2)  # keeps each crest
    first = model.origin.get("first_image", 1) - 0.5
    extent = (even[0], even[-1], first + history.frames[-1], first)
    title = "Radial profile through the scan"
    labels = ("Resolution (Å)", "Image")
    return [Picture(values, title, COUNTS, contrast(values), extent, labels, against_inv_d=True)]


def _polar(built: Built) -> Picture:
    geometry = built.geometry
    model = built.model
    radius, turn = geometry.polar_maps()
    inv_d = geometry.inv_d.take(np.arange(geometry.reach), mode="clip")
    steps = min(SIDE, geometry.reach // 2 + 1)
    low = inv_d[int(radius.min())]
    high = inv_d[-1] * 1.0001
    column = ((inv_d - low) / (high - low) * steps).astype(np.int64).clip(0)
    every = slice(None, None, radius.size // 2_000_000 | 1)
    cell = (turn[every] * AZIMUTH_STEPS).astype(int) * steps + column[radius[every].astype(int)]
    sums = (np.bincount(cell, w, AZIMUTH_STEPS * steps) for w in (model.both_parts()[every], None))
    values = ratio(*sums).reshape(-1, steps) + model.floor
    labels = "Resolution (Å)", "Azimuth (°)"
    title = "Model on the polar grid"
    extent = (low, high, 360, 0)
    return Picture(values, title, COUNTS, contrast(values), extent, labels, against_inv_d=True)


def detector_pictures(model: SweepModel, built: Built | None = None) -> list[Picture]:
    """Return the data, the model and the residual; or the model alone, without `built`."""
    geometry = built.geometry if built else model.geometry
    if geometry is None and len(model.shapes) > 1:
        return []
    pictures = []
    step = picture_step(model.shapes)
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
    low = geometry.nodes.min(axis=0)
    cell = 1.3 * step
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
