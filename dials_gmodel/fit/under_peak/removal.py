"""What a joint fit moves into the background, and the variance that this gives the intensities."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dials_gmodel.fit.boxes import is_peak
from dials_gmodel.fit.under_peak import solver as gls
from dials_gmodel.fit.under_peak.box import Box
from dials_gmodel.fit.under_peak.slabs import Slabs
from dials_gmodel.fit.under_peak.solver import Solver
from dials_gmodel.runtime.arrays import FloatArray
from dials_gmodel.runtime.compiled import compiled

LEAST_LEFT = 0.2  # of the smooth background, where what is found is negative
STRAY_MISFIT = 0.04  # of a stray's photons, whose tails are not known; less trusts a guess
STANDS_OUT = 3.0  # sigmas; lower puts noise into the weights of DIALS' fit, higher leaves grains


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

    photons: FloatArray  # for each of the `Slabs`' pixels
    summed: float  # what that takes from the summed intensity
    fitted: float  # and from the fitted one
    summed_doubt: float  # the variance that it adds to each
    fitted_doubt: float
    ice: float  # the part of `summed` that is not a predicted neighbour's
    peak: float  # the peak's photons in the foreground
    peak_variance: float


@compiled
def removal(
    solver: Solver,
    slabs: Slabs,
    variances: Variances,
    model: FloatArray,
    groups: tuple[int, int],
    hidden: tuple[float, float],
) -> Removal:
    """Return the posterior mean of all but the peak.

    The solver's shapes are the peak's, then from `groups[0]` the neighbours', and from
    `groups[1]` the grains'. `hidden` is from `add_grains`, and `model` is the profile that
    DIALS will fit.
    """
    peak, size = solver.shapes[0], solver.weight.size
    neighbours = gls.total(solver, groups[0], groups[1])
    found = gls.total(solver, groups[1], solver.added[0])
    bright = max(gls.amount(solver, 0) - hidden[0], 0.0)
    sand, fit, own, counting = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    misfit = 0.0
    for i in range(size):
        unexplained = solver.weight[i] * solver.residual[i]
        misfit += variances.own[i] * unexplained * slabs.summed[i] * variances.grainy
        found[i] += neighbours[i] + hidden[0] * peak[i] + variances.intruders[i] * unexplained
        found[i] += variances.unseen[i]
        sand[i] = (variances.sand[i] + variances.counting[i] * variances.grainy) * unexplained
        share = max(peak[i], 0.0)
        own[i] = slabs.level[i] + bright * share
        counting[i] = max(own[i] + found[i], LEAST_LEFT * own[i])
        under = max(slabs.level[i] + found[i], LEAST_LEFT * slabs.level[i])
        fit[i] = slabs.summed[i] * model[i] / (under + bright * model[i])
    response = gls.dot(fit, peak) + 1e-12
    for i in range(size):
        fit[i] /= response
    _add_smoothly(sand, slabs, peak, fit, found)

    summed = _error_variance(solver, variances, groups[0], slabs.summed, counting)
    fitted = of_peak = _error_variance(solver, variances, groups[0], fit, counting)
    for i in range(size):  # the caller counts these
        summed -= slabs.summed[i] ** 2 * own[i]
        fitted -= fit[i] ** 2 * counting[i]
    removed = gls.dot(slabs.summed, found)
    ice = removed - gls.dot(slabs.summed, neighbours)
    # What is left to the peak as its misfit may be ice, the more so if the peak is little else.
    unsure = hidden[1] + max(misfit, 0.0) ** 3 / (abs(misfit) + bright + 1)
    doubts, left = (summed + unsure, fitted + unsure), gls.dot(fit, slabs.excess - found)
    return Removal(found, removed, gls.dot(fit, found), doubts[0], doubts[1], ice, left, of_peak)


@compiled
def _add_smoothly(
    noisy: FloatArray, slabs: Slabs, peak: FloatArray, fit: FloatArray, out: FloatArray
) -> None:
    """Add a smooth image that does the same as `noisy` to the summed and the fitted intensity.

    DIALS weights a pixel by its background, so one that followed the noise would bias the fit.
    """
    sum_level, sum_peak = gls.dot(slabs.summed, slabs.level), gls.dot(slabs.summed, peak)
    fit_level, in_fit = gls.dot(fit, slabs.level), gls.dot(fit, noisy)
    apart = max(sum_level - sum_peak * fit_level, 0.1 * sum_level, 1e-9)
    of_level = (gls.dot(slabs.summed, noisy) - sum_peak * in_fit) / apart
    for i in range(out.size):
        out[i] += of_level * slabs.level[i] + (in_fit - of_level * fit_level) * peak[i]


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
def blend(first: Removal, second: Removal, chance: float) -> Removal:
    """Weigh two explanations, of which the second, with a stray spot, has this chance."""
    rest, summed, fitted = 1 - chance, second.summed - first.summed, second.fitted - first.fitted
    misfit = rest + STRAY_MISFIT**2
    return Removal(
        rest * first.photons + chance * second.photons,
        first.summed + chance * summed,
        first.fitted + chance * fitted,
        rest * first.summed_doubt + chance * (second.summed_doubt + misfit * summed**2),
        rest * first.fitted_doubt + chance * (second.fitted_doubt + rest * fitted**2),
        rest * first.ice + chance * second.ice,
        rest * first.peak + chance * second.peak,
        rest * first.peak_variance + chance * second.peak_variance,
    )


@compiled
def put_away(box: Box, slabs: Slabs, photons: FloatArray) -> None:
    """Add photons to the box's background, shared among the frames of each slab as that is.

    DIALS needs a background above zero, so what a pixel cannot give up is taken from all.
    """
    totals = np.maximum(slabs.level + photons, LEAST_LEFT * slabs.level)
    wanted = gls.dot(slabs.summed, slabs.level) + gls.dot(slabs.summed, photons)
    factor = max(wanted / (gls.dot(slabs.summed, totals) + 1e-12), LEAST_LEFT)
    for z in range(slabs.edges.size - 1):
        for frame in range(slabs.edges[z], slabs.edges[z + 1]):
            background = box.background[frame]
            for k, i in enumerate(slabs.near):
                at = z * slabs.near.size + k
                background[i] *= factor * totals[at] / slabs.level[at]


@compiled
def clear_rim(box: Box, slabs: Slabs, found: Removal) -> Removal:
    """On a grainy ring, leave only the peak's own tail in the foreground that was not fitted.

    What stands out is taken pixel by pixel, and the rest by one factor on the background.
    """
    tail = level = rest = taken = 0.0
    for z in range(box.counts.shape[0]):
        for i in range(box.counts.shape[1]):
            if is_peak(box.mask[z, i]) and not slabs.is_near[i]:
                share, under = box.across[i] * box.through[z], box.background[z, i]
                over = box.counts[z, i] - under - found.peak * share
                square = max(over, 0.0) ** 2
                grain = over * square / (square + STANDS_OUT**2 * (under + 1))
                box.background[z, i] += grain
                tail, level = tail + share, level + under
                rest, taken = rest + over - grain, taken + grain
    if level <= 0:
        return found
    factor = max(1 + rest / (level + taken), LEAST_LEFT)
    for z in range(box.counts.shape[0]):
        for i in range(box.counts.shape[1]):
            if is_peak(box.mask[z, i]) and not slabs.is_near[i]:
                box.background[z, i] *= factor
    taken = factor * (level + taken) - level
    doubt = found.summed_doubt - level + tail * (2 - tail) * found.peak_variance
    return Removal(
        found.photons,
        found.summed + taken,
        found.fitted,
        doubt,
        found.fitted_doubt,
        found.ice + taken,
        found.peak,
        found.peak_variance,
    )
