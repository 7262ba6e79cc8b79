"""Build the model of one sweep from its frames."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from dials_gmodel.arrays import BoolArray, FloatArray
from dials_gmodel.errors import InputError
from dials_gmodel.model import description, foreground, radial
from dials_gmodel.model.average import Layout, find_layout, fit_average
from dials_gmodel.model.background import SweepModel
from dials_gmodel.model.cells import BINS_PER_PIXEL, cell_sums
from dials_gmodel.model.fields import fit_fields
from dials_gmodel.model.geometry import COLUMNS, FIRST_PIXEL, ROWS, Geometry
from dials_gmodel.model.outliers import reject_outliers, shadow_lift
from dials_gmodel.model.polar import PolarGrid
from dials_gmodel.model.probe import probe_prior
from dials_gmodel.model.published import smooth_image
from dials_gmodel.model.statistics import Frames, PixelStatistics, noise_dispersion
from dials_gmodel.model.survey import GuidedSurvey, PlainSurvey, Tally
from dials_gmodel.model.variation import Variation, time_blocks

PILOT_FRAMES, PILOT_SHARE = 16, 1 / 10
PILOT_COVERAGE = 0.8
ON_A_RING = 0.3  # of the diffuse level


@dataclasses.dataclass(frozen=True)
class Settings:
    """The choices of `dials.model_background`; see docs/parameters.md."""

    published: bool = False
    min_images: int = 1
    filter_type: str = "median"
    kernel_size: int = 50
    niter: int = 100
    image_type: str = "mean"


@dataclasses.dataclass(frozen=True)
class Sweep:
    """Everything that the modeller needs to know about a sweep."""

    frames: Frames
    geometry: Geometry
    spots: FloatArray = dataclasses.field(default_factory=foreground.no_spots)
    # A spot finder also fires on the crest of a sharp ring, and masking that would cut the
    # ring out of the model. So on a ring these are left to the test for outliers.
    unindexed_spots: FloatArray = dataclasses.field(default_factory=foreground.no_spots)
    counting: bool = True


@dataclasses.dataclass(frozen=True)
class Built:
    """A model, with what the diagnostic pictures need if they were asked for."""

    model: SweepModel
    geometry: Geometry
    counts: FloatArray  # of the pixels that went into the model
    exposure: FloatArray  # in frames
    statistics: PixelStatistics | None


class Runner:
    """Runs a survey over blocks of frames, in this process. The host can spread it instead."""

    def run(self, label: str, survey: Any, blocks: dict[int, list[int]]) -> Any:
        """Return the findings of `survey` on all the `blocks`."""
        return survey(blocks)


def build_model(
    sweep: Sweep,
    settings: Settings | None = None,
    runner: Runner | None = None,
    diagnostics: bool = False,
) -> Built:
    """Model the background of a sweep; docs/method.md describes each step."""
    settings, runner = settings or Settings(), runner or Runner()
    if not sweep.frames.included:
        raise InputError("Every image of the sweep is excluded, so there is nothing to model.")
    if settings.published:
        return _build_published(sweep, settings, runner)
    return _build_adaptive(sweep, settings, runner, diagnostics)


def _blocks(frames: Frames) -> dict[int, list[int]]:
    included = set(frames.included)
    members = ([i for i in block if i in included] for block in time_blocks(len(frames)))
    return {number: block for number, block in enumerate(members) if block}


def _seen_enough(images: FloatArray, sweep: Sweep, settings: Settings) -> BoolArray:
    least = min(settings.min_images, len(sweep.frames.included))
    if not (enough := images >= least).any():
        raise InputError(
            f"No pixel is free of spots and masks on {least} image(s), so there is nothing to "
            "model. Check the masks, the trusted range and modeller.min_images."
        )
    return enough


def _build_published(sweep: Sweep, settings: Settings, runner: Runner) -> Built:
    spots = np.concatenate([foreground.widened(sweep.spots), sweep.unindexed_spots])
    survey = PlainSurvey(sweep.frames, spots, sweep.geometry, True)
    statistics = runner.run("Reading", survey, _blocks(sweep.frames))
    valid = _seen_enough(statistics.images, sweep, settings)
    image = statistics.mean() if settings.image_type == "mean" else statistics.minimum
    grid = PolarGrid(sweep.geometry)
    smooth = smooth_image(
        grid, image, valid, settings.filter_type, settings.kernel_size, settings.niter
    )
    counts, exposure = (statistics.total * valid).astype(np.float32), statistics.images * valid
    found, history = description.describe_sum(sweep.geometry, counts, exposure, len(sweep.frames))
    smooth = np.maximum(smooth, 0)
    model = SweepModel(sweep.geometry.shapes, smooth, found_rings=found, history=history)
    return Built(model, sweep.geometry, counts, exposure, statistics)


def _build_adaptive(sweep: Sweep, settings: Settings, runner: Runner, diagnostics: bool) -> Built:
    survey = _plan_survey(sweep, runner, diagnostics or settings.min_images > 1)
    tally = runner.run("Reading", survey, _blocks(sweep.frames))
    layout, guide = survey.layout, (survey.diffuse, survey.rings)
    counts, exposure = tally.counts.astype(np.float32), tally.exposure(layout.cell)
    tally.counts = tally.weighted_exposure = np.empty(0)  # large, and no longer needed
    if tally.statistics:
        enough = _seen_enough(tally.statistics.images, sweep, settings)
        counts *= enough
        exposure *= enough
    # What stays in one place, such as a warm pixel, may stand out only in the whole sum.
    panels = layout.geometry.panels
    reject_outliers(
        counts,
        exposure,
        *guide,
        layout.cells,
        layout.cell,
        panels,
        layout.dispersion,
        lift=survey.lift,
    )
    diffuse, rings = fit_average(layout, counts, exposure)
    blocks = time_blocks(len(sweep.frames))
    sums = _sums_against(layout, tally, len(blocks), exposure, guide, (diffuse, rings))
    edges = [block.start for block in blocks] + [blocks[-1].stop]
    history = description.radial_history(layout, sums, diffuse + rings, exposure, edges)
    variation, block_levels = _fit_variation(layout, tally, blocks, sums)
    found = description.describe_rings(layout, sums, variation.fields, block_levels)
    model = SweepModel(
        layout.geometry.shapes, diffuse, rings, variation, found_rings=found, history=history
    )
    prior = probe_prior(model, sweep.frames, survey.spots, sweep.counting)
    model = dataclasses.replace(model, prior=prior)
    return Built(model, layout.geometry, counts, exposure, tally.statistics)


def _plan_survey(sweep: Sweep, runner: Runner, with_statistics: bool) -> GuidedSurvey:
    """Find the rings, and a rough model to guide the survey, from a sample of the frames."""
    included = sweep.frames.included
    number = min(len(included), max(PILOT_FRAMES, math.ceil(PILOT_SHARE * len(included))))
    chosen = [included[(2 * i + 1) * len(included) // (2 * number)] for i in range(number)]
    groups = {i: chosen[i : i + PILOT_FRAMES] for i in range(0, number, PILOT_FRAMES)}
    spots = foreground.widened(sweep.spots)
    pilot = runner.run("Sampling", PlainSurvey(sweep.frames, spots, sweep.geometry, False), groups)
    counts, exposure = pilot.total.astype(np.float32), pilot.images
    del pilot
    _seen_enough(exposure, sweep, Settings())
    steady = _well_covered(sweep.geometry, exposure, number)
    counts *= steady
    exposure *= steady
    layout = find_layout(sweep.geometry, counts, exposure, noise_dispersion(counts, exposure))
    diffuse, rings = fit_average(layout, counts, exposure)
    stray = sweep.unindexed_spots
    panel = layout.geometry.panels[stray[:, foreground.PANEL].astype(int)]
    x = np.clip(stray[:, foreground.X].astype(int), 0, panel[:, COLUMNS] - 1)
    y = np.clip(stray[:, foreground.Y].astype(int), 0, panel[:, ROWS] - 1)
    pixel = panel[:, FIRST_PIXEL] + y * panel[:, COLUMNS] + x
    spots = np.concatenate([spots, stray[rings[pixel] < ON_A_RING * diffuse[pixel]]])
    lift = shadow_lift(diffuse, layout.geometry.shapes)
    return GuidedSurvey(sweep.frames, spots, layout, diffuse, rings, lift, with_statistics)


def _well_covered(geometry: Geometry, exposure: FloatArray, frames: int) -> BoolArray:
    """Choose the pixels that were seldom masked, as far as the spots at their radius allow.

    If the ice is growing, the mean of a pixel that was often masked is not that of the scan.
    """
    radius, bins = geometry.polar_maps()[0], geometry.reach * BINS_PER_PIXEL
    total, seen = radial.radial_sums(radius, exposure, np.minimum(exposure, 1), bins)
    least = np.minimum(PILOT_COVERAGE * frames, np.floor(total / np.maximum(seen, 1)))
    return np.asarray(exposure >= radial.from_profile(least, radius) - np.float32(0.01))


def _sums_against(
    layout: Layout,
    tally: Tally,
    block_count: int,
    exposure: FloatArray,
    guide: tuple[FloatArray, FloatArray],
    average: tuple[FloatArray, FloatArray],
) -> FloatArray:
    """Return the survey's sums as (block, cell, 3), with `average` in place of the `guide`."""
    sums = np.zeros((block_count, layout.cells.count, 3), np.float32)
    for number in list(tally.block_sums):
        sums[number] = tally.block_sums.pop(number)
    old, new = (
        cell_sums(layout.cell, layout.cells.count, exposure, exposure, *images)[:, 1:]
        for images in (guide, average)
    )
    sums[..., 1:] *= np.divide(new, old, out=np.ones_like(new), where=old > 0).astype(np.float32)
    np.maximum(sums[..., 1:], 0, out=sums[..., 1:])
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
