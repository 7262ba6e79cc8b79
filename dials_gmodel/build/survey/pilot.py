"""The first look at a sweep: its rings and a rough model, from a sample of the frames."""

import dataclasses
import math

import numpy as np

from dials_gmodel.arrays import BoolArray, FloatArray
from dials_gmodel.build.frames import Frame, Frames, FramesView, spread_out
from dials_gmodel.build.job import Settings, Sweep, seen_enough
from dials_gmodel.build.masks.shadows import Light, Unshadowed, tile_means
from dials_gmodel.build.rings.layout import find_layout
from dials_gmodel.build.smoothing.average import fit_average
from dials_gmodel.build.survey.passes import PlainSurvey, RobustSurvey
from dials_gmodel.log import details
from dials_gmodel.model.background import ON_A_CREST
from dials_gmodel.model.geometry import Geometry, Shape, split_panels
from dials_gmodel.model.spots import centre_pixels, widened

PILOT_FRAMES, PILOT_FRACTION = 16, 1 / 10  # these are read a second time
MOST_PILOT_FRAMES = 48
PILOT_COVERAGE = 0.8  # of the frames
NEARBY = 48  # pixels: several spots across
GROUP_FRAMES = 8  # for one thread


@dataclasses.dataclass
class _Watched(FramesView):
    """Frames that note their `tile_means` as they are read."""

    shapes: tuple[Shape, ...]
    means: dict[int, FloatArray] = dataclasses.field(default_factory=dict)

    def read(self, index: int) -> Frame:
        frame = self.source.read(index)
        self.means[index] = tile_means(frame, self.shapes)
        return frame


def plan_survey(sweep: Sweep, step: int) -> RobustSurvey:
    """Find the rings, and a rough model for the survey, from a sample of the frames."""
    spots = widened(sweep.spots)
    frames, counts, exposure = _sample(sweep, spots)
    layout = find_layout(sweep.geometry, counts, exposure)
    diffuse, rings = fit_average(layout, counts, exposure)
    stray = sweep.unindexed_spots
    pixel = centre_pixels(stray, layout.geometry.panels)
    spots = np.concatenate([spots, stray[rings[pixel] < ON_A_CREST * diffuse[pixel]]])
    return RobustSurvey(frames, spots, layout, diffuse, rings, step)


def _sample(sweep: Sweep, spots: FloatArray) -> tuple[Frames, FloatArray, FloatArray]:
    """Return the frames less any moving shadow, and the counts and exposure of a few of them."""
    included = sweep.frames.included
    geometry = sweep.geometry
    number = min(max(PILOT_FRAMES, math.ceil(PILOT_FRACTION * len(included))), MOST_PILOT_FRAMES)
    chosen = spread_out(included, number)
    groups = {k: chosen[k : k + GROUP_FRAMES] for k in range(0, len(chosen), GROUP_FRAMES)}
    watched = _Watched(sweep.frames, geometry.shapes)
    frames = sweep.frames
    pilot = PlainSurvey(watched, spots, geometry, False)(groups)
    if light := Light.learn(geometry, [watched.means[index] for index in chosen]):
        details.info(" A shadow moves over the detector. It is kept out of the model.")
        frames = Unshadowed(frames, light)
        pilot = PlainSurvey(frames, spots, geometry, False)(groups)
    counts = pilot.total.astype(np.float32)
    exposure = pilot.images
    del pilot, watched
    seen_enough(exposure, sweep, Settings())
    steady = _well_covered(geometry, exposure, len(chosen))
    counts *= steady
    exposure *= steady
    return frames, counts, exposure


def _well_covered(geometry: Geometry, exposure: FloatArray, frames: int) -> BoolArray:
    """Choose the pixels that were seldom masked, as far as the spots and shadows nearby allow.

    If the ice is growing, the mean of a pixel that was often masked is not that of the scan.
    """
    steady = np.empty(exposure.size, bool)
    for seen, out in zip(
        *(split_panels(a, geometry.shapes) for a in (exposure, steady)), strict=True
    ):
        starts = np.arange(0, seen.shape[1], NEARBY)
        for top in range(0, len(seen), NEARBY):
            strip = seen[top : top + NEARBY]
            total, area = np.add.reduceat([strip.sum(axis=0), (strip > 0).sum(axis=0)], starts, 1)
            least = np.minimum(PILOT_COVERAGE * frames, np.floor(total / np.maximum(area, 1)))
            out[top : top + NEARBY] = strip >= least.repeat(NEARBY)[: seen.shape[1]]
    return steady
