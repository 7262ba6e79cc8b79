"""Reflections that were cut: between DIALS' jobs, or by an end of the sweep."""

import numpy as np
from dials.array_family import flex
from scipy import special, stats

from dials_gmodel.arrays import FloatArray
from dials_gmodel.io.columns import FRACTION, UNINFORMATIVE, column, flagged, intensities
from dials_gmodel.io.dials_types import Experiment, Table

LEAST_FRACTION = 0.2  # of a reflection; DIALS fits no such sliver, and dials.scale takes none
FRACTION_ERROR = 0.4  # of the difference between our fraction and DIALS' partiality
NEAR_THE_END, STRONG_SIGMAS = 100, 10.0  # the whole reflections that show how an end was recorded


def join_pieces(table: Table) -> None:
    """Give all the pieces of a reflection that was split between jobs the fit of the whole.

    DIALS joins them only if each has a fit, and then averages them with weights that follow their
    noise. These weights add up the photons of a strong reflection, and suit a weak one too.
    """
    rows = np.flatnonzero((column(table, FRACTION) > 0) & flagged(table, "integrated_prf"))
    keys = column(table, "id"), column(table, "xyzcal.px")[:, 2], *column(table, "miller_index").T
    whole = np.unique(np.column_stack(keys)[rows], axis=0, return_inverse=True)[1].ravel()

    def total(values: FloatArray) -> FloatArray:
        return np.bincount(whole, values)[whole]

    values, variances = intensities(table, "prf")
    fraction = column(table, FRACTION)[rows]
    value = values[rows]
    variance = variances[rows]
    rough = np.maximum(total(value * fraction) / total(fraction), 0)
    weight = fraction / (
        total(variance * fraction**2) / total(np.ones(rows.size)) / fraction + rough
    )
    weight /= total(weight)
    values[rows] = total(weight * value)
    recorded = total(fraction)
    error = FRACTION_ERROR * np.log(total(column(table, "partiality")[rows]).clip(1e-9) / recorded)
    variances[rows] = total(weight**2 * variance) + (error * values[rows]) ** 2
    column(table, UNINFORMATIVE)[rows] = total(weight * column(table, UNINFORMATIVE)[rows]) > 1 / 2
    slivers = rows[recorded < LEAST_FRACTION]
    values[slivers] = 0
    variances[slivers] = -1
    table.unset_flags(flex.size_t(slivers.tolist()), table.flags.integrated_prf)
    table.set_flags(flex.size_t(slivers.tolist()), table.flags.failed_during_profile_fitting)


def fraction_errors(table: Table, experiment: Experiment) -> FloatArray:
    """Return the relative error of the recorded fraction, for reflections cut by an end of a sweep.

    The strong, whole reflections nearest to that end show how far the crystal had slipped there,
    and how far its rocking curve had widened.
    """
    z, seen = (column(table, name)[:, 2] for name in ("xyzcal.px", "xyzobs.px.value"))
    sigma_m = np.mean(experiment.profile.sigma_m(deg=True)) / abs(
        experiment.scan.get_oscillation()[1]
    )
    sigma = sigma_m / np.abs(column(table, "zeta")).clip(1e-3)
    value, variance = intensities(table, "sum")
    error = np.zeros(len(table))
    strong = flagged(table, "integrated_sum") & (value > STRONG_SIGMAS * np.sqrt(np.abs(variance)))
    if (whole := np.flatnonzero(strong & (column(table, "partiality") > 0.99))).size < 10:
        return error
    # On thick frames a centroid is drawn to the middle of its frame, and moves only near an edge.
    edges = (z[:, None] - np.floor(z)[:, None] - np.arange(-3, 5)) / sigma.clip(None, 0.6)[:, None]
    late = seen - (np.floor(z) - 3.5 + special.ndtr(edges).sum(axis=1))
    slope = stats.norm.pdf(edges).sum(axis=1) / sigma.clip(None, 0.6)
    spread = ((column(table, "xyzobs.px.variance")[:, 2] - 1 / 12) * value).clip(0) / (
        sigma**2 + 1 / 12
    )
    for end in experiment.scan.get_array_range():
        near = whole[np.argsort(np.abs(z[whole] - end))[: min(NEAR_THE_END, whole.size // 3)]]
        # Reflections that enter and leave the sphere can slip opposite ways, so this is no mean.
        slip = np.sum(np.abs(late[near]).clip(0, sigma[near] + 0.5) * slope[near]) / (
            np.sum(slope[near] ** 2) + 1
        )
        widths = [np.sqrt(np.median(spread[rows]) + 0.1) for rows in (near, whole)]
        wider = 1 - min(widths) / max(widths)
        first = end == experiment.scan.get_array_range()[0]
        inside = ((z - end if first else end - z) / sigma).clip(-3)
        # It may be out by either sign. Too small a fraction is the larger error in the intensity.
        perhaps = (inside - np.hypot(slip / sigma, wider * inside)).clip(-3)
        error += special.ndtr(inside) / special.ndtr(perhaps) - 1
    return error
