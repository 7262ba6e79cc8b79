"""Small grains as a row of shapes along the ring. They are now part of each pixel's variance."""

from __future__ import annotations

import numpy as np

from dials_gmodel.fit.under_peak import solver as gls
from dials_gmodel.fit.under_peak.solver import Solver
from dials_gmodel.fit.under_peak.trial_grains import Patch
from dials_gmodel.runtime.compiled import compiled

TAKEN_AT_ODDS = 0.15
SAND_PITCH = 3.0  # pixels along the ring; shorter costs time, longer understates the sand

doubt, total = gls.posterior_variance, gls.photons_of


@compiled
def add_sand(solver: Solver, patch: Patch, variance: float, sigma_frames: float) -> None:
    """Let the ring's height vary along it and in time, by `variance` for each photon."""
    slabs, frames = patch.edges.size - 1, patch.edges[-1]
    periods = min(max(round(frames / max(3.0 * sigma_frames, 1.0)), 1), slabs, 4)
    reach = np.abs(patch.along).max()
    pitch = max(SAND_PITCH, reach / 2.5)
    shape, when = np.empty(patch.ring.size), np.empty(slabs)
    for place in range(-round(reach / pitch - 0.2), round(reach / pitch - 0.2) + 1):
        photons = 0.0
        for i in range(shape.size):
            shape[i] = patch.ring[i] * max(1 - abs(patch.along[i] / pitch - place), 0.0)
            photons += shape[i]
        for period in range(periods if photons > 1e-3 else 0):
            for z in range(slabs):
                length = patch.edges[z + 1] - patch.edges[z]
                when[z] = length / frames * (z * periods // slabs == period)
            gls.add(solver, shape, when, variance / (photons * when.sum()))
