"""DIALS' shoeboxes as flat arrays, and their backgrounds written back."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dials_gmodel.arrays import IntArray
from dials_gmodel.fit.boxes import BACKGROUND, FOREGROUND, OVERLAPPED, VALID, Boxes, Fit, Outcome
from dials_gmodel.io.columns import shoebox_places
from dials_gmodel.io.dials_types import Table

CHUNK = 400  # shoeboxes: about what the processor's cache holds


class Batch(NamedTuple):
    """Some shoeboxes of one experiment."""

    boxes: Boxes
    places: IntArray  # panel, x0, y0, z0 and z1
    rows: IntArray  # of the table
    shoeboxes: list[Any]  # DIALS' own

    def write_back(self, fit: Fit) -> None:
        """Give DIALS' shoeboxes their backgrounds and their masks."""
        boxes, shoeboxes = self.boxes, self.shoeboxes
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


def batches(table: Table, rows: IntArray, lowest: float) -> Iterator[Batch]:
    """Yield the shoeboxes of some rows. A pixel below `lowest` is a mark, and is made invalid."""
    places, all_shoeboxes = shoebox_places(table), table["shoebox"]
    for part in np.array_split(rows, -(-rows.size // CHUNK)):
        shoeboxes = [all_shoeboxes[row] for row in part.tolist()]
        masks = [shoebox.mask.as_numpy_array() for shoebox in shoeboxes]
        boxes = Boxes.from_arrays([shoebox.data.as_numpy_array() for shoebox in shoeboxes], masks)
        if lowest > -1e30:
            boxes.mask[boxes.counts < lowest] &= ~np.uint8(VALID | BACKGROUND)
        yield Batch(boxes, places[part], part, shoeboxes)
