"""Moments of Huber's function of a Poisson residual.

Parkhurst et al. (2016), appendix A. They make the robust estimators unbiased at any count.
"""

import functools

import numpy as np
from numpy import float32, uint64
from scipy import special

from dials_gmodel.arrays import FloatArray
from dials_gmodel.compiled import compiled

STEPS_PER_ROOT_COUNT = 512
LAST_ROOT_COUNT = 32.0
# With read noise, nothing within this many photons of the mean is clipped, or a fit to a few
# photons would hang on the exact shape of that noise.
LEAST_REACH = 3.0
FULL_READ_NOISE = 0.05  # photons; below this, that reach shrinks smoothly to nothing


@functools.lru_cache(maxsize=8)
def moment_table(
    tuning_constant: float, read_noise: float = 0.0, sharing: float = 1.0
) -> FloatArray:
    """Tabulate E[ψ(r)], E[r ψ(r)] and var[ψ(r)] against the square root of the mean.

    With `read_noise`, in photons, the mean includes its square, and so still equals the variance.
    A fourth column then holds the least reach, for `clip_at`.
    With `sharing`, a single pixel varies as if it had that many times the photons.
    """
    c = min(tuning_constant, 1e3)  # which clips nothing
    root = np.arange(LAST_ROOT_COUNT * STEPS_PER_ROOT_COUNT + 2) / STEPS_PER_ROOT_COUNT
    if sharing != 1:
        finer = sharing**0.5
        first, slope, variance = moment_table(c * finer, read_noise * finer).T[:3]
        columns = [np.interp(root * finer, root, m) for m in (first / finer, slope, variance)]
        columns[0] /= np.maximum(root * finer / LAST_ROOT_COUNT, 1)
        columns += [np.full(root.size, _reach(read_noise * finer) / sharing)] * (read_noise > 0)
        return np.ascontiguousarray(np.column_stack(columns), dtype=float32)
    if read_noise > 0:
        coarse = np.sort(np.append(np.linspace(0, 1, 400) ** 2 * root[-1], read_noise))
        columns = [np.interp(root, coarse, m) for m in _noisy_moments(coarse, c, read_noise)]
        columns.append(np.full(root.size, _reach(read_noise)))
        return np.ascontiguousarray(np.column_stack(columns), dtype=float32)
    mean = np.maximum(root**2, 1e-30)
    low = np.floor(mean - c * root)
    high = np.floor(mean + c * root)

    def mass(k: FloatArray) -> FloatArray:
        n = np.maximum(k, 0)
        return np.where(k < 0, 0, np.exp(n * np.log(mean) - mean - special.gammaln(n + 1)))

    at_low = mass(low)
    at_high = mass(high)
    below = np.where(low < 0, 0, special.pdtr(np.maximum(low, 0), mean))
    above = special.pdtrc(high, mean)
    unclipped_r2 = (1 - above - at_high - below + at_low) + (
        (low - mean) * at_low - (high - mean) * at_high
    )
    first = c * (above - below) + root * (at_low - at_high)
    slope = c * root * (at_low + at_high) + unclipped_r2
    variance = c**2 * (above + below) + unclipped_r2 - first**2
    return np.ascontiguousarray(np.column_stack([first, slope, variance]), dtype=float32)


def _reach(read_noise: float) -> float:
    return LEAST_REACH * min(read_noise / FULL_READ_NOISE, 1) ** 2


def _noisy_moments(root: FloatArray, clip: float, read_noise: float) -> list[FloatArray]:
    """Sum the moments of a clipped normal distribution over the number of photons."""
    root = np.maximum(root, 1e-6)[:, None]
    c = np.maximum(clip, _reach(read_noise) / root)
    photons = np.maximum(root**2 - read_noise**2, 1e-30)
    k = np.maximum(np.floor(photons - 7 * root), 0) + np.arange(14 * LAST_ROOT_COUNT + 10)
    mass = np.exp(k * np.log(photons) - photons - special.gammaln(k + 1))
    centre = (k - photons) / root
    width = np.minimum(read_noise / root, 1)
    low = (-c - centre) / width
    high = (c - centre) / width
    below = special.ndtr(low)
    above = special.ndtr(-high)
    at_low, at_high = (width * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi) for x in (low, high))
    inside = 1 - below - above
    squares = (centre**2 + width**2) * inside + (centre - c) * at_low - (centre + c) * at_high
    first = c * (above - below) + centre * inside + at_low - at_high
    slope = squares + c * (centre * (above - below) + at_low + at_high)
    first, slope, second = (
        (mass * m).sum(1) for m in (first, slope, squares + c**2 * (1 - inside))
    )
    return [first, slope, second - first**2]


@compiled
def clip_at(table: FloatArray, root_mean: float, clip: float) -> float:
    """Return the residual at which ψ is clipped, which `moments` assumes."""
    return max(clip, table[0, 3] / root_mean) if table.shape[1] > 3 else clip


@compiled
def moments(table: FloatArray, root_mean: float) -> tuple[float, float, float]:
    """Interpolate `table`."""
    if not root_mean < LAST_ROOT_COUNT:
        # Only the skewness is left, and it falls as one over the root of the mean.
        return table[-1, 0] * LAST_ROOT_COUNT / root_mean, table[-1, 1] * 1.0, table[-1, 2] * 1.0
    position = root_mean * STEPS_PER_ROOT_COUNT
    i = int(position)
    part = position - i
    return (
        table[i, 0] + part * (table[i + 1, 0] - table[i, 0]),
        table[i, 1] + part * (table[i + 1, 1] - table[i, 1]),
        table[i, 2] + part * (table[i + 1, 2] - table[i, 2]),
    )


@compiled
def clipped_residuals(
    counts: FloatArray, root: FloatArray, table: FloatArray, clip: float, out: FloatArray
) -> None:
    """Set the rows of `out` to ψ less its expectation, and the other two `moments`.

    All the arrays are float32, and `root` holds the square root of each pixel's mean.
    """
    excess = out[0]
    slope = out[1]
    variance = out[2]
    flat = table.ravel()
    width = uint64(table.shape[1])
    steps = float32(STEPS_PER_ROOT_COUNT)
    top = float32(table.shape[0] - 1.01)
    for i in range(counts.size):
        position = root[i] * steps if root[i] * steps < top else top
        row = np.uint32(position)
        part = position - float32(row)
        a = row * width
        b, c = a + uint64(1), a + uint64(2)
        found = (
            flat[a] + part * (flat[a + width] - flat[a]),
            flat[b] + part * (flat[b + width] - flat[b]),
            flat[c] + part * (flat[c + width] - flat[c]),
        )
        excess[i], slope[i], variance[i] = found
    least = float32(clip)
    reach = table[0, 3] if width > 3 else float32(0)
    for i in range(counts.size):
        inverse = float32(1) / root[i]
        limit = np.fmax(least, reach * inverse)
        psi = np.fmin(np.fmax(counts[i] * inverse - root[i], -limit), limit)
        excess[i] = psi - excess[i] * np.fmin(float32(LAST_ROOT_COUNT) * inverse, float32(1))
