"""Write gmodel's own profile fit into DIALS' table, in place of the pass for reference profiles."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from dials.array_family import flex

from dials_gmodel.extensions.columns import PROFILE_COLUMNS, UNINFORMATIVE_COLUMN
from dials_gmodel.fit.intensities import ProfileFits, final_intensities
from dials_gmodel.host.reflections.columns import column, flagged
from dials_gmodel.host.reflections.variances import SHORTFALL, pass_on, take, widened
from dials_gmodel.runtime.arrays import rows_of
from dials_gmodel.runtime.dials_types import Params, Table
from dials_gmodel.runtime.patching import replaced

MOST_LACKING = 3.0  # over what was recorded; beyond it a sigma only misleads dials.symmetry
LEAST_SHARE = 0.2  # of a reflection; DIALS fits no such sliver, and dials.scale takes none
# The columns of a profile fit, and what DIALS puts there when one fails.
FAILED = {"intensity.prf.value": 0.0, "intensity.prf.variance": -1.0, "profile.correlation": 0.0}


@contextlib.contextmanager
def fitting_profiles(integrator: Any, choice: functools.partial[Any]) -> Iterator[None]:
    """Have one of DIALS' integrators finish its table with our fits, where the plan has any."""
    if not (plan := choice.keywords.get("plan")) or not plan.fitted:
        yield
        return
    finalize = integrator.finalize_reflections

    def with_our_fits(reflections: Table, experiments: Any, params: Params) -> Any:
        write_fits(reflections)
        return finalize(reflections, experiments, params)

    fit = (
        (lambda: None)
        if len(plan.fitted) == len(integrator.experiments)
        else integrator.fit_profiles
    )
    with replaced(integrator, finalize_reflections=with_our_fits, fit_profiles=fit):
        yield


def write_fits(reflections: Table) -> None:
    """Turn the `PROFILE_COLUMNS` into the columns and flags that DIALS' own fit gives."""
    flags, size = reflections.flags, len(reflections)
    fits = np.reshape(
        take(reflections, PROFILE_COLUMNS) or np.zeros((len(PROFILE_COLUMNS), size)), (-1, size)
    )
    named, ids = ProfileFits(*fits), column(reflections, "id")
    wanted = ~flagged(reflections, "dont_integrate")
    done = wanted & (named.share > LEAST_SHARE) & (named.variance > 0)
    unknown = np.zeros(size, bool)
    value, variance, correlation = results = [
        column(reflections, *blank).copy() for blank in FAILED.items()
    ]
    inv_d, duration = 1 / column(reflections, "d"), 1 / np.abs(column(reflections, "zeta"))
    for number in np.unique(ids[done]):
        rows = done & (ids == number)
        found = final_intensities(rows_of(named, rows), inv_d[rows], duration[rows])
        value[rows], variance[rows], unknown[rows] = found
    variance[done] = widened(reflections, value, variance, named.gain)[done]
    unknown |= done & (column(reflections, SHORTFALL, 0) > MOST_LACKING)
    correlation[done] = named.correlation[done]
    pass_on(reflections, dict(zip(FAILED, results, strict=True)))
    reflections[UNINFORMATIVE_COLUMN] = flex.bool(unknown)
    reflections.set_flags(flex.bool(done), flags.integrated_prf)
    reflections.unset_flags(flex.bool(unknown), flags.integrated)
    tried = flex.bool(column(reflections, "num_pixels.valid") > 0)
    reflections.unset_flags(tried, flags.failed_during_profile_fitting)
    failed = tried & ~reflections.get_flags(flags.integrated_prf)
    reflections.set_flags(failed, flags.failed_during_profile_fitting)
