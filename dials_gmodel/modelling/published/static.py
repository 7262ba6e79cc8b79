"""Build the static model of Parkhurst et al. (2017) from the frames."""

from __future__ import annotations

import numpy as np

from dials_gmodel.model.background import SweepModel
from dials_gmodel.modelling import description
from dials_gmodel.modelling.job import Built, Runner, Settings, Sweep, frame_blocks, seen_enough
from dials_gmodel.modelling.masks import foreground
from dials_gmodel.modelling.published.filtering import smooth_image
from dials_gmodel.modelling.published.polar import PolarGrid
from dials_gmodel.modelling.survey.passes import PlainSurvey


def build_published(sweep: Sweep, settings: Settings, runner: Runner) -> Built:
    """Average the frames, filter along the rings and fill the holes."""
    spots = np.concatenate([foreground.widened(sweep.spots), sweep.unindexed_spots])
    survey = PlainSurvey(sweep.frames, spots, sweep.geometry, True)
    statistics = runner.run("Reading", survey, frame_blocks(sweep.frames))
    valid = seen_enough(statistics.images, sweep, settings)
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
