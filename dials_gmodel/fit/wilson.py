"""How strong this crystal's reflections are at each resolution."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.fit.odds import UNBOUNDED

SHELLS, PER_SHELL = 24, 30  # a mean is then known to 18% at worst
# The prior is flat up to this many times the mean, which an acentric reflection passes once in
# 400; and up to this many times the shell's second strongest, for translational NCS and anisotropy.
OVER_MEAN, OVER_STRONGEST = 6.0, 1.5
FAINTEST = 0.1  # photons; a mean must have a logarithm


def grouped(keys: FloatArray, fewest: int) -> list[IntArray]:
    """Group rows by a key, joining rising keys until a group has the `fewest`."""
    order = np.argsort(keys, kind="stable")
    ends = [0]
    for end in np.flatnonzero(np.diff(keys[order])) + 1:
        if min(end - ends[-1], order.size - end) >= fewest:
            ends.append(int(end))
    return np.split(order, ends[1:])


class Wilson(NamedTuple):
    """For shells of resolution, in photons at the usual Lorentz factor."""

    inv_d: FloatArray
    means: FloatArray
    ceilings: FloatArray  # up to which any intensity is taken to be as likely as another
    sigma_z: float  # the usual duration of a spot. Its Lorentz factor is in proportion to that.

    @classmethod
    def unknown(cls) -> Wilson:
        """Return a flat prior."""
        return cls(np.ones(1), np.full(1, np.nan), np.full(1, UNBOUNDED), 1.0)

    @classmethod
    def learn(
        cls, inv_d: FloatArray, photons: FloatArray, variance: FloatArray, sigma_z: FloatArray
    ) -> Wilson:
        """Learn from whole intensities that no ice has touched. Noise only raises a ceiling."""
        if inv_d.size < PER_SHELL:
            return cls.unknown()
        usual = cls.unknown()._replace(sigma_z=float(np.median(sigma_z)))
        values, sure = (photons - [[0], [3]] * np.sqrt(variance)) / usual._lorentz(sigma_z)
        shells = []
        for rows in grouped(np.floor(inv_d * SHELLS / inv_d.max()), PER_SHELL):
            mean = max(values[rows].mean(), FAINTEST)
            error = values[rows].std() / rows.size**0.5
            ceiling = max(OVER_MEAN * (mean + error), OVER_STRONGEST * np.sort(sure[rows])[-2])
            shells.append((inv_d[rows].mean(), mean, ceiling))
        middles, means, ceilings = np.transpose(shells)
        return cls(middles, means, ceilings, usual.sigma_z)

    def mean(self, inv_d: FloatArray, sigma_z: FloatArray) -> FloatArray:
        """Return the mean photons of whole reflections like these."""
        return self._at(self.means, inv_d, sigma_z)

    def ceiling(self, inv_d: FloatArray, sigma_z: FloatArray) -> FloatArray:
        """Return the photons beyond which reflections like these grow unlikely."""
        return self._at(self.ceilings, inv_d, sigma_z)

    def _at(self, values: FloatArray, inv_d: FloatArray, sigma_z: FloatArray) -> FloatArray:
        logarithm = np.interp(inv_d, self.inv_d, np.log(values))
        return np.exp(logarithm) * self._lorentz(sigma_z)

    def _lorentz(self, sigma_z: FloatArray) -> FloatArray:
        """A flattened box has no duration, so none counts as less than the usual."""
        return np.maximum(sigma_z / self.sigma_z, 1)
