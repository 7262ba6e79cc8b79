"""Fit a peak together with the spots and grains around it. docs/method.md has the equations."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dials_gmodel.fit.under_peak import solver as gls
from dials_gmodel.fit.under_peak.box import Box
from dials_gmodel.fit.under_peak.grains import Grains, Patch, add_grains
from dials_gmodel.fit.under_peak.other_spots import neighbours_of, stray_chance, strays_like
from dials_gmodel.fit.under_peak.peak import (
    Outlook,
    brightest_plausible,
    draw_scatter,
    draw_spot,
    rocking_curve,
    within_reach,
)
from dials_gmodel.fit.under_peak.removal import (
    Removal,
    Variances,
    blend,
    clear_rim,
    put_away,
    removal,
)
from dials_gmodel.fit.under_peak.slabs import Slabs, slabs_of
from dials_gmodel.fit.under_peak.solver import Solver
from dials_gmodel.runtime.arrays import BoolArray, FloatArray, IntArray
from dials_gmodel.runtime.compiled import compiled

MARGIN_PIXELS = 2.0  # beyond the foreground; less sees only half of a grain, more costs time
# Of what outshines the peak in a pixel; less trusts a huge grain's shape, more wastes data.
INTRUDER_MISFIT = 0.04
OWN_SHARE = 0.4  # of a pixel in its variance; less underrates sharp tops, more adds noise
EXCESS_SIGMAS = 1.2  # before it enters a weight; lower biases the fit, higher trusts a grain
SAND_PER_PIXEL = 0.4  # the part of `Grains.sand` that a filter as wide as a grain sees
SMOOTH_MISFIT = 0.05  # of the background; less trusts its local scale, more adds noise
NEGLIGIBLE = 0.05  # of the counting variance; a smaller misfit only costs time
FAINT = 0.02  # of a neighbour's top, below which its misfit fades; lower lets it eat the peak
FREE = 10.0  # times the counts: a prior so wide leaves an amount unbiased


class Around(NamedTuple):
    """What is to be fitted beside the peak."""

    near: BoolArray  # the pixels that are fitted
    neighbours: FloatArray  # from `neighbours_of`
    stray: float  # from `stray_chance`
    ring: int  # among the `Grains`, or -1
    ring_angle: float


@compiled
def remove_intruders(
    box: Box, outlook: Outlook, image: FloatArray, around: Around, grains: Grains, lowered: float
) -> Removal:
    """Add to the box's background all that is not its peak. `image` is from `remove_spikes`.

    The share `lowered` of the rings was taken out of that background, to be found as grains.
    """
    near, cos, sin = (
        np.flatnonzero(around.near),
        math.cos(around.ring_angle),
        math.sin(around.ring_angle),
    )
    slabs = slabs_of(box, near[np.argsort(near // box.columns * cos - near % box.columns * sin)])
    patch = _patch(box, outlook, around.ring_angle, slabs)
    sand = SAND_PER_PIXEL * grains.sand[around.ring] if around.ring >= 0 else -1.0
    solver, variances, shapes = _start(box, outlook, slabs, around.neighbours, sand, lowered)
    own = solver.added[0]
    for k in range(len(shapes)):
        _add_neighbour(solver, slabs, shapes[k], around.neighbours[k])
    assumed = _in_slabs(rocking_curve(box.through.size, outlook.z, outlook.sigma_z)[0], slabs.edges)
    model = np.outer(assumed, np.maximum(box.across[slabs.near], 0)).ravel()
    groups, hidden = (own, solver.added[0]), (0.0, 0.0)
    if around.ring >= 0:  # grains beside the peak may have misled the smooth fit
        gls.add(solver, slabs.level, np.ones(1), SMOOTH_MISFIT**2)
    if around.ring >= 0 and grains.rates[around.ring].max() > 0:
        hidden = add_grains(solver, patch, grains, around.ring)
    found = removal(solver, slabs, variances, model, groups, hidden)

    if around.stray > 0:
        left = image[0].copy()
        for z in range(slabs.edges.size - 1):
            for k, i in enumerate(slabs.near):
                left[i] -= max(found.photons[z * slabs.near.size + k], 0.0)
        for i in range(left.size):
            left[i] *= slabs.is_near[i]
        chance = min(around.stray, stray_chance(box, _reach(box, outlook), left, image[1]))
        if chance > 0:
            frames = np.full(slabs.near.size, float(box.counts.shape[0]))
            anywhere = Patch(patch.across, patch.along, frames, patch.edges)
            unsure = add_grains(solver, anywhere, strays_like(outlook), 0)[1]
            more = removal(solver, slabs, variances, model, groups, (hidden[0], hidden[1] + unsure))
            found = blend(found, more, chance)
    put_away(box, slabs, found.photons)
    return clear_rim(box, slabs, found) if around.ring >= 0 else found


@compiled
def look_around(
    box: Box, outlook: Outlook, image: FloatArray, spots: FloatArray, ring: tuple[int, float]
) -> Around:
    """Find what lies near a peak, given the predicted spots, and the grainy ring with its angle."""
    stray = stray_chance(box, box.across, image[0], image[1])
    if stray > 0:  # which is rare, so the scatter is seldom drawn
        stray = min(stray, stray_chance(box, _reach(box, outlook), image[0], image[1]))
    reach = 1 + MARGIN_PIXELS * math.sqrt(box.pixel_area) * (2 if stray > 0 > ring[0] else 1)
    near = box.u * box.u + box.v * box.v < reach * reach
    if ring[0] >= 0:  # the rest is left to `clear_rim`
        near &= within_reach(box, draw_scatter(box, outlook, (0.0, 0.0)), MARGIN_PIXELS)
    return Around(near, neighbours_of(box, outlook, image, spots, near), stray, ring[0], ring[1])


@compiled
def _reach(box: Box, outlook: Outlook) -> FloatArray:
    return np.asarray(box.across + np.sqrt(draw_scatter(box, outlook, (0.0, 0.0))))


@compiled
def _start(
    box: Box,
    outlook: Outlook,
    slabs: Slabs,
    neighbours: FloatArray,
    sand: float,
    lowered: float,
) -> tuple[Solver, Variances, FloatArray]:
    """Return a solver that holds the peak, the pixels' variances, and the neighbours' shapes.

    `sand` is negative off the grainy rings.
    """
    near, count, edges = slabs.near, slabs.edges.size - 1, slabs.edges
    across, scatter = box.across[near], draw_scatter(box, outlook, (0.0, 0.0))[near]
    through, loose = _timing(box, outlook, edges)
    reach, image = np.minimum(3 * loose / loose.max(), 1.0), np.zeros(near.size)
    for z in range(count):
        for k in range(near.size):
            image[k] += reach[z] * slabs.excess[z * near.size + k]
    bright = brightest_plausible(image, across, scatter) / gls.dot(reach, through)

    size, shapes = count * near.size, np.empty((len(neighbours), near.size))
    of_sand = max(sand, 0.0) * slabs.rings
    variances = Variances(
        np.empty(size), np.zeros(size), of_sand, np.empty(size), sand >= 0, lowered * slabs.rings
    )
    for n in range(len(neighbours)):
        shift = neighbours[n, 0], neighbours[n, 1]
        shapes[n] = draw_spot(box, outlook, shift)[near]
        theirs = draw_scatter(box, outlook, shift)[near]
        theirs *= np.minimum(np.abs(shapes[n]) / (FAINT * shapes[n].max()), 1.0)
        for z in range(count):
            span = slice(z * near.size, (z + 1) * near.size)
            photons = brightest_plausible(slabs.excess[span], shapes[n], theirs)
            photons = min(photons, 2 * neighbours[n, 4])
            variances.intruders[span] += photons**2 * theirs * _shares(slabs, z, neighbours[n])

    blurred = OWN_SHARE * across
    for k, i in enumerate(near):
        for j in (i - 1, i + 1, i - box.columns, i + box.columns):
            blurred[k] += (1 - OWN_SHARE) / 4 * box.across[j] if 0 <= j < box.across.size else 0.0
    excess, weight, noise = np.empty(size), np.empty(size), 1.0
    for z in range(count):
        for k in range(near.size):
            i = z * near.size + k
            # The peak's expected counts enter the weights, and any other excess beyond doubt.
            expected = slabs.level[i] + bright * max(across[k], 0.0) * through[z]
            smooth = OWN_SHARE * slabs.excess[i] + (1 - OWN_SHARE) * slabs.beside[i]
            smooth -= bright * blurred[k] * through[z]
            seen = max(smooth - EXCESS_SIGMAS * math.sqrt(expected) - 0.5, 0.0)
            variances.own[i] = own = bright**2 * scatter[k] * loose[z]
            foreign = max(seen - bright * blurred[k] * loose[z] - math.sqrt(own), 0.0)
            variances.counting[i] = expected + seen
            variances.intruders[i] += (INTRUDER_MISFIT * foreign) ** 2
            total = variances.counting[i] + own + variances.intruders[i] + variances.sand[i]
            variances.unseen[i] *= 1 - (slabs.level[i] + of_sand[i]) / (expected + own + of_sand[i])
            # A pixel that is high by chance loses weight; this is the mean of what that costs.
            slope = OWN_SHARE * (1 + 2 * INTRUDER_MISFIT**2 * foreign) * min(seen, 1.0)
            excess[i] = slabs.excess[i] - variances.unseen[i] + slope * (expected + smooth) / total
            weight[i] = slabs.valid[i] / math.sqrt(total)
            noise += abs(excess[i]) + math.sqrt(slabs.level[i])

    solver = gls.start(excess, weight)
    gls.add(solver, across, through, (FREE * noise) ** 2)
    timing = outlook.tables.timing_scatter + outlook.expected.caution[outlook.number] ** 2
    for z in range(count if count > 1 else 0):
        change = -through  # one slab gains at the cost of all
        change[z] += 1
        variance = timing * bright**2 * loose[z] - NEGLIGIBLE * bright
        if variance > 0:
            gls.add(solver, across, change, variance)
    return solver, variances, shapes


@compiled
def _timing(box: Box, outlook: Outlook, edges: IntArray) -> tuple[FloatArray, FloatArray]:
    """Return the peak's share in each slab, and that of a spot that is late, early or long."""
    frames, sigma = box.counts.shape[0], outlook.sigma_z * outlook.tables.duration
    longer = rocking_curve(frames, outlook.z, max(2 * sigma, outlook.sigma_z))[0]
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
def _patch(box: Box, outlook: Outlook, angle: float, slabs: Slabs) -> Patch:
    size, cos, sin = slabs.near.size, math.cos(angle), math.sin(angle)
    across, along, ring = np.empty(size), np.empty(size), np.zeros(size)
    for k, i in enumerate(slabs.near):
        dx, dy = i % box.columns + 0.5 - outlook.x_px, i // box.columns + 0.5 - outlook.y_px
        across[k], along[k] = dx * cos + dy * sin, dy * cos - dx * sin
        for z in range(slabs.edges.size - 1):
            ring[k] += slabs.rings[z * size + k]
    return Patch(across, along, ring, slabs.edges)
