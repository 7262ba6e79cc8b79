"""Learn `SpotShapes` from strong spots that lie off the rings."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special
from scipy.spatial import KDTree

from dials_gmodel.arrays import FloatArray, Pair
from dials_gmodel.calibrate.spot_samples import Samples
from dials_gmodel.compiled import compiled_lean
from dials_gmodel.fit.odds import UNBOUNDED
from dials_gmodel.fit.spot_shapes import (
    NODES,
    TERMS,
    SpotShapes,
    Tables,
    gaussian,
    node_at,
    nodes,
    table_at,
    whitening,
)

FEWEST_SPOTS = 12  # with fewer, one stray spot could decide the shape
SPOTS_PER_TABLE, MOST_TABLES = 100, 5  # a table's scatter is then known to 14%
TERM_WIDTHS = (0.001, 0.02, 0.05, 0.12, 0.3)  # priors on the terms that are tried, in spot widths
HELD_OUT, PLENTY = 4, 200  # one spot in so many tests the shapes; with plenty it is not missed
# A fit of the held-out spots, weighted as for weak ones, over their sums.
TRUSTED_RATIOS = (0.7, 1.3)
NEAR_SPOTS = 16  # that tell how sharp spots are at a place
FAINT = 0.02  # of the top: a tail that is not used for neighbours
SHARPEST = 0.55  # pixels rms: one pixel, lying anywhere within the next
WINDOW = 3.0  # over a spot's covariance: wide enough for a second lobe
LIKE_SPOTS = 0.03  # relative noise, below which all spots count alike
# The rarest spots may hold a stray, so their misfit is cut to twice that of this quantile.
USUAL_MISFIT = 0.9
STRAY_REACH = 2.0  # a stray shows in a sample from so many times its volume
RAREST = 25.0  # likewise for one pixel, over the mean square misfit in its place
SHARPNESS_MARGIN = 3.0  # over that of real spots
NARROW = 1.2  # a peak pixel over its four neighbours; beyond it, a spot can pass for a zinger
DURATIONS = np.geomspace(0.2, 2.5, 60)  # that are tried, over DIALS'

BELL = gaussian(*nodes())


class _Whitened(NamedTuple):
    """The pixels of the samples, in sigmas of their own spots."""

    x: FloatArray
    y: FloatArray
    area: FloatArray  # of a pixel, for each spot
    window: FloatArray


def learn_shapes(parts: Sequence[Samples], stray_rate: float = 0.0) -> SpotShapes:
    """Return the shapes of these spots, or `SpotShapes.unknown` if they cannot be trusted.

    That is so if the spots are too few, or if those left out of the learning do not fit.
    `stray_rate`, for each pixel and frame, tells how many of them may hold a stray.
    """
    if (count := sum(len(part.photons) for part in parts)) < FEWEST_SPOTS:
        return SpotShapes.unknown()
    samples = Samples.joined(parts)
    held_out = np.arange(count) % HELD_OUT == 0
    volume = samples.spot.size / count * np.mean(np.sum(samples.course_variance > 0, axis=1))
    usual = max(USUAL_MISFIT * np.exp(-STRAY_REACH * stray_rate * volume), 1 / 3)
    shapes = _learn(samples.select(~held_out), usual)
    ratio = np.median(_fitted_over_summed(shapes, samples.select(held_out)))
    if not TRUSTED_RATIOS[0] < ratio < TRUSTED_RATIOS[1]:
        return SpotShapes.unknown()
    shapes = shapes if count > PLENTY else _learn(samples, usual)
    return shapes._replace(sharpness=_sharpness(samples))


def _fitted_over_summed(shapes: SpotShapes, samples: Samples) -> FloatArray:
    pixels = _whitened(shapes.terms(samples.sites) @ shapes.moments, samples)
    profile = _Smoother(shapes, samples, pixels).at_pixels(shapes.tables.density)
    inside = samples.u**2 + samples.v**2 < 1
    per_spot = samples.per_spot
    fitted = per_spot(profile * samples.excess) / (per_spot(profile**2) + 1e-30)
    summed = np.maximum(per_spot(inside * samples.excess), 1e-9)
    return fitted * per_spot(inside * profile) / summed


def _learn(samples: Samples, usual: float) -> SpotShapes:
    count = len(samples.photons)
    sites = samples.sites
    tables = int(np.clip(count // SPOTS_PER_TABLE, 1, MOST_TABLES))
    inv_d = np.quantile(sites.inv_d, np.linspace(0, 1, tables + 1)[1:] * 0.98 - 0.4 / tables)
    inv_d[-1] = np.quantile(sites.inv_d, 0.95)
    shapes = SpotShapes.unknown()._replace(
        inv_d=inv_d, frames=(float(sites.frame.min()), float(sites.frame.max())), spots=count
    )
    shapes, predicted = _fit_moments(shapes, samples)
    density, scatter = _fit_tables(shapes, samples, predicted, usual)
    firm = BELL + (density - BELL) * np.clip(
        np.maximum(density, BELL) / (FAINT * BELL.max()) - 1, 0, 1
    )
    return shapes._replace(tables=Tables(density, scatter, *_fit_timing(samples, usual), firm))


def _whitened(moments: FloatArray, samples: Samples) -> _Whitened:
    matrix = whitening(moments)
    sizes = np.bincount(samples.spot, minlength=len(moments))
    u0, v0, xu, xv, yu, yv = np.repeat([*moments.T[:2], *matrix.reshape(-1, 4).T], sizes, axis=1)
    u, v = samples.u - u0, samples.v - v0
    x = xu * u + xv * v
    y = yu * u + yv * v
    area = np.linalg.det(matrix) * samples.pixel_area
    return _Whitened(x, y, area, np.exp((x * x + y * y) / (-2 * WINDOW), dtype=np.float32))


def _fit_moments(shapes: SpotShapes, samples: Samples) -> tuple[SpotShapes, FloatArray]:
    """Measure each spot under a window of its expected shape, and smooth that over the sites.

    Returns too the moments that the other spots predict for each. A spot's own would flatter it.
    """
    terms = shapes.terms(samples.sites)
    per_spot = samples.per_spot
    variance = samples.variance
    now = terms @ shapes.moments
    for step in range(7):
        x, y, _, window = _whitened(now, samples)
        seen = window * samples.excess
        noise = per_spot(window**2 * variance)
        total = np.maximum(per_spot(seen), np.sqrt(noise) + 1e-9)
        in_x, in_y = seen * x, seen * y
        first = np.column_stack([per_spot(in_x), per_spot(in_y)]) / total[:, None]
        xx = per_spot(in_x * x)
        xy = per_spot(in_x * y)
        yy = per_spot(in_y * y)
        second = np.array([[xx, xy], [xy, yy]]).T
        second = second / total[:, None, None] - first[:, :, None] * first[:, None]
        # To first order, the window shrinks a Gaussian's shift once and its covariance twice.
        shrink = WINDOW / (WINDOW + 1)
        root = np.linalg.inv(whitening(now))
        first = first / shrink
        second = (second - shrink * np.eye(2)) / shrink**2
        # The mean profile is as wide as a spot and the scatter of its place together.
        of_place = per_spot(window**2 * (x * x + y * y) / 2 * variance) / (shrink * total) ** 2
        aside = first[:, :, None] * first[:, None] - np.multiply.outer(of_place, np.eye(2))
        covariance = root @ (np.eye(2) + second + aside.clip(-1, 1) * (step > 0)) @ root
        centre = now[:, :2] + (root @ first[..., None])[..., 0]
        measured = np.column_stack([centre, covariance.reshape(-1, 4)[:, [0, 1, 3]]])

        measured[:, [2, 4]] = np.maximum(
            measured[:, [2, 4]], SHARPEST**2 * samples.pixel_area[:, None]
        )
        counting = 8 * noise / total**2
        size = (root**2).sum(axis=(1, 2))
        away = ((first**2).sum(axis=1) + (second**2).sum(axis=(1, 2)) / 2) / 5
        spread = max(np.median(away - counting / 2), LIKE_SPOTS**2) + counting
        weight = 1 / np.maximum(spread, away / 4)  # a stray spot counts for little
        weight *= (np.median(size) / size) ** 2
        widths = TERM_WIDTHS[: 1 if step < 2 else None]  # the mean shape comes first
        parts = (_ridge(terms, part, weight, widths) for part in np.split(measured, [2], axis=1))
        moments, now = map(np.hstack, zip(*parts, strict=True))
    return shapes._replace(moments=moments), now


def _ridge(
    terms: FloatArray, values: FloatArray, weight: FloatArray, widths: Sequence[float]
) -> Pair:
    """Regress values on terms, with the prior that best predicts each spot from the others.

    Returns the coefficients, and what is so predicted.
    """
    weighted = terms * weight[:, None]
    trials = []
    for width in widths:
        prior = np.diag([1e-3] + [width**-2] * (TERMS - 1))
        solution = np.linalg.solve(weighted.T @ terms + prior, weighted.T)
        leverage = (terms * solution.T).sum(axis=1, keepdims=True)
        fit = solution @ values
        error = (values - terms @ fit) / (1 - leverage)
        trials.append((weight @ (error**2).sum(axis=1), fit, values - error))
    return min(trials, key=lambda trial: trial[0])[1:]


class _Smoother:
    """Weighted means of the pixels' values about each node of each table."""

    def __init__(self, shapes: SpotShapes, samples: Samples, pixels: _Whitened):
        self.count = shapes.inv_d.size
        self.x = pixels.x
        self.y = pixels.y
        self.table = np.interp(samples.sites.inv_d, shapes.inv_d, range(self.count))[samples.spot]

    def sums(self, values: FloatArray, blur: float) -> FloatArray:
        sums = np.zeros((self.count + 1, NODES, NODES))
        _add_to_nodes(sums, self.table, self.x, self.y, values)
        sums = sums[:-1]
        return np.asarray(ndimage.gaussian_filter(sums, (0, blur, blur))) * 4 * np.pi * blur**2

    def mean(self, values: FloatArray, weight: FloatArray, blur: float, prior: float) -> FloatArray:
        """Shrink each table towards the mean of all, and that towards zero, by a `prior` weight."""
        sums = self.sums(weight * values, blur)
        weights = self.sums(weight, blur)
        pooled = sums.sum(axis=0) / (weights.sum(axis=0) + prior)
        return (sums + prior * pooled) / (weights + prior)

    def at_pixels(self, tables: FloatArray) -> FloatArray:
        values = np.empty(self.x.size)
        _look_up(tables, self.table, self.x, self.y, values)
        return values


@compiled_lean
def _add_to_nodes(
    sums: FloatArray, table: FloatArray, x: FloatArray, y: FloatArray, values: FloatArray
) -> None:
    for i in range(values.size):
        column = min(max(int(node_at(x[i]) + 0.5), 0), NODES - 1)
        row = min(max(int(node_at(y[i]) + 0.5), 0), NODES - 1)
        below = int(table[i])
        upper = values[i] * (table[i] - below)
        sums[below, row, column] += values[i] - upper
        sums[below + 1, row, column] += upper


@compiled_lean
def _look_up(
    tables: FloatArray, table: FloatArray, x: FloatArray, y: FloatArray, out: FloatArray
) -> None:
    for i in range(out.size):
        out[i] = table_at(tables, table[i], x[i], y[i])


def _fit_tables(shapes: SpotShapes, samples: Samples, moments: FloatArray, usual: float) -> Pair:
    """Return the mean density of the spots, and its variance from one to the next."""
    pixels = _whitened(moments, samples)
    smoother = _Smoother(shapes, samples, pixels)
    spot = samples.spot
    per_spot = samples.per_spot
    density = np.repeat(BELL[None], shapes.inv_d.size, axis=0)
    alike = (LIKE_SPOTS * density.max()) ** 2
    for step in range(5):
        mean = smoother.at_pixels(density)
        size = per_spot(pixels.window * samples.excess) / (per_spot(pixels.window * mean) + 1e-9)
        size = np.maximum(size, 0.3 * samples.photons * pixels.area)[spot]
        rest = samples.excess / size - mean
        noise = (samples.level / size + np.abs(mean)) / size
        square = rest**2 - noise
        misfit = per_spot(square) * pixels.area
        chance = np.sqrt(per_spot(4 * noise**2)) * pixels.area
        most = 2 * max(np.quantile(misfit - chance, usual), 0) + 3 * chance
        kept = (most / np.maximum(misfit, most))[spot]
        if step < 4:  # Huber's mean, so that other spots leave no mark
            reach = 3 * np.sqrt(noise + alike) + np.abs(mean)
            density += smoother.mean(
                np.clip(rest, -reach, reach), kept / (noise + alike), 0.8, 1 / alike
            )
    # A misfit grows with the spot and a stray does not, so the strong spots say most about it.
    weight = np.minimum(size / np.quantile(size, 0.8), 1) ** 2 / (noise + 9 * alike) ** 2
    square *= kept
    for _ in range(3):
        scatter = np.maximum(smoother.mean(square, weight, 1.5, 3 * float(weight.mean())), 0)
        square = np.minimum(square, RAREST * (smoother.at_pixels(scatter) + noise))
    of_mean = 1 / (smoother.sums(1 / noise, 0.8) + 10 / alike)
    broad = BELL + ndimage.gaussian_filter(density - BELL, (0, 2, 2))
    detail = density - broad  # kept where it is beyond the noise
    return broad + detail**3 / (detail**2 + 4 * of_mean), scatter + of_mean


def _fit_timing(samples: Samples, quantile: float) -> tuple[float, float]:
    """Return the spots' duration over DIALS', and how far their frames' fractions stray from it."""
    course = samples.course
    noise = samples.course_variance
    there = noise > 0
    if not (rows := there.sum(axis=1) > 1).any():
        return 1.0, 0.0
    course = course[rows]
    noise = noise[rows]
    there = there[rows]
    total = np.maximum(course.sum(axis=1), np.sqrt(noise.sum(axis=1)))[:, None]
    edges = (np.arange(course.shape[1] + 1) - samples.z[rows, None]) / samples.sigma_z[rows, None]

    def fractions(duration: float) -> FloatArray:
        through = (np.diff(special.ndtr(edges / duration)) + 1e-6) * there
        return through / through.sum(axis=1, keepdims=True)

    chance = (noise / total**2).sum(axis=1)
    misfits = np.array([((course / total - fractions(d)) ** 2).sum(axis=1) for d in DURATIONS])
    usual = chance + max(np.median(misfits - chance, axis=1).min(), 0) + LIKE_SPOTS**2
    cost = 9 * np.log1p(misfits / usual / 9).sum(axis=1)  # least squares, but for the odd spot
    duration = np.exp(np.average(np.log(DURATIONS), weights=np.exp((cost.min() - cost) / 4)))
    through = fractions(duration)
    misfit = ((course / total - through) ** 2).sum(axis=1) - chance
    room = (through * (1 - through)).sum(axis=1) + 0.05
    most = 2 * max(np.quantile((misfit - chance) / room, quantile), 0) * room + 3 * chance
    weight = 1 / (chance + 9 * LIKE_SPOTS**2) ** 2
    return float(duration), max(float(weight @ np.minimum(misfit, most) / (weight @ room)), 0.0)


def _sharpness(samples: Samples) -> tuple[KDTree, FloatArray]:
    """Return where the spots lie, and how sharp a pixel must be near each to be a zinger."""
    tree = KDTree(points := samples.sites.points)
    near = samples.sharpness[tree.query(points, min(NEAR_SPOTS, len(points)))[1]]
    # A zinger on an absent reflection is no spot, unless the real ones are that sharp too.
    real = near <= 6 * np.median(near, axis=1, keepdims=True) ** 2 + 2
    usual = np.sort(near * real, axis=1)[:, -2]
    # As spots near the limit, less and less is taken for a zinger.
    return tree, SHARPNESS_MARGIN * usual / np.clip(4 * (1 - usual / NARROW), 1 / UNBOUNDED, 1)
