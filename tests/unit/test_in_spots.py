"""The share of ice among strong spots, and the ranges that keep the spot finder off it."""

import numpy as np
import pytest

from dials_gmodel.ice.in_spots import judge_spots
from dials_gmodel.simulate.scatter import RINGS


def lattice_spots(rng, cell, count):
    """Return 1/d of the strongest of some reflections, with the error of a centroid."""
    inv_d = np.linalg.norm(rng.integers(-40, 41, (40 * count, 3)) / cell, axis=1)
    strength = rng.exponential(np.exp(-15 * inv_d**2)) / (inv_d + 0.05)
    return rng.normal(inv_d[np.argsort(-strength)[:count]], 0.0003)


@pytest.mark.parametrize("share", [0, 0.05, 0.3, 0.6])
@pytest.mark.parametrize(("width", "shift"), [(0.0008, 0.0), (0.003, 0.01)])
def test_the_share_of_ice_beside_two_lattices(rng, share, width, shift):
    cells = (57, 68, 83), (78, 78, 37)
    crystal = np.concatenate([lattice_spots(rng, cell, 1500) for cell in cells])
    heights, count = np.array(list(RINGS.values())), round(crystal.size * share / (1 - share))
    ice = rng.normal(1 / rng.choice(list(RINGS), count, p=heights / heights.sum()), width)
    verdict = judge_spots(np.append(crystal, ice) * (1 + shift), 0.002)
    assert verdict.ice_share == pytest.approx(share, abs=0.05)
    assert verdict.ice == (share > 0) or share == 0.05
