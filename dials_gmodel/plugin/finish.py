"""The steps that need the whole table: what reflections may lack, and those that were split."""

from __future__ import annotations

import numpy as np
from dials.array_family import flex

from dials_gmodel.arrays import FloatArray
from dials_gmodel.fit.exposure import DEAD_PHOTONS
from dials_gmodel.io.columns import (
    FRACTION,
    SHORTFALL,
    UNINFORMATIVE,
    by_gmodel,
    column,
    flagged,
    intensities,
    write,
)
from dials_gmodel.io.dials_types import Experiments, Table
from dials_gmodel.plugin.plan import Plan
from dials_gmodel.report.audit import Problem

MOST_LACKING = 3.0  # over what was recorded: under a quarter of the reflection was exposed
LEAST_FRACTION = 0.2  # of a reflection; DIALS fits no such sliver, and dials.scale takes none
FRACTION_ERROR = 0.4  # of the difference between our fraction and DIALS' partiality


def finish(table: Table, experiments: Experiments, plan: Plan) -> list[Problem]:
    """Give a table of a sweep or of stills its final sigmas and flags. Return what is amiss."""
    if "intensity.sum.value" not in table:
        return []
    problems = _drop_unexposed(table)
    if SHORTFALL in table:
        _widen(table, np.nan_to_num(column(table, SHORTFALL)))
    if FRACTION in table:
        _join_pieces(table)
    if by_gmodel(table):
        unknown = (column(table, UNINFORMATIVE, 0) > 0) | (
            column(table, SHORTFALL, 0) > MOST_LACKING
        )
        table[UNINFORMATIVE] = rows = flex.bool(unknown & flagged(table, "integrated"))
        table.unset_flags(rows, table.flags.integrated)
    return problems


def _widen(table: Table, lacking: FloatArray) -> None:
    """Add to each variance the square of what the reflection may lack."""
    for kind in ("sum", "prf"):
        if f"intensity.{kind}.value" in table:
            value, variance = intensities(table, kind)
            # With less light the background's noise is less too, but the spot is no better known.
            more = lacking**2 * (value**2 + (variance + 1) * (1 + lacking))
            write(table, f"intensity.{kind}.variance", variance + more * (variance >= 0))


def _join_pieces(table: Table) -> None:
    """Give all the pieces of a reflection that was split between jobs the fit of the whole.

    DIALS joins them only if each has a fit, and then averages them with weights that follow their
    noise. These weights add up the photons of a strong reflection, and suit a weak one too.
    """
    rows = np.flatnonzero((column(table, FRACTION) > 0) & flagged(table, "integrated_prf"))
    keys = column(table, "id"), column(table, "xyzcal.px")[:, 2], *column(table, "miller_index").T
    whole = np.unique(np.column_stack(keys)[rows], axis=0, return_inverse=True)[1].ravel()

    def total(values: FloatArray) -> FloatArray:
        return np.bincount(whole, values)[whole]

    (values, variances), fraction = intensities(table, "prf"), column(table, FRACTION)[rows]
    value, variance = values[rows], variances[rows]
    rough = np.maximum(total(value * fraction) / total(fraction), 0)
    weight = fraction / (
        total(variance * fraction**2) / total(np.ones(rows.size)) / fraction + rough
    )
    weight /= total(weight)
    values[rows], recorded = total(weight * value), total(fraction)
    error = FRACTION_ERROR * np.log(total(column(table, "partiality")[rows]).clip(1e-9) / recorded)
    variances[rows] = total(weight**2 * variance) + (error * values[rows]) ** 2
    column(table, UNINFORMATIVE)[rows] = total(weight * column(table, UNINFORMATIVE)[rows]) > 1 / 2
    slivers = rows[recorded < LEAST_FRACTION]
    values[slivers], variances[slivers] = 0, -1
    table.unset_flags(flex.size_t(slivers.tolist()), table.flags.integrated_prf)
    table.set_flags(flex.size_t(slivers.tolist()), table.flags.failed_during_profile_fitting)


def _drop_unexposed(reflections: Table) -> list[Problem]:
    """Flag the reflections with no photon in their boxes as failed, if nearly all have many.

    They lie on a dead module or on blank frames, and would be merged as confident zeros.
    """
    names = "background.mean", "num_pixels.background", "intensity.sum.value"
    if not all(name in reflections for name in names):
        return []
    mean, pixels, value = (column(reflections, name) for name in names)
    summed = flagged(reflections, "integrated_sum")
    photons = np.abs(mean) * pixels
    dark = (photons < 1) & (value <= 0) & (pixels > 0)
    lit = photons[summed & ~dark]
    if lit.size and np.quantile(lit, 0.1) > DEAD_PHOTONS and (dark & summed).any():
        flags, rows = reflections.flags, flex.bool(dark)
        reflections.unset_flags(rows, flags.integrated)
        reflections.set_flags(rows, flags.failed_during_background_modelling)
        cause = (
            f"{np.sum(dark & summed)} reflections have no photon in their shoeboxes, as on a dead "
            "module or a blank image."
        )
        return [Problem("unexposed", cause, "They are flagged as not integrated.")]
    return []
