"""The passes over the frames. Each is a picklable task that can run in any process."""

from __future__ import annotations

import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from dials_gmodel.arrays import FloatArray, IntArray, Pair
from dials_gmodel.build.frames import Frames
from dials_gmodel.build.masks.outliers import mask_outliers, refit_levels
from dials_gmodel.build.rings.layout import Layout
from dials_gmodel.build.survey.statistics import MOST_STACKED, PixelStatistics, ShortStack
from dials_gmodel.compiled import add_times, compiled
from dials_gmodel.model.geometry import Geometry
from dials_gmodel.parallel import each

SUDDEN = 1.4  # a step in brightness, well beyond flicker
LEVEL_SAMPLE = 100_000  # pixels, which give a level to 1% at a background of 0.1
BRIGHTEST = 64.0  # a stack over the rough model: the range of the weights

_TALLY = threading.Lock()

Tick = Callable[[], object]


def _stacks(frames: Sequence[int]) -> Iterator[Sequence[int]]:
    count = math.ceil(len(frames) / MOST_STACKED)
    for i in range(count):
        yield frames[len(frames) * i // count : len(frames) * (i + 1) // count]


class _ThreadStacks(threading.local):
    """A stack for each thread, made when it first asks."""

    def __init__(self, geometry: Geometry, statistics: PixelStatistics | None):
        self.geometry = geometry
        self.statistics = statistics

    @functools.cached_property
    def own(self) -> ShortStack:
        return ShortStack(self.geometry.panels, self.geometry.size, self.statistics)


@dataclasses.dataclass
class PlainSurvey:
    """Collect the statistics of each pixel, with no attempt to reject outliers."""

    frames: Frames
    spots: FloatArray
    geometry: Geometry
    spread: bool

    def __call__(self, blocks: dict[int, list[int]], tick: Tick = lambda: None) -> PixelStatistics:
        statistics = PixelStatistics.empty(self.geometry.shapes, self.spread)
        stacks = _ThreadStacks(self.geometry, statistics)

        def add(batch: Sequence[int]) -> None:
            stacks.own.fill(self.frames, batch, self.spots, lambda *_: tick())

        each(add, (batch for block in blocks.values() for batch in _stacks(block)))
        return statistics


@dataclasses.dataclass
class Tally:
    """What a `RobustSurvey` found, free of outliers."""

    counts: FloatArray  # of each pixel
    weighted_exposure: IntArray  # frames seen by each pixel, each weighted by its brightness
    weighted_frames: FloatArray  # the same for a pixel of each cell that is never masked
    block_sums: dict[int, FloatArray]  # `cell_sums` against the rough model
    levels: dict[int, tuple[float, float]]  # of each frame's diffuse part and rings
    statistics: PixelStatistics | None

    def merge(self, other: Tally) -> None:
        """Add the findings from other blocks."""
        self.counts += other.counts
        self.weighted_exposure += other.weighted_exposure
        self.weighted_frames += other.weighted_frames
        self.block_sums |= other.block_sums
        self.levels |= other.levels
        if self.statistics and other.statistics:
            self.statistics.merge(other.statistics)

    def exposure(self, cell: IntArray) -> FloatArray:
        """Return the number of average frames that the `counts` of each pixel amount to.

        A pixel that was masked while the ice was thin has seen more than its share.
        """
        per_weight = (len(self.levels) / self.weighted_frames).astype(np.float32)
        exposure = per_weight[cell]
        exposure *= self.weighted_exposure
        return exposure


@dataclasses.dataclass
class RobustSurvey:
    """Compare the frames with a rough model, block by block, and reject outliers."""

    frames: Frames
    spots: FloatArray
    layout: Layout
    diffuse: FloatArray
    rings: FloatArray
    step: int  # of the `PixelStatistics`; 0 for none

    @functools.cached_property
    def _fractions(self) -> FloatArray:
        """The fractions of the diffuse part and of the rings in each cell, masked or not."""
        layout = self.layout
        images = (self.diffuse, self.rings)
        ones = np.ones(self.diffuse.size, np.uint8)
        parts = layout.cell_sums(self.diffuse, ones, *images)
        parts = np.asfortranarray(parts[:, 1:] + 1e-30)
        return parts / parts.sum(axis=1, keepdims=True)

    @functools.cached_property
    def _crest(self) -> float:
        """The fraction of the rings on the crest of a strong one."""
        return float(np.quantile(self._fractions[:, 1], 0.98))

    def __call__(self, blocks: dict[int, list[int]], tick: Tick = lambda: None) -> Tally:
        geometry = self.layout.geometry
        cell_count = self.layout.cells.count
        size = geometry.size
        cell = self.layout.cell
        statistics = PixelStatistics.empty(geometry.shapes, True, self.step) if self.step else None
        stacks = _ThreadStacks(geometry, statistics)
        fractions = self._fractions
        totals = np.zeros(size), np.zeros(size, np.int32)
        tally = Tally(*totals, np.zeros(cell_count), {}, {}, statistics)
        # Whole numbers add up alike in any order, and these take half the room of a float64.
        heaviest = (1 << 30) // len(self.frames)
        # Short runs of pixels, which are quick to fetch, spread over the whole detector.
        starts = np.arange(0, size - 15, max(16 * size // LEVEL_SAMPLE, 16) | 1)
        sample = (starts[:, None] + np.arange(16)).ravel()

        def read_block(number: int) -> None:
            parts, stack = [], stacks.own
            for frames, (sums, factors) in self._stacked(
                blocks[number], stack, sample, tally, tick
            ):
                parts.append((frames, sums))
                brightness = np.einsum("ck,ck->c", factors, fractions)
                weight = (brightness * (heaviest / BRIGHTEST)).clip(1, heaviest).astype(np.int32)
                with _TALLY:
                    tally.weighted_frames += len(frames) * weight
                    _keep(stack.counts, stack.exposure, cell, weight, totals)
            tally.block_sums[number] = _block_sums(parts, tally.levels)

        each(read_block, blocks)
        return tally

    def _stacked(
        self, block: Sequence[int], stack: ShortStack, sample: IntArray, tally: Tally, tick: Tick
    ) -> Iterator[tuple[Sequence[int], Pair]]:
        """Yield each group of alike frames, and its `_read`, while it is in the stack."""
        for batch in _stacks(block):
            whole = self._read(batch, stack, sample, tally, tick)
            if len(groups := self._alike(batch, tally)) == 1:
                yield batch, whole
                continue
            stack.statistics = None  # they have these frames already
            for group in groups:
                yield group, self._read(group, stack, sample, tally, lambda: None)
            stack.statistics = tally.statistics

    def _alike(self, batch: Sequence[int], tally: Tally) -> list[Sequence[int]]:
        """Divide frames at a sudden change, as when ice lands or the beam dips.

        In one stack, a pixel that was masked on the bright frames would pass for a dim one.
        """
        diffuse, rings = np.array([tally.levels[index] for index in batch]).T
        crest = self._crest
        for brightness in ((1 - crest) * diffuse + crest * rings, diffuse):
            order = np.argsort(brightness)
            jumps = np.flatnonzero(brightness[order[1:]] > SUDDEN * brightness[order[:-1]])
            if jumps.size:
                return [sorted(batch[i] for i in part) for part in np.split(order, jumps + 1)]
        return [batch]

    def _read(
        self, batch: Sequence[int], stack: ShortStack, sample: IntArray, tally: Tally, tick: Tick
    ) -> Pair:
        """Fill the stack, note the frames' levels, and return the result of `mask_outliers`."""
        layout = self.layout
        sampled = []

        def take_sample(values: FloatArray, added: IntArray) -> None:
            sampled.append((values.take(sample).astype(np.float32), added.take(sample)))
            tick()

        stack.fill(self.frames, batch, self.spots, take_sample)
        rough = layout.rough_model(self.diffuse, self.rings)
        found = mask_outliers(stack.counts, stack.exposure, rough, layout.cells)
        clean = stack.exposure.take(sample) > 0
        parts = self.diffuse.take(sample) * clean, self.rings.take(sample) * clean
        for index, (values, background) in zip(batch, sampled, strict=True):
            tally.levels[index] = _frame_levels(values, background, *parts)
        return found


def _block_sums(
    parts: list[tuple[Sequence[int], FloatArray]], levels: dict[int, tuple[float, float]]
) -> FloatArray:
    """Add the `cell_sums` of a block's stacks, weighting the rough model by their brightness."""
    if len(parts) == 1:
        return parts[0][1].astype(np.float32)
    means = np.array([np.mean([levels[index] for index in frames], axis=0) for frames, _ in parts])
    means /= np.average(means, axis=0, weights=[len(frames) for frames, _ in parts])
    weighted = (sums * [1, *mean] for (_, sums), mean in zip(parts, means, strict=True))
    return np.asarray(sum(weighted), np.float32)


@compiled
def _frame_levels(
    values: FloatArray, background: IntArray, diffuse: FloatArray, rings: FloatArray
) -> tuple[float, float]:
    # Pool the pixels by the fraction of rings in them; two passes over the pools then suffice.
    pools = np.zeros((17, 3))
    for i in range(values.size):
        if background[i] and diffuse[i] > 0:
            pool = int(16 * rings[i] / (diffuse[i] + rings[i]))
            pools[pool, 0] += values[i]
            pools[pool, 1] += diffuse[i]
            pools[pool, 2] += rings[i]
    level_d, level_r = refit_levels(pools, 1.0, 1.0, False)
    return refit_levels(pools, level_d, level_r, False)


@compiled
def _keep(
    counts: FloatArray, exposure: IntArray, cell: IntArray, weight: IntArray, totals: Pair
) -> None:
    """Add a stack's counts and exposure to those of a `Tally`."""
    all_counts, weighted_exposure = totals
    add_times(all_counts, 1.0, counts)
    for i in range(counts.size):
        weighted_exposure[i] += exposure[i] * weight[cell[i]]
