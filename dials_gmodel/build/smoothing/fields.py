"""Smooth factors on the diffuse part and on the rings, over scan, radius and azimuth."""

from __future__ import annotations

import numpy as np
from scipy import special

from dials_gmodel.arrays import FloatArray
from dials_gmodel.build.smoothing.spectral import smooth_fields
from dials_gmodel.model.cells import Band, Cells
from dials_gmodel.parallel import each

RING_MODES = 4  # height, position, width and skew
DIFFUSE_MODES_ON_RING = 4  # fewer miss the arc of a loop beside a ring, and each costs a fit
DIFFUSE_MODES = 3  # level, slope and curvature
MOST_DIFFUSE_MODES = 10  # for a band whose highest mode is needed, as for the arc of a loop
NEEDED_CHI2 = 0.5  # for each cell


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
            products, scores = weight * [d * d, d * r, r * r], weight * (counts - d - r) * [d, r]
            count = DIFFUSE_MODES_ON_RING if band.is_ring else DIFFUSE_MODES
            modes, means = _fit_band(band, products, scores, count)
            change = np.tensordot(_sharpened(means), modes, (0, 0))  # (time, sector, part, row)
            fields[:, span] += change.transpose(0, 3, 1, 2).reshape(len(sums), -1, 2)

    each(fit, sorted(cells.spans(), key=lambda place: place[1].start - place[1].stop))
    return fields


def _fit_band(
    band: Band, products: FloatArray, scores: FloatArray, diffuse_modes: int
) -> tuple[FloatArray, FloatArray]:
    """Return the `_modes`, and their amounts as (mode, time, sector).

    The weighted `products` are dd, dr and rr, and the `scores` are the excess counts times d and r.
    Each is (row, time, sector).
    """
    modes = _modes(band, products.sum(axis=(2, 3), dtype=float), diffuse_modes)
    (d, r), (other_d, other_r) = modes.swapaxes(0, 1)[:, :, None], modes.swapaxes(0, 1)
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
    mixes, sizes = np.empty((0, len(candidates))), np.empty(0)
    for number, alone in enumerate(np.eye(len(candidates))):
        mix = alone - (mixes @ overlap[number] / sizes) @ mixes
        if (size := mix @ overlap @ mix) > 0.02 * overlap[number, number] > 0:
            mixes, sizes = np.concatenate([mixes, mix[None]]), np.append(sizes, size)
    return np.einsum("ma,air->mir", mixes, candidates).astype(np.float32, order="C")
