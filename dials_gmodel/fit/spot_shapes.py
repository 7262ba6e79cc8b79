"""What this crystal's spots look like, over the detector and through the scan.

A spot is described in three steps. Its centre and covariance, across and along the ring, are
smooth functions of its place. In units of that covariance, its shape and the scatter between
spots are tables, at a few resolutions. Its rocking curve is DIALS', stretched.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy import uint64
from scipy.spatial import KDTree

from dials_gmodel.arrays import BoolArray, FloatArray, Pair
from dials_gmodel.compiled import compiled, compiled_lean, multiply, total
from dials_gmodel.fit.odds import UNBOUNDED

SMALLEST_FRACTION = 1e-4  # of a reflection in its box

# A table has a node at each x / (1 + |x| / FAR), for x in sigmas, so that it holds a halo too.
NODES, EDGE, FAR = 41, 5.5, 8.0
USUAL_WIDTH = 0.3  # radii of the foreground: DIALS draws it at three sigmas, less a pixel
NARROWEST = 0.06  # likewise: half a pixel in a large foreground
TERMS = 18  # of `SpotShapes.terms`
SHARPEST_OF = 3  # the nearest learned spots


class PredictedPeaks(NamedTuple):
    """Where the reflection of each box is expected, measured from the corner of the box."""

    x_px: FloatArray
    y_px: FloatArray
    z: FloatArray  # frames
    sigma_z: FloatArray
    xx: FloatArray  # the foreground ends at xx dx² + 2 xy dx dy + yy dy² = 1
    xy: FloatArray
    yy: FloatArray

    def contiguous(self) -> PredictedPeaks:
        """Return them in the one form for which the loops are compiled."""
        return PredictedPeaks._make(np.ascontiguousarray(column, float) for column in self)


@compiled_lean
def spot_axes(peaks: PredictedPeaks, box: int) -> tuple[float, float, float]:
    """Return a, b, c such that (a dx + b dy, c dy) is in radii of the foreground."""
    a = math.sqrt(peaks.xx[box])
    b = peaks.xy[box] / a
    return a, b, math.sqrt(max(peaks.yy[box] - b * b, 1e-12))


@compiled
def frame_fraction(frame: float, centre: float, sigma: float) -> float:
    """Return the part of a Gaussian that falls on the frame that starts at `frame`."""
    scale = 1 / (math.sqrt(2.0) * sigma)
    return 0.5 * (math.erf((frame + 1 - centre) * scale) - math.erf((frame - centre) * scale))


@compiled
def rocking_curve(frames: int, z: float, sigma: float) -> tuple[FloatArray, float]:
    """Return the fractions of a box's frames, which add up to 1, and the box's own of the spot."""
    through = np.empty(frames)
    for frame in range(frames):
        through[frame] = frame_fraction(float(frame), z, sigma) + SMALLEST_FRACTION / frames
    fraction = total(through)
    multiply(through, 1 / fraction)
    return through, fraction


class Sites(NamedTuple):
    """Where some spots lie in the pattern."""

    inv_d: FloatArray
    ring_angle: FloatArray  # of the direction across the ring, from x towards y
    frame: FloatArray

    @property
    def points(self) -> FloatArray:
        """Coordinates in which near spots are alike: the resolution counts most."""
        turn = self.ring_angle
        return np.asarray(self.inv_d * [np.full(turn.size, 3), np.cos(turn), np.sin(turn)]).T


class Expected(NamedTuple):
    """The shape of the peak in each box."""

    centre: FloatArray  # (box, 2): x and y from the corner of the box
    whitening: FloatArray  # (box, 2, 2): from pixels about that centre to sigmas
    table: FloatArray  # the position among the tables
    sharpness: FloatArray  # no real spot there has more of `Samples.sharpness`


class Tables(NamedTuple):
    """What all the boxes share."""

    density: FloatArray  # (resolution, NODES, NODES), for each square sigma
    scatter: FloatArray  # the variance of that density from one spot to the next
    duration: float  # over DIALS'
    timing_scatter: float  # the variance of a frame's fraction, over that fraction
    firm_density: FloatArray  # without the faint tails, which are too unsure to take from a peak


class SpotShapes(NamedTuple):
    """All that is learned from the strong spots."""

    tables: Tables
    inv_d: FloatArray  # of the tables
    frames: tuple[float, float]  # the first and the last that were learned from
    moments: FloatArray  # (term of `terms`, 5): the centre u, v and the covariance uu, uv, vv
    spots: int  # that were learned from; none if the shapes cannot be trusted
    sharpness: tuple[KDTree, FloatArray] | None = None  # `Expected.sharpness` at `Sites.points`

    @classmethod
    def unknown(cls) -> SpotShapes:
        """Return a round Gaussian, under which nothing may be removed."""
        density = gaussian(*nodes())[None]
        moments = np.zeros((TERMS, 5))
        moments[0, [2, 4]] = USUAL_WIDTH**2
        tables = Tables(density, np.zeros_like(density), 1.0, 0.0, density)
        return cls(tables, np.ones(1), (0.0, 1.0), moments, 0)

    def terms(self, sites: Sites) -> FloatArray:
        """Return the functions of place that the moments are made of, as (spot, TERMS).

        An arc, a split or a streak grows with the radius; the beam's own shape turns twice around
        the ring; a misplaced spot, once; and any of them may change through the scan.
        """
        r = sites.inv_d / self.inv_d[-1]
        first, last = self.frames
        t = np.clip(2 * (sites.frame - first) / max(last - first, 1.0) - 1, -1.3, 1.3)
        once, twice = (np.exp(1j * turns * sites.ring_angle) for turns in (1, 2))
        around = [once, r * once, t * r * once, twice, r * r * twice, t * r * r * twice]
        plain = [np.ones_like(r), r, r * r, t, t * r, t * r * r]
        return np.column_stack([*plain, *np.real(around), *np.imag(around)])

    def expected(self, peaks: PredictedPeaks, sites: Sites) -> Expected:
        """Return the shapes of the spots at these sites."""
        terms = self.terms(sites)
        axes = ring_axes(peaks, sites.ring_angle)
        moments = terms @ self.moments
        shift = np.linalg.solve(axes, moments[:, :2, None])[..., 0]
        sharpness = np.full(len(terms), UNBOUNDED)
        if self.sharpness:
            tree, limits = self.sharpness
            sharpness = limits[tree.query(sites.points, SHARPEST_OF)[1]].max(axis=1)
        return Expected(
            np.column_stack([peaks.x_px, peaks.y_px]) + shift,
            whitening(moments) @ axes,
            np.interp(sites.inv_d, self.inv_d, np.arange(self.inv_d.size)),
            sharpness,
        )


def ring_axes(peaks: PredictedPeaks, ring_angle: FloatArray) -> FloatArray:
    """Return the matrices from pixels to radii of the foreground, across the ring and along it."""
    a = np.sqrt(peaks.xx)
    b = peaks.xy / a
    c = np.sqrt(np.maximum(peaks.yy - b * b, 1e-12))
    turned = np.arctan2(c * np.sin(ring_angle), a * np.cos(ring_angle) + b * np.sin(ring_angle))
    cos = np.cos(turned)
    sin = np.sin(turned)
    rows = [[cos * a, cos * b + sin * c], [-sin * a, cos * c - sin * b]]
    return np.ascontiguousarray(np.transpose(rows, (2, 0, 1)))


def whitening(moments: FloatArray) -> FloatArray:
    """Return the inverse square roots of the covariances in rows of `SpotShapes.moments`."""
    uu, vv = (np.clip(moments[:, k], NARROWEST**2, 1.0) for k in (2, 4))
    uv = np.clip(moments[:, 3], -0.9 * np.sqrt(uu * vv), 0.9 * np.sqrt(uu * vv))
    root = np.sqrt(uu * vv - uv**2)
    rows = np.array([[vv + root, -uv], [-uv, uu + root]]) / (root * np.sqrt(uu + vv + 2 * root))
    return np.ascontiguousarray(np.transpose(rows, (2, 0, 1)))


def nodes() -> Pair:
    """Return the position of each node of a table, in sigmas."""
    even = np.linspace(-EDGE, EDGE, NODES)
    x, y = np.meshgrid(*[even / (1 - np.abs(even) / FAR)] * 2)
    return x, y


def gaussian(x: FloatArray, y: FloatArray) -> FloatArray:
    """Return the density of a spot whose sigma is 1."""
    return np.exp(-(x * x + y * y) / 2) / (2 * math.pi)


@compiled_lean
def node_at(x: float) -> float:
    """Return the position among the nodes of a distance in sigmas."""
    return (x / (1 + abs(x) / FAR) + EDGE) * ((NODES - 1) / (2 * EDGE))


@compiled_lean
def table_at(tables: FloatArray, table: float, x: float, y: float) -> float:
    """Interpolate among tables, at a position in sigmas."""
    x, y = node_at(x), node_at(y)
    if not (0 <= x < NODES - 1 and 0 <= y < NODES - 1):
        return 0.0
    i = int(x)
    j = int(y)
    first = int(table)
    total = 0.0
    left = uint64(i)
    right = uint64(i + 1)
    up = uint64(j)
    down = uint64(j + 1)
    for step in range(2 if table > first else 1):
        k = uint64(first + step)
        top = tables[k, up, left] + (x - i) * (tables[k, up, right] - tables[k, up, left])
        low = tables[k, down, left] + (x - i) * (tables[k, down, right] - tables[k, down, left])
        total += (top + (y - j) * (low - top)) * (table - first if step else 1 + first - table)
    return total


@compiled_lean
def draw(
    tables: Pair,
    expected: Expected,
    box: int,
    shift: tuple[float, float],
    columns: int,
    where: BoolArray,
    out: Pair,
) -> float:
    """Draw a density and its scatter about a box's peak, moved by so many pixels.

    Neighbouring pixels stray together. Each is given the variance of all that stray with it, so
    that they can be treated as independent. Returns the area of a pixel, in square sigmas.
    """
    (xx, xy), (yx, yy) = expected.whitening[box]
    x0 = expected.centre[box, 0] + shift[0] - 0.5
    y0 = expected.centre[box, 1] + shift[1] - 0.5
    table = expected.table[box]
    together = max(4 * math.pi / max(xx**2 + xy**2, yx**2 + yy**2), 1.0)
    for row in range(where.size // columns):
        for column in range(columns):
            at = uint64(row * columns + column)
            dx = column - x0
            dy = row - y0
            out[0][at] = out[1][at] = 0
            if where[at]:
                x = xx * dx + xy * dy
                y = yx * dx + yy * dy
                out[0][at] = table_at(tables[0], table, x, y)
                out[1][at] = together * table_at(tables[1], table, x, y)
    return abs(xx * yy - xy * yx)
