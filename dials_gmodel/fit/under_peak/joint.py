"""Fit a peak together with its neighbours and strays: equations (3) to (5) of docs/method.md."""

import math
from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.compiled import add_times, compiled, copy_into, dot, total
from dials_gmodel.fit.boxes import sum_beside
from dials_gmodel.fit.under_peak import solver as gls
from dials_gmodel.fit.under_peak.neighbours import brightest_plausible, draw_neighbour
from dials_gmodel.fit.under_peak.peak import Box, Peak, Pixels, ProfileFit, fit_profile
from dials_gmodel.fit.under_peak.slabs import Slabs, add_to_background, in_slabs, slabs_of
from dials_gmodel.fit.under_peak.solver import Solver
from dials_gmodel.fit.under_peak.strays import DISPLACED, Prior, add_strays, displacement_odds
from dials_gmodel.fit.under_peak.trial_strays import Patch

# These five were set on simulated grainy rings, for the least error against the truth.
STRAY_MISFIT = 0.04  # of what outshines the peak in a pixel
OWN_WEIGHT = 0.4  # of a pixel, against its four neighbours, in the estimate of its mean count
EXCESS_SIGMAS = 1.2  # of an excess, that are taken for noise and do not enter a variance
PIXEL_DISPERSION = 0.4  # the part of the overdispersion that a filter as wide as a grain sees
LEVEL_MISFIT = 0.05  # of the smooth background, which grains beside the peak may have misled

NEGLIGIBLE = 0.05  # of the counting variance
FREE = 10.0  # times the counts: a prior so wide leaves an amount unbiased
SURE_SIGMAS = 3.0
LEAST_LEFT = 0.05  # of the smooth background, where what is found is negative


class Removal(NamedTuple):
    """What was found in the foreground beside the peak, in photons."""

    neighbours: float
    strays: float
    kept: float  # what looked like strays, and is more likely the peak, displaced
    added_variance: float  # of the peak, for all this
    displacement: float  # `displacement_odds`, where the strays are clear of the noise


class _Noise(NamedTuple):
    """For each pixel of the `Slabs`: its variances, beside Poisson's."""

    own: FloatArray  # for the misfit of the peak
    foreign: FloatArray  # for that of neighbours and strays
    speckle: FloatArray  # from grains too small to be seen one by one


@compiled
def fit_jointly(
    box: Box, peak: Peak, near: IntArray, neighbours: FloatArray, prior: Prior
) -> tuple[ProfileFit, Removal]:
    """Add the posterior mean of all but the peak to the background, and fit what is left."""
    slabs, patch = _near_peak(box, peak, near, prior)
    through = in_slabs(peak.through, slabs.edges)
    loose = in_slabs(peak.loose, slabs.edges)
    across = peak.across[slabs.near]
    scatter = peak.scatter[slabs.near]
    reach = np.minimum(3 * loose / loose.max(), 1.0)
    image = np.zeros(near.size)
    for z in range(reach.size):
        add_times(image, reach[z], slabs.excess[z * near.size :])
    bright = brightest_plausible(image, across, scatter) / dot(reach, through)

    speckle = PIXEL_DISPERSION * prior.overdispersion * slabs.rings
    own = _outer(loose, scatter) * bright**2
    noise = _Noise(own, np.zeros(own.size), speckle)
    shapes = _neighbours_shapes(box, peak, slabs, neighbours, noise.foreign)
    solver = _weigh_pixels(box, peak, slabs, noise, bright * through, bright * loose)

    # The unknowns, in turn: the peak and its timing, the neighbours, the level, and the strays.
    gls.add(
        solver,
        across,
        through,
        (FREE * total(np.abs(slabs.excess) + np.sqrt(slabs.level) + 0.1)) ** 2,
    )
    for z in range(through.size if through.size > 1 else 0):
        change = -through  # one slab gains at the cost of all
        change[z] += 1
        variance = (peak.profiles.tables.timing_scatter * bright * loose[z] - NEGLIGIBLE) * bright
        if variance > 0:
            gls.add(solver, across, change, variance)
    first_neighbour = solver.added[0]
    for n, (_, _, z0, z1, photons) in enumerate(neighbours):
        for z in range(through.size):
            if slabs.edges[z] < z1 and slabs.edges[z + 1] > z0:
                gls.add(
                    solver, shapes[n], 1.0 * (np.arange(through.size) == z), (FREE * photons) ** 2
                )
    level = solver.added[0]
    gls.add(solver, slabs.level, np.ones(1), LEVEL_MISFIT**2 * prior.dense)
    first_stray = solver.added[0]
    hidden, hidden_variance = add_strays(solver, patch, prior) if prior.removes else (0.0, 0.0)

    unexplained = solver.weight * solver.residual
    summed = slabs.summed
    of_neighbours = gls.photons_of(solver, first_neighbour, level)
    strays = gls.photons_of(solver, first_stray, solver.added[0])
    add_times(strays, hidden, solver.shapes[0])
    add_times(of_neighbours if len(neighbours) else strays, 1.0, noise.foreign * unexplained)
    smooth = gls.photons_of(solver, level, first_stray) + speckle * unexplained
    found = np.maximum(smooth + of_neighbours + strays, (LEAST_LEFT - 1) * slabs.level)
    strays = found - smooth - of_neighbours
    profile = _outer(through, np.maximum(across, 0.0))
    fit = fit_profile(_foreground(slabs, profile, _outer(loose, scatter), found))
    variance = gls.variance_of_sum(solver, first_neighbour, own, summed) + hidden_variance

    # What looks like a stray beside an empty place may be the peak itself.
    taken = max(dot(strays, summed), 0.0)
    evidence = displacement_odds(prior, patch, strays, taken, fit.photons, variance)
    is_clear = taken > SURE_SIGMAS * math.sqrt(fit.variance)
    chance = 1 - 1 / (1 + DISPLACED * evidence * (taken > 0))
    # On a grainy ring no pixel is known to be free of ice, so the sum keeps none of the residual.
    under = dot(slabs.level, summed)
    residual = dot(slabs.excess - found, summed) - fit.photons
    add_times(found, prior.dense * residual / under, slabs.level)
    add_times(found, -chance, strays)
    add_to_background(box, slabs, np.maximum(found, (LEAST_LEFT - 1) * slabs.level))
    kept = chance * taken
    beyond_noise = prior.dense * max(residual - SURE_SIGMAS * math.sqrt(under), 0.0)
    added = (1 - chance) * (max(variance - fit.variance, 0.0) + kept * taken) + kept
    fit = ProfileFit(fit.photons + kept, *fit[1:])
    return fit, Removal(
        dot(of_neighbours, summed), taken - kept + beyond_noise, kept, added, evidence * is_clear
    )


@compiled
def _near_peak(box: Box, peak: Peak, near: IntArray, prior: Prior) -> tuple[Slabs, Patch]:
    """Return the `near` pixels, in their order along the ring, and the strays expected in each.

    The grains that the model's rings hold are first taken out of it: the search finds them again.
    """
    level = box.background.ravel()
    rings = box.rings.ravel()
    for i in range(level.size if prior.counted_twice else 0):
        level[i] -= prior.counted_twice * min(rings[i], level[i])
    cos = math.cos(prior.ring_angle)
    sin = math.sin(prior.ring_angle)
    peaks = peak.profiles.peaks
    across = np.empty(near.size)
    along = np.empty(near.size)
    for k, i in enumerate(near):
        y, x = divmod(i, box.columns)
        dx = x + 0.5 - peaks.x_px[peak.number]
        dy = y + 0.5 - peaks.y_px[peak.number]
        across[k] = dx * cos + dy * sin
        along[k] = dy * cos - dx * sin
    order = np.argsort(along)
    slabs = slabs_of(box, near[order])
    ring = np.zeros(near.size)
    for z in range(slabs.edges.size - 1):
        add_times(ring, 1.0, slabs.rings[z * near.size :])
    return slabs, Patch(across[order], along[order], ring, slabs.edges)


@compiled
def _neighbours_shapes(
    box: Box, peak: Peak, slabs: Slabs, neighbours: FloatArray, misfit: FloatArray
) -> FloatArray:
    """Return the profile of each neighbour, and add the variance of its shape to `misfit`."""
    size = slabs.near.size
    shapes = np.empty((len(neighbours), size))
    for n, (dx, dy, z0, z1, photons) in enumerate(neighbours):
        shape, scatter = draw_neighbour(peak, box.columns, (dx, dy))
        shape = shape[slabs.near]
        scatter = scatter[slabs.near]
        copy_into(shapes[n], shape)
        for z in range(slabs.edges.size - 1):
            if slabs.edges[z] < z1 and slabs.edges[z + 1] > z0:
                most = brightest_plausible(slabs.excess[z * size : (z + 1) * size], shape, scatter)
                add_times(misfit[z * size : (z + 1) * size], min(most, 2 * photons) ** 2, scatter)
    return shapes


@compiled
def _weigh_pixels(
    box: Box, peak: Peak, slabs: Slabs, noise: _Noise, in_slab: FloatArray, at_most: FloatArray
) -> Solver:
    """Start a solver, given the peak's photons in each slab. Complete the `noise`.

    A pixel's mean count is the background and the peak, and any clear excess around it.
    """
    size = slabs.near.size
    excess = np.empty(slabs.level.size)
    weight = np.empty(slabs.level.size)
    for k, pixel in enumerate(slabs.near):
        across = peak.across[pixel]
        blurred = OWN_WEIGHT * across + (1 - OWN_WEIGHT) / 4 * sum_beside(
            peak.across, pixel, box.columns
        )
        for z in range(in_slab.size):
            i = z * size + k
            expected = slabs.level[i] + in_slab[z] * max(across, 0.0)
            over = (
                OWN_WEIGHT * slabs.excess[i]
                + (1 - OWN_WEIGHT) * slabs.beside[i]
                - in_slab[z] * blurred
            )
            clear = max(over - EXCESS_SIGMAS * math.sqrt(expected) - 0.5, 0.0)
            foreign = max(clear - at_most[z] * blurred - math.sqrt(noise.own[i]), 0.0)
            noise.foreign[i] += (STRAY_MISFIT * foreign) ** 2
            variance = expected + noise.own[i] + noise.speckle[i] + clear + noise.foreign[i]
            # A pixel that is high by chance loses weight; this is the mean of what that costs.
            bias = (
                OWN_WEIGHT
                * (1 + 2 * STRAY_MISFIT**2 * foreign)
                * min(clear, 1.0)
                * (expected + over)
                / variance
            )
            excess[i] = slabs.excess[i] + bias
            weight[i] = slabs.valid[i] / math.sqrt(variance)
    return gls.start(excess, weight)


@compiled
def _foreground(
    slabs: Slabs, profile: FloatArray, scatter: FloatArray, found: FloatArray
) -> Pixels:
    values = np.empty((4, found.size), np.float32)
    size = 0
    for i in range(found.size):
        values[0, size] = profile[i]
        values[1, size] = scatter[i]
        values[2, size] = slabs.level[i] + found[i]
        values[3, size] = slabs.level[i] + slabs.excess[i]
        size += slabs.summed[i] > 0
    return Pixels(values[0, :size], values[1, :size], values[2, :size], values[3, :size])


@compiled
def _outer(in_time: FloatArray, in_space: FloatArray) -> FloatArray:
    product = np.zeros(in_time.size * in_space.size)
    for z in range(in_time.size):
        add_times(product[z * in_space.size : (z + 1) * in_space.size], in_time[z], in_space)
    return product
