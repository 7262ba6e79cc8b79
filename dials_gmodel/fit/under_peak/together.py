"""Fit a peak together with the spots and grains around it. docs/method.md has the equations."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import BoolArray, FloatArray, IntArray
from dials_gmodel.compiled import add_times, compiled, dot
from dials_gmodel.fit.boxes import sum_beside
from dials_gmodel.fit.profile import rocking_curve
from dials_gmodel.fit.under_peak import solver as gls
from dials_gmodel.fit.under_peak.box import Box
from dials_gmodel.fit.under_peak.grains import add_grains
from dials_gmodel.fit.under_peak.other_spots import neighbours_of
from dials_gmodel.fit.under_peak.peak import (
    SpotProfile,
    brightest_plausible,
    draw_scatter,
    draw_spot,
    within_reach,
)
from dials_gmodel.fit.under_peak.removal import Removal, Variances, removal, with_rim
from dials_gmodel.fit.under_peak.slabs import Slabs, slabs_of
from dials_gmodel.fit.under_peak.solver import Solver
from dials_gmodel.fit.under_peak.trial_grains import Grains, Patch

MARGIN_PIXELS = 2.0  # beyond the foreground; less sees only half of a grain, more costs time
# Of what outshines the peak in a pixel; less trusts a huge grain's shape, more wastes data.
INTRUDER_MISFIT = 0.04
OWN_SHARE = 0.4  # of a pixel in its variance; less underrates sharp tops, more adds noise
EXCESS_SIGMAS = 1.2  # before it enters a weight; lower biases the fit, higher trusts a grain
PIXEL_DISPERSION = 0.4  # the part of `Grains.overdispersion` that a filter as wide as a grain sees
SMOOTH_MISFIT = 0.05  # of the background; less trusts its local scale, more adds noise
NEGLIGIBLE = 0.05  # of the counting variance; a smaller misfit only costs time
FAINT = 0.02  # of a neighbour's top, below which its misfit fades; lower lets it eat the peak
FREE = 10.0  # times the counts: a prior so wide leaves an amount unbiased


class Around(NamedTuple):
    """What is to be fitted beside the peak."""

    near: BoolArray  # the pixels that are fitted
    neighbours: FloatArray  # from `neighbours_of`
    scatter: FloatArray  # the peak's, from `draw_scatter`
    ring: int  # among the `Grains`, or -1
    ring_angle: float
    ceiling: float  # the most photons that the peak is likely to have


@compiled
def fit_jointly(
    box: Box, profile: SpotProfile, around: Around, grains: Grains, lowered: float
) -> Removal:
    """Tell a box's peak from all else.

    The share `lowered` of the rings was taken out of its background, to be found as grains.
    """
    near = np.flatnonzero(around.near)
    cos, sin = math.cos(around.ring_angle), math.sin(around.ring_angle)
    slabs = slabs_of(box, near[np.argsort(near // box.columns * cos - near % box.columns * sin)])
    dispersion = PIXEL_DISPERSION * grains.overdispersion[around.ring] if around.ring >= 0 else 0.0
    solver, variances, shapes = _start(box, profile, slabs, around, (dispersion, lowered))
    own = solver.added[0]
    for k in range(len(shapes)):
        _add_neighbour(solver, slabs, shapes[k], around.neighbours[k])
    groups, hidden = (own, solver.added[0]), (0.0, 0.0)
    if around.ring >= 0:  # grains beside the peak may have misled the smooth fit
        gls.add(solver, slabs.level, np.ones(1), SMOOTH_MISFIT**2)
    if around.ring >= 0 and grains.rates[around.ring].max() > 0:
        patch = _patch(box, profile, around.ring_angle, slabs)
        hidden = add_grains(solver, patch, grains, around.ring, around.ceiling)
    found = removal(solver, slabs, variances, groups, hidden)
    return with_rim(box, slabs, found) if around.ring >= 0 else found


@compiled
def look_around(
    box: Box,
    profile: SpotProfile,
    image: FloatArray,
    spots: FloatArray,
    ring: tuple[int, float, float],
) -> Around:
    """Find what lies near a peak, given the predicted spots and the last fields of `Around`.

    `image` is from `remove_spikes`.
    """
    reach = 1 + MARGIN_PIXELS * math.sqrt(box.pixel_area)
    near, scatter = box.u * box.u + box.v * box.v < reach * reach, np.empty(0)
    if ring[0] >= 0:  # the rest is left to `with_rim`
        scatter = draw_scatter(box, profile, (0.0, 0.0))
        near &= within_reach(box, scatter, MARGIN_PIXELS)
    neighbours = neighbours_of(box, profile, image, spots, near)
    if ring[0] < 0 < len(neighbours):
        scatter = draw_scatter(box, profile, (0.0, 0.0))
    return Around(near, neighbours, scatter, ring[0], ring[1], ring[2])


@compiled
def _start(
    box: Box,
    profile: SpotProfile,
    slabs: Slabs,
    around: Around,
    of_rings: tuple[float, float],
) -> tuple[Solver, Variances, FloatArray]:
    """Return a solver that holds the peak, the pixels' variances, and the neighbours' shapes.

    `of_rings` holds the rings' overdispersion, and the share of them that was `lowered`.
    """
    near, count, edges = slabs.near, slabs.edges.size - 1, slabs.edges
    across, scatter, neighbours = box.across[near], around.scatter[near], around.neighbours
    through, loose = _timing(box, profile, edges)
    reach, image = np.minimum(3 * loose / loose.max(), 1.0), np.zeros(near.size)
    for z in range(count):
        add_times(image, reach[z], slabs.excess[z * near.size :])
    bright = brightest_plausible(image, across, scatter) / dot(reach, through)

    size, shapes = count * near.size, np.empty((len(neighbours), near.size))
    speckle, unseen = of_rings[0] * slabs.rings, of_rings[1] * slabs.rings
    variances = Variances(
        np.empty(size), np.zeros(size), speckle, np.empty(size), around.ring >= 0, unseen
    )
    for n in range(len(neighbours)):
        shift = neighbours[n, 0], neighbours[n, 1]
        shapes[n] = draw_spot(box, profile, shift)[near]
        theirs = draw_scatter(box, profile, shift)[near]
        theirs *= np.minimum(np.abs(shapes[n]) / (FAINT * shapes[n].max()), 1.0)
        for z in range(count):
            span = slice(z * near.size, (z + 1) * near.size)
            photons = brightest_plausible(slabs.excess[span], shapes[n], theirs)
            photons = min(photons, 2 * neighbours[n, 4])
            variances.intruders[span] += photons**2 * theirs * _shares(slabs, z, neighbours[n])

    blurred = OWN_SHARE * across
    for k, i in enumerate(near):
        blurred[k] += (1 - OWN_SHARE) / 4 * sum_beside(box.across, i, box.columns)
    excess, weight, noise = np.empty(size), np.empty(size), 1.0
    for z in range(count):
        for k in range(near.size):
            i = z * near.size + k
            # The peak's expected counts enter the weights, and any other clear excess.
            expected = slabs.level[i] + bright * max(across[k], 0.0) * through[z]
            smooth = OWN_SHARE * slabs.excess[i] + (1 - OWN_SHARE) * slabs.beside[i]
            smooth -= bright * blurred[k] * through[z]
            seen = max(smooth - EXCESS_SIGMAS * math.sqrt(expected) - 0.5, 0.0)
            variances.own[i] = own = bright**2 * scatter[k] * loose[z]
            foreign = max(seen - bright * blurred[k] * loose[z] - math.sqrt(own), 0.0)
            variances.counting[i] = expected + seen
            variances.intruders[i] += (INTRUDER_MISFIT * foreign) ** 2
            total = (
                variances.counting[i] + own + variances.intruders[i] + variances.overdispersion[i]
            )
            variances.unseen[i] *= 1 - (slabs.level[i] + speckle[i]) / (expected + own + speckle[i])
            # A pixel that is high by chance loses weight; this is the mean of what that costs.
            slope = OWN_SHARE * (1 + 2 * INTRUDER_MISFIT**2 * foreign) * min(seen, 1.0)
            excess[i] = slabs.excess[i] - variances.unseen[i] + slope * (expected + smooth) / total
            weight[i] = slabs.valid[i] / math.sqrt(total)
            noise += abs(excess[i]) + math.sqrt(slabs.level[i])

    solver = gls.start(excess, weight)
    gls.add(solver, across, through, (FREE * noise) ** 2)
    for z in range(count if count > 1 else 0):
        change = -through  # one slab gains at the cost of all
        change[z] += 1
        variance = profile.tables.timing_scatter * bright**2 * loose[z] - NEGLIGIBLE * bright
        if variance > 0:
            gls.add(solver, across, change, variance)
    return solver, variances, shapes


@compiled
def _timing(box: Box, profile: SpotProfile, edges: IntArray) -> tuple[FloatArray, FloatArray]:
    """Return the peak's share in each slab, and that of a spot that is late, early or long."""
    frames, sigma = box.counts.shape[0], profile.sigma_z * profile.tables.duration
    longer = rocking_curve(frames, profile.z, max(2 * sigma, profile.sigma_z))[0]
    return _in_slabs(box.through, edges), _in_slabs((box.through + longer) / 2, edges)


@compiled
def _in_slabs(shares: FloatArray, edges: IntArray) -> FloatArray:
    sums = np.empty(edges.size - 1)
    for z in range(sums.size):
        sums[z] = shares[edges[z] : edges[z + 1]].sum()
    return sums


@compiled
def _shares(slabs: Slabs, z: int, neighbour: FloatArray) -> bool:
    """Tell whether a neighbour lies on any frame of a slab."""
    return bool(slabs.edges[z] < neighbour[3] and slabs.edges[z + 1] > neighbour[2])


@compiled
def _add_neighbour(solver: Solver, slabs: Slabs, shape: FloatArray, neighbour: FloatArray) -> None:
    """Take in another spot, with an amount of its own in each of its slabs."""
    for z in range(slabs.edges.size - 1):
        if _shares(slabs, z, neighbour):
            when = np.zeros(slabs.edges.size - 1)
            when[z] = 1
            gls.add(solver, shape, when, (FREE * neighbour[4]) ** 2)


@compiled
def _patch(box: Box, profile: SpotProfile, angle: float, slabs: Slabs) -> Patch:
    ring, cos, sin = np.zeros(slabs.near.size), math.cos(angle), math.sin(angle)
    for z in range(slabs.edges.size - 1):
        add_times(ring, 1.0, slabs.rings[z * ring.size :])
    dx, dy = (
        slabs.near % box.columns + 0.5 - profile.x_px,
        slabs.near // box.columns + 0.5 - profile.y_px,
    )
    return Patch(dx * cos + dy * sin, dy * cos - dx * sin, ring, slabs.edges)
