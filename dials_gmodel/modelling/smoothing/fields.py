"""Smooth factors on the diffuse part and on the rings, over scan, radius and azimuth."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from dials_gmodel.arrays import FloatArray
from dials_gmodel.model.cells import Band, Cells
from dials_gmodel.modelling.smoothing.spectral import smooth_field
from dials_gmodel.threads import each

LONE_SECTORS = 11  # fewer let a wide shadow pass; more cut down real texture
LONE_SIGMAS = 2.5  # lower cuts real texture; higher leaves more of a lone feature
RING_MODES = 4  # height, position, width and skew
DIFFUSE_MODES_ON_RING = 4  # fewer miss the arc of a loop beside a ring, and each costs a fit
DIFFUSE_MODES = 3  # more follow narrower arcs, and each costs a fit
MOST_DIFFUSE_MODES = 10  # for a band whose highest mode is needed, as for the arc of a loop
NEEDED_CHI2 = 0.5  # for each cell; lower fits more bands twice, higher misses fainter arcs


def fit_fields(
    cells: Cells, sums: FloatArray, dispersion: float, levels: FloatArray | None = None
) -> FloatArray:
    """Fit counts ≈ u × diffuse + v × rings, given those three in `sums` (time, cell, 3).

    Returns u and v as (time, cell, 2), to be interpolated linearly. Across a band they
    are low polynomials in the radius, made orthogonal; the amount of each polynomial is a
    field over time and azimuth with a smoothness of its own. The two parts are first
    multiplied by their `levels` (time, 2), if given.
    """
    fields = np.ones((len(sums), cells.count, 2), np.float32)

    def fit(place: tuple[Band, slice]) -> None:
        band, span = place
        shape = (len(sums), band.rows, band.sectors)
        counts, diffuse, rings = np.moveaxis(sums[:, span].reshape(*shape, 3), (3, 1), (0, 1))
        if levels is not None:  # band by band, because a copy of all the sums would be large
            diffuse, rings = diffuse * levels[:, :1], rings * levels[:, 1:]
        if diffuse.sum() > 0:
            modes = DIFFUSE_MODES_ON_RING if band.is_ring else DIFFUSE_MODES
            change = _fit_band(band, (counts, diffuse, rings), dispersion, modes)
            fields[:, span] += change.reshape(len(sums), -1, 2)

    each(fit, cells.spans())
    return fields


def _fit_band(
    band: Band, sums: tuple[FloatArray, ...], dispersion: float, diffuse_modes: int
) -> FloatArray:
    """Take sums of (row, time, sector); return u - 1 and v - 1 as (time, row, sector, 2)."""
    grid = sums[0].shape[1:]
    counts, diffuse, rings = (a.reshape(band.rows, -1) for a in sums)
    expected = diffuse + rings
    weight = (expected > 1e-6) / (dispersion * np.maximum(expected, 1e-6))
    weighted_d, weighted_r = weight * diffuse, weight * rings
    products = np.stack([weighted_d * diffuse, weighted_d * rings, weighted_r * rings])
    on_d, on_r = _modes(band, products.sum(axis=2, dtype=float), diffuse_modes)
    excess: FloatArray = counts - expected
    score = on_d @ (weighted_d * excess) + on_r @ (weighted_r * excess)
    information = _pairs(on_d, on_r) @ products.reshape(3 * band.rows, -1)
    modes = range(len(on_d))
    amounts = np.zeros_like(score)
    for sweep in range(2):
        for j in modes:
            if sweep and j and not amounts[j].any():
                continue
            others = sum(information[j, k] * amounts[k] for k in modes if k != j)
            start = amounts[j].reshape(grid) if sweep else None
            own_score, own_information = score[j] - others, information[j, j]
            own_score, own_information = own_score.reshape(grid), own_information.reshape(grid)
            if grid[0] == 1:
                own_score = _without_lone_features(own_score, own_information)
            smooth = smooth_field(own_score, own_information, start)
            amounts[j] = smooth.ravel()
    may_grow = grid[0] > 1 and not band.is_ring and len(modes) == diffuse_modes < MOST_DIFFUSE_MODES
    if may_grow and np.mean(amounts[-1] ** 2 * information[-1, -1]) > NEEDED_CHI2:
        return _fit_band(band, sums, dispersion, MOST_DIFFUSE_MODES)
    left = score - np.einsum("jkc,kc->jc", information, amounts)
    amounts = amounts.reshape(-1, *grid)
    amounts += _all_around(*(a.reshape(*a.shape[:-1], *grid) for a in (left, information)))
    nodes = _cell_means_to_nodes(amounts)
    return np.tensordot(nodes, np.stack([on_d, on_r], axis=-1), (0, 0)).transpose(0, 2, 1, 3)


def _all_around(score: FloatArray, information: FloatArray) -> FloatArray:
    """Fit all the modes at once to what is left in each block, alike at every azimuth.

    They are orthogonal only on average, so while the ice grows one at a time converges slowly.
    """
    pull, normal = score.sum(axis=-1, dtype=float).T, information.sum(axis=-1, dtype=float).T
    step = np.linalg.solve(normal + np.eye(len(score)), pull[..., None])[..., 0]
    chi2 = np.maximum((step * pull).sum(axis=1), 1e-9)
    return np.asarray(step.T * np.maximum(1 - 2 * len(score) / chi2, 0), np.float32)[..., None]


def _without_lone_features(score: FloatArray, information: FloatArray) -> FloatArray:
    """Cut down what stands out in a few sectors only, such as the edge of a shadow.

    It would spread its power over all frequencies, and let the noise in everywhere. An image
    pyramid can follow it afterwards.
    """
    root = np.sqrt(np.maximum(information[0], 1e-12))
    if (known := root > 0.2 * root.mean()).sum() < 2 * LONE_SECTORS:
        return score
    local = ndimage.median_filter(
        score[0, known] / information[0, known], LONE_SECTORS, mode="wrap"
    )
    local = np.interp(np.arange(root.size), np.flatnonzero(known), local, period=root.size)
    sigmas = score[0] / root - local * root
    # The median blunts the crests of real texture, so a lone feature must outdo that too.
    texture = np.abs(score[0] / root - np.median(local) * root)[known]
    limit = LONE_SIGMAS * max(float(np.quantile(texture, 0.68)), 1.0)
    sigmas *= np.minimum((limit / np.maximum(np.abs(sigmas), 1e-9)) ** 2, 1)
    return np.asarray((sigmas + local * root) * root, np.float32)[None]


def _pairs(on_d: FloatArray, on_r: FloatArray) -> FloatArray:
    """Return, for each pair of modes, the factors on the products dd, dr and rr of each row."""
    d1, d2, r1, r2 = on_d[:, None], on_d[None], on_r[:, None], on_r[None]
    return np.concatenate([d1 * d2, d1 * r2 + r1 * d2, r1 * r2], axis=-1)


def _modes(
    band: Band, row_products: FloatArray, diffuse_modes: int
) -> tuple[FloatArray, FloatArray]:
    """Return each mode's factor on the diffuse part and on the rings, as (mode, row)."""
    row = np.arange(band.rows)
    across, nothing = (2 * row + 1) / band.rows - 1, np.zeros(band.rows)
    candidates = []
    if band.is_ring and (strength := row_products[2]).sum() > 0:
        centre = np.average(row, weights=strength)
        width = max(np.average((row - centre) ** 2, weights=strength) ** 0.5, 0.5)
        offset = 5 * np.tanh((row - centre) / (5 * width))  # keeps the far tails in check
        candidates += [np.stack([nothing, offset**power]) for power in range(RING_MODES)]
    polynomials = np.polynomial.legendre.legvander(across, diffuse_modes - 1).T
    candidates += [np.stack([polynomial, nothing]) for polynomial in polynomials]

    def overlap(a: FloatArray, b: FloatArray) -> float:
        dd, dr, rr = row_products
        return float(a[0] * b[0] @ dd + (a[0] * b[1] + a[1] * b[0]) @ dr + a[1] * b[1] @ rr)

    modes: list[FloatArray] = []
    for candidate in candidates:
        mode = candidate
        for earlier in modes:
            mode = mode - overlap(mode, earlier) / overlap(earlier, earlier) * earlier
        if overlap(mode, mode) > 0.02 * overlap(candidate, candidate) > 0:
            modes.append(mode)
    stacked = np.array(modes, np.float32).reshape(-1, 2, band.rows)
    return stacked[:, 0], stacked[:, 1]


def _cell_means_to_nodes(means: FloatArray) -> FloatArray:
    """Sharpen (mode, time, sector) so that linear interpolation keeps each cell's mean."""
    nodes = means - (np.roll(means, 1, axis=2) - 2 * means + np.roll(means, -1, axis=2)) / 8
    if means.shape[1] > 2:
        nodes[:, 1:-1] -= np.diff(means, 2, axis=1) / 8
    return np.asarray(nodes)
