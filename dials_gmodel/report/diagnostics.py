"""The diagnostic pictures of dials.model_background."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter
from PIL import Image

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.compiled import compiled
from dials_gmodel.files import atomic_write
from dials_gmodel.fit.noise import Noise
from dials_gmodel.model.geometry import split_panels
from dials_gmodel.modelling.job import Built

LARGEST_SIDE = 700  # values across a picture; larger images are averaged down
AZIMUTH_STEPS = 240
COUNTS = "Counts per pixel"
WHOLE_DETECTOR = ("polar_model", "radial")  # the others have one picture for each panel


class Picture(NamedTuple):
    """An image to draw. NaN is shown grey."""

    values: FloatArray
    title: str
    units: str
    limits: tuple[float, float]
    extent: tuple[float, float, float, float]
    labels: tuple[str, str] = ("x (pixels)", "y (pixels)")
    colours: str = "viridis"
    against_inv_d: bool = False


def save_diagnostics(built: Built, prefixes: dict[str, str], note: str = "") -> list[str]:
    """Write PREFIX_PANEL.png for each kind of picture in `prefixes`; return the file names."""
    canvas, written = _Canvas(), []
    for kind, prefix in prefixes.items():
        for panel, picture in enumerate(_pictures(built, kind)):
            written.append(f"{prefix}_{panel}.png")
            canvas.save(picture._replace(title=picture.title + note), written[-1])
    return written


def _pictures(built: Built, kind: str) -> Iterator[Picture]:
    statistics, model = built.statistics, built.model
    assert statistics is not None
    average = np.concatenate(model.average(), axis=None)
    if kind in WHOLE_DETECTOR:
        yield from _polar(built, average) if kind == "polar_model" else _radial(built)
        return
    seen, twice = statistics.images > 0, statistics.images > 1
    # Each entry gives the sums and the weights to average them with.
    kinds: dict[str, tuple[str, str, Callable[[], tuple[FloatArray, FloatArray]]]] = {
        "min": ("Minimum over the images", COUNTS, lambda: (statistics.minimum, seen)),
        "max": ("Maximum over the images", COUNTS, lambda: (statistics.maximum, seen)),
        "mean": ("Mean over the images", COUNTS, lambda: (statistics.mean(), seen)),
        "variance": ("Variance over the images", "Counts²", lambda: (statistics.variance(), twice)),
        "dispersion": (
            "Index of dispersion (1 for steady counts)",
            "Variance / mean",
            lambda: (statistics.variance(), statistics.mean() * twice),
        ),
        "mask": (
            "Pixels that went into the model",
            "Share used",
            lambda: (built.exposure > 0, np.ones_like(seen)),
        ),
        "model": ("Model, averaged over the scan", COUNTS, lambda: (average, np.ones_like(seen))),
        "residual": (
            "Residual of the data from the model",
            "(Data − model) / σ",
            lambda: (built.counts, built.exposure * (model.noise or Noise()).to_photons(average)),
        ),
    }
    title, units, source = kinds[kind]
    step = -(-max(map(max, model.shapes)) // LARGEST_SIDE) * (4 if kind == "residual" else 1)
    panels = zip(*(split_panels(np.asarray(a, "f4"), model.shapes) for a in source()), strict=True)
    images = []
    for total, weight in (_block_sums(a, b, step) for a, b in panels):
        weight[weight == 0] = np.nan
        images.append((total - weight) / np.sqrt(weight) if kind == "residual" else total / weight)
    limits = {"mask": (0.0, 1.0), "dispersion": (0.0, 3.0), "residual": (-5.0, 5.0)}.get(kind)
    limits = limits or _contrast(np.concatenate(images, axis=None))
    colours = {"mask": "gray", "residual": "RdBu_r"}.get(kind, "viridis")
    for panel, image in enumerate(images):
        extent = (0, image.shape[1] * step, image.shape[0] * step, 0)
        named = f"{title}, panel {panel}" if len(images) > 1 else title
        yield Picture(image, named, units, limits, extent, colours=colours)


def _contrast(values: FloatArray) -> tuple[float, float]:
    """Choose limits that leave out hot pixels and the crest of the strongest ring."""
    sample = values.ravel()[:: values.size // 50_000 | 1]
    if not (sample := sample[np.isfinite(sample)]).size:
        return 0.0, 1.0
    low, high = np.quantile(sample, [0.002, 0.99])
    return float(low), float(high if high > low else low + 1)


@compiled
def _block_sums(values: FloatArray, weights: FloatArray, step: int) -> FloatArray:
    rows, columns = values.shape
    sums = np.zeros((2, (rows + step - 1) // step, (columns + step - 1) // step), np.float32)
    for y in range(rows):
        total, weight = sums[0, y // step], sums[1, y // step]
        for block in range(total.size):
            for x in range(block * step, min((block + 1) * step, columns)):
                if weights[y, x] > 0:
                    total[block] += values[y, x]
                    weight[block] += weights[y, x]
    return sums


def _polar(built: Built, average: FloatArray) -> Iterator[Picture]:
    geometry = built.geometry
    radius, turn = geometry.polar_maps()
    inv_d = geometry.inv_d.take(np.arange(geometry.reach), mode="clip")
    steps = min(LARGEST_SIDE, geometry.reach // 2 + 1)
    low, high = inv_d[int(radius.min())], inv_d[-1] * 1.0001
    column = ((inv_d - low) / (high - low) * steps).astype(np.int64).clip(0)
    total, area = _polar_sums(radius, turn, average, column, steps)
    values = total / np.where(area > 0, area, np.nan)
    # Next to the beam there are fewer pixels than azimuths.
    sparse = np.flatnonzero(np.isfinite(values).any(axis=0))
    for i in sparse[sparse < column[: AZIMUTH_STEPS // 4].max()]:
        known = np.flatnonzero(np.isfinite(values[:, i]))
        values[:, i] = np.interp(np.arange(AZIMUTH_STEPS), known, values[known, i])
    labels = "Resolution (Å)", "Azimuth (°)"
    title, extent = "Model on the polar grid", (low, high, 360, 0)
    yield Picture(values, title, COUNTS, _contrast(values), extent, labels, against_inv_d=True)


@compiled
def _polar_sums(
    radius: FloatArray, turn: FloatArray, image: FloatArray, column: IntArray, steps: int
) -> FloatArray:
    sums = np.zeros((2, AZIMUTH_STEPS, steps))
    for i in range(image.size):
        y, x = int(turn[i] * AZIMUTH_STEPS), column[int(radius[i])]
        sums[0, y, x] += image[i]
        sums[1, y, x] += 1
    return sums


def _radial(built: Built) -> Iterator[Picture]:
    if (history := built.model.history) is None:
        return
    even = np.linspace(history.inv_d[0], history.inv_d[-1], history.inv_d.size)
    values = np.array([np.interp(even, history.inv_d, row) for row in history.counts])
    first = built.model.origin.get("first_image", 1) - 0.5
    extent = (even[0], even[-1], first + history.frames[-1], first)
    labels = "Resolution (Å)", "Image"
    title = "Radial profile through the scan"
    yield Picture(values, title, COUNTS, _contrast(values), extent, labels, against_inv_d=True)


class _Canvas:
    """One figure, redrawn for every picture: making its axes costs as much as drawing them."""

    def __init__(self) -> None:
        self.figure = Figure(figsize=(9, 7.6), dpi=100)
        self.canvas = FigureCanvasAgg(self.figure)
        self.axes = self.figure.add_axes((0.09, 0.07, 0.76, 0.88), facecolor="0.75")
        self.image = self.axes.imshow([[0.0]], interpolation="nearest")
        self.bar = self.figure.colorbar(self.image, self.figure.add_axes((0.87, 0.07, 0.025, 0.88)))
        self.pixel_ticks: Any = self.axes.xaxis.get_major_formatter()

    def save(self, picture: Picture, path: str) -> None:
        self.image.set(cmap=picture.colours, clim=picture.limits, extent=picture.extent)
        self.image.set_data(self.image.to_rgba(np.ma.masked_invalid(picture.values), bytes=True))
        self.bar.set_label(picture.units)
        self.axes.set(xlabel=picture.labels[0], ylabel=picture.labels[1])
        self.axes.set_title(picture.title, y=1.0)
        self.axes.set_aspect("auto" if picture.against_inv_d else "equal")
        in_angstrom = FuncFormatter(lambda inv_d, _: f"{1 / inv_d:.2f}" if inv_d > 0 else "∞")
        self.axes.xaxis.set_major_formatter(
            in_angstrom if picture.against_inv_d else self.pixel_ticks
        )
        self.canvas.draw()
        with atomic_write(path) as stream:
            pixels = np.asarray(self.canvas.buffer_rgba())
            Image.fromarray(pixels).convert("RGB").save(stream, "png", compress_level=1)
