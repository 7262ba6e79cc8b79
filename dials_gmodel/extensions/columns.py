"""The columns that an estimate adds to DIALS' table."""

from __future__ import annotations

import numpy as np

from dials_gmodel.fit.exposure import FLICKER
from dials_gmodel.fit.gmodel import Estimate
from dials_gmodel.fit.intensities import ProfileFits
from dials_gmodel.host.options import option
from dials_gmodel.host.reflections.shoeboxes import Columns
from dials_gmodel.host.reflections.variances import FITTED, SHORTFALL, SUMMED
from dials_gmodel.runtime.dials_types import Params

SCALE_COLUMN, REMOVED_COLUMN = "background.scale", "background.removed"
UNINFORMATIVE_COLUMN = "background.uninformative"
PROFILE_COLUMNS = tuple(f"dials_gmodel.profile.{name}" for name in ProfileFits._fields)
EVEN_WEIGHTS = 1.0  # photons; fewer let a blank frame decide, more lose the benefit of weights


def _later_gain(params: Params, is_still: bool) -> float:
    """Return the factor by which DIALS will multiply the summed variances.

    Only its integrator for stills does that, which the ellipsoid algorithm does not use.
    """
    integrator = option(params, "integration.integrator", "auto")
    multiplies = integrator == "stills" or (integrator == "auto" and is_still)
    if not multiplies or option(params, "algorithm") == "ellipsoid":
        return 1.0
    return option(params, "integration.summation.detector_gain", 1.0)


def variance_columns(result: Estimate, params: Params, is_still: bool) -> Columns:
    """Return what `host.reflections.variances` needs to correct summation and profile fitting.

    Our variances hold the measured gain already, so they are divided by the `_later_gain`.
    """
    later_gain = _later_gain(params, is_still)
    summed = result.background_variance / later_gain, result.gain / later_gain
    columns, floor = dict(zip(SUMMED, summed, strict=True)), result.floor
    if result.shortfall is not None:
        columns[SHORTFALL] = result.shortfall
        # A dim frame would get nearly all the weight of DIALS' fit, unless the box is raised.
        floor = floor - EVEN_WEIGHTS * result.gain * np.minimum(result.shortfall / FLICKER, 1)
    if not is_still and option(params, "integration.profile.fitting"):
        fitted = result.fitted_variance
        fitted = np.full(result.gain.size, np.nan) if fitted is None else fitted
        columns |= dict(zip(FITTED, (fitted, result.gain, floor), strict=True))
    return columns
