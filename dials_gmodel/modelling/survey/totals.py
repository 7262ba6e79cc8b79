"""Read every frame, and keep the sums that are free of outliers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dials_gmodel.modelling.job import Runner, Settings, Sweep, frame_blocks, seen_enough
from dials_gmodel.modelling.masks.outliers import mask_outliers
from dials_gmodel.modelling.survey.passes import RobustSurvey, Tally
from dials_gmodel.runtime.arrays import FloatArray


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
    exposure, tally.weighted_exposure = tally.exposure(layout.cell), np.empty(0)
    if tally.statistics and settings.min_images > 1:
        enough = seen_enough(tally.statistics.images, sweep, settings)
        counts *= enough
        exposure *= enough
    # What stays in one place, such as a warm pixel, may stand out only in the whole sum.
    rough = layout.rough_model(survey.diffuse, survey.rings)
    sums = mask_outliers(counts, exposure, rough, layout.cells)[0]
    survey.diffuse = survey.rings = np.empty(0)
    return Totals(counts, exposure, tally, sums)
