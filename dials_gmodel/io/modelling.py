"""Measure the detector of a sweep of DIALS experiments, and build its model."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from dials_gmodel.arrays import IntArray
from dials_gmodel.build.frames import Frame, Frames, frame_noise
from dials_gmodel.build.job import Built, Settings, Sweep
from dials_gmodel.build.sweep import build_model
from dials_gmodel.calibrate.calibration import FitSettings
from dials_gmodel.calibrate.examine import Examined, examine
from dials_gmodel.errors import InputError
from dials_gmodel.fit.noise import Noise
from dials_gmodel.io.dials_types import Params, option
from dials_gmodel.io.geometry import panel_shapes, ring_geometry
from dials_gmodel.io.images.frames import ImageFrames
from dials_gmodel.io.jobs.dispatch import DialsRunner, thread_count
from dials_gmodel.io.origin import describe_origin
from dials_gmodel.io.spots import Observed, timed_spots
from dials_gmodel.io.sweeps import SweepGroup, is_rotation
from dials_gmodel.log import details
from dials_gmodel.model.background import SweepModel
from dials_gmodel.model.spots import Spots, no_spots
from dials_gmodel.parallel import using_threads


class Readout(NamedTuple):
    """A detector's noise, and the value below which a pixel is a mark and not a measurement."""

    noise: Noise
    lowest: float

    @classmethod
    def of(cls, group: SweepGroup, params: Params, noise: Noise | None = None) -> Readout:
        """Measure them from the frames, unless the `noise` is known."""
        frames = group.frames(option(params, "integration.lookup.mask"))
        if not frames.included:
            return cls(noise or Noise(), -1e30)
        return cls(
            noise or frame_noise(frames, panel_shapes(group.experiment.detector)), frames.lowest
        )


def force_static(params: Params) -> bool:
    """Return `prediction.force_static`, which not every program that integrates has."""
    return bool(option(params, "prediction.force_static"))


def sweep_of(
    group: SweepGroup, params: Params, observed: Mapping[int, Sequence[Observed]] | None = None
) -> Sweep:
    """Return a sweep as the modeller takes it. Its spots are predicted once."""
    frames = group.frames(params.integration.lookup.mask)
    frames.check_present()
    if group.spots is None or observed:
        bragg, unindexed, group.timing = timed_spots(group, observed or {}, force_static(params))
        group.spots = bragg, unindexed
    experiment = group.experiment
    geometry = ring_geometry(experiment.detector, experiment.beam)
    predicted = is_rotation(experiment) and experiment.crystal is not None
    return Sweep(frames, geometry, *group.spots, all_predicted=predicted, timing=group.timing)


@contextlib.contextmanager
def _sharing_out(sweep: Sweep, threads: int) -> Iterator[None]:
    """Use so many cores, for reading too. BLAS would take every core."""
    assert isinstance(sweep.frames, ImageFrames)
    with threadpool_limits(1), sweep.frames.read_by(threads), using_threads(threads):
        yield


def model_sweep(
    group: SweepGroup,
    params: Params,
    settings: Settings | None = None,
    observed: Mapping[int, Sequence[Observed]] | None = None,
    diagnostics: bool = False,
    check: bool = True,
) -> Built:
    """Model one sweep.

    Args:
        group: Its experiments.
        params: Holds DIALS' `integration` scope, and perhaps `prediction`.
        settings, diagnostics: As for `build_model`.
        check: Whether to `examine` the model, which fills in its prior and its grains.
        observed: Further spots to mask, in pixels and DIALS' frames, by experiment.
    """
    sweep = sweep_of(group, params, observed)
    spots = len(sweep.spots) + len(sweep.unindexed_spots)
    details.info(" Masking %d spots on %d image(s)", spots, len(sweep.frames.included))
    runner = DialsRunner(params.integration.mp, sweep.geometry.size)
    with _sharing_out(sweep, runner.threads):
        built = build_model(sweep, settings, runner, diagnostics)
        model = examine(built.model, sweep).model if check else built.model
    model = replace(model, origin=describe_origin(group))
    return replace(built, model=model)


def examine_sweep(
    group: SweepGroup, params: Params, model: SweepModel, frames: IntArray, settings: FitSettings
) -> Examined:
    """Check a model against a sweep, whose frames are these `frames` of the model."""
    sweep = sweep_of(group, params)
    if not sweep.frames.included:
        raise InputError("Every image of the sweep is excluded.")
    spots = Spots.of(sweep.spots)
    first = frames[spots.z0.astype(int)]
    if sweep.timing is not None:
        sweep = replace(sweep, timing=sweep.timing + np.outer(first - spots.z0, [1, 0]))
    spots = spots._replace(z0=first, z1=first + spots.z1 - spots.z0)
    renumbered = _Renumbered(sweep.frames, {int(frames[i]): i for i in sweep.frames.included})
    threads = thread_count(params.integration.mp.nproc, sweep.geometry.size)
    with _sharing_out(sweep, threads):
        return examine(
            model,
            replace(sweep, frames=renumbered, spots=spots.table(), unindexed_spots=no_spots()),
            settings,
        )


@dataclass
class _Renumbered:
    source: Frames
    numbers: dict[int, int]

    @property
    def included(self) -> list[int]:
        return sorted(self.numbers)

    def __len__(self) -> int:
        return max(self.numbers) + 1

    def read(self, index: int) -> Frame:
        return self.source.read(self.numbers[index])
