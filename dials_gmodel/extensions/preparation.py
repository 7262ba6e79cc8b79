"""What gmodel settles once for a run: the model file, and how each experiment maps to it."""

from __future__ import annotations

import dataclasses
import functools
import os
from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.dials_types import Experiments, Params, Table
from dials_gmodel.errors import InputError
from dials_gmodel.extensions.automatic import automatic_model
from dials_gmodel.host.origin import match_model
from dials_gmodel.host.spots import column, profile_size, spots_at
from dials_gmodel.host.sweeps import SweepGroup, group_sweeps
from dials_gmodel.log import logger
from dials_gmodel.model.background import SweepModel
from dials_gmodel.model.file import load_models
from dials_gmodel.modelling.masks.foreground import no_spots, on_frames, widened

Stamp = tuple[int, int]  # the size of a file and the time of its last change


def _stamp(path: str) -> Stamp:
    try:
        status = os.stat(path)
    except OSError:
        return 0, 0  # loading it will say why
    return status.st_size, status.st_mtime_ns


@functools.lru_cache(maxsize=1)
def _cached_models(path: str, stamp: Stamp) -> list[SweepModel]:
    models = load_models(path)
    if _stamp(path)[0] != stamp[0]:
        raise InputError(f"The background model {path} changed during the run. Start again.")
    return models


class Placement(NamedTuple):
    """How the images of one experiment map to the file."""

    model: int
    first: int  # DIALS' z of its first image
    frames: IntArray  # the model's frame for each image
    images: tuple[int, int]  # the same for all experiments on the same images


@dataclasses.dataclass(frozen=True)
class Plan:
    """All that a worker needs, apart from the file itself."""

    path: str
    stamp: Stamp
    placements: dict[int, Placement]  # by experiment
    neighbours: dict[tuple[int, int], FloatArray]  # predicted spots, by `Placement.images`

    def locate(self, experiment: int, places: IntArray) -> tuple[SweepModel, IntArray]:
        """Return an experiment's model, and `places` with z in the frames of that model."""
        placement = self.placements[experiment]
        moved = places.copy()
        image = np.clip(places[:, 3] - placement.first, 0, len(placement.frames) - 1)
        moved[:, 3] = placement.frames[image]
        moved[:, 4] = moved[:, 3] + places[:, 4] - places[:, 3]
        return _cached_models(self.path, self.stamp)[placement.model], moved

    def neighbours_of(self, experiment: int) -> FloatArray:
        """Return the spots of all lattices on an experiment's images."""
        return self.neighbours.get(self.placements[experiment].images, no_spots())

    def for_job(self, frames: tuple[int, int] | None, experiments: set[int]) -> Plan:
        """Return the part of the plan that one job needs."""
        placements = {number: self.placements[number] for number in experiments}
        neighbours = {p.images: self.neighbours_of(n) for n, p in placements.items()}
        if frames is not None:
            neighbours = {key: on_frames(spots, *frames) for key, spots in neighbours.items()}
        return dataclasses.replace(self, placements=placements, neighbours=neighbours)


def plan_run(params: Params, experiments: Experiments, reflections: Table) -> Plan:
    """Plan an integration, first building the model if none was given."""
    path = params.integration.background.gmodel.model
    if isinstance(path, str):
        logger.info("Reading the background model from %s", path)
    else:
        path = automatic_model(params, group_sweeps(experiments))
    return plan_for_file(path, experiments, reflections)


def plan_for_file(path: str, experiments: Experiments, reflections: Table) -> Plan:
    """Plan the use of a model file. Raise InputError unless it suits every experiment."""
    path = os.path.abspath(path)
    stamp = _stamp(path)
    models = _cached_models(path, stamp)
    groups = group_sweeps(experiments)
    placements = {}
    for number, group in enumerate(groups):
        model, frames = match_model(path, models, group)
        for member in group.members:
            images = number, int(member.frames[0])
            placements[member.id] = Placement(model, member.first, frames[member.frames], images)
    return Plan(path, stamp, placements, _neighbours(groups, placements, reflections))


def _neighbours(
    groups: list[SweepGroup], placements: dict[int, Placement], reflections: Table
) -> dict[tuple[int, int], FloatArray]:
    """DIALS' integrators do not mark the pixels of neighbouring spots, so list the spots."""
    if reflections is None or not all(key in reflections for key in ("id", "panel", "xyzcal.px")):
        return {}
    ids, panel, xyz = (column(reflections, key) for key in ("id", "panel", "xyzcal.px"))
    found: dict[tuple[int, int], list[FloatArray]] = {}
    for member in (member for group in groups for member in group.members):
        size, rows = profile_size(member.experiment), ids == member.id
        if size and rows.any():
            spots = spots_at(member.experiment, panel[rows], xyz[rows], size)
            found.setdefault(placements[member.id].images, []).append(widened(spots))
    return {images: np.concatenate(spots) for images, spots in found.items()}


def static_model_file(params: Params, experiments: Experiments) -> str:
    """Return a checked model file for 3d_threaded, which reads only its stock part."""
    plan = plan_run(params, experiments, None)
    if any(placement.model for placement in plan.placements.values()):
        raise InputError(
            f"3d_threaded can use only the first sweep's model in {plan.path}.\n"
            "Integrate one sweep at a time, or use integrator=3d."
        )
    return plan.path
