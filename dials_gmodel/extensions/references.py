"""Choose the spots from which DIALS makes its reference profiles.

It divides each by its sum, so one that is mostly noise or ice spoils the fits around it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from dials.array_family import flex

from dials_gmodel.extensions.columns import REMOVED_COLUMN
from dials_gmodel.extensions.preparation import Plan
from dials_gmodel.host.spots import column
from dials_gmodel.runtime.dials_types import Table

LEAST_SIGMAS = 2.0  # lower lets noise into the profiles; higher leaves weak data few spots
WHOLE = 0.99  # the partiality that DIALS asks for


def on_clear_spots(process: Callable[[Table], Any], reflections: Table, plan: Plan) -> None:
    """Have DIALS `process` those reflections that are whole and off the grains."""
    wanted, ids = column(reflections, "partiality") > WHOLE, column(reflections, "id")
    for number in plan.calibrations.keys() & set(ids.tolist()):
        inv_d = 1 / column(reflections, "d")[ids == number]
        wanted[ids == number] &= ~plan.calibrations[number].among_grains(inv_d)
    if wanted.any():
        process(chosen := reflections.select(rows := flex.bool(wanted)))
        reflections["flags"].set_selected(rows, chosen["flags"])


def without_doubtful(reflections: Table) -> Table:
    """Unflag the summed spots that are mostly noise or ice, so that DIALS passes them over."""
    value, variance = (column(reflections, f"intensity.sum.{n}") for n in ("value", "variance"))
    least = LEAST_SIGMAS * np.sqrt(np.abs(variance))
    if REMOVED_COLUMN in reflections:
        least = np.fmax(least, column(reflections, REMOVED_COLUMN))
    reflections.unset_flags(flex.bool(value < least), reflections.flags.integrated_sum)
    return reflections
