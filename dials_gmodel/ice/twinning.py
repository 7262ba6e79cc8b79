"""Intensity statistics that a wrong background distorts: moments, and the L-test."""

import itertools
from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import FloatArray
from dials_gmodel.ice.dataset import Dataset, in_shells, index_keys, remembered

SHELL = 0.004  # 1/Å; about the width of a ring's mark
FEWEST_IN_SHELL = 150
MOST_FOR_L_TEST = 500_000


class Moments(NamedTuple):
    """<E⁴> = <I²>/<I>² of the acentric reflections, in shells of resolution."""

    inv_d: FloatArray
    observed: FloatArray
    expected: FloatArray  # for untwinned data with these sigmas


def fourth_moments(data: Dataset) -> Moments:
    """Return the moments, and 2 + <σ²>/<I>² (Parkhurst et al., 2017, appendix D)."""
    rows = np.flatnonzero(~data.centric)
    if not rows.size:
        return Moments(*np.empty((3, 0)))
    inv_d = data.inv_d[rows]
    value, sigma = (array[rows] / data.epsilon[rows] for array in data.best_intensity())
    averaged = in_shells(inv_d, SHELL, FEWEST_IN_SHELL)
    centre, mean, square, noise = map(averaged, (inv_d, value, value**2, sigma**2))
    mean2 = np.where(mean != 0, mean**2, np.nan)
    return Moments(centre, square / mean2, 2 + noise / mean2)


@remembered
def l_values(data: Dataset) -> FloatArray:
    """Return |I₁ - I₂| / (I₁ + I₂) for neighbouring acentric reflections with positive I.

    Neighbours are an even number of steps apart, which defeats the usual translational symmetry.
    """
    value = data.best_intensity().value / data.epsilon
    rows = np.flatnonzero(~data.centric & (value > 0))
    keys = index_keys(data.hkl[rows])
    order = np.argsort(keys)
    keys = keys[order]
    value = value[rows[order]]
    first = np.arange(0, keys.size, keys.size // MOST_FOR_L_TEST + 1)
    values = []
    for step in itertools.islice(itertools.product((0, 2), repeat=3), 1, 7):
        wanted = keys[first] + index_keys(np.array(step))
        second = np.minimum(np.searchsorted(keys, wanted), keys.size - 1)
        paired = keys[second] == wanted
        a = value[first[paired]]
        b = value[second[paired]]
        values.append(np.abs(a - b) / (a + b))
    return np.concatenate(values)
