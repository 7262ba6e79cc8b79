"""Follow the background through the scan, given its average."""

from __future__ import annotations

import numpy as np

from dials_gmodel.model.background import SweepModel
from dials_gmodel.model.variation import Variation, time_blocks
from dials_gmodel.modelling import description
from dials_gmodel.modelling.rings.layout import Layout
from dials_gmodel.modelling.smoothing.fields import fit_fields
from dials_gmodel.modelling.survey.passes import RobustSurvey, Tally
from dials_gmodel.modelling.survey.totals import Totals
from dials_gmodel.runtime.arrays import FloatArray
from dials_gmodel.runtime.threads import each


def follow_scan(
    survey: RobustSurvey, totals: Totals, average: tuple[FloatArray, FloatArray]
) -> SweepModel:
    """Return the model that varies the `average` diffuse part and rings as the blocks do."""
    layout, (diffuse, rings) = survey.layout, average
    blocks = time_blocks(len(survey.frames))
    old = totals.rough_sums
    new = layout.cell_sums(totals.counts, totals.exposure, *average)
    change = np.divide(new, old, out=np.ones_like(new), where=(old > 0) & (new[:, 1:2] > 0))
    change[:, 0] = 1
    sums = _changed_sums(totals.tally, len(blocks), change.astype(np.float32))
    edges = [block.start for block in blocks] + [blocks[-1].stop]
    history = description.radial_history(layout, sums, diffuse + rings, totals.exposure, edges)
    variation, block_levels = _fit_variation(layout, totals.tally, blocks, sums)
    found = description.describe_rings(layout, sums, variation.fields, block_levels)
    shapes = layout.geometry.shapes
    return SweepModel(shapes, diffuse, rings, variation, found_rings=found, history=history)


def _changed_sums(tally: Tally, block_count: int, change: FloatArray) -> FloatArray:
    """Take the survey's sums out of the tally, times `change`, as (block, cell, 3)."""
    least = np.tile(np.array([-np.inf, 0, 0], np.float32), (len(change), 1))
    sums = np.empty((block_count, *change.shape), np.float32)

    def move(number: int) -> None:
        np.multiply(tally.block_sums.pop(number, np.float32(0)), change, out=sums[number])
        np.maximum(sums[number], least, out=sums[number])

    each(move, range(block_count))
    return sums


def _fit_variation(
    layout: Layout, tally: Tally, blocks: list[range], sums: FloatArray
) -> tuple[Variation, FloatArray]:
    """Return the variation through the scan, and the mean levels of each block."""
    seen = np.array(sorted(tally.levels))
    measured = np.array([tally.levels[index] for index in seen])
    measured /= measured.mean(axis=0)
    frame = np.arange(blocks[-1].stop)
    levels = np.column_stack([np.interp(frame, seen, column) for column in measured.T])
    block_levels = np.ones((len(blocks), 2), np.float32)
    knots = np.array([(block.start + block.stop - 1) / 2 for block in blocks])
    for number, block in enumerate(blocks):
        if (inside := (seen >= block.start) & (seen < block.stop)).any():
            block_levels[number] = measured[inside].mean(axis=0)
            # A block tells most about the frames in which the rings were brightest.
            knots[number] = np.average(seen[inside], weights=measured[inside, 1])
    fields = fit_fields(layout.cells, sums, layout.dispersion, block_levels)
    variation = Variation(layout.geometry, layout.cells, levels.astype(np.float32), knots, fields)
    return variation, block_levels
