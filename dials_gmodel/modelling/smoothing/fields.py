"""Smooth factors on the diffuse part and on the rings, over scan, radius and azimuth."""

from __future__ import annotations

import numpy as np
from scipy import special

from dials_gmodel.model.cells import Band, Cells
from dials_gmodel.modelling.smoothing.hartley import Transform, transform_for
from dials_gmodel.modelling.smoothing.lone_features import cut_lone_features
from dials_gmodel.modelling.smoothing.spectral import ROUNDS, refine_field
from dials_gmodel.runtime.arrays import FloatArray
from dials_gmodel.runtime.compiled import compiled
from dials_gmodel.runtime.loops import add_times, copy_into, dot, fill, total
from dials_gmodel.runtime.threads import each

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
    sums = np.ascontiguousarray(sums, np.float32)
    factors = np.ones((len(sums), 2), np.float32) if levels is None else levels.astype(np.float32)

    def fit(place: tuple[Band, slice]) -> None:
        band, span = place
        terms, by_row = _weigh(sums, span.start, band, factors, float(dispersion))
        if by_row[0].any():
            modes = DIFFUSE_MODES_ON_RING if band.is_ring else DIFFUSE_MODES
            _apply(*_fit_band(band, terms, by_row, modes), span.start, fields)

    each(fit, sorted(cells.spans(), key=lambda place: place[1].start - place[1].stop))
    return fields


@compiled
def _weigh(
    sums: FloatArray, first: int, band: Band, levels: FloatArray, dispersion: float
) -> tuple[FloatArray, FloatArray]:
    """Return a band's weighted products as (product, row, time, sector), and their sums by row.

    They are dd, dr, rr, and the excess counts times d and r.
    """
    rows, times, sectors = band.rows, len(sums), band.sectors
    terms, by_row = np.empty((5, rows, times, sectors), np.float32), np.zeros((3, rows))
    line, tiny, per_count = (
        np.empty((3, sectors), np.float32),
        np.float32(1e-6),
        np.float32(1 / dispersion),
    )
    for row in range(rows):
        for t in range(times):
            source = sums[t, first + row * sectors :].ravel()
            level_d, level_r = levels[t]
            for i in range(sectors):
                line[0, i], line[1, i] = source[3 * i], source[3 * i + 1] * level_d
                line[2, i] = source[3 * i + 2] * level_r
            for i in range(sectors):
                d, r = line[1, i], line[2, i]
                weight = per_count / (d + r) if d + r > tiny else np.float32(0)
                terms[0, row, t, i], terms[1, row, t, i] = weight * d * d, weight * d * r
                terms[2, row, t, i] = weight * r * r
                excess = weight * (line[0, i] - (d + r))
                terms[3, row, t, i], terms[4, row, t, i] = excess * d, excess * r
            for k in range(3):
                by_row[k, row] += total(terms[k, row, t])
    return terms, by_row


def _fit_band(
    band: Band, terms: FloatArray, by_row: FloatArray, diffuse_modes: int
) -> tuple[FloatArray, FloatArray]:
    """Return the `_modes`, and their amounts as (mode, time, sector)."""
    modes, grid = _modes(band, by_row, diffuse_modes), terms.shape[2:]
    count, flat = len(modes), terms.reshape(5 * band.rows, -1)
    score = modes.reshape(count, 2 * band.rows) @ flat[3 * band.rows :]
    pairs = _pairs(modes[:, 0], modes[:, 1]).reshape(count**2, 3 * band.rows)
    information = (pairs @ flat[: 3 * band.rows]).reshape(count, count, *grid)
    amounts, score = np.zeros((count, *grid), np.float32), score.reshape(count, *grid)
    pull, normal = _backfit(score, information, transform_for(*grid), amounts)
    may_grow = grid[0] > 1 and not band.is_ring and count == diffuse_modes < MOST_DIFFUSE_MODES
    if may_grow and np.mean(amounts[-1] ** 2 * information[-1, -1]) > NEEDED_CHI2:
        return _fit_band(band, terms, by_row, MOST_DIFFUSE_MODES)
    amounts += _all_around(pull, normal)
    return modes, amounts


@compiled
def _backfit(
    score: FloatArray, information: FloatArray, tables: Transform, amounts: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Smooth each mode in turn, twice. Return the scores left and the information, by time."""
    modes, times, sectors = amounts.shape
    own, in_use = np.empty((times, sectors), np.float32), np.zeros(modes, np.int64)
    pull, normal = np.empty((times, modes)), np.empty((times, modes, modes))
    for sweep in range(3):
        for j in range(modes):
            if sweep == 1 and j and not in_use[j]:
                continue
            for t in range(times):
                copy_into(own[t], score[j, t])
                for k in range(modes):
                    for i in range(sectors if in_use[k] and (k != j or sweep == 2) else 0):
                        own[t, i] -= information[j, k, t, i] * amounts[k, t, i]
                for k in range(modes if sweep == 2 else 0):
                    normal[t, j, k] = total(information[j, k, t])
                pull[t, j] = total(own[t])
            if sweep < 2:
                if times == 1:
                    cut_lone_features(own[0], information[j, j, 0])
                refine_field(own, information[j, j], tables, 1 if sweep else ROUNDS, amounts[j])
                in_use[j] = dot(amounts[j].ravel(), amounts[j].ravel()) > 0
    return pull, normal


def _all_around(pull: FloatArray, normal: FloatArray) -> FloatArray:
    """Fit all the modes at once to what is left in each block, alike at every azimuth.

    They are orthogonal only on average, so while the ice grows one at a time converges slowly.
    """
    modes = pull.shape[1]
    step = np.linalg.solve(normal + np.eye(modes), pull[..., None])[..., 0]
    chi2 = np.maximum((step * pull).sum(axis=1), 1e-9)
    return np.asarray(step.T * np.maximum(1 - 2 * modes / chi2, 0), np.float32)[..., None]


def _pairs(on_d: FloatArray, on_r: FloatArray) -> FloatArray:
    """Return, for each pair of modes, the factors on the products dd, dr and rr of each row."""
    d1, d2, r1, r2 = on_d[:, None], on_d[None], on_r[:, None], on_r[None]
    return np.concatenate([d1 * d2, d1 * r2 + r1 * d2, r1 * r2], axis=-1)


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


@compiled
def _apply(modes: FloatArray, means: FloatArray, first: int, fields: FloatArray) -> None:
    """Add a band's modes to the fields, sharpened so that interpolation keeps each cell's mean."""
    count, times, sectors = means.shape
    nodes, line = np.empty((count, sectors), np.float32), np.empty((2, sectors), np.float32)
    eighth, ring = np.float32(1 / 8), np.empty(sectors + 2, np.float32)
    for t in range(times):
        before, after = (t - 1, t + 1) if 0 < t < times - 1 else (t, t)
        for j in range(count):
            copy_into(ring[1:], means[j, t])
            ring[0], ring[-1] = ring[-2], ring[1]
            for i in range(sectors):
                around = ring[i] + ring[i + 2] + means[j, before, i] + means[j, after, i]
                nodes[j, i] = np.float32(1.5) * ring[i + 1] - eighth * around
        for row in range(modes.shape[2]):
            for part in range(2):
                fill(line[part], 0)
                for j in range(count):
                    add_times(line[part], modes[j, part, row], nodes[j])
            target = fields[t, first + row * sectors :].ravel()
            for i in range(sectors):
                target[2 * i] += line[0, i]
                target[2 * i + 1] += line[1, i]
