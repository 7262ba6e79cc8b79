"""Pass DIALS' shoeboxes through an estimator, and write its results back."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from dials.array_family import flex

from dials_gmodel.fit.boxes import BACKGROUND, FOREGROUND, OVERLAPPED, VALID, Boxes, Fit, Outcome
from dials_gmodel.fit.photons import noise_of_boxes
from dials_gmodel.host.geometry import lets_marks_through, lowest_count, negatives_are_marks
from dials_gmodel.host.images.readout import Readout
from dials_gmodel.host.reflections.columns import column, shoebox_places
from dials_gmodel.runtime.arrays import FloatArray, IntArray
from dials_gmodel.runtime.dials_types import Experiments, Table

OUTCOME_COLUMN = "background.outcome"
CHUNK = 400  # shoeboxes; fewer cost calls from Python, more leave the processor's cache
READOUT_BOXES = 400  # fewer measure the noise badly; more are copied twice


class Batch(NamedTuple):
    """Some shoeboxes of one experiment."""

    boxes: Boxes
    places: IntArray  # panel, x0, y0, z0 and z1
    experiment: int
    rows: IntArray  # of the table
    readout: Readout


Columns = dict[str, FloatArray]


def fit_table(
    reflections: Table,
    experiments: Experiments,
    estimate: Callable[[Batch], tuple[Fit, Columns]],
    readouts: Mapping[int, Readout] | None = None,
) -> tuple[Any, Columns]:
    """Fit every shoebox of a table. Return which fits succeeded, and the estimator's columns.

    An experiment that `readouts` lacks has its own measured from these shoeboxes.
    """
    count, shoeboxes = len(reflections), reflections["shoebox"]
    outcome, columns = np.zeros(count, np.int32), Columns()
    marked = False
    if count:
        places, ids = shoebox_places(reflections), column(reflections, "id", 0).clip(0)
        for number in np.unique(ids).tolist():
            members = np.flatnonzero(ids == number)
            if (readout := (readouts or {}).get(number)) is None:
                sample = members[:: members.size // READOUT_BOXES + 1].tolist()
                readout = _readout([shoeboxes[row] for row in sample], experiments, number)
            marked |= readout.lowest > -1e30
            for rows in np.array_split(members, -(-members.size // CHUNK)):
                chunk = [shoeboxes[row] for row in rows.tolist()]
                boxes = _packed(chunk, readout.lowest)
                fit, found = estimate(Batch(boxes, places[rows], number, rows, readout))
                _write_back(chunk, boxes, fit)
                outcome[rows] = fit.outcome
                for name, values in found.items():
                    columns.setdefault(name, np.full(count, np.nan))[rows] = values
    success = flex.bool(outcome != Outcome.FAILED)
    reflections["background.mean"] = shoeboxes.mean_modelled_background()
    reflections[OUTCOME_COLUMN] = flex.int(outcome)
    if marked:  # DIALS looked before we masked them
        reflections.contains_invalid_pixels()
    reflections.set_flags(~success, reflections.flags.dont_integrate)
    return success, columns


def _packed(shoeboxes: list[Any], lowest: float = -1e30) -> Boxes:
    masks = [shoebox.mask.as_numpy_array() for shoebox in shoeboxes]
    boxes = Boxes.from_arrays([shoebox.data.as_numpy_array() for shoebox in shoeboxes], masks)
    if lowest > -1e30:
        boxes.mask[boxes.counts < lowest] &= ~np.uint8(VALID | BACKGROUND)
    return boxes


def _readout(shoeboxes: list[Any], experiments: Experiments, number: int) -> Readout:
    boxes, lowest = _packed(shoeboxes), -1e30
    if experiments and lets_marks_through(panel := experiments[number].detector[0]):
        raw = np.rint(boxes.counts * panel.get_gain() + panel.get_pedestal())
        if negatives_are_marks(raw * (boxes.mask & VALID)):
            boxes = _packed(shoeboxes, lowest := lowest_count(panel))
    return Readout(noise_of_boxes(boxes), lowest)


def _write_back(shoeboxes: list[Any], boxes: Boxes, fit: Fit) -> None:
    for box in np.flatnonzero(fit.outcome == Outcome.FAILED):
        # DIALS would sum this peak over a zero background, unless some of it is marked as bad.
        mask = boxes.mask[boxes.start[box] : boxes.start[box + 1]]
        mask[(mask & FOREGROUND) != 0] |= OVERLAPPED
    mask, data = shoeboxes[0].mask, shoeboxes[0].data
    mask_type, real_type = type(mask), type(data)
    masks = boxes.mask.astype(mask.as_numpy_array().dtype, copy=False)
    background = fit.background.astype(data.as_numpy_array().dtype, copy=False)
    edges = boxes.start.tolist()
    for shoebox, shape, first, last in zip(
        shoeboxes, boxes.shape.tolist(), edges, edges[1:], strict=False
    ):
        shoebox.background = real_type(background[first:last].reshape(shape))
        shoebox.mask = mask_type(masks[first:last].reshape(shape))
