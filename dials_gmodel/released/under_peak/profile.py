"""One profile for the whole detector, which `SpotShapes` has replaced."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dials_gmodel.fit.boxes import OVERLAPPED, VALID, Boxes
from dials_gmodel.fit.profile import Peaks, spot_axes
from dials_gmodel.runtime.arrays import FloatArray, IntArray
from dials_gmodel.runtime.compiled import compiled, compiled_lean

# Distances are in radii of a spot's foreground, so that one table serves the whole detector.
REACH, NODES = 1.5, 37
FEWEST_SPOTS, MOST_SPOTS = 12, 600  # fewer give a noisy shape; more cost time
SHARPNESS_MARGIN = 3.0  # over that of real spots; lower shaves them, higher lets zingers pass
NARROW = 1.2  # a peak pixel over its four neighbours; beyond it, a spot can pass for a zinger
UNBOUNDED = 1e9
MOST_SPILT = 0.1


class Profile(NamedTuple):
    """The mean spot, and how far real ones depart from it."""

    density: FloatArray  # (NODES, NODES); its integral over the foreground is 1
    jitter: float  # the rms distance of a spot from its prediction, along one axis
    core: float  # the distance within which a spot has its brightest pixel
    sharpness: float  # no real pixel exceeds the sum of its four neighbours by this factor

    @classmethod
    def unknown(cls) -> Profile:
        """Return what is assumed of spots that nothing was learned about."""
        return cls(_normalised(_gaussian(*_nodes(), 0.3)), 0.15, 1.2, UNBOUNDED)

    @property
    def spilt(self) -> float:
        """The share of a spot that lies outside its foreground."""
        return float(self.density[np.hypot(*_nodes()) > 1].sum() / self.density.sum())


@compiled_lean
def density_at(density: FloatArray, u: float, v: float) -> float:
    """Interpolate a profile's table."""
    x, y = (u + REACH) * ((NODES - 1) / (2 * REACH)), (v + REACH) * ((NODES - 1) / (2 * REACH))
    if not (0 <= x < NODES - 1 and 0 <= y < NODES - 1):
        return 0.0
    i, j = int(x), int(y)
    left, right, up, down = np.uint64(i), np.uint64(i + 1), np.uint64(j), np.uint64(j + 1)
    top = density[up, left] + (x - i) * (density[up, right] - density[up, left])
    bottom = density[down, left] + (x - i) * (density[down, right] - density[down, left])
    return float(top + (y - j) * (bottom - top))


class StrongSpot(NamedTuple):
    """The pixels of one spot, summed over its frames."""

    u: FloatArray
    v: FloatArray
    density: FloatArray
    sharpness: float

    @classmethod
    def of(cls, boxes: Boxes, background: FloatArray, peaks: Peaks, box: int) -> StrongSpot | None:
        """Take a spot from its box, unless part of it is hidden."""
        pixels, shape = slice(*boxes.start[box : box + 2]), (-1, *boxes.shape[box, 1:])
        excess = (boxes.counts[pixels] - background[pixels]).reshape(shape)
        centre, kept = (peaks.x_px[box], peaks.y_px[box]), np.empty((3, excess[0].size))
        mask = boxes.mask[pixels].reshape(shape)
        count, sharpness = _take_spot(excess, mask, centre, spot_axes(peaks, box), kept)
        return cls(kept[0, :count], kept[1, :count], kept[2, :count], sharpness) if count else None


@compiled
def _take_spot(
    excess: FloatArray,
    mask: IntArray,
    centre: tuple[float, float],
    axes: tuple[float, float, float],
    kept: FloatArray,
) -> tuple[int, float]:
    """List the u, v and density of a spot's pixels. Return their number, and its sharpness."""
    (frames, rows, columns), (a, b, c) = excess.shape, axes
    image = np.zeros((rows + 2, columns + 2))
    count, total, top, j, i = 0, 0.0, -np.inf, 1, 1
    for y in range(rows):
        for x in range(columns):
            value, free, dy = 0.0, True, y + 0.5 - centre[1]
            for z in range(frames):
                value += excess[z, y, x]
                free &= (mask[z, y, x] & (VALID | OVERLAPPED)) == VALID
            image[y + 1, x + 1], u, v = value, a * (x + 0.5 - centre[0]) + b * dy, c * dy
            if u * u + v * v <= (1 + 0.5 * max(a, c)) ** 2:
                if not free:
                    return 0, 0.0
                total += value
                if value > top:
                    top, j, i = value, y + 1, x + 1
            if free and max(abs(u), abs(v)) < REACH:
                kept[0, count], kept[1, count], kept[2, count] = u, v, value
                count += 1
    for k in range(count):
        kept[2, k] /= total * a * c
    around = image[j - 1, i] + image[j + 1, i] + image[j, i - 1] + image[j, i + 1]
    return count if total > 0 else 0, top / max(around, 1e-3 * top)


def learn_profile(spots: list[StrongSpot]) -> Profile:
    """Fit a Gaussian to the spots, and add the smoothed mean of what it leaves."""
    if len(spots) < FEWEST_SPOTS:
        return Profile.unknown()
    sharpness = np.array([spot.sharpness for spot in spots])
    # A zinger on an absent reflection is no spot, unless the real ones are that sharp too.
    spots = [spot for spot in spots if spot.sharpness <= 6 * np.median(sharpness) ** 2 + 2]
    centres, widths, brightest = [], [], []
    for spot in spots:
        weight: FloatArray = spot.density * ((distance := np.hypot(spot.u, spot.v)) < 1.1)
        weight /= max(weight.sum(), 1e-9)
        centres.append([weight @ spot.u, weight @ spot.v])
        widths.append(weight @ distance**2 / 2)
        brightest.append(distance[(spot.density * (distance < 1.1)).argmax()])
    width = float(np.sqrt(np.clip(np.median(widths), 0.08**2, 0.6**2)))
    u, v, density = (np.concatenate([spot[k] for spot in spots]) for k in range(3))
    node = np.rint((np.array([v, u]) + REACH) * (NODES - 1) / (2 * REACH)).astype(int)
    node = node[0] * NODES + node[1]

    def around_nodes(values: FloatArray) -> FloatArray:
        sums = np.bincount(node, values, NODES**2).reshape(NODES, NODES)
        return np.asarray(ndimage.gaussian_filter(sums, 0.8))

    rest, count = density - _gaussian(u, v, width), around_nodes(np.ones_like(u))
    gaussian, mean = _gaussian(*_nodes(), width), np.zeros((NODES, NODES))
    for reach in (1.0, 0.3, 0.1, 0.03, 0.01):  # a Huber mean, so that other spots leave no mark
        limit = reach * gaussian.max() + 0.5 * np.abs(gaussian + mean).ravel()[node]
        near = mean.ravel()[node]
        mean = around_nodes(near + np.clip(rest - near, -limit, limit)) / (count + 2)
    table = np.maximum(gaussian + mean, 0)
    table *= np.clip((REACH - np.hypot(*_nodes())) / 0.3, 0, 1)
    usual = float(np.quantile([spot.sharpness for spot in spots], 0.9))
    return Profile(
        _normalised(table),
        float(np.hypot(np.quantile(np.abs(centres), 0.8) / 1.28, 0.02)),
        float(np.clip(2 * np.quantile(brightest, 0.93), 0.7, 1.2)),
        SHARPNESS_MARGIN * usual if usual < NARROW else UNBOUNDED,
    )


def _nodes() -> tuple[FloatArray, FloatArray]:
    u, v = np.meshgrid(*[np.linspace(-REACH, REACH, NODES)] * 2)
    return u, v


def _gaussian(u: FloatArray, v: FloatArray, width: float) -> FloatArray:
    return np.asarray(np.exp(-(u**2 + v**2) / (2 * width**2)) / (2 * np.pi * width**2))


def _normalised(table: FloatArray) -> FloatArray:
    integral = table[np.hypot(*_nodes()) <= 1.1].sum() * (2 * REACH / (NODES - 1)) ** 2
    return np.asarray(table / integral)
