"""What earlier releases had in their survey, and today's has not."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from dials_gmodel.modelling.frames import Frames
from dials_gmodel.modelling.rings.layout import Layout
from dials_gmodel.modelling.survey.passes import RobustSurvey
from dials_gmodel.modelling.survey.statistics import MOST_STACKED, PixelStatistics, ShortStack
from dials_gmodel.runtime.arrays import FloatArray, IntArray

HELD_FRAMES, STRIP_PIXELS = 5, 1 << 15
AUTO_FRAMES_PER_WORKER = 50


class Stack:
    """The sum of any number of frames, and in how many of them each pixel is background."""

    def __init__(self, panels: IntArray, size: int, statistics: PixelStatistics | None = None):
        self.panels, self.statistics = panels, statistics
        self.counts, self.exposure = np.zeros((2, size), np.float32)

    def add(
        self,
        frames: Frames,
        indices: Sequence[int],
        spots: FloatArray,
        after_each: Callable[[FloatArray, IntArray], object] = lambda values, added: None,
    ) -> None:
        """Add frames as `ShortStack.fill` sums them. The statistics get only their spread."""
        spread = self.statistics and dataclasses.replace(
            self.statistics, total=self.statistics.total * 0, images=self.statistics.images * 0
        )
        short = ShortStack(self.panels, self.counts.size, spread)
        for first in range(0, len(indices), MOST_STACKED):
            short.fill(frames, indices[first : first + MOST_STACKED], spots, after_each)
            self.counts += short.counts
            self.exposure += short.exposure

    def record(self) -> None:
        """Pass the sums to the statistics. Call this once, before changing or clearing them."""
        if self.statistics is not None:
            self.statistics.images += self.exposure
            self.statistics.total += self.counts

    def clear(self) -> None:
        """Start again."""
        self.counts.fill(0)
        self.exposure.fill(0)


ON_A_RING = 0.3  # of the diffuse level; lower lets spots in; higher cuts crests out


class GuidedSurvey(RobustSurvey):
    """A `RobustSurvey` with the argument `lift`, which is not read."""

    def __init__(
        self,
        frames: Frames,
        spots: FloatArray,
        layout: Layout,
        diffuse: FloatArray,
        rings: FloatArray,
        lift: FloatArray | None,
        with_statistics: bool,
        row_step: int = 1,
    ):
        super().__init__(frames, spots, layout, diffuse, rings, with_statistics, row_step)
        self.lift = lift
