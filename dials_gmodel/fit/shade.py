"""Shadows that the model lacks, such as a goniometer's, fitted to each frame of a box."""

import math

import numpy as np
from numpy import uint64

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.compiled import compiled, fill
from dials_gmodel.fit.odds import too_bright

DARK = 0.7  # of the expected counts in a quarter of a frame, from which a shadow is tried
DARK_SIGMAS = 2.5  # likewise
DIRECTIONS = 16  # of the first search for an edge
BINS_PER_PIXEL = 2  # across the edge
LEVEL_CHI2 = 9.0  # three sigmas, for a frame to have a level of its own
EDGE_CHI2 = 25.0  # likewise for an edge, which has some eight parameters
DARKEST = 0.003  # of the model; zero would give a pixel no variance


@compiled
def has_dark_corner(
    counts: FloatArray, expected: FloatArray, free: FloatArray, shape: tuple[int, int]
) -> bool:
    """Tell whether a quarter of any frame is clearly darker than expected, where `free` is 1."""
    rows, columns = shape
    right = np.empty((rows // 2 + 1) * columns, np.float32)
    for i in range(columns):
        right[i] = 2 * i >= columns
    for i in range(columns, right.size):
        right[uint64(i)] = right[uint64(i - columns)]
    for frame in range(0, counts.size, rows * columns):
        for top, bottom in ((0, rows // 2), (rows // 2, rows)):
            first = uint64(frame + top * columns)
            seen = predicted = seen_right = predicted_right = np.float32(0)
            for k in range((bottom - top) * columns):
                pixel = first + uint64(k)
                count = counts[pixel]
                level = expected[pixel] * free[pixel]
                count = count if free[pixel] > 0 else np.float32(0)
                seen = seen + count
                seen_right = seen_right + count * right[k]
                predicted = predicted + level
                predicted_right = predicted_right + level * right[k]
            for a, b in (
                (seen_right, predicted_right),
                (seen - seen_right, predicted - predicted_right),
            ):
                if too_bright(DARK * np.fmax(b, 0.0), np.fmax(a, 0.0) + 0.4, DARK_SIGMAS / 2):
                    return True
    return False


@compiled
def fit_shade(
    counts: FloatArray, model: FloatArray, used: IntArray, shape: tuple[int, int], out: FloatArray
) -> float:
    """Fill `out` with the model times a shade, and return the χ² that its freedom is worth.

    On each frame the shade is 1, a constant, or a profile that rises in one direction. That
    covers an edge of any sharpness, which the pixels on both sides of the peak locate.
    """
    rows, columns = shape
    area = rows * columns
    cost = 0.0
    first = 0
    reach = int(BINS_PER_PIXEL * math.hypot(rows, columns) / 2) + 1
    profile = np.empty(2 * reach + 1)
    pixels = np.empty((area, 4))
    for start in range(0, counts.size, area):
        size, seen, expected = 0, 0.0, 1e-9
        while first + size < used.size and used[first + size] < start + area:
            seen = seen + counts[used[first + size]]
            expected = expected + model[used[first + size]]
            size += 1
        ceiling = 3 * max(seen, 0.0) / expected
        seen = 0.0
        for i in range(size):
            pixel = used[first + i]
            y, x = divmod(pixel - start, columns)
            most = max(ceiling, 1.0) * model[pixel]
            pixels[i, 0] = x - (columns - 1) / 2
            pixels[i, 1] = y - (rows - 1) / 2
            pixels[i, 2] = min(counts[pixel], most + 3 * math.sqrt(most) + 2)
            pixels[i, 3] = model[pixel]
            seen += pixels[i, 2]
        first += size
        level, flat = _level(seen, expected, LEVEL_CHI2)
        angle, gain = _best_direction(pixels[:size], profile)
        if gain - EDGE_CHI2 > flat:
            cost += EDGE_CHI2
            _rising(pixels[:size], angle, profile, LEVEL_CHI2)
        else:
            cost += LEVEL_CHI2 * (level != 1)
            fill(profile, level)
        cos = BINS_PER_PIXEL * math.cos(angle)
        sin = BINS_PER_PIXEL * math.sin(angle)
        for i in range(area):
            across = (i % columns - (columns - 1) / 2) * cos + (i // columns - (rows - 1) / 2) * sin
            out[start + i] = max(model[start + i] * profile[int(across + reach + 0.5)], 1e-6)
    return cost


@compiled
def _level(seen: float, expected: float, cost: float) -> tuple[float, float]:
    """Choose full light, or the level seen if that is worth its cost. Return its gain in χ² too."""
    level = max(seen / expected, DARKEST)
    gain = 2 * (seen * math.log(level) - (level - 1) * expected) - cost
    return (level, gain) if gain > 0 else (1.0, 0.0)


@compiled
def _best_direction(pixels: FloatArray, profile: FloatArray) -> tuple[float, float]:
    step = 2 * math.pi / DIRECTIONS
    best = 0.0
    most = -np.inf
    for k in range(DIRECTIONS):
        gain = _rising(pixels, k * step, profile, 0.0)
        if gain > most:
            best, most = k * step, gain
    for _ in range(4):
        step /= 2
        for angle in (best - step, best + step):
            gain = _rising(pixels, angle, profile, 0.0)
            if gain > most:
                best, most = angle, gain
    return best, most


@compiled
def _rising(pixels: FloatArray, angle: float, profile: FloatArray, cost: float) -> float:
    """Fit a rising profile by pooling adjacent violators; return its gain in χ² over 1.

    Each pool has full light, unless its own level is worth a `cost`.
    """
    sums = np.zeros((profile.size, 2))
    cos = BINS_PER_PIXEL * math.cos(angle)
    sin = BINS_PER_PIXEL * math.sin(angle)
    for i in range(pixels.shape[0]):
        x, y, seen, expected = pixels[i]
        index = int(x * cos + y * sin + profile.size // 2 + 0.5)
        sums[index, 0] += seen
        sums[index, 1] += expected
    starts = np.zeros(profile.size + 1, np.int64)
    pools = 0
    for index in range(profile.size):
        seen = sums[index, 0]
        expected = sums[index, 1]
        if expected > 0:
            starts[pools] = index if pools else 0
            while pools and sums[pools - 1, 0] * expected >= seen * sums[pools - 1, 1]:
                pools -= 1
                seen = seen + sums[pools, 0]
                expected = expected + sums[pools, 1]
            sums[pools, 0] = seen
            sums[pools, 1] = expected
            pools += 1
    starts[pools] = profile.size
    gain = 0.0
    for pool in range(pools):
        level, own = _level(sums[pool, 0], sums[pool, 1], cost)
        gain += own
        fill(profile[starts[pool] : starts[pool + 1]], level)
    return gain
