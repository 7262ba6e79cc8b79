"""Pass DIALS' shoeboxes through an estimator, and write its results back."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from dials.array_family import flex

from dials_gmodel.arrays import IntArray
from dials_gmodel.dials_types import Detector, Experiments, Table
from dials_gmodel.fit.boxes import BACKGROUND, FOREGROUND, OVERLAPPED, Boxes, Fit, Outcome
from dials_gmodel.host.geometry import counts_photons, has_only_marks_below_zero, lets_marks_through
from dials_gmodel.host.spots import column

OUTCOME_COLUMN = "background.outcome"
VARIANCE_COLUMN = "background.model_variance"
CHUNK = 200  # shoeboxes at a time, so that their pixels stay in the processor's cache

# Takes the boxes, their places (panel, x0, y0, z0, z1) and the number of their experiment.
Estimator = Callable[[Boxes, IntArray, int], Fit]


def fill_backgrounds(
    reflections: Table, experiments: Experiments, estimate: Estimator
) -> tuple[Any, Fit]:
    """Fit every shoebox of a table. Return which fits succeeded, and their per-box results."""
    count = len(reflections)
    results = Fit(np.empty(0), np.zeros(count, np.int32), np.zeros(count), np.full(count, np.nan))
    shoeboxes = reflections["shoebox"]
    if count:
        # The table's own bbox column can be out of step with the shoeboxes.
        bbox = shoeboxes.bounding_boxes().as_int().as_numpy_array().reshape(-1, 6)
        panel = shoeboxes.panels().as_numpy_array().astype(np.int64)
        places = np.column_stack([panel, bbox[:, [0, 2, 4, 5]]])
        ids = column(reflections, "id") if "id" in reflections else np.zeros(count, int)
        for number in np.unique(ids).tolist():
            detector = experiments[max(number, 0)].detector if experiments else None
            members = np.flatnonzero(ids == number)
            for rows in np.array_split(members, -(-members.size // CHUNK)):
                chunk = [shoeboxes[row] for row in rows.tolist()]
                fit = _fit_chunk(chunk, places[rows], detector, max(number, 0), estimate)
                for whole, part in zip(results[1:], fit[1:], strict=True):
                    whole[rows] = part
    success = flex.bool(results.outcome != Outcome.FAILED)
    reflections["background.mean"] = shoeboxes.mean_modelled_background()
    reflections[OUTCOME_COLUMN] = flex.int(results.outcome)
    reflections.set_flags(~success, reflections.flags.dont_integrate)
    return success, results


def _fit_chunk(
    shoeboxes: list[Any], places: IntArray, detector: Detector, number: int, estimate: Estimator
) -> Fit:
    panels, panel_of_box = np.unique(places[:, 0], return_inverse=True)
    counting = np.array([not detector or counts_photons(detector[p]) for p in panels.tolist()])
    masks = [shoebox.mask.as_numpy_array() for shoebox in shoeboxes]
    counts = [shoebox.data.as_numpy_array() for shoebox in shoeboxes]
    boxes = Boxes.from_arrays(counts, masks, counting[panel_of_box])
    if detector and lets_marks_through(detector[0]) and has_only_marks_below_zero(boxes.counts):
        boxes.mask[boxes.counts < 0] &= ~np.uint8(BACKGROUND)
    fit = estimate(boxes, places, number)
    for box in np.flatnonzero(fit.outcome == Outcome.FAILED):
        # DIALS would sum this peak over a zero background, unless some of it is marked as bad.
        mask = boxes.mask[boxes.start[box] : boxes.start[box + 1]]
        mask[(mask & FOREGROUND) != 0] |= OVERLAPPED
    mask_type, real_type = type(shoeboxes[0].mask), type(shoeboxes[0].data)
    all_masks = boxes.mask.astype(masks[0].dtype, copy=False)
    background = fit.background.astype(counts[0].dtype, copy=False)
    edges = boxes.start.tolist()
    for shoebox, old, first, last in zip(shoeboxes, masks, edges, edges[1:], strict=False):
        shoebox.background = real_type(background[first:last].reshape(old.shape))
        shoebox.mask = mask_type(all_masks[first:last].reshape(old.shape))
    return fit


def use_model_variance(reflections: Table) -> None:
    """After summation, replace DIALS' variance of a flat local background by the model's."""
    if VARIANCE_COLUMN not in reflections:
        return
    model = column(reflections, VARIANCE_COLUMN)
    old = column(reflections, "background.sum.variance")
    new = np.where(np.isnan(model), old, abs(column(reflections, "background.sum.value")) + model)
    reflections["intensity.sum.variance"] += flex.double(new - old)
    reflections["background.sum.variance"] = flex.double(new)
    del reflections[VARIANCE_COLUMN]
