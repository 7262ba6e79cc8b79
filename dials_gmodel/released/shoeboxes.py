"""The way to DIALS' shoeboxes in release 0.1.1."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from dials_gmodel.fit.boxes import Boxes, Fit
from dials_gmodel.host.reflections.shoeboxes import OUTCOME_COLUMN, Batch, Columns, fit_table
from dials_gmodel.host.reflections.variances import SUMMED, correct_summation, pass_on
from dials_gmodel.host.spots import Observed, column, timed_spots
from dials_gmodel.host.sweeps import SweepGroup
from dials_gmodel.runtime.arrays import FloatArray, IntArray
from dials_gmodel.runtime.dials_types import Experiments, Table

VARIANCE_COLUMN = "background.model_variance"
Estimator = Callable[[Boxes, IntArray, int], Fit]


def fill_backgrounds(
    reflections: Table, experiments: Experiments, estimate: Estimator
) -> tuple[Any, Fit]:
    """Fit every shoebox of a table. Return which fits succeeded, and their per-box results."""

    def with_columns(batch: Batch) -> tuple[Fit, Columns]:
        fit = estimate(batch.boxes, batch.places, batch.experiment)
        return fit, {"scale": fit.scale, "variance": fit.variance}

    success, columns = fit_table(reflections, experiments, with_columns)
    rest = (columns.get(name, np.empty(0)) for name in ("scale", "variance"))
    return success, Fit(np.empty(0), column(reflections, OUTCOME_COLUMN).copy(), *rest)


def use_model_variance(reflections: Table) -> None:
    """After summation, replace DIALS' variance of a flat local background by the model's."""
    if VARIANCE_COLUMN in reflections:
        whole = abs(column(reflections, "background.sum.value")) + column(
            reflections, VARIANCE_COLUMN
        )
        pass_on(reflections, dict(zip(SUMMED, (whole, np.ones_like(whole)), strict=True)))
        del reflections[VARIANCE_COLUMN]
    correct_summation(reflections)


def sweep_spots(
    group: SweepGroup, observed: Mapping[int, Sequence[Observed]], force_static: bool = False
) -> tuple[FloatArray, FloatArray]:
    """Return the Bragg spots of a sweep, and the unindexed spots of its tables."""
    return timed_spots(group, observed, force_static)[:2]
