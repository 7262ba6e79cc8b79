"""Merged reflections, as the analysis of intensities needs them."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import BoolArray, FloatArray, IntArray

# The verdict and several plots ask for the same work, on one data set or a pair.
remembered = functools.lru_cache(maxsize=2)
SHELL_STEPS = 20  # across the thinnest shell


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
    fine = (inv_d * (SHELL_STEPS / width)).astype(int)
    within = np.append(0, np.bincount(fine).cumsum())  # the reflections inside each fine step
    starts = [int(fine.min())]
    while True:
        full = int(np.searchsorted(within, within[starts[-1]] + fewest))
        stop = max(starts[-1] + SHELL_STEPS, full)
        if stop >= within.size or within[-1] - within[stop] < fewest:
            break
        starts.append(int(np.searchsorted(within, within[stop], "right")) - 1)
    sizes = np.diff(within[[*starts, -1]])
    return lambda values: np.add.reduceat(np.bincount(fine, values), starts) / sizes


def index_keys(hkl: IntArray) -> IntArray:
    """Pack Miller indices into one integer each. The packing is linear in the indices."""
    return hkl.astype(np.int64) @ [1 << 40, 1 << 20, 1]
