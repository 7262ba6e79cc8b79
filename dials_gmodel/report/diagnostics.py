"""The diagnostic pictures of dials.model_background."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from dials_gmodel.fit.noise import Noise
from dials_gmodel.model.background import SweepModel
from dials_gmodel.model.geometry import Shape, split_panels
from dials_gmodel.modelling.blocks import block_sums
from dials_gmodel.modelling.job import Built
from dials_gmodel.report.raster import SIDE, Picture, contrast, draw
from dials_gmodel.runtime.arrays import FloatArray, IntArray
from dials_gmodel.runtime.compiled import compiled
from dials_gmodel.runtime.files import atomic_write
from dials_gmodel.runtime.threads import each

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


def save_diagnostics(built: Built, prefixes: dict[str, str], note: str = "") -> list[str]:
    """Write PREFIX_PANEL.png for each kind of picture in `prefixes`; return the file names."""

    def save(kind: str) -> list[str]:
        written = []
        for panel, picture in enumerate(_pictures(built, kind)):
            written.append(f"{prefixes[kind]}_{panel}.png")
            with atomic_write(written[-1]) as stream:
                stream.write(draw(picture._replace(title=picture.title + note)))
        return written

    return [name for names in each(save, prefixes) for name in names]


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


def in_sigmas(seen: FloatArray, due: FloatArray) -> FloatArray:
    """Return the residuals of photon counts."""
    return ratio(seen - due, np.sqrt(np.maximum(due, 0)))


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
        due: FloatArray = model.both_parts() * built.exposure
        due /= (model.noise or Noise()).gain
        return _sums(built.counts, due, model.shapes, step)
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
    values = ratio(*_polar_sums(radius, turn, model.both_parts(), column, steps)) + model.floor
    # Next to the beam there are fewer pixels than azimuths.
    sparse = np.flatnonzero(np.isfinite(values).any(axis=0))
    for i in sparse[sparse < column[: AZIMUTH_STEPS // 4].max()]:
        known = np.flatnonzero(np.isfinite(values[:, i]))
        values[:, i] = np.interp(np.arange(AZIMUTH_STEPS), known, values[known, i])
    labels = "Resolution (Å)", "Azimuth (°)"
    title, extent = "Model on the polar grid", (low, high, 360, 0)
    return Picture(values, title, COUNTS, contrast(values), extent, labels, against_inv_d=True)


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
