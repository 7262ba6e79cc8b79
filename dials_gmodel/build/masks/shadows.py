"""Shadows that move, such as an unmasked goniometer's. They are kept out of the model."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from dials_gmodel.arrays import BoolArray, FloatArray, IntArray
from dials_gmodel.build.frames import Frame, FramesView
from dials_gmodel.build.smoothing.pyramid import block_sums
from dials_gmodel.model.geometry import Geometry, Shape, split_panels

TILE = 16  # pixels: 25 photons at a background of 0.1
DARK = 0.6  # of a tile's light; changes of the ice stay above this
SIGMAS = 2.5  # for each of 3 × 3 tiles, of which noise then darkens none
LIT_QUANTILE = 0.9  # of a tile's frames: it need be lit on only a tenth
SHELL_TILES = 2  # the width of the shells within which tiles are compared


def tile_means(frame: Frame, shapes: Sequence[Shape]) -> FloatArray:
    """Return the mean of each tile, panel after panel; NaN where over half is not valid."""
    means = []
    panels = (split_panels(image, shapes) for image in (frame.values, frame.valid()))
    for values, valid in zip(*panels, strict=True):
        total, area = block_sums(values, valid, TILE)
        means.append(total / np.where(area > TILE**2 / 2, area, np.nan))
    return np.concatenate(means, axis=None)


@dataclasses.dataclass(frozen=True)
class Light:
    """How bright each tile is when no moving shadow lies on it."""

    shapes: tuple[Shape, ...]
    shells: list[IntArray]  # the tiles of each shell of radius
    lit: FloatArray  # of each tile, over the brighter tiles of its shell

    @classmethod
    def learn(cls, geometry: Geometry, samples: Sequence[FloatArray]) -> Light | None:
        """Take the `tile_means` of some frames. Return None if no shadow moves on them."""
        places = []
        for panel, shape in enumerate(_grids(geometry.shapes)):
            y, x = (np.indices(shape).reshape(2, -1) + 0.5) * TILE
            places.append(geometry.locate(np.full(x.size, panel), x, y)[0])
        shell = (np.concatenate(places) / (SHELL_TILES * TILE)).astype(int)
        light = cls(geometry.shapes, [np.flatnonzero(shell == k) for k in np.unique(shell)], shell)
        relative = np.nan_to_num([means / light._usual(means) for means in samples])
        lit = np.quantile(relative, LIT_QUANTILE, axis=0, method="lower")
        light = dataclasses.replace(light, lit=np.minimum(lit, 1))
        return light if any(dark.any() for m in samples for dark in light.shadow(m)) else None

    def _usual(self, means: FloatArray) -> FloatArray:
        usual = np.full(means.size, np.nan)
        for tiles in self.shells:
            if (known := np.sort(means[tiles][means[tiles] > 0])).size:
                usual[tiles] = known[known.size * 3 // 5]
        return usual

    def shadow(self, means: FloatArray) -> list[BoolArray]:
        """Return the tiles of each panel that are in a shadow, or at its edge."""
        expected = self._usual(means) * self.lit
        dark = (means < DARK * expected) & (
            means < expected - SIGMAS * np.sqrt(np.abs(expected)) / TILE
        )
        found = []
        square = np.ones((3, 3), bool)
        grids = _grids(self.shapes)
        for tiles, unknown in zip(
            split_panels(dark, grids), split_panels(np.isnan(means), grids), strict=True
        ):
            around = ndimage.correlate(tiles.view(np.uint8), square.view(np.uint8))
            found.append(tiles & (around > 5))
            if found[-1].any():
                found[-1] &= ndimage.binary_erosion(tiles | unknown, square, border_value=1)
            if found[-1].any():
                spread = ndimage.binary_propagation(found[-1], square, tiles)
                found[-1] = ndimage.binary_dilation(spread, square, 2)
        return found


def _grids(shapes: Sequence[Shape]) -> list[Shape]:
    return [(-(-rows // TILE), -(-columns // TILE)) for rows, columns in shapes]


@dataclasses.dataclass
class Unshadowed(FramesView):
    """Frames whose shadowed pixels are not usable."""

    light: Light

    def read(self, index: int) -> Frame:
        """Return a frame."""
        frame = self.source.read(index)
        shapes = self.light.shapes
        shadow = self.light.shadow(tile_means(frame, shapes))
        usable = frame.usable.copy()
        for panel, dark in zip(split_panels(usable, shapes), shadow, strict=True):
            if dark.any():
                panel &= (~dark).repeat(TILE, 0).repeat(TILE, 1)[: len(panel), : panel.shape[1]]
        return frame._replace(usable=usable)
