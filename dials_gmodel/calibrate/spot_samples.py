"""The pixels of strong spots, in the form in which their shapes are learned."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import BoolArray, FloatArray, IntArray, Pair, joined
from dials_gmodel.compiled import compiled
from dials_gmodel.fit.boxes import FOREGROUND, OVERLAPPED, VALID, Boxes
from dials_gmodel.fit.spot_shapes import PredictedPeaks, Sites, ring_axes

REACH = 1.8  # radii of the foreground: nearly all of DIALS' shoebox
WHOLE_WITHIN = 0.7  # likewise: a spot with a bad pixel this near its centre is not used
LONGEST = 16  # frames of a spot's course that are kept


class _Taken(NamedTuple):
    """The columns of `Samples` that come from the boxes."""

    pixels: FloatArray
    spots: FloatArray
    courses: FloatArray


class Samples(NamedTuple):
    """Some spots, in photons. Pixels are summed over the frames."""

    # For each pixel:
    spot: IntArray  # in rising order
    u: FloatArray  # across the ring, in radii of the foreground
    v: FloatArray  # along it
    excess: FloatArray
    level: FloatArray  # the background
    # For each spot:
    photons: FloatArray
    pixel_area: FloatArray  # in the units of u and v
    sharpness: FloatArray  # the brightest pixel, over twice its fainter pair of neighbours
    course: FloatArray  # (spot, LONGEST): the excess on each frame
    course_variance: FloatArray  # zero beyond the last
    z: FloatArray
    sigma_z: FloatArray
    inv_d: FloatArray
    ring_angle: FloatArray
    frame: FloatArray

    @classmethod
    def of(
        cls,
        boxes: Boxes,
        background: FloatArray,
        peaks: PredictedPeaks,
        sites: Sites,
        rows: IntArray,
    ) -> Samples:
        """Take the spots of these boxes, but for those that are partly hidden."""
        axes = ring_axes(peaks, sites.ring_angle)
        centres = np.column_stack(peaks[:2])
        room = boxes.shape[rows, 1:].prod(axis=1).sum()
        pixels, spots, courses = out = _Taken(
            np.empty((5, room)), np.zeros((3, len(rows))), np.zeros((2, len(rows), LONGEST))
        )
        size = _take(boxes, background, (centres, axes), rows, out)
        whole = spots[0] > 0
        spot = (np.cumsum(whole) - 1)[pixels[0, :size].astype(int)]
        known = (column[rows[whole]] for column in (peaks.z, peaks.sigma_z, *sites))
        return cls._make((spot, *pixels[1:, :size], *spots[:, whole], *courses[:, whole], *known))

    @classmethod
    def joined(cls, parts: Sequence[Samples]) -> Samples:
        """Put samples together."""
        firsts = np.cumsum([0, *(len(part.photons) for part in parts)])
        moved = (p._replace(spot=p.spot + first) for p, first in zip(parts, firsts, strict=False))
        return joined(*moved)

    def select(self, chosen: BoolArray) -> Samples:
        """Return some of the spots."""
        pixels = chosen[self.spot]
        first = self._fields.index("photons")
        spot = (np.cumsum(chosen) - 1)[self.spot[pixels]]
        own = (column[pixels if k < first else chosen] for k, column in enumerate(self))
        return Samples._make(own)._replace(spot=spot)

    @property
    def sites(self) -> Sites:
        """Where the spots lie."""
        return Sites(self.inv_d, self.ring_angle, self.frame)

    @property
    def variance(self) -> FloatArray:
        """That of each pixel's `excess`."""
        return self.level + np.maximum(self.excess, 0)

    def per_spot(self, values: FloatArray) -> FloatArray:
        """Sum values of the pixels over each spot."""
        return np.add.reduceat(values, np.searchsorted(self.spot, np.arange(len(self.photons))))


@compiled
def _take(boxes: Boxes, background: FloatArray, geometry: Pair, rows: IntArray, out: _Taken) -> int:
    """Fill `out`, given each spot's centre and `ring_axes`. Return the number of pixels."""
    centres, axes = geometry
    pixels, spots, courses = out
    size = 0
    for number, box in enumerate(rows):
        begun = size
        frames = boxes.shape[box, 0]
        columns = boxes.shape[box, 2]
        area = boxes.shape[box, 1] * columns
        first = boxes.start[box]
        m = axes[box]
        image = np.zeros(area)
        listed = np.empty(area, np.int64)
        whole, top = True, -1
        for i in range(area):
            dx = i % columns + 0.5 - centres[box, 0]
            dy = i // columns + 0.5 - centres[box, 1]
            u = m[0, 0] * dx + m[0, 1] * dy
            v = m[1, 0] * dx + m[1, 1] * dy
            free = u * u + v * v < REACH**2
            level = 0.0
            for at in range(first + i, first + frames * area * free, area):
                free &= (boxes.mask[at] & (VALID | OVERLAPPED)) == VALID
                image[i] += boxes.counts[at] - background[at]
                level += background[at]
            whole &= free or u * u + v * v > WHOLE_WITHIN**2
            if not free:
                continue
            listed[size - begun] = i
            for k, value in enumerate((float(number), u, v, image[i], level)):
                pixels[k, size] = value
            if boxes.mask[first + i] & FOREGROUND:
                top = size if top < 0 or pixels[3, size] > pixels[3, top] else top
                for z in range(min(frames, LONGEST)):
                    at = first + z * area + i
                    courses[0, number, z] += boxes.counts[at] - background[at]
                    courses[1, number, z] += max(boxes.counts[at], background[at])
            size += 1
        total = courses[0, number].sum()
        if not (whole and total > 0):
            size = begun
            continue

        i = listed[top - begun]
        around = 2 * min(
            image[i - 1] + image[(i + 1) % area], image[i - columns] + image[(i + columns) % area]
        )
        spots[0, number] = total
        spots[1, number] = abs(m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0])
        spots[2, number] = image[i] / max(around, 1e-3 * image[i], 1e-9)
    return size
