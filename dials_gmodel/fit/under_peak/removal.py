"""What a joint fit takes from under the peak, what it leaves, and their variances."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dials_gmodel.fit.boxes import is_peak
from dials_gmodel.fit.under_peak import solver as gls
from dials_gmodel.fit.under_peak.box import Box
from dials_gmodel.fit.under_peak.peak import weighted_as
from dials_gmodel.fit.under_peak.slabs import Slabs
from dials_gmodel.fit.under_peak.solver import Solver
from dials_gmodel.runtime.arrays import FloatArray
from dials_gmodel.runtime.compiled import compiled

LEAST_LEFT = 0.2  # of the smooth background, where what is found is negative


class Variances(NamedTuple):
    """Of each of the `Slabs`' pixels."""

    counting: FloatArray
    intruders: FloatArray  # for the misfit of their shapes
    sand: FloatArray
    own: FloatArray  # for the misfit of the peak
    # On a grainy ring no pixel is known to be free of ice, so none of the residual is summed.
    grainy: bool
    unseen: FloatArray  # the mean of the sand that the peak hides from the search, in photons


class Removal(NamedTuple):
    """In photons."""

    summed: float  # what is taken from the summed intensity
    summed_doubt: float  # the variance that this adds to it
    ice: float  # the part of `summed` that is not a predicted neighbour's
    intruders: float  # the grains and neighbours in that, before the level of the rest is refitted
    peak: float  # the peak's photons in the foreground
    peak_variance: float


@compiled
def removal(
    solver: Solver,
    slabs: Slabs,
    variances: Variances,
    groups: tuple[int, int],
    hidden: tuple[float, float],
) -> Removal:
    """Return the posterior mean of all but the peak, and the peak as fitted to what is left.

    The solver's shapes are the peak's, then from `groups[0]` the neighbours', and from
    `groups[1]` on a grainy ring the level's and the grains'. `hidden` is from `add_grains`.
    """
    peak, size = solver.shapes[0], solver.weight.size
    neighbours = gls.total(solver, groups[0], groups[1])
    found = gls.total(solver, groups[1], solver.added[0])
    intruders = gls.dot(slabs.summed, found) + gls.dot(slabs.summed, neighbours) + hidden[0]
    if variances.grainy:
        intruders -= gls.amount(solver, groups[1]) * gls.dot(slabs.summed, slabs.level)
    bright = max(gls.amount(solver, 0) - hidden[0], 0.0)
    fit, own, counting = np.empty(size), np.empty(size), np.empty(size)
    misfit, weighted = 0.0, weighted_as(bright)
    for i in range(size):
        unexplained = solver.weight[i] * solver.residual[i]
        misfit += variances.own[i] * unexplained * slabs.summed[i] * variances.grainy
        found[i] += neighbours[i] + hidden[0] * peak[i] + variances.intruders[i] * unexplained
        found[i] += variances.unseen[i]
        share = max(peak[i], 0.0)
        own[i] = slabs.level[i] + bright * share
        counting[i] = max(own[i] + found[i], LEAST_LEFT * own[i])
        under = max(slabs.level[i] + found[i], LEAST_LEFT * slabs.level[i])
        fit[i] = slabs.summed[i] * share / (under + weighted * share)
        found[i] += (variances.sand[i] + variances.counting[i] * variances.grainy) * unexplained
    response = gls.dot(fit, peak) + 1e-12
    for i in range(size):
        fit[i] /= response

    summed = _error_variance(solver, variances, groups[0], slabs.summed, counting)
    fitted = _error_variance(solver, variances, groups[0], fit, counting)
    for i in range(size):  # the caller counts these
        summed -= slabs.summed[i] ** 2 * own[i]
    removed = gls.dot(slabs.summed, found)
    ice = removed - gls.dot(slabs.summed, neighbours)
    # What is left to the peak as its misfit may be ice, the more so if the peak is little else.
    unsure = hidden[1] + max(misfit, 0.0) ** 3 / (abs(misfit) + bright + 1)
    left = gls.dot(fit, slabs.excess - found)
    return Removal(removed, summed + unsure, ice, intruders, left, fitted + unsure)


@compiled
def _error_variance(
    solver: Solver, variances: Variances, first: int, weights: FloatArray, counting: FloatArray
) -> float:
    """Return the variance of a weighted sum of the pixels, less the intruders that were found."""
    spread, absorbed = np.empty(weights.size), 1.0 * variances.grainy
    for i in range(spread.size):
        white = variances.intruders[i] + variances.sand[i] + absorbed * variances.counting[i]
        spread[i] = white * weights[i] * (solver.weight[i] > 0)
    for k in range(first, solver.added[0]):
        shape = solver.shapes[k]
        amount = solver.variances[k] * gls.dot(shape, weights)
        for i in range(spread.size):
            spread[i] += amount * shape[i]
    taken, unknown, noise = gls.solve(solver, spread), 0.0, 0.0
    for i in range(spread.size):
        kept = weights[i] - taken[i]
        unknown += spread[i] * kept - (kept if absorbed else taken[i]) ** 2 * variances.counting[i]
        noise += kept**2 * counting[i]
    return max(unknown, 0.0) + noise


@compiled
def with_rim(box: Box, slabs: Slabs, found: Removal) -> Removal:
    """On a grainy ring, leave only the peak's own tail in the foreground that was not fitted."""
    tail = level = seen = 0.0
    for z in range(box.counts.shape[0]):
        for i in range(box.counts.shape[1]):
            if is_peak(box.mask[z, i]) and not slabs.is_near[i]:
                tail, seen = tail + box.across[i] * box.through[z], seen + box.counts[z, i]
                level += box.background[z, i]
    taken = seen - level - found.peak * tail
    doubt = found.summed_doubt - level + tail * (2 - tail) * found.peak_variance
    summed, ice = found.summed + taken, found.ice + taken
    return Removal(summed, doubt, ice, found.intruders, found.peak, found.peak_variance)
