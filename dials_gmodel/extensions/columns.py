"""The columns that an estimate adds to DIALS' table."""

from __future__ import annotations

import numpy as np

from dials_gmodel.dials_types import Params
from dials_gmodel.fit.gmodel import Estimate
from dials_gmodel.host.shoeboxes import Columns
from dials_gmodel.host.variances import FITTED, SUMMED

SCALE_COLUMN, REMOVED_COLUMN = "background.scale", "background.removed"


def variance_columns(result: Estimate, params: Params, is_still: bool) -> Columns:
    """Return what `host.variances` needs to correct summation and profile fitting."""
    integration = getattr(params, "integration", None)
    # DIALS multiplies the variances of stills by this afterwards, and ours hold the gain already.
    declared = (
        getattr(getattr(integration, "summation", None), "detector_gain", 1) if is_still else 1
    )
    columns = dict(
        zip(SUMMED, (result.background_variance / declared, result.gain / declared), strict=True)
    )
    if not is_still and getattr(getattr(integration, "profile", None), "fitting", False):
        fitted = result.fitted_variance
        fitted = np.full(result.gain.size, np.nan) if fitted is None else fitted
        columns |= dict(zip(FITTED, (fitted, result.gain, result.floor), strict=True))
    return columns
