"""Merged reflections, and their intensities with the fall-off with resolution taken out."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from dials_gmodel.arrays import BoolArray, FloatArray, IntArray
from dials_gmodel.fit.wilson import grouped

TREND_STEP, TREND_BLUR = 0.002, 0.012  # 1/Å; far wider than a ring
RANK_SHELL = 0.05  # 1/Å

# The verdict and several plots ask for the same work, on one data set or a pair.
remembered = functools.lru_cache(maxsize=2)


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
    position = data.inv_d[order] / RANK_SHELL
    centric = data.centric[order]
    blend = np.zeros((2, order.size))
    weight = np.sin(np.pi * position) ** 2
    for offset in (0.0, 0.5):  # two sets of shells, cross-faded so that their edges do not show
        shell = 2 * (position + offset).astype(np.int16) + centric
        blend += (1 - weight if offset else weight) * _log_ranks(shell)
    scores = np.empty_like(blend)
    scores[0, order], scores[1, order] = blend
    return scores


def _log_ranks(group: IntArray) -> FloatArray:
    """Given groups in order of rising value, return 1 + E[ln U] of each, counted from both ends."""
    sizes = np.bincount(group)
    rank = np.empty(group.size, int)
    rank[np.argsort(group, kind="stable")] = np.arange(group.size) + 1
    rank -= (np.cumsum(sizes) - sizes)[group]
    digamma = special.digamma(np.arange(sizes.max() + 2))
    beyond = (sizes + 1)[group]
    return 1 + digamma[np.array([rank, beyond - rank])] - digamma[beyond]


class Measured(NamedTuple):
    """Values with their standard deviations; NaN where there is none."""

    value: FloatArray
    sigma: FloatArray


@dataclasses.dataclass(frozen=True, eq=False)
class Dataset:
    """One entry for each unique reflection, with Friedel mates merged."""

    hkl: IntArray
    inv_d: FloatArray  # 1/Å
    intensity: Measured | None
    amplitude: Measured | None
    epsilon: FloatArray  # by which symmetry raises the expected intensity
    centric: BoolArray
    possible_inv_d: FloatArray | None = None  # of all that the cell allows, if that is known
    description: str = ""  # the format and columns that were read
    observations: int = 0
    skipped: int = 0  # rows without a usable value
    cell: tuple[float, ...] | None = None
    hall_symbol: str = "P 1"
    # Of unmerged data: χ² of each reflection's observations over their number less one, or NaN.
    disagreement: FloatArray | None = None
    by_gmodel: bool = False  # whether the file says that gmodel integrated it

    def best_intensity(self) -> Measured:
        """Return the intensities, or the squares of the amplitudes for want of them."""
        if self.intensity is not None:
            return self.intensity
        assert self.amplitude is not None
        return Measured(self.amplitude.value**2, 2 * self.amplitude.value * self.amplitude.sigma)


def in_shells(inv_d: FloatArray, width: float, fewest: int) -> Callable[[FloatArray], FloatArray]:
    """Return a function that averages values over shells of resolution, from the centre out.

    A shell is `width` 1/Å thick, or as much thicker as gives it the `fewest` reflections.
    """
    shells = grouped((inv_d / width).astype(np.int16), fewest)
    return lambda values: np.array([values[rows].mean() for rows in shells])


def index_keys(hkl: IntArray) -> IntArray:
    """Pack Miller indices into one integer each. The packing is linear in the indices."""
    return hkl.astype(np.int64) @ [1 << 40, 1 << 20, 1]
