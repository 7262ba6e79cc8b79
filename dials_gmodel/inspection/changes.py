"""The reflections that were changed, and the test of that against their untouched equivalents."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from cctbx import miller

from dials_gmodel.arrays import BoolArray, FloatArray, IntArray
from dials_gmodel.io.columns import FRACTION, REMOVED, changed, column, flagged, intensities
from dials_gmodel.io.dials_types import Experiments, Table
from dials_gmodel.io.merged.symmetry import as_indices

FEWEST_PAIRS, PROOF = 20, 3.0  # and the standard errors that show a gain or a loss
TAKEN = 0.4  # the least partiality that dials.scale takes


class Changes(NamedTuple):
    """For each row of a table. Intensities are of whole reflections, as they were integrated."""

    before: FloatArray  # with what was removed put back
    before_sigma: FloatArray
    after: FloatArray
    after_sigma: FloatArray
    removed: FloatArray
    changed: BoolArray
    usable: BoolArray  # as a witness, or in the test
    factor: FloatArray  # that puts equivalents on one scale
    unique: IntArray  # the same for equivalents

    @classmethod
    def of(cls, table: Table, experiments: Experiments) -> Changes:
        """Read an integrated or a scaled table."""
        summed, variance = intensities(table, "sum")
        removed = np.nan_to_num(column(table, REMOVED))
        part = column(table, "partiality", 1).clip(1e-3)
        usable = flagged(table, "integrated")
        after = summed / part
        after_variance = variance / part**2
        fraction = part
        if FRACTION in table:
            after, after_variance = intensities(table, "prf")
            fraction = column(table, FRACTION).clip(1e-3)
            usable = flagged(table, "integrated_prf")
        counts = np.abs(summed + column(table, "background.sum.value"))
        factor = (
            column(table, "lp", 1)
            / column(table, "qe", 1)
            / column(table, "inverse_scale_factor", 1).clip(1e-9)
        )
        hkl = table["miller_index"].deep_copy()
        miller.map_to_asu(experiments[0].crystal.get_space_group().type(), False, hkl)
        return cls(
            after + removed / fraction,
            np.sqrt(counts) / fraction,
            after,
            np.sqrt(np.abs(after_variance)),
            removed,
            changed(table),
            usable & (part > TAKEN) & (after_variance > 0),
            factor,
            np.unique(as_indices(hkl), axis=0, return_inverse=True)[1].ravel(),
        )

    def against_equivalents(self) -> Agreement:
        """Compare each changed reflection with the mean of its untouched equivalents."""
        witness = self.usable & ~self.changed
        count, total = (
            np.bincount(self.unique, witness * v)[self.unique]
            for v in (1, self.after * self.factor)
        )
        rows = self.usable & self.changed & (count > 0)
        return Agreement(
            total[rows] / count[rows],
            (self.before * self.factor)[rows],
            (self.after * self.factor)[rows],
        )


class Agreement(NamedTuple):
    """Changed reflections beside their untouched equivalents. This does not rest on the model."""

    equivalents: FloatArray
    before: FloatArray
    after: FloatArray

    @property
    def outcome(self) -> str:
        """One of: too few, better, harm, no difference."""
        if self.before.size < FEWEST_PAIRS:
            return "too few"
        before, after = (np.abs(value - self.equivalents) for value in self[1:])
        gain = (before - after) / (before + after + 1e-9)  # so that no one reflection decides
        sigmas = gain.mean() * np.sqrt(gain.size) / (gain.std() + 1e-9)
        return "better" if sigmas > PROOF else "harm" if sigmas < -PROOF else "no difference"

    @property
    def sentence(self) -> str:
        """The outcome, in words."""
        count = self.before.size
        if self.outcome == "too few":
            return (
                f"Too few equivalents to tell: {count} changed observations have an untouched one."
            )
        before, after = (
            np.abs(v - self.equivalents).sum() / np.abs(self.equivalents).sum() for v in self[1:]
        )
        opening = {"better": "The removal helped", "harm": "The removal did harm"}.get(
            self.outcome, "The removal made no clear difference"
        )
        return (
            f"{opening}: {count} changed observations differed from their untouched equivalents "
            f"by {before:.1%} before, and by {after:.1%} after."
        )
