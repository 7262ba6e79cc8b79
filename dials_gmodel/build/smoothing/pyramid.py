"""Sums over blocks of pixels, and edge-preserving smoothing from coarse to fine."""

import numpy as np
from numpy import float32

from dials_gmodel.arrays import FloatArray
from dials_gmodel.compiled import compiled, copy_into

KEEP_ABOVE_CHI2 = 1.6  # per cell; between the break-even of Stein's rule (1) and of the AIC (2)
SMALLEST_RATIO = 1e-3


def smooth_ratio(counts: FloatArray, expected: FloatArray) -> FloatArray:
    """Estimate the true ratio of `counts` to `expected` at each pixel of an image.

    The image is halved again and again. On the way back, each level adds its detail only
    where the χ² of the 5 × 5 cells around shows that detail to be real, and shrinks it by
    the fraction that is noise. So an edge stays as sharp as the counts allow, flat parts are
    averaged widely, and holes (where `expected` is zero) are filled from the coarser level.
    """
    levels = [(np.asarray(counts, float32), np.asarray(expected, float32))]
    while levels[-1][0].size > 1:
        levels.append((halved(levels[-1][0]), halved(levels[-1][1])))
    ratio = np.ones((1, 1), float32)
    for level_counts, level_expected in reversed(levels):
        ratio = _doubled(ratio, level_counts.shape)
        _add_detail(ratio, level_counts, level_expected)
    return ratio


def enlarged(image: FloatArray, factor: int, shape: tuple[int, ...]) -> FloatArray:
    """Interpolate an image of tiles, each a power of two across, at every pixel."""
    while (factor := factor // 2) >= 1:
        image = _doubled(image, tuple(-(-side // factor) for side in shape))
    return image


@compiled
def halved(image: FloatArray) -> FloatArray:
    """Return the sums over 2 × 2 pixels."""
    rows, columns = image.shape
    result = np.zeros(((rows + 1) // 2, (columns + 1) // 2), float32)
    for y in range(rows):
        source = image[y]
        target = result[y // 2]
        for x in range(columns // 2):
            target[x] += source[2 * x] + source[2 * x + 1]
        if columns % 2:
            target[-1] += source[-1]
    return result


def _doubled(image: FloatArray, shape: tuple[int, ...]) -> FloatArray:
    _interpolate(image, result := np.empty(shape, float32))  # NumPy gets memory more quickly
    return result


@compiled
def _interpolate(image: FloatArray, result: FloatArray) -> None:
    """Interpolate linearly between the centres of the coarse cells."""
    rows, columns = result.shape
    width = image.shape[1]
    line = np.empty(width + 2, float32)
    wide = np.empty(2 * width, float32)
    near_share = float32(0.75)
    far_share = float32(0.25)
    for y in range(rows):
        near = image[y // 2]
        far = image[min(max(y // 2 + 2 * (y % 2) - 1, 0), image.shape[0] - 1)]
        for x in range(width):
            line[x + 1] = near_share * near[x] + far_share * far[x]
        line[0], line[-1] = line[1], line[-2]
        for x in range(width):
            wide[2 * x] = near_share * line[x + 1] + far_share * line[x]
            wide[2 * x + 1] = near_share * line[x + 1] + far_share * line[x + 2]
        copy_into(result[y], wide[:columns])


@compiled
def _add_detail(ratio: FloatArray, counts: FloatArray, expected: FloatArray) -> None:
    rows, columns = ratio.shape
    zero = float32(0)
    half = float32(0.5)
    one = float32(1)
    keep = float32(KEEP_ABOVE_CHI2)
    smallest = float32(SMALLEST_RATIO)
    # The last five rows of χ² and of its expectation, with two empty columns at each end.
    chi2 = np.zeros((5, columns + 4), float32)
    terms = np.zeros((5, columns + 4), float32)
    tall_chi2 = np.zeros(columns + 4, float32)
    tall_terms = np.zeros(columns + 4, float32)
    for y in range(rows + 2):
        new_chi2 = chi2[y % 5, 2:]
        new_terms = terms[y % 5, 2:]
        inside = float32(y < rows)
        source = min(y, rows - 1)
        c = counts[source]
        e = expected[source]
        f = ratio[source]
        for x in range(columns):
            mean = e[x] * f[x]
            variance = half * (mean + max(c[x], zero) + one)
            new_chi2[x] = inside * (c[x] - mean) ** 2 / variance
            new_terms[x] = inside * float32(e[x] > 0)
        if y < 2:
            continue
        for x in range(columns + 4):
            tall_chi2[x] = chi2[0, x] + chi2[1, x] + chi2[2, x] + chi2[3, x] + chi2[4, x]
            tall_terms[x] = terms[0, x] + terms[1, x] + terms[2, x] + terms[3, x] + terms[4, x]
        c = counts[y - 2]
        e = expected[y - 2]
        f = ratio[y - 2]
        for x in range(columns):
            found = float32(1e-9)
            allowed = float32(2)
            for i in range(5):
                found += tall_chi2[x + i]
                allowed += tall_terms[x + i]
            gain = max(one - keep * allowed / found, zero)
            # A cell with hardly any exposure cannot say much, whatever its neighbours do.
            f[x] = max(f[x] + gain * (c[x] - e[x] * f[x]) / (e[x] + one), smallest)


@compiled
def block_sums(values: FloatArray, weights: FloatArray, step: int) -> FloatArray:
    """Sum the values that have a weight, and the weights, over blocks of so many pixels."""
    rows, columns = values.shape
    sums = np.zeros((2, -(-rows // step), -(-columns // step)), float32)
    line = np.zeros((2, sums.shape[2] * step), float32)
    total, weight = line[0], line[1]
    for block in range(sums.shape[1]):
        line.fill(0)
        for y in range(block * step, min((block + 1) * step, rows)):
            value, given = values[y], weights[y]
            for x in range(columns):
                total[x] += float32(value[x]) if given[x] > 0 else float32(0)
                weight[x] += float32(given[x]) if given[x] > 0 else float32(0)
        for x in range(sums.shape[2]):
            for i in range(x * step, (x + 1) * step):
                sums[0, block, x] += total[i]
                sums[1, block, x] += weight[i]
    return sums
