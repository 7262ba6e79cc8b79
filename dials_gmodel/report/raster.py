"""Draw an image with its axes and colour bar.

Matplotlib takes ten times as long, which counts when a detector has many panels.
"""

from __future__ import annotations

import functools
import importlib.util
import io
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from dials_gmodel.runtime.arrays import FloatArray, IntArray

SIDE = 680  # of the image's area
LEFT, TOP, RIGHT, BOTTOM = 84, 44, 140, 62
SHADES = 236  # of the colour map. The rest of the palette is for the ground and the text.
NO_DATA, FIRST_GREY = SHADES, SHADES + 4
COLOUR_MAPS = {
    "viridis": "440154 482878 3e4989 31688e 26828e 1f9e89 35b779 6ece58 b5de2b fde725",
    "RdBu_r": "053061 2166ac 4393c3 92c5de d1e5f0 f7f7f7 fddbc7 f4a582 d6604d b2182b 67001f",
    "gray": "000000 ffffff",
}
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


def _round_ticks(one: float, other: float, most: int) -> list[float]:
    low, high = sorted((one, other))
    rough = max(high - low, 1e-30) / most
    step = min(s for s in np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(rough)) if s >= rough)
    return list(step * np.arange(np.ceil(low / step), np.floor(high / step) + 1) + 0.0)


@functools.cache
def _palette(name: str) -> list[int]:
    anchors = np.array([list(bytes.fromhex(word)) for word in COLOUR_MAPS[name].split()])
    at = np.linspace(0, len(anchors) - 1, SHADES)
    shades = np.transpose([np.interp(at, np.arange(len(anchors)), c) for c in anchors.T])
    greys = np.concatenate([[190] * 4, np.linspace(255, 0, 256 - FIRST_GREY)])
    return list(np.concatenate([shades.ravel(), greys.repeat(3)]).round().astype(int).tolist())


@functools.cache
def _font() -> Any:
    """Matplotlib's own font, found without importing it."""
    spec = importlib.util.find_spec("matplotlib")
    folder = Path(spec.origin).parent if spec and spec.origin else Path()
    for name in (folder / "mpl-data/fonts/ttf/DejaVuSans.ttf", "DejaVuSans.ttf"):
        try:
            return ImageFont.truetype(str(name), 17)
        except OSError:
            continue
    return ImageFont.load_default()


@functools.lru_cache(maxsize=512)
def _lettering(text: str) -> IntArray:
    font = _font()
    if not isinstance(font, ImageFont.FreeTypeFont):
        text = text.replace("σ", "sigma").replace("−", "-")  # that font has Latin-1 only
    image = Image.new("L", (font.getbbox(text)[2] + 1, 22))
    ImageDraw.Draw(image).text((0, 0), text, 255, font)
    return np.asarray(FIRST_GREY + np.asarray(image) // 16, np.uint8)


def _write(
    page: IntArray, text: str, at: tuple[float, float], anchor: float = 0.5, upright: bool = False
) -> None:
    (x, y), ink = at, np.rot90(_lettering(text), int(upright))
    top, left = max(round(y - len(ink) / 2), 0), max(round(x - anchor * ink.shape[1]), 0)
    area = page[top : top + len(ink), left : left + ink.shape[1]]
    area[:] = ink[: len(area), : area.shape[1]]


def draw(picture: Picture) -> bytes:
    """Return a PNG file."""
    left, right, bottom, top = picture.extent
    aspect = 0.6 if picture.against_inv_d else abs((bottom - top) / (right - left))
    width, height = max(round(SIDE / max(aspect, 1)), 8), max(round(SIDE * min(aspect, 1)), 8)
    tall = max(height, 200)
    page = np.full((TOP + tall + BOTTOM, LEFT + max(width, 380) + RIGHT), FIRST_GREY, np.uint8)
    (low, high), values = picture.limits, picture.values
    shade = np.clip((np.nan_to_num(values) - low) / (high - low) * SHADES, 0, SHADES - 1)
    shade = np.where(np.isnan(values), NO_DATA, shade).astype(np.uint8)
    rows, columns = (
        ((np.arange(n) + 0.5) * m / n).astype(int)
        for n, m in zip((height, width), values.shape, strict=True)
    )
    page[TOP - 1 : TOP + height + 1, LEFT - 1 : LEFT + width + 1] = 255
    page[TOP : TOP + height, LEFT : LEFT + width] = shade[rows][:, columns]

    across = (
        resolution_ticks(left, right)
        if picture.against_inv_d
        else _round_ticks(left, right, width // 90 + 1)
    )
    for tick in across:
        x = LEFT + round(
            ((1 / tick if picture.against_inv_d else tick) - left) / (right - left) * (width - 1)
        )
        page[TOP + height : TOP + height + 6, x] = 255
        _write(page, f"{tick:g}", (x, TOP + height + 18))
    for tick in _round_ticks(top, bottom, height // 80 + 1):
        y = TOP + round((tick - top) / (bottom - top) * (height - 1))
        page[y, LEFT - 6 : LEFT] = 255
        _write(page, f"{tick:g}", (LEFT - 8, y), 1)
    bar = page.shape[1] - RIGHT + 16
    page[TOP : TOP + tall, bar : bar + 20] = np.linspace(SHADES - 1, 0, tall)[:, None]
    for tick in _round_ticks(low, high, tall // 70 + 1):
        y = TOP + round((high - tick) / (high - low) * (tall - 1))
        page[y, bar + 20 : bar + 25] = 255
        _write(page, f"{tick:.4g}", (bar + 28, y), 0)
    _write(page, picture.title, (page.shape[1] / 2, TOP / 2 - 4))
    _write(page, picture.labels[0], (LEFT + width / 2, TOP + height + 44))
    _write(page, picture.labels[1], (14, TOP + height / 2), upright=True)
    _write(page, picture.units, (page.shape[1] - 16, TOP + tall / 2), upright=True)
    image, stream = Image.fromarray(page), io.BytesIO()
    image.putpalette(_palette(picture.colours))
    image.save(stream, "png", compress_level=1)
    return stream.getvalue()


def contrast(values: FloatArray) -> tuple[float, float]:
    """Choose limits that leave out hot pixels and the crest of the strongest ring."""
    sample = values.ravel()[:: values.size // 50_000 | 1]
    if not (sample := sample[np.isfinite(sample)]).size:
        return 0.0, 1.0
    low, high = np.quantile(sample, [0.002, 0.99])
    return float(low), float(high if high > low else low + 1)
