"""Build the model of one sweep from its frames."""

import dataclasses
from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import FloatArray, Pair
from dials_gmodel.build import description
from dials_gmodel.build.controls import hide_controls
from dials_gmodel.build.frames import InPhotons, frame_noise
from dials_gmodel.build.job import Built, Runner, Settings, Sweep, frame_blocks, seen_enough
from dials_gmodel.build.published import build_published
from dials_gmodel.build.rings.layout import Layout
from dials_gmodel.build.smoothing.average import fit_average
from dials_gmodel.build.smoothing.fields import fit_fields
from dials_gmodel.build.survey.passes import RobustSurvey, Tally
from dials_gmodel.build.survey.pilot import plan_survey
from dials_gmodel.errors import InputError
from dials_gmodel.model.background import SweepModel
from dials_gmodel.model.variation import Variation, time_blocks


def build_model(
    sweep: Sweep,
    settings: Settings | None = None,
    runner: Runner | None = None,
    diagnostics: bool = False,
) -> Built:
    """Model the background of a sweep, by the steps of docs/method.md.

    Args:
        sweep: Its frames in the detector's units, and its spots in pixels and frames from zero.
        settings: Which model. Unset: the adaptive one.
        runner: Where the frames are read. Unset: in this process.
        diagnostics: Whether to keep the statistics of each pixel, for pictures.
    """
    settings = settings or Settings()
    runner = runner or Runner()
    if not sweep.frames.included:
        raise InputError("Every image of the sweep is excluded, so there is nothing to model.")
    noise = sweep.noise or frame_noise(sweep.frames, sweep.geometry.shapes)
    in_photons = dataclasses.replace(sweep, frames=InPhotons(sweep.frames, noise))
    if settings.published:
        built = build_published(in_photons, settings, runner)
    else:
        built = _build_adaptive(in_photons, settings, runner, diagnostics)
    return built.in_units_of(noise)


def _build_adaptive(sweep: Sweep, settings: Settings, runner: Runner, diagnostics: bool) -> Built:
    survey = plan_survey(sweep, 1 if settings.min_images > 1 else diagnostics * settings.step)
    controls = hide_controls(survey, sweep)
    totals = read_totals(survey, sweep, settings, runner)
    average = fit_average(survey.layout, totals.counts, totals.exposure)
    model = dataclasses.replace(follow_scan(survey, totals, average), controls=controls)
    return Built(
        model, survey.layout.geometry, totals.counts, totals.exposure, totals.tally.statistics
    )


class Totals(NamedTuple):
    """The sums of each pixel over the whole scan, and the rest of the survey's findings."""

    counts: FloatArray
    exposure: FloatArray  # in average frames
    tally: Tally
    rough_sums: FloatArray  # their `cell_sums` against the rough model


def read_totals(survey: RobustSurvey, sweep: Sweep, settings: Settings, runner: Runner) -> Totals:
    """Run the survey over all the frames. That uses up its rough model."""
    tally = runner.run("Reading", survey, frame_blocks(sweep.frames))
    layout = survey.layout
    counts, tally.counts = tally.counts.astype(np.float32), np.empty(0)  # these are large
    exposure = tally.exposure(layout.cell)
    tally.weighted_exposure = np.empty(0)
    if tally.statistics and settings.min_images > 1:
        enough = seen_enough(tally.statistics.images, sweep, settings)
        counts *= enough
        exposure *= enough
    sums = layout.cell_sums(counts, exposure, survey.diffuse, survey.rings)
    survey.diffuse = survey.rings = np.empty(0)
    return Totals(counts, exposure, tally, sums)


def follow_scan(survey: RobustSurvey, totals: Totals, average: Pair) -> SweepModel:
    """Return the model that varies the `average` diffuse part and rings as the blocks do."""
    layout = survey.layout
    diffuse, rings = average
    blocks = time_blocks(len(survey.frames))
    old = totals.rough_sums
    new = layout.cell_sums(totals.counts, totals.exposure, *average)
    change = np.divide(new, old, out=np.ones_like(new), where=(old > 0) & (new[:, 1:2] > 0))
    change[:, 0] = 1
    sums = _changed_sums(totals.tally, len(blocks), change)
    edges = [block.start for block in blocks] + [blocks[-1].stop]
    history = description.radial_history(layout, sums, diffuse + rings, totals.exposure, edges)
    variation, block_levels = _fit_variation(layout, totals.tally, blocks, sums)
    found = description.describe_rings(layout, sums, variation.fields, block_levels)
    shapes = layout.geometry.shapes
    return SweepModel(shapes, diffuse, rings, variation, found_rings=found, history=history)


def _changed_sums(tally: Tally, block_count: int, change: FloatArray) -> FloatArray:
    """Take the survey's sums out of the tally, times `change`, as (block, cell, 3)."""
    sums = np.zeros((block_count, *change.shape), np.float32)
    while tally.block_sums:
        number, block = tally.block_sums.popitem()
        sums[number] = np.maximum(block * change, [-np.inf, 0, 0])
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
    fields = fit_fields(layout.cells, sums, block_levels)
    variation = Variation(layout.geometry, layout.cells, levels.astype(np.float32), knots, fields)
    return variation, block_levels
