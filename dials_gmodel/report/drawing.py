"""Draw an image with its axes and colour bar, and save any figure in few bytes."""

import io
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from dials_gmodel.arrays import FloatArray

SIDE = 680  # pixels across the image
ROUND_D = (20, 10, 7, 5, 4, 3.5, 3, 2.5, 2.2, 2, 1.8, *(tenths / 10 for tenths in range(16, 4, -1)))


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
    raw, small = io.BytesIO(), io.BytesIO()
    figure.savefig(raw, format="rgba")
    size = figure.canvas.get_width_height()
    picture = Image.frombytes("RGBA", size, raw.getvalue()).convert("RGB")
    picture.quantize(128, method=Image.Quantize.FASTOCTREE).save(small, "png")
    return small.getvalue()
