"""Merged intensities with a known amount of ice, for testing the ice report."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from dials_gmodel.arrays import FloatArray
from dials_gmodel.ice.dataset import Dataset, Measured, trend
from dials_gmodel.simulate.scatter import RINGS


def ring_bias(inv_d: FloatArray, rings: Mapping[float, float], sigma: float = 0.0012) -> FloatArray:
    """Return a flat background's error: each ring under the peak, less its mean over the box."""
    bias = np.zeros(inv_d.size)
    for d, height in rings.items():
        x = (inv_d - 1 / d) / sigma
        bias += height * (np.exp(-(x**2) / 2) - np.exp(-(x**2) / 12.5) / 2.5) / 0.6
    return bias


def with_ice(data: Dataset, size: float, rings: Mapping[float, float] = RINGS) -> Dataset:
    """Add the bias of ice whose first ring adds `size` times the mean intensity there.

    Rings at higher resolution are scaled with the data, as though the ice faded like the
    crystal. Real ice fades more slowly, so this understates how easily it is seen.
    """
    value, sigma = data.best_intensity()
    bias = size * trend(data.inv_d, value) * ring_bias(data.inv_d, rings)
    return dataclasses.replace(data, intensity=Measured(value + bias, sigma), amplitude=None)


def wilson_mtz(
    cell: tuple[float, ...], space_group: str, d_min: float, ice: float = 0.0, seed: int = 0
) -> Any:
    """Return a gemmi.Mtz of noisy intensities from Wilson's distribution, with that much ice."""
    import gemmi

    random = np.random.default_rng(seed)
    mtz = gemmi.Mtz(with_base=True)
    mtz.spacegroup = gemmi.SpaceGroup(space_group)
    mtz.add_dataset("simulated")
    mtz.set_cell_for_all(gemmi.UnitCell(*cell))
    hkl = gemmi.make_miller_array(mtz.cell, mtz.spacegroup, d_min)
    inv_d = np.sqrt(mtz.cell.calculate_1_d2_array(hkl))
    operations = mtz.spacegroup.operations()
    mean = 1000 * np.exp(-4 * (inv_d * d_min) ** 2)
    wilson = np.where(
        operations.centric_flag_array(hkl),
        random.normal(size=len(hkl)) ** 2,
        random.exponential(size=len(hkl)),
    )
    true = mean * wilson * operations.epsilon_factor_without_centering_array(hkl)
    sigma = np.sqrt(25 + true / 4)
    value = random.normal(true, sigma) + ice * mean * ring_bias(inv_d, RINGS)
    mtz.add_column("IMEAN", "J")
    mtz.add_column("SIGIMEAN", "Q")
    mtz.set_data(np.column_stack([hkl, value, sigma]).astype(np.float32))
    return mtz


def twin_fraction_from_l(mean_l: float) -> float:
    """Invert <|L|>, which falls from 1/2 without twinning to 3/8 for a perfect twin."""
    alpha = np.linspace(1e-6, 0.49, 500)
    mixed = alpha * (1 - alpha)
    numerator = (1 - 2 * alpha) ** 2 * (1 - 6 * mixed) - 8 * mixed**2 * np.log(4 * mixed)
    curve = numerator / (2 * (1 - 2 * alpha) ** 4)
    return float(np.interp(-mean_l, -curve, alpha, left=0.0, right=0.5))


def twin_fraction_from_moment(moment: float) -> float:
    """Invert <E⁴> = 2 - 2α(1 - α)."""
    return float(0.5 - 0.5 * np.sqrt(np.clip(2 * moment - 3, 0, 1)))
