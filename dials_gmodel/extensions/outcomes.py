"""Report how the backgrounds of an integration were found."""

from __future__ import annotations

import numpy as np

from dials_gmodel.dials_types import Table
from dials_gmodel.extensions.columns import REMOVED_COLUMN
from dials_gmodel.fit.boxes import Outcome
from dials_gmodel.host.shoeboxes import OUTCOME_COLUMN
from dials_gmodel.host.spots import column
from dials_gmodel.log import logger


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
    logger.info("")
    integrated = reflections.get_flags(reflections.flags.integrated, all=False).as_numpy_array()
    if missed := np.sum(integrated & (outcome == Outcome.NOT_TRIED)):
        logger.warning(
            "Warning: %d reflections were integrated without dials_gmodel, with DIALS' own "
            "background. Check that every worker has the plugin, or use njobs=1.\n",
            missed,
        )
