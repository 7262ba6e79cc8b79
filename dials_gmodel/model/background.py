"""The background model of a sweep."""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.compiled import compiled
from dials_gmodel.fit.boxes import Places
from dials_gmodel.fit.noise import Noise
from dials_gmodel.fit.prior import vague_prior
from dials_gmodel.model.geometry import Geometry, Shape, as_panel, panel_table, split_panels
from dials_gmodel.model.variation import Variation

# Where a place lies, by the rings' counts over the diffuse ones.
ON_A_RING = 0.1
ON_A_CREST = 0.3  # where ice may pass for a spot


@dataclass(frozen=True)
class Ring:
    """A powder ring seen in the images."""

    d: float  # Å
    width_inv_d: float  # full width at half height, in 1/Å
    width_pixels: float
    height: float  # over the diffuse level under it
    texture: float  # rms variation around the ring, over its mean
    growth: float  # its strength in the last block of frames over that in the first
    sigmas: float  # significance
    grain_share: float = 0.0  # of its photons, in grains large enough to be seen one by one
    speckle: float = 0.0  # the rms of the smaller grains, over the counting noise
    grain_pixels: float = 0.0  # their full length at half height; zero if none was measured
    grain_images: float = 0.0  # likewise, how long they last
    arc: float = 1.0  # the part of it that is seen, over the longest arc on the detector


@dataclass(frozen=True)
class RadialHistory:
    """The observed radial profile in each block of frames."""

    inv_d: FloatArray  # 1/Å
    frames: FloatArray  # the edges of the blocks, counted from zero
    counts: FloatArray  # (block, radius): per pixel and frame; NaN where nothing was seen


@dataclass(frozen=True)
class SweepModel:
    """The expected background counts of every pixel on every frame of one sweep.

    A static model, such as one from stock DIALS, has all of its counts in `diffuse`.
    """

    shapes: tuple[Shape, ...]
    diffuse: FloatArray  # float32, flat: the average over the scan
    rings: FloatArray | None = None
    variation: Variation | None = None
    prior: FloatArray = field(default_factory=vague_prior)
    found_rings: tuple[Ring, ...] = ()
    history: RadialHistory | None = None
    origin: dict[str, Any] = field(default_factory=dict)  # what it was built for
    noise: Noise | None = None  # of the detector; `diffuse` is counted from its floor
    controls: FloatArray | None = None  # the control boxes' peaks, which the modeller never saw
    check: dict[str, Any] | None = None  # the result of the self-check, as in its JSON file

    @property
    def floor(self) -> float:
        """What is to be added to `diffuse`; zero for a photon counter."""
        return 0.0 if self.noise is None else self.noise.floor

    @property
    def geometry(self) -> Geometry | None:
        """That in which the rings are circles; None if the model is static."""
        return self.variation.geometry if self.variation else None

    @property
    def flux(self) -> FloatArray:
        """The level of each frame's diffuse part, which follows the beam; empty if static."""
        return self.variation.levels[:, 0].astype(float) if self.variation else np.empty(0)

    def both_parts(self) -> FloatArray:
        """Return the flat sum of `diffuse` and `rings`. It may be `diffuse` itself."""
        return self.diffuse if self.rings is None else self.diffuse + self.rings

    def average(self) -> list[FloatArray]:
        """Return the background of each panel, averaged over the scan."""
        total = self.both_parts()
        return split_panels(total + np.float32(self.floor) if self.floor else total, self.shapes)

    @functools.cached_property
    def _panels(self) -> IntArray:
        return panel_table(self.shapes)

    def render(self, places: IntArray, shapes: IntArray) -> FloatArray:
        """Return the diffuse part and the rings in some boxes, as (2, pixels of all boxes).

        `places` gives each box's panel, x0, y0, z0 and z1, with z counted from the first
        frame of the sweep; `shapes` gives its frames, rows and columns. A box of one frame
        gets the sum of the frames z0 to z1 - 1. Beyond a panel, its edge is repeated.
        """
        places, shapes = (np.ascontiguousarray(a, np.int64) for a in (places, shapes))
        parts = self._above_floor(places, shapes)
        if self.floor:
            depth = Places.of(places).depth / shapes[:, 0]
            parts[0] += np.repeat(np.float32(self.floor * depth), shapes.prod(axis=1))
        return parts

    def _above_floor(self, places: IntArray, shapes: IntArray) -> FloatArray:
        panel, _, _, z0, z1 = places.T
        if ((panel < 0) | (panel >= len(self.shapes)) | (z1 <= z0)).any():
            raise IndexError("A box is empty or on a panel that the model lacks.")
        if self.variation is None or self.rings is None:
            out = np.zeros((2, shapes.prod(axis=1).sum()), np.float32)
            _render_static(self.diffuse, self._panels, places, shapes, out[0])
            return out
        if z0.min() < 0 or z1.max() > len(self.variation.levels):
            raise IndexError("A box lies outside the frames of the model.")
        return self.variation.render((self.diffuse, self.rings), places, shapes)

    def frame(self, index: int, panel: int = 0) -> FloatArray:
        """Return the background of one panel on one frame, counted from zero."""
        shape = self.shapes[panel]
        parts = self.render(np.array([[panel, 0, 0, index, index + 1]]), np.array([[1, *shape]]))
        return parts.sum(axis=0).reshape(shape)


@compiled
def _render_static(
    image: FloatArray, panels: IntArray, places: IntArray, shapes: IntArray, out: FloatArray
) -> None:
    i = 0
    for box, (number, x0, y0, z0, z1) in enumerate(places):
        panel = as_panel(panels[number])
        frames, rows, columns = shapes[box]
        for _ in range(frames):
            for y in range(y0, y0 + rows):
                row = panel.first_pixel + min(max(y, 0), panel.rows - 1) * panel.columns
                for x in range(x0, x0 + columns):
                    out[i] = (z1 - z0) / frames * image[row + min(max(x, 0), panel.columns - 1)]
                    i += 1
