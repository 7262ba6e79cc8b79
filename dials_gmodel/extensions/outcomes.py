"""Report how the backgrounds of an integration were found."""

from __future__ import annotations

import numpy as np

from dials_gmodel.dials_types import Table
from dials_gmodel.fit.boxes import Outcome
from dials_gmodel.host.shoeboxes import OUTCOME_COLUMN
from dials_gmodel.host.spots import column
from dials_gmodel.log import logger


def log_outcomes(reflections: Table, labels: dict[str, str]) -> None:
    """Log how many reflections had each of the outcomes that `labels` names."""
    if OUTCOME_COLUMN not in reflections:
        return
    counts = np.bincount(column(reflections, OUTCOME_COLUMN), minlength=len(Outcome))
    logger.info("Backgrounds from dials_gmodel:")
    for name, label in labels.items():
        logger.info(" %-36s %9d", label + ":", counts[Outcome[name]])
    logger.info("")
