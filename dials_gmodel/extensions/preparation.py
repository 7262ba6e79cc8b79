"""What gmodel settles once for a run: the model file, and how each experiment maps to it."""

from __future__ import annotations

import atexit
import bisect
import dataclasses
import functools
import os
import tempfile
from typing import Any, NamedTuple

import numpy as np

from dials_gmodel.extensions.automatic import automatic_model
from dials_gmodel.extensions.common import tuning_constant_of
from dials_gmodel.fit.boxes import Places
from dials_gmodel.host.images.readout import Readout
from dials_gmodel.host.modelling import examine_sweep
from dials_gmodel.host.options import option
from dials_gmodel.host.origin import match_model
from dials_gmodel.host.reflections.columns import column
from dials_gmodel.host.spots import profile_size, spots_at
from dials_gmodel.host.sweeps import SweepGroup, group_sweeps, is_rotation
from dials_gmodel.model.background import SweepModel
from dials_gmodel.model.calibration import Calibration
from dials_gmodel.model.file import is_compact, load_models, save_models
from dials_gmodel.modelling.masks.foreground import Spots, no_spots, on_frames, widened
from dials_gmodel.report.audit import Problem
from dials_gmodel.report.check_text import check_lines, rings_summary
from dials_gmodel.report.flux_text import flux_problems
from dials_gmodel.report.ice_in_images import judge_model
from dials_gmodel.report.text import verdict_lines
from dials_gmodel.runtime.arrays import FloatArray, IntArray
from dials_gmodel.runtime.dials_types import Experiments, Params, Table
from dials_gmodel.runtime.errors import InputError
from dials_gmodel.runtime.log import details, logger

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


def read_models(path: str) -> list[SweepModel]:
    """Return the models of a file, which is read once in each process."""
    return _cached_models(os.path.abspath(path), _stamp(path))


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
    readouts: dict[int, Readout] = dataclasses.field(default_factory=dict)  # by experiment
    calibrations: dict[int, Calibration] = dataclasses.field(default_factory=dict)  # likewise
    fitted: set[int] = dataclasses.field(default_factory=set)  # the experiments that get our fit
    # For the verdict: what was found of the images before integrating, and the rings' 1/d.
    problems: list[Problem] = dataclasses.field(default_factory=list)
    rings: list[float] = dataclasses.field(default_factory=list)

    def locate(self, experiment: int, places: IntArray) -> tuple[SweepModel, IntArray]:
        """Return an experiment's model, and `places` with z in the frames of that model."""
        placement = self.placements[experiment]
        at = Places.of(places)
        z0 = placement.frames.take(at.z0 - placement.first, mode="clip")
        moved = np.column_stack(at._replace(z0=z0, z1=z0 + at.depth))
        return _cached_models(self.path, self.stamp)[placement.model], moved

    def neighbours_of(self, experiment: int) -> FloatArray:
        """Return the spots of all lattices on an experiment's images."""
        return self.neighbours.get(self.placements[experiment].images, no_spots())

    def neighbours_on(self, experiment: int, places: IntArray) -> FloatArray:
        """Return those of them that share a frame with some boxes."""
        spots, frames = self.neighbours_of(experiment), Places.of(places).frames
        earlier = bisect.bisect_left(Spots.of(spots).z0, frames.stop)  # they are sorted by it
        return on_frames(spots[:earlier], frames.start, frames.stop)

    def for_job(self, frames: tuple[int, int] | None, experiments: set[int]) -> Plan:
        """Return the part of the plan that one job needs."""
        placements = {number: self.placements[number] for number in experiments}
        neighbours = {p.images: self.neighbours_of(n) for n, p in placements.items()}
        if frames is not None:
            neighbours = {key: on_frames(spots, *frames) for key, spots in neighbours.items()}
        own: Any = [
            {n: kept[n] for n in experiments if n in kept}
            for kept in (self.readouts, self.calibrations)
        ]
        return Plan(self.path, self.stamp, placements, neighbours, own[0], own[1], self.fitted)


class Readouts(dict[int, Readout]):
    """The readout of each experiment: all that glm settles for a run."""

    @classmethod
    def measure(cls, params: Params, experiments: Experiments) -> Readouts:
        """Measure each sweep once."""
        readouts = cls()
        for group in group_sweeps(experiments):
            readout = Readout.of(group, params)
            logger.info("Detector, after DIALS' corrections: %s.", readout.noise)
            readouts |= {member.id: readout for member in group.members}
        return readouts

    def for_job(self, frames: tuple[int, int] | None, experiments: set[int]) -> Readouts:
        """Return those that one job needs."""
        return Readouts({number: self[number] for number in experiments})


def decontaminates(scope: Params) -> bool:
    """Tell whether `gmodel`'s parameters allow the fit under the peak. Old ones lack these."""
    return option(scope, "decontaminate") is not False and not option(scope, "plain")


def _wants_reference_profiles(integration: Params) -> bool:
    """Tell whether DIALS is to save or to validate its own."""
    parts = option(integration, "profile.validation.number_of_partitions", 1)
    return bool(option(integration, "debug.reference.output") or parts > 1)


def plan_run(params: Params, experiments: Experiments, reflections: Table) -> Plan:
    """Plan an integration: build the model if none was given, and check it on the images."""
    scope, groups = params.integration.background.gmodel, group_sweeps(experiments)
    plan = plan_for_file(_model_file(params, groups), experiments, None)
    under_peak = decontaminates(scope) and not _wants_reference_profiles(params.integration)
    fitting = option(params, "integration.profile.fitting")
    for number, group in enumerate(groups, 1):
        frames = np.zeros(len(group.images), int)
        for member in group.members:
            frames[member.frames] = plan.placements[member.id].frames
        ids = [member.id for member in group.members]
        model = _cached_models(plan.path, plan.stamp)[plan.placements[ids[0]].model]
        noise, name, problems = model.noise, f"Sweep {number}: " * (len(groups) > 1), []
        if not isinstance(scope.robust.algorithm, bool):
            settings = under_peak, tuning_constant_of(scope), scope.min_pixels
            model, calibration = examine_sweep(group, params, model, frames, *settings)
            plan.calibrations.update(dict.fromkeys(ids, calibration))
            noise = calibration.noise
            if calibration.shapes.spots and fitting and is_rotation(group.experiment):
                plan.fitted.update(ids)
            problems += _log_check(model, calibration, name, under_peak)
        if model.variation and is_rotation(group.experiment):
            member = group.members[0]
            problems += flux_problems(model.flux[frames], member.first + 1, member.id)
        plan.problems.extend(p._replace(cause=name + p.cause) for p in problems)
        plan.rings.extend(1 / f.details["d"] for f in judge_model(model).findings)
        if group.spots is not None:  # not the table's: it lacks those that are not integrated
            plan.neighbours.update(_all_spots(group, plan.placements))
        plan.readouts.update(dict.fromkeys(ids, Readout.of(group, params, noise)))
    return plan


def _all_spots(
    group: SweepGroup, placements: dict[int, Placement]
) -> dict[tuple[int, int], FloatArray]:
    assert group.spots is not None
    spots = widened(group.spots[0][np.argsort(Spots.of(group.spots[0]).z0)])
    found = {}
    for member in group.members:
        own = Spots.of(on_frames(spots, member.frames[0], member.frames[-1] + 1))
        shift = member.first - member.frames[0]
        found[placements[member.id].images] = own._replace(
            z0=own.z0 + shift, z1=own.z1 + shift
        ).table()
    return found


def _log_check(
    model: SweepModel, calibration: Calibration, name: str, under_peak: bool
) -> list[Problem]:
    """Say what the images showed and how the peaks will be fitted. Return what is amiss."""
    assert model.check is not None
    verdict = judge_model(model)
    if model.history:
        logger.info("%s%s", name, rings_summary(verdict, model.check))
    if calibration.shapes.spots:
        how = f"Spot profiles were learned from {calibration.shapes.spots} strong spots."
    else:
        why = "the spots are too few or too unlike for a profile" if under_peak else "asked"
        how = (
            f"Nothing is removed from under the peaks, and any profile fit is DIALS' own, as {why}."
        )
    logger.info("%s%s", name, how)
    rings = verdict_lines(verdict) if model.history else []
    details.info("\n%s\n", "\n".join([*rings, *check_lines(model.check)]))
    advice = "Look at the page of dials.model_background, and run dials_gmodel.compare."
    return [Problem("self_check", cause, advice) for cause in model.check["warnings"]]


def _model_file(params: Params, groups: list[SweepGroup]) -> str:
    path = params.integration.background.gmodel.model
    if not isinstance(path, str):
        return automatic_model(params, groups)
    logger.info("Reading the background model from %s", path)
    return path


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
    joined = {images: np.concatenate(spots) for images, spots in found.items()}
    return {key: spots[np.argsort(Spots.of(spots).z0)] for key, spots in joined.items()}


def static_model_file(params: Params, experiments: Experiments) -> str:
    """Return a checked model file for 3d_threaded, which reads only its stock part."""
    plan = plan_for_file(_model_file(params, group_sweeps(experiments)), experiments, None)
    if any(placement.model for placement in plan.placements.values()):
        raise InputError(
            f"3d_threaded can use only the first sweep's model in {plan.path}.\n"
            "Integrate one sweep at a time, or use integrator=3d."
        )
    if not is_compact(plan.path):
        return plan.path
    handle, path = tempfile.mkstemp(".pickle")
    os.close(handle)
    atexit.register(os.unlink, path)
    save_models(path, _cached_models(plan.path, plan.stamp)[:1])
    return path
