"""Take the fall-off with resolution out of intensities."""

from __future__ import annotations

import numpy as np
from scipy import ndimage, special

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.ice.dataset import Dataset, remembered

TREND_STEP, TREND_BLUR = 0.002, 0.012  # 1/Å; far wider than a ring
RANK_SHELL = 0.05  # 1/Å


def trend(inv_d: FloatArray, values: FloatArray) -> FloatArray:
    """Return a smooth typical size of `values` at each reflection, little moved by outliers."""
    shell = (inv_d / TREND_STEP).astype(int)
    roots = np.sqrt(np.abs(values))
    total, count = (ndimage.gaussian_filter1d(
        np.bincount(shell, weights).astype(float), TREND_BLUR / TREND_STEP
    ) for weights in (roots, np.ones_like(roots)))  # fmt: skip
    level = np.interp(inv_d / TREND_STEP - 0.5, np.arange(total.size), total / (count + 1e-30))
    return np.maximum(level**2 / 0.785, 1e-30)  # the mean, for Wilson's distribution


@remembered
def normalised(data: Dataset) -> FloatArray:
    """Return each intensity over the mean that is expected at its resolution."""
    values = data.best_intensity().value / data.epsilon
    return values / trend(data.inv_d, values)


def rank_scores(data: Dataset, from_the_top: bool = False) -> FloatArray:
    """Score each reflection by the logarithm of its rank among those of like resolution.

    Ice adds the same amount to every intensity, which shows most in the weakest: the floor
    lifts on the ring and sinks beside it. The logarithm weights those. Being ranks, the
    scores have mean 0 and variance 1 whatever twinning, anisotropy, translational symmetry
    or the conversion to amplitudes has done to the distribution.

    Counted `from_the_top`, they weight the strongest, in which a loss by a factor shows most.
    """
    return _both_scores(data)[int(from_the_top)]


@remembered
def _both_scores(data: Dataset) -> FloatArray:
    order = np.argsort(normalised(data), kind="stable")
    position, centric = data.inv_d[order] / RANK_SHELL, data.centric[order]
    blend, weight = np.zeros((2, order.size)), np.sin(np.pi * position) ** 2
    for offset in (0.0, 0.5):  # two sets of shells, cross-faded so that their edges do not show
        shell = 2 * (position + offset).astype(np.int16) + centric
        blend += (1 - weight if offset else weight) * _log_ranks(shell)
    scores = np.empty_like(blend)
    scores[0, order], scores[1, order] = blend
    return scores


def _log_ranks(group: IntArray) -> FloatArray:
    """Given groups in order of rising value, return 1 + E[ln U] of each, counted from both ends."""
    sizes, rank = np.bincount(group), np.empty(group.size, int)
    rank[np.argsort(group, kind="stable")] = np.arange(group.size) + 1
    rank -= (np.cumsum(sizes) - sizes)[group]
    digamma, beyond = special.digamma(np.arange(sizes.max() + 2)), (sizes + 1)[group]
    return 1 + digamma[np.array([rank, beyond - rank])] - digamma[beyond]
