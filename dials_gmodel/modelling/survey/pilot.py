"""The first look at a sweep: its rings and a rough model, from a sample of the frames."""

from __future__ import annotations

import math

import numpy as np

from dials_gmodel.arrays import BoolArray, FloatArray
from dials_gmodel.model.cells import BINS_PER_PIXEL
from dials_gmodel.model.geometry import Geometry
from dials_gmodel.modelling.job import Runner, Settings, Sweep, seen_enough
from dials_gmodel.modelling.masks import foreground
from dials_gmodel.modelling.masks.outliers import shadow_lift
from dials_gmodel.modelling.rings import radial
from dials_gmodel.modelling.rings.layout import find_layout
from dials_gmodel.modelling.smoothing.average import fit_average
from dials_gmodel.modelling.survey.passes import GuidedSurvey, PlainSurvey
from dials_gmodel.modelling.survey.statistics import noise_dispersion

PILOT_FRAMES, PILOT_SHARE = 16, 1 / 10  # fewer miss faint rings; more are read twice
PILOT_COVERAGE = 0.8  # of the frames; lower lets growing ice bias a pixel; higher leaves too few
ON_A_RING = 0.3  # of the diffuse level; lower lets spots in; higher cuts crests out


def plan_survey(sweep: Sweep, runner: Runner, with_statistics: bool) -> GuidedSurvey:
    """Find the rings, and a rough model to guide the survey, from a sample of the frames."""
    included = sweep.frames.included
    number = min(len(included), max(PILOT_FRAMES, math.ceil(PILOT_SHARE * len(included))))
    chosen = [included[(2 * i + 1) * len(included) // (2 * number)] for i in range(number)]
    groups = {i: chosen[i : i + PILOT_FRAMES] for i in range(0, number, PILOT_FRAMES)}
    spots = foreground.widened(sweep.spots)
    pilot = runner.run("Sampling", PlainSurvey(sweep.frames, spots, sweep.geometry, False), groups)
    counts, exposure = pilot.total.astype(np.float32), pilot.images
    del pilot
    seen_enough(exposure, sweep, Settings())
    steady = _well_covered(sweep.geometry, exposure, number)
    counts *= steady
    exposure *= steady
    layout = find_layout(sweep.geometry, counts, exposure, noise_dispersion(counts, exposure))
    diffuse, rings = fit_average(layout, counts, exposure)
    stray = sweep.unindexed_spots
    pixel = foreground.centre_pixels(stray, layout.geometry.panels)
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
