"""Report how the backgrounds of an integration were found."""

from __future__ import annotations

import numpy as np
from dials.array_family import flex

from dials_gmodel.extensions.columns import REMOVED_COLUMN
from dials_gmodel.fit.boxes import Outcome
from dials_gmodel.fit.exposure import DEAD_PHOTONS, FLICKER
from dials_gmodel.host.reflections.shoeboxes import OUTCOME_COLUMN
from dials_gmodel.host.reflections.variances import SHORTFALL
from dials_gmodel.host.spots import column
from dials_gmodel.runtime.dials_types import Table
from dials_gmodel.runtime.log import logger

SCALING_PARAMETER = "error_model.basic.a=1"


def log_outcomes(reflections: Table, labels: dict[str, str]) -> None:
    """Log how many reflections had each of the outcomes that `labels` names."""
    outcome = np.zeros(len(reflections), int)
    if OUTCOME_COLUMN in reflections:
        outcome = column(reflections, OUTCOME_COLUMN)
    counts = np.bincount(outcome, minlength=len(Outcome))
    logger.info("Backgrounds from dials_gmodel:")
    for name, label in labels.items():
        logger.info(" %-36s %9d", label + ":", counts[Outcome[name]])
    if REMOVED_COLUMN in reflections and "intensity.sum.variance" in reflections:
        removed = np.nan_to_num(column(reflections, REMOVED_COLUMN))
        sigmas = removed / np.sqrt(column(reflections, "intensity.sum.variance").clip(1e-9))
        for least in (1, 4):
            logger.info(
                " %-36s %9d", f"over {least}σ removed from under the peak:", np.sum(sigmas > least)
            )
    if SHORTFALL in reflections and (short := np.sum(column(reflections, SHORTFALL) > FLICKER)):
        logger.info(" %-36s %9d", "partly unexposed, so sigma widened:", short)
    logger.info("")
    integrated = reflections.get_flags(reflections.flags.integrated, all=False).as_numpy_array()
    if missed := np.sum(integrated & (outcome == Outcome.NOT_TRIED)):
        logger.warning(
            "Warning: %d reflections were integrated without dials_gmodel, with DIALS' own "
            "background. Check that every worker has the plugin, or use njobs=1.\n",
            missed,
        )


def drop_unexposed(reflections: Table) -> None:
    """Flag the reflections with no photon in their boxes as failed, if nearly all have many.

    They lie on a dead module or on blank frames, and would be merged as confident zeros.
    """
    names = "background.mean", "num_pixels.background", "intensity.sum.value"
    if not all(name in reflections for name in names):
        return
    mean, pixels, value = (column(reflections, name) for name in names)
    summed = reflections.get_flags(reflections.flags.integrated_sum).as_numpy_array()
    photons = np.abs(mean) * pixels
    dark = (photons < 1) & (value <= 0) & (pixels > 0)
    lit = photons[summed & ~dark]
    if lit.size and np.quantile(lit, 0.1) > DEAD_PHOTONS and (dark & summed).any():
        flags, rows = reflections.flags, flex.bool(dark)
        reflections.unset_flags(rows, flags.integrated)
        reflections.set_flags(rows, flags.failed_during_background_modelling)
        logger.warning(
            "Warning: %d reflections have no photon in their shoeboxes, as on a dead module or a "
            "blank image. They are flagged as not integrated.\n",
            np.sum(dark & summed),
        )


def log_scaling_advice(reflections: Table) -> None:
    """Name the parameter that keeps dials.scale from shrinking the fit's own sigmas."""
    if REMOVED_COLUMN in reflections and "intensity.prf.variance" in reflections:
        logger.info(
            "At low multiplicity, dials.scale makes these sigmas too small. To keep them, run:\n"
            "  dials.scale integrated.expt integrated.refl %s\n",
            SCALING_PARAMETER,
        )
