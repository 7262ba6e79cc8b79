"""What a joint fit takes from under the peak, what it leaves, and their variances."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import FloatArray
from dials_gmodel.compiled import add_times, compiled, dot, multiply
from dials_gmodel.fit.boxes import is_peak
from dials_gmodel.fit.under_peak import solver as gls
from dials_gmodel.fit.under_peak.box import Box
from dials_gmodel.fit.under_peak.peak import weighted_as
from dials_gmodel.fit.under_peak.slabs import Slabs
from dials_gmodel.fit.under_peak.solver import Solver

LEAST_LEFT = 0.2  # of the smooth background, where what is found is negative


class Variances(NamedTuple):
    """Of each of the `Slabs`' pixels."""

    counting: FloatArray
    intruders: FloatArray  # for the misfit of their shapes
    overdispersion: FloatArray  # from grains too small to be seen one by one
    own: FloatArray  # for the misfit of the peak
    # On a grainy ring no pixel is known to be free of ice, so none of the residual is summed.
    grainy: bool
    unseen: (
        FloatArray  # the mean of the small grains that the peak hides from the search, in photons
    )


class Removal(NamedTuple):
    """In photons."""

    summed: float  # what is taken from the summed intensity
    summed_variance: float  # the variance that this adds to it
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
    peak = solver.shapes[0]
    neighbours = gls.photons_of(solver, groups[0], groups[1])
    found = gls.photons_of(solver, groups[1], solver.added[0])
    intruders = dot(slabs.summed, found) + dot(slabs.summed, neighbours) + hidden[0]
    if variances.grainy:
        intruders -= gls.amount(solver, groups[1]) * dot(slabs.summed, slabs.level)
    bright = max(gls.amount(solver, 0) - hidden[0], 0.0)
    unexplained, share = solver.weight * solver.residual, np.maximum(peak, 0.0)
    misfit = dot(variances.own * unexplained, slabs.summed) * variances.grainy
    add_times(
        found,
        1.0,
        neighbours + hidden[0] * peak + variances.intruders * unexplained + variances.unseen,
    )
    own = slabs.level + bright * share
    counting = np.maximum(own + found, LEAST_LEFT * own)
    under = np.maximum(slabs.level + found, LEAST_LEFT * slabs.level)
    fit = slabs.summed * share / (under + weighted_as(bright) * share)
    multiply(fit, 1 / (dot(fit, peak) + 1e-12))
    add_times(
        found, 1.0, (variances.overdispersion + variances.counting * variances.grainy) * unexplained
    )
    summed = _error_variance(solver, variances, groups[0], slabs.summed, counting)
    summed -= dot(slabs.summed**2, own)  # the caller counts these
    fitted = _error_variance(solver, variances, groups[0], fit, counting)
    removed = dot(slabs.summed, found)
    ice = removed - dot(slabs.summed, neighbours)
    # What is left to the peak as its misfit may be ice, the more so if the peak is little else.
    added = hidden[1] + max(misfit, 0.0) ** 3 / (abs(misfit) + bright + 1)
    left = dot(fit, slabs.excess - found)
    return Removal(removed, summed + added, ice, intruders, left, fitted + added)


@compiled
def _error_variance(
    solver: Solver, variances: Variances, first: int, weights: FloatArray, counting: FloatArray
) -> float:
    """Return the variance of a weighted sum of the pixels, less the intruders that were found."""
    white = variances.intruders + variances.overdispersion + variances.grainy * variances.counting
    spread = white * weights * (solver.weight > 0)
    for k in range(first, solver.added[0]):
        add_times(spread, solver.variances[k] * dot(solver.shapes[k], weights), solver.shapes[k])
    taken = gls.solve(solver, spread)
    kept = weights - taken
    unknown = dot(spread, kept) - dot(
        (kept if variances.grainy else taken) ** 2, variances.counting
    )
    return max(unknown, 0.0) + dot(kept**2, counting)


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
    variance = found.summed_variance - level + tail * (2 - tail) * found.peak_variance
    summed, ice = found.summed + taken, found.ice + taken
    return Removal(summed, variance, ice, found.intruders, found.peak, found.peak_variance)
