"""Merged reflections, as the analysis of intensities needs them."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from dials_gmodel.runtime.arrays import BoolArray, FloatArray, IntArray


class Measured(NamedTuple):
    """Values with their standard deviations; NaN where there is none."""

    value: FloatArray
    sigma: FloatArray


@dataclasses.dataclass(frozen=True)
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


def index_keys(hkl: IntArray) -> IntArray:
    """Pack Miller indices into one integer each. The packing is linear in the indices."""
    return np.asarray(hkl.astype(np.int64) @ [1 << 40, 1 << 20, 1])
