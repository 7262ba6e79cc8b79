"""Fit a peak together with the spots and grains around it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dials_gmodel.fit.boxes import VALID
from dials_gmodel.fit.under_peak import solver as gls
from dials_gmodel.fit.under_peak.box import Box
from dials_gmodel.fit.under_peak.grains import add_grains
from dials_gmodel.fit.under_peak.solver import Solver
from dials_gmodel.fit.under_peak.trial_grains import Grains, Patch
from dials_gmodel.released.under_peak.grains import add_sand
from dials_gmodel.released.under_peak.profile import Profile, density_at
from dials_gmodel.runtime.arrays import FloatArray, IntArray
from dials_gmodel.runtime.compiled import compiled, compiled_lean
from dials_gmodel.runtime.loops import dot

MOST_SLABS = 6  # of frames; fewer blur a grain into the peak, more cost time
MARGIN_PIXELS = 2.0  # beyond the foreground; less sees only half of a grain, more costs time
# How far a real spot strays from the mean profile: in each pixel, in its width, and in time.
# Less, and its own shape is taken for grains; more, and grains hide in a strong peak.
PIXEL_MISFIT, WIDTH_MISFIT, TIME_MISFIT = 0.08, 0.15, 0.3
TAIL_MISFIT, HALO_MISFIT = 0.003, 0.05  # likewise, of the top in any pixel, and of all in a halo
CORE_MISFIT = 0.35  # likewise, of the top in each pixel of the core, on each slab
DRIFT = 2.0  # likewise, of the jitter: real spots walk over the detector as the crystal turns
REMOVAL_MISFIT = 0.04  # of what is removed; less trusts a huge grain's shape, more wastes data
OWN_SHARE = 0.4  # of a pixel in its variance; less underrates sharp tops, more adds noise
LEAST_LEFT = 0.2  # of the smooth background, where the sand is fitted as negative


class Intruders(NamedTuple):
    """What is to be fitted beside the peak."""

    spots: FloatArray  # from `find_spots`
    ring: int  # or -1
    ring_angle: float


@compiled
def fit_together(
    box: Box,
    centre: tuple[float, float],
    profile: Profile,
    image: FloatArray,
    intruders: Intruders,
    grains: Grains,
) -> float:
    """Add the intruders to the box's background. Return the variance that they leave the peak."""
    reach = 1 + MARGIN_PIXELS * math.sqrt(box.pixel_area)
    for spot in intruders.spots:
        reach = max(reach, math.hypot(spot[0], spot[1]) + 0.4)
    near = np.flatnonzero(box.u * box.u + box.v * box.v < reach * reach)
    frames = box.counts.shape[0]
    slabs = min(frames, MOST_SLABS)
    edges = np.arange(slabs + 1) * frames // slabs
    across, through, bright, noise = box.across[near], np.zeros(slabs), 0.0, 1.0
    for z in range(slabs):
        through[z] = box.through[edges[z] : edges[z + 1]].sum()
    for i in near:
        bright += image[0, i] * (box.u[i] ** 2 + box.v[i] ** 2 < 0.5)
        noise += abs(image[0, i]) + math.sqrt(image[1, i])
    plain = max(dot(across, image[0][near].astype(np.float64)), 0.0) / (dot(across, across) + 1e-12)
    core = (CORE_MISFIT * plain) ** 2 * across.max() * across
    solver = _weighted(box, near, edges, core, through)
    response = np.empty(solver.weight.size)
    gls.add(solver, across, through, (10 * noise) ** 2)
    # The peak is no brighter than its middle, nor than the fit, which a grain may have raised.
    bright = max(min(bright, gls.amount(solver, 0)), 0.0)
    _add_misfits(solver, box, near, profile, (0.0, 0.0, bright), through)
    for z in range(slabs if slabs > 1 and _shows(solver, bright) else 0):
        change = -through  # one slab gains at the cost of all
        change[z] += 1
        beside = through[max(z - 1, 0) : z + 2].max()
        gls.add(solver, across, change, (TIME_MISFIT * bright * (through[z] + 0.4 * beside)) ** 2)
    own, alone = solver.added[0], gls.posterior_variance(solver, 0, response)

    for spot in intruders.spots:
        _add_spot(solver, box, near, profile, (spot[0], spot[1], spot[2]))
    hidden = unsure = 0.0
    if intruders.ring >= 0:
        patch = _patch(box, near, centre, intruders.ring_angle, edges)
        add_sand(solver, patch, grains.overdispersion[intruders.ring], grains.sigma_frames)
        if grains.rates[intruders.ring].max() > 0:
            hidden, unsure = add_grains(solver, patch, grains, intruders.ring)
    found = (hidden * solver.shapes[0] + gls.photons_of(solver, own, solver.added[0])).reshape(
        slabs, -1
    )
    peak = gls.photons_of(solver, 0, own).reshape(slabs, -1).sum(axis=0)
    left = _left_by_intruders(box, near, image, peak, found.sum(axis=0), core, intruders.ring >= 0)
    close = 0.0
    for z in range(slabs):
        for k, i in enumerate(near):
            close += found[z, k] * (box.u[i] ** 2 + box.v[i] ** 2 < 0.5)
        for frame in range(edges[z], edges[z + 1]):
            background = box.background[frame]
            for k, i in enumerate(near):
                added = found[z, k] / (edges[z + 1] - edges[z]) + left[k] / frames
                background[i] = max(background[i] + added, LEAST_LEFT * background[i])
    return (
        max(gls.posterior_variance(solver, 0, response) - alone, 0.0)
        + unsure
        + (REMOVAL_MISFIT * close) ** 2
    )


@compiled
def _left_by_intruders(
    box: Box,
    near: IntArray,
    image: FloatArray,
    peak: FloatArray,
    found: FloatArray,
    core: FloatArray,
    with_ring: bool,
) -> FloatArray:
    """Share out each pixel's residual by brightness, and return what is not the peak's.

    No shape fits a huge grain exactly, and summation would count all that is left of it.
    """
    left, top = np.zeros(near.size), peak.max()
    for k, i in enumerate(near):
        theirs, valid = abs(found[k]), 1
        for z in range(box.rings.shape[0]):
            theirs += box.rings[z, i] * with_ring
            valid &= box.mask[z, i] & VALID
        ours = image[1, i] + abs(found[k]) + peak[k] ** 2 + (HALO_MISFIT * top) ** 2 + core[k]
        left[k] = valid * (image[0, i] - peak[k] - found[k]) * theirs**2 / (theirs**2 + ours)
    return left


@compiled
def _weighted(
    box: Box, near: IntArray, edges: IntArray, core: FloatArray, through: FloatArray
) -> Solver:
    """Start a solver. Only an excess beyond doubt enters the weights, or it would bias them."""
    slabs, area, columns = edges.size - 1, box.u.size, box.columns
    excess, weight = np.empty(slabs * near.size), np.empty(slabs * near.size)
    for z in range(slabs):
        over, level, valid = np.zeros(area), np.zeros(area), np.ones(area)
        for frame in range(edges[z], edges[z + 1]):
            for i in range(area):
                valid[i] *= box.mask[frame, i] & VALID
                over[i] += box.counts[frame, i] - box.background[frame, i]
                level[i] += box.background[frame, i]
        top = 0.0
        for i in near:
            top = max(top, over[i] * valid[i])
        for k, i in enumerate(near):
            smooth = OWN_SHARE * over[i]
            for j in (i - 1, i + 1, i - columns, i + columns):
                smooth += (1 - OWN_SHARE) / 4 * over[j] * valid[j] if 0 <= j < area else 0.0
            bright = max(smooth - 1.2 * math.sqrt(level[i]) - 0.5, 0.0)
            counting = level[i] + bright
            variance = counting + (PIXEL_MISFIT * bright) ** 2 + (TAIL_MISFIT * top) ** 2
            variance += core[k] * (through[z] + TIME_MISFIT / slabs) / slabs
            # A pixel that is high by chance loses weight; this is the mean of what that costs.
            slope = OWN_SHARE * (1 + 2 * PIXEL_MISFIT**2 * bright) * (bright > 0)
            excess[z * near.size + k] = over[i] + slope * counting / variance
            weight[z * near.size + k] = valid[i] / math.sqrt(variance)
    return gls.start(excess, weight)


@compiled_lean
def _shows(solver: Solver, photons: float) -> bool:
    """Tell whether a spot is bright enough for a misfit of its shape to be seen."""
    return photons**2 * dot(solver.weight, solver.weight) > 400 * solver.weight.size


@compiled
def _add_misfits(
    solver: Solver,
    box: Box,
    near: IntArray,
    profile: Profile,
    spot: tuple[float, float, float],
    through: FloatArray,
) -> None:
    """Let a spot at (u, v), with so many photons, move, drift, widen and have a halo."""
    if not _shows(solver, spot[2]):
        return
    shape, step = np.empty(near.size), profile.jitter
    shares, late = np.abs(through), np.arange(through.size) * 1.0
    late -= dot(late, shares) / (shares.sum() + 1e-9)
    late *= through / math.sqrt(dot(late * late, shares) + 0.1)
    for mode in range(3):
        du, dv = step * (mode == 0), step * (mode == 1)
        wider = 1 + WIDTH_MISFIT * (mode == 2)
        for k, i in enumerate(near):
            u, v = box.u[i] - spot[0], box.v[i] - spot[1]
            one = density_at(profile.density, (u + du) * wider, (v + dv) * wider) * wider**2
            other = density_at(profile.density, (u - du) / wider, (v - dv) / wider) / wider**2
            shape[k] = box.pixel_area * (one - other) / 2
        gls.add(solver, shape, through, spot[2] ** 2)
        if mode < 2 and through.size > 1:
            gls.add(solver, shape, late, (DRIFT * spot[2]) ** 2)
    for k, i in enumerate(near):
        u, v = box.u[i] - spot[0], box.v[i] - spot[1]
        shape[k] = box.pixel_area * density_at(profile.density, u / 2.5, v / 2.5) / 2.5**2
    gls.add(solver, shape, through, (HALO_MISFIT * spot[2]) ** 2)


@compiled
def _add_spot(
    solver: Solver, box: Box, near: IntArray, profile: Profile, spot: tuple[float, float, float]
) -> None:
    """Take in another spot, with its own amount in each slab."""
    shape, slabs = np.empty(near.size), solver.weight.size // near.size
    for k, i in enumerate(near):
        shape[k] = box.pixel_area * density_at(
            profile.density, box.u[i] - spot[0], box.v[i] - spot[1]
        )
    first, through = solver.added[0], np.zeros(slabs)
    for z in range(slabs):
        through[z] = 1
        gls.add(solver, shape, through, spot[2] ** 2)
        through[z] = 0
    for z in range(solver.added[0] - first):
        through[z] = gls.amount(solver, first + z) / spot[2]
    _add_misfits(solver, box, near, profile, spot, through)


@compiled
def _patch(
    box: Box, near: IntArray, centre: tuple[float, float], angle: float, edges: IntArray
) -> Patch:
    across, along, ring = np.empty(near.size), np.empty(near.size), np.zeros(near.size)
    cos, sin = math.cos(angle), math.sin(angle)
    for k, i in enumerate(near):
        dx, dy = i % box.columns + 0.5 - centre[0], i // box.columns + 0.5 - centre[1]
        across[k], along[k] = dx * cos + dy * sin, dy * cos - dx * sin
        for z in range(box.rings.shape[0]):
            ring[k] += box.rings[z, i]
    return Patch(across, along, ring, edges)
