"""Smooth factors on the diffuse part and on the rings, over scan, radius and azimuth."""

import numpy as np
from scipy import fft, ndimage, special

from dials_gmodel.arrays import FloatArray, Pair
from dials_gmodel.model.cells import Band, Cells
from dials_gmodel.parallel import each

# All of these were set on the simulated sweeps of benchmarks/accuracy.py.
ROUNDS, SOLVER_STEPS = 3, 12  # each round recovers power that gaps hid from the one before
PATCHES = ((1, 7), (3, 5), (7, 17))  # of frequencies, searched for weak, spread-out power
PATCH_SIGMAS = 4.0
# The power that one frequency needs. It grows with the frequency, since there are more high ones.
LEAST_POWER, POWER_PER_LOG = 3.5, 1.2
POWER_CAP = 6.0  # keeps one strong frequency from lifting a whole patch

RING_MODES = 4  # height, position, width and skew
DIFFUSE_MODES_ON_RING = 4  # fewer miss the arc of a loop beside a ring, and each costs a fit
DIFFUSE_MODES = 3  # level, slope and curvature
MOST_DIFFUSE_MODES = 10  # for a band whose highest mode is needed, as for the arc of a loop
NEEDED_CHI2 = 0.5  # for each cell


def smooth_fields(score: FloatArray, information: FloatArray) -> FloatArray:
    """Return fields (mode, time, sector) from their scores, and the information between modes.

    Each field is taken to be Gaussian, with a power spectrum that is read off the data and set to
    zero where it is not significant. The result is the posterior mean: a Wiener filter that allows
    for the gaps. Weak data give a flat field and strong data a detailed one.
    """
    # In these units the noise of each coefficient has a variance of 1.
    unit = np.sqrt(np.einsum("mmts->m", information) / score[0].size + 1e-12).astype(np.float32)
    weight = information / np.outer(unit, unit)[..., None, None]
    score, fields = score / unit[:, None, None], np.zeros_like(score)
    for _ in range(ROUNDS):
        power = _signal_power(_spectrum(fields + score - _times(weight, fields)))
        used = power.any(axis=(1, 2))
        fields[~used] = 0
        if not used.any():
            break
        fields[used] = _posterior_mean(
            score[used], weight[used][:, used], power[used], fields[used]
        )
    return fields / unit[:, None, None]


def _spectrum(fields: FloatArray) -> FloatArray:
    """Take cosines over time, and waves around the ring."""
    return fft.rfft(
        fft.dct(fields, norm="ortho", axis=1) if fields.shape[1] > 1 else fields, norm="ortho"
    )


def _fields(spectrum: FloatArray) -> FloatArray:
    fields = fft.irfft(spectrum, norm="ortho")
    return fft.idct(fields, norm="ortho", axis=1) if fields.shape[1] > 1 else fields


def _times(weight: FloatArray, fields: FloatArray) -> FloatArray:
    return np.einsum("mnts,nts->mts", weight, fields)


def _signal_power(spectrum: FloatArray) -> FloatArray:
    """Return the power of each coefficient, beyond its noise; zero where not significant."""
    observed = np.abs(spectrum) ** 2
    times, waves = spectrum.shape[1:]
    frequency = np.outer(np.arange(times) + 1, np.arange(waves) + 1)
    power = (observed - 1) * (observed > LEAST_POWER + POWER_PER_LOG * np.log(frequency))
    capped = np.minimum(observed, POWER_CAP) - 1
    for tall, wide in np.minimum(PATCHES, (times, waves)):
        excess = ndimage.uniform_filter(capped, (1, tall, wide))
        power = np.maximum(power, excess * (excess > PATCH_SIGMAS / np.sqrt(tall * wide)))
    return power


def _posterior_mean(
    score: FloatArray, weight: FloatArray, power: FloatArray, start: FloatArray
) -> FloatArray:
    """Solve (weight + 1/power) fields = score by preconditioned conjugate gradients."""
    wiener = power / (1 + power)
    precision = 1 / np.maximum(power, 1e-6)
    mirrored = np.array(
        [1, *[2] * (power.shape[2] - 2), 1], "f4"
    )  # a real field's waves come in pairs

    def product(a: FloatArray, b: FloatArray) -> float:
        return float(np.vdot(a, mirrored * b).real)

    def weighed(spectrum: FloatArray) -> FloatArray:
        return _spectrum(_times(weight, _fields(spectrum))) + precision * spectrum

    solution = _spectrum(start) * (power > 0)
    residual = _spectrum(score) - weighed(solution)
    direction = 0 * solution
    previous = 1.0
    for _ in range(SOLVER_STEPS):
        if (size := product(residual, wiener * residual)) < 0.5:  # under one unit of χ² to gain
            break
        direction = wiener * residual + size / previous * direction
        previous = size
        image = weighed(direction)
        step = size / product(direction, image)
        solution = solution + step * direction
        residual = residual - step * image
    return _fields(solution)


def fit_fields(cells: Cells, sums: FloatArray, levels: FloatArray | None = None) -> FloatArray:
    """Fit counts ≈ u × diffuse + v × rings, given those three in `sums` (time, cell, 3).

    Returns u and v as (time, cell, 2), to be interpolated linearly. Across a band they
    are low polynomials in the radius, made orthogonal; the amount of each polynomial is a
    field over time and azimuth with a smoothness of its own. The two parts are first
    multiplied by their `levels` (time, 2), if given.
    """
    fields = np.ones((len(sums), cells.count, 2), np.float32)
    factors = np.array([[1, 1]] if levels is None else levels, "f4").T[..., None]

    def fit(place: tuple[Band, slice]) -> None:
        band, span = place
        by_row = sums[:, span].reshape(len(sums), band.rows, band.sectors, 3).transpose(3, 1, 0, 2)
        counts, d, r = np.ascontiguousarray(by_row, np.float32)
        d, r = d * factors[0], r * factors[1]
        weight = (d + r > 1e-6) / np.maximum(d + r, 1e-6)
        if weight.any():
            products = weight * [d * d, d * r, r * r]
            scores = weight * (counts - d - r) * [d, r]
            count = DIFFUSE_MODES_ON_RING if band.is_ring else DIFFUSE_MODES
            modes, means = _fit_band(band, products, scores, count)
            change = np.tensordot(_sharpened(means), modes, (0, 0))  # (time, sector, part, row)
            fields[:, span] += change.transpose(0, 3, 1, 2).reshape(len(sums), -1, 2)

    each(fit, sorted(cells.spans(), key=lambda place: place[1].start - place[1].stop))
    return fields


def _fit_band(band: Band, products: FloatArray, scores: FloatArray, diffuse_modes: int) -> Pair:
    """Return the `_modes`, and their amounts as (mode, time, sector).

    The weighted `products` are dd, dr and rr, and the `scores` are the excess counts times d and r.
    Each is (row, time, sector).
    """
    modes = _modes(band, products.sum(axis=(2, 3), dtype=float), diffuse_modes)
    d, r = modes.swapaxes(0, 1)[:, :, None]
    other_d, other_r = modes.swapaxes(0, 1)
    pairs = np.stack([d * other_d, d * other_r + r * other_d, r * other_r], axis=2)
    information = np.tensordot(pairs, products)
    amounts = smooth_fields(np.tensordot(modes, scores), information)
    may_grow = amounts.shape[1] > 1 and not band.is_ring and len(modes) == DIFFUSE_MODES
    needed = np.mean(amounts[-1] ** 2 * information[-1, -1]) > NEEDED_CHI2
    if may_grow and needed and diffuse_modes < MOST_DIFFUSE_MODES:
        return _fit_band(band, products, scores, MOST_DIFFUSE_MODES)
    return modes, amounts


def _sharpened(means: FloatArray) -> FloatArray:
    """Return the nodes between which linear interpolation keeps each cell's mean."""
    curvature = np.roll(means, 1, axis=2) + np.roll(means, -1, axis=2) - 2 * means
    curvature[:, 1:-1] += np.diff(means, 2, axis=1)
    return means - curvature / 8


def _modes(band: Band, row_products: FloatArray, diffuse_modes: int) -> FloatArray:
    """Return each mode's factor on the diffuse part and on the rings, as (mode, 2, row)."""
    row, dd, dr, rr = np.arange(band.rows), *row_products
    on_rings = RING_MODES * bool(band.is_ring and rr.sum() > 0)
    candidates = np.zeros((on_rings + diffuse_modes, 2, band.rows))
    if on_rings:
        centre = row @ rr / rr.sum()
        width = max(((row - centre) ** 2 @ rr / rr.sum()) ** 0.5, 0.5)
        offset = 5 * np.tanh((row - centre) / (5 * width))  # keeps the far tails in check
        candidates[:on_rings, 1] = offset ** np.arange(on_rings)[:, None]
    across = (2 * row + 1) / band.rows - 1
    candidates[on_rings:, 0] = special.eval_legendre(np.arange(diffuse_modes)[:, None], across)
    metric = np.array([[dd, dr], [dr, rr]])
    overlap = np.einsum("air,ijr,bjr->ab", candidates, metric, candidates)
    mixes = np.empty((0, len(candidates)))
    sizes = np.empty(0)
    for number, alone in enumerate(np.eye(len(candidates))):
        mix = alone - (mixes @ overlap[number] / sizes) @ mixes
        if (size := mix @ overlap @ mix) > 0.02 * overlap[number, number] > 0:
            mixes = np.concatenate([mixes, mix[None]])
            sizes = np.append(sizes, size)
    return np.einsum("ma,air->mir", mixes, candidates).astype(np.float32, order="C")
