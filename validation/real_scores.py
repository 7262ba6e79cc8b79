"""Score real sweeps, whose truth is unknown, by their sums, their equivalents and a model."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.io.columns import column, intensities
from dials_gmodel.io.dials_types import Table
from dials_gmodel.io.inputs import read_reflections
from dials_gmodel.io.merged.symmetry import Symmetry, group_named
from validation.merged import (
    RING_SHELL,
    from_rings,
    onto,
    scaled_table,
    weighted_means,
)

STRENGTHS = (3, 10, 30, np.inf)  # the edges of the classes, in I/σ of the fits
WEAK_SIGMAS, OUTER_D = 2.0, 1.2


def fitted_over_summed(path: Path, least_partiality: float = 0.9) -> list[float]:
    """Return the median ratio in each class of strength, or NaN where it has under ten spots."""
    table = read_reflections(str(path))
    table = table.select(
        table.get_flags(table.flags.integrated) & (table["partiality"] > least_partiality)
    )
    summed, (fitted, variance) = column(table, "intensity.sum.value"), intensities(table, "prf")
    # The noise of a sum less its fit is independent of the fit. Classes of sums would select it.
    strength = np.searchsorted(STRENGTHS, fitted / variance**0.5)
    classes = [strength == k for k in range(1, len(STRENGTHS))]
    fitted = fitted * column(table, "partiality")
    return [np.median(fitted[c] / summed[c]) if c.sum() >= 10 else np.nan for c in classes]


class Cinchonine(NamedTuple):
    """The figures of its scaled table."""

    r_meas: float
    r_measured: float  # against the authors' amplitudes
    r_outer: float  # likewise, in the outer shells
    r_model: float  # against those of their model
    r_model_on_rings: float
    weak_z: float  # rms, of the weak fitted equivalents, before any error model
    # The variance of those equivalents beyond their sigmas', over that of the weak sums. What the
    # sums share is the crystal's own doing, as by multiple scattering, and not the fit's.
    weak_excess: float

    @classmethod
    def of(cls, path: Path, reference: Path) -> Cinchonine:
        """Compare a scaled table with reference.fcf."""
        table, symmetry = scaled_table(path), Symmetry(group_named("P21"))
        keys, group = np.unique(symmetry.keys(column(table, "miller_index")), return_inverse=True)
        scale, mates = column(table, "inverse_scale_factor"), np.bincount(group)[group]
        value = column(table, "intensity.scale.value") / scale
        merged = weighted_means(value, column(table, "intensity.scale.variance") / scale**2, group)
        spread = np.abs(value - merged[group]) * np.sqrt(mates / np.maximum(mates - 1, 1))

        lines = (line.split() for line in reference.read_text().splitlines())
        theirs = np.array([w for w in lines if len(w) == 7 and w[0].lstrip("-").isdigit()], float)
        known = symmetry.keys(theirs[:, :3].astype(np.int32))
        _, ours, rows = np.intersect1d(keys, known, return_indices=True)
        inv_d = (np.bincount(group, 1 / column(table, "d")) / np.bincount(group))[ours]
        amplitude, model = np.sqrt(merged[ours].clip(0)), np.hypot(*theirs[rows, 5:].T)
        measured, modelled = (_residuals(amplitude, f, inv_d) for f in (theirs[rows, 3], model))
        outer, rings = inv_d > 1 / OUTER_D, from_rings(inv_d) < RING_SHELL

        (z, excess), (_, of_sums) = (_weak_scatter(table, group, kind) for kind in ("prf", "sum"))
        figures = (
            spread[mates > 1].sum() / value[mates > 1].sum(),
            *(np.divide(*part.sum(axis=1)) for part in (measured, measured[:, outer])),
            *(np.divide(*part.sum(axis=1)) for part in (modelled, modelled[:, rings])),
            z,
            excess / of_sums,
        )
        return cls._make(figures)


def _weak_scatter(table: Table, group: IntArray, kind: str) -> tuple[float, float]:
    """Return the rms z of weak equivalents, and their variance beyond the sigmas' in counts."""
    factor = column(table, "lp") / column(table, "inverse_scale_factor")
    value, counts = intensities(table, kind)
    # Without a fit, the whole group is left out.
    value, variance = value * factor, np.where(counts > 0, counts * factor**2, np.nan)
    mean, of_mean = weighted_means(value, variance, group), 1 / np.bincount(group, 1 / variance)
    weak = (np.bincount(group)[group] > 1) & (mean[group] < WEAK_SIGMAS * np.sqrt(variance))
    square = np.mean((value - mean[group])[weak] ** 2 / (variance - of_mean[group])[weak])
    return square**0.5, (square - 1) * np.median(counts[weak])


def _residuals(ours: FloatArray, theirs: FloatArray, inv_d: FloatArray) -> FloatArray:
    """Return |F - F theirs| and F theirs, after a scale and a B factor."""
    good = (ours > 0) & (theirs > np.median(theirs) / 2)
    return np.array([np.abs(ours * onto(inv_d, theirs / ours.clip(1e-30), good) - theirs), theirs])
