"""The columns that an estimate adds to DIALS' table."""

from __future__ import annotations

import numpy as np

from dials_gmodel.fit.exposure import FLICKER
from dials_gmodel.fit.gmodel import Estimate
from dials_gmodel.host.reflections import variances
from dials_gmodel.host.reflections.shoeboxes import Columns
from dials_gmodel.host.reflections.variances import FITTED, SHORTFALL, SUMMED
from dials_gmodel.runtime.dials_types import Params

SCALE_COLUMN, REMOVED_COLUMN = "background.scale", variances.REMOVED
EVEN_WEIGHTS = 1.0  # photons; fewer let a blank frame decide, more lose the benefit of weights


class LaterGain(float):
    """The factor by which the integrator will multiply the summed variances."""

    def for_job(self, frames: tuple[int, int] | None, experiments: set[int]) -> LaterGain:
        """Return what one job needs."""
        return self


def variance_columns(
    result: Estimate, params: Params, is_still: bool, later_gain: float | None = None
) -> Columns:
    """Return what `host.variances` needs to correct summation and profile fitting.

    Our variances hold the measured gain already, so they are divided by the `later_gain`.
    """
    if later_gain is None:  # DIALS' other ways with stills multiply, but for the ellipsoid one
        summation = getattr(getattr(params, "integration", None), "summation", None)
        multiplies = is_still and getattr(params, "algorithm", None) != "ellipsoid"
        later_gain = getattr(summation, "detector_gain", 1.0) if multiplies else 1.0
    summed = result.background_variance / later_gain, result.gain / later_gain
    columns, floor = dict(zip(SUMMED, summed, strict=True)), result.floor
    if result.shortfall is not None:
        columns[SHORTFALL] = result.shortfall
        # A dim frame would get nearly all the weight of DIALS' fit, unless the box is raised.
        floor = floor - EVEN_WEIGHTS * result.gain * np.minimum(result.shortfall / FLICKER, 1)
    profile = getattr(getattr(params, "integration", None), "profile", None)
    if not is_still and getattr(profile, "fitting", False):
        fitted = result.fitted_variance
        fitted = np.full(result.gain.size, np.nan) if fitted is None else fitted
        columns |= dict(zip(FITTED, (fitted, result.gain, floor), strict=True))
    return columns
