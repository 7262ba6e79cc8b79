"""Write the fits of one table of shoeboxes into it, through DIALS' next steps."""

import contextlib
import functools
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from dials.array_family import flex

from dials_gmodel.arrays import FloatArray
from dials_gmodel.fit.boxes import Outcome
from dials_gmodel.fit.exposure import FLICKER
from dials_gmodel.io.columns import FRACTION, LIGHT, OUTCOME, UNINFORMATIVE, column, flagged, write
from dials_gmodel.io.dials_types import Table
from dials_gmodel.plugin.patching import replaced

EVEN_WEIGHTS = 1.0  # photons: the least that gives a blank frame no great weight in DIALS' fit
Found = dict[str, FloatArray]  # the fields of `Estimate` and `Intensities`, for each row


def write_columns(table: Table, found: Found) -> Any:
    """Write what is known of the backgrounds, and return which fits succeeded.

    DIALS then sums and fits with variances that assume photons and a flat background. So this table
    is given methods of its own for those two steps.
    """
    outcome = found.get("outcome", np.empty(0)).astype(np.int32)
    success = flex.bool(outcome != Outcome.FAILED)
    table["background.mean"] = table["shoebox"].mean_modelled_background()
    table[OUTCOME] = flex.int(outcome)
    table.set_flags(~success, table.flags.dont_integrate)
    for name in found.keys() & {"scale", "removed", "shortfall", "strays", "displacement"}:
        write(table, f"background.{name}", found[name])
    # Every table has this, for DIALS fills a column with zeros where a job lacks it.
    mean = column(table, "background.mean") - found.get("floor", 0)
    write(table, LIGHT, np.where(np.isnan(light := found.get("light", mean)), mean, light))
    if "gain" in found:
        _once_in_place_of(table, "compute_summed_intensity", _summation, found)
    if "floor_for_dials" in found:
        _once_in_place_of(table, "compute_fitted_intensity", _fit_by_dials, found)
    return success


def _once_in_place_of(table: Table, name: str, step: Callable[..., Any], found: Found) -> None:
    reference = weakref.ref(table)  # a cycle would keep its shoeboxes alive

    def method(*args: Any, **kwargs: Any) -> Any:
        delattr(own := reference(), name)
        return step(own, found, functools.partial(getattr(own, name), *args, **kwargs))

    setattr(table, name, method)


def _summation(table: Table, found: Found, as_dials_does: Callable[[], Any]) -> Any:
    result = as_dials_does()
    later = found.get("later_gain", 1)
    background = found["background_variance"]
    summed = background + found["gain"] * abs(column(table, "intensity.sum.value"))
    for name, ours in (("background.sum.variance", background), ("intensity.sum.variance", summed)):
        write(table, name, np.where(np.isnan(ours), column(table, name), ours / later))
    if "value" in found:
        _write_own_fit(table, found)
    return result


def _write_own_fit(table: Table, found: Found) -> None:
    """Give the columns and flags of DIALS' own fit. `finish` judges the pieces together."""
    done = ~flagged(table, "dont_integrate") & (found["variance"] > 0)
    for name, source, otherwise in (
        ("intensity.prf.value", "value", 0),
        ("intensity.prf.variance", "variance", -1),
        ("profile.correlation", "correlation", 0),
        (FRACTION, "fraction", 0),
    ):
        write(table, name, np.where(done, found[source], otherwise))
    table[UNINFORMATIVE] = flex.bool(done & (found["uninformative"] > 0))
    table.set_flags(flex.bool(done), table.flags.integrated_prf)
    table.set_flags(flex.bool(~done), table.flags.failed_during_profile_fitting)


def _fit_by_dials(table: Table, found: Found, as_dials_does: Callable[[], Any]) -> Any:
    """DIALS takes a pixel's value for its variance, so lend it pixels counted from the floor."""
    if "value" in found:  # it is fitting for the sake of another sweep
        return None
    dim = np.minimum(found.get("shortfall", 0) / FLICKER, 1)
    floor = np.nan_to_num(found["floor"] - EVEN_WEIGHTS * found["gain"] * dim)
    gain = found["gain"]
    with contextlib.ExitStack() as undo:
        for row in np.flatnonzero(floor).tolist():
            box = table["shoebox"][row]
            by = float(floor[row])
            undo.enter_context(replaced(box, data=box.data - by, background=box.background - by))
        result = as_dials_does()
    if "intensity.prf.variance" in table:
        theirs = column(table, "intensity.prf.variance")
        write(
            table,
            "intensity.prf.variance",
            np.where(theirs > 0, np.nan_to_num(gain, nan=1), 1) * theirs,
        )
    return result
