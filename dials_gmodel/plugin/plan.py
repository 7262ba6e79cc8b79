"""What is settled once for a run: each experiment's detector, model and calibration."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.calibrate.calibration import Calibration, FitSettings
from dials_gmodel.fit.boxes import BACKGROUND, VALID, Boxes, Places
from dials_gmodel.fit.glm import Robustness, fit_glm
from dials_gmodel.fit.noise import Noise
from dials_gmodel.ice.in_images import judge_model
from dials_gmodel.io.dials_types import Params, option
from dials_gmodel.io.modelling import Readout, examine_sweep
from dials_gmodel.io.origin import match_model
from dials_gmodel.io.sweeps import SweepGroup, group_sweeps, is_rotation
from dials_gmodel.log import details, logger
from dials_gmodel.model.background import SweepModel
from dials_gmodel.model.spots import Spots, no_spots, on_frames, widened
from dials_gmodel.plugin.extension import Extension
from dials_gmodel.plugin.saved_model import ModelFile, models_in
from dials_gmodel.report.audit import Problem, flux_problems
from dials_gmodel.report.text import check_lines, rings_summary, verdict_lines


@dataclass(frozen=True)
class Prepared:
    """All that a worker needs to fit the shoeboxes of one experiment. glm needs only the first."""

    readout: Readout
    source: SweepModel | tuple[ModelFile, int] | None = None  # a still's model, or one of a file
    first: int = 0  # DIALS' z of its first image
    frames: IntArray = field(default_factory=lambda: np.zeros(1, int))  # the model's
    calibration: Calibration | None = None
    spots: FloatArray = field(default_factory=no_spots)  # of all lattices, in DIALS' z
    strays: FloatArray = field(default_factory=no_spots)  # no background either
    own_fit: bool = False  # whether we write the profile fit
    problems: tuple[Problem, ...] = ()  # for the verdict, as are the rings' 1/d
    rings: tuple[float, ...] = ()

    @property
    def model(self) -> SweepModel:
        """The background model."""
        assert self.source is not None
        if isinstance(self.source, SweepModel):
            return self.source
        return models_in(self.source[0])[self.source[1]]

    def in_model(self, places: IntArray) -> IntArray:
        """Return `places` with z in the frames of the model."""
        at = Places.of(places)
        z0 = self.frames.take(at.z0 - self.first, mode="clip")
        return np.column_stack(at._replace(z0=z0, z1=z0 + at.depth))

    def on_frames(self, first: int, stop: int) -> Prepared:
        """Return it with only the spots of some frames."""
        return replace(self, spots=on_frames(self.spots, first, stop))


Plan = dict[int, Prepared]  # by experiment


def fit_settings(extension: Extension) -> FitSettings:
    """Return what gmodel's parameters ask of the fit."""
    scope = extension.scope
    removes = scope.decontaminate is not False
    return FitSettings(scope.plain is True, removes, extension.tuning_constant, scope.min_pixels)


def log_switches(extension: Extension, is_sweep: bool) -> None:
    """Name each parameter that turns a part of gmodel's method off."""
    params = extension.params
    settings = fit_settings(extension)
    plain = "nothing is removed from under the peaks, and any profile fit is DIALS' own"
    published = extension.published
    for is_set, parameter, effect in (
        (published is not None, f"gmodel.robust.algorithm={published}", f"no self-check; {plain}"),
        (settings.plain, "gmodel.plain=True", plain),
        (not settings.removes, "gmodel.decontaminate=False", "nothing is removed from the peaks"),
        (is_sweep and not _fits_profiles(params), "profile.fitting=False", "peaks are only summed"),
    ):
        if is_set:
            logger.info("With %s: %s.", parameter, effect)


def _fits_profiles(params: Params) -> bool:
    return bool(option(params, "integration.profile.fitting"))


def models_each_still(extension: Extension) -> bool:
    """Stills get a model each, unless a published fit of a given model is asked for."""
    experiments = extension.experiments
    if extension.algorithm != "gmodel" or not experiments or is_rotation(experiments[0]):
        return False
    return extension.published is None or not isinstance(extension.scope.model, str)


def plan_run(extension: Extension) -> Plan:
    """Measure each sweep's detector. For gmodel, build or read its model, and check that."""
    params = extension.params
    groups = group_sweeps(extension.experiments)
    plan = Plan()
    if extension.algorithm == "glm":
        for group in groups:
            readout = Readout.of(group, params)
            logger.info("Detector, after DIALS' corrections: %s.", readout.noise)
            plan |= {member.id: Prepared(readout) for member in group.members}
        trial = Boxes.from_arrays([np.ones((1, 4, 4))], [np.full((1, 4, 4), VALID | BACKGROUND)])
        fit_glm(trial, "constant3d", Robustness.of(1, 1, Noise()))  # loaded once, for all forks
        return plan
    log_switches(extension, is_rotation(groups[0].experiment))
    if models_each_still(extension):
        if isinstance(path := extension.scope.model, str):  # a bad file stops the run here
            models_in(ModelFile.at(path))
        return plan
    file = ModelFile.of_run(params, groups)
    for number, group in enumerate(groups, 1):
        plan |= plan_sweep(extension, file, group, f"Sweep {number}: " * (len(groups) > 1))
    wants_profiles = option(params, "integration.debug.reference.output")  # xia2 always does
    if wants_profiles and all(prepared.own_fit for prepared in plan.values()):
        logger.info("No reference profiles are written. gmodel.plain=True gives them.")
    return plan


def plan_sweep(
    extension: Extension, file: ModelFile, group: SweepGroup, name: str = "", check: bool = True
) -> Plan:
    """Find a sweep's model in a file, and `check` it on the images."""
    params = extension.params
    turns = is_rotation(group.experiment)
    number, frames = match_model(file.path, models_in(file), group)
    model = models_in(file)[number]
    calibration = None
    problems = []
    if check and extension.published is None:
        model, calibration = examine_sweep(group, params, model, frames, fit_settings(extension))
        problems += _log_check(model, calibration, name)
    if model.variation and turns:
        leader = group.members[0]
        problems += flux_problems(model.flux[frames], leader.first + 1, leader.id)
    whole = Prepared(
        Readout.of(group, params, calibration.noise if calibration else model.noise),
        (file, number),
        calibration=calibration,
        own_fit=bool(calibration and calibration.shapes.spots and turns and _fits_profiles(params)),
        problems=tuple(problem._replace(cause=name + problem.cause) for problem in problems),
        rings=tuple(1 / ring.details["d"] for ring in judge_model(model).findings),
    )
    # Not the table's spots: it lacks those that are not integrated.
    spots = widened(group.spots[0]) if group.spots else no_spots()
    plan = Plan()
    for member in group.members:
        own = Spots.of(on_frames(spots, member.frames[0], member.frames[-1] + 1))
        shift = member.first - member.frames[0]
        own = own._replace(z0=own.z0 + shift, z1=own.z1 + shift)
        plan[member.id] = replace(
            whole, first=member.first, frames=frames[member.frames], spots=own.table()
        )
    return plan


def _log_check(model: SweepModel, calibration: Calibration, name: str) -> list[Problem]:
    """Say what the images showed and how the peaks will be fitted. Return what is amiss."""
    assert model.check is not None
    verdict = judge_model(model)
    if model.history:
        logger.info("%s%s", name, rings_summary(verdict, model.check))
    if spots := calibration.shapes.spots:
        logger.info("%sSpot profiles were learned from %d strong spots.", name, spots)
    elif not calibration.settings.plain:
        logger.info(
            "%sThe spots are too few or too unlike for a profile. Nothing is removed from under "
            "the peaks, and any profile fit is DIALS' own.",
            name,
        )
    rings = verdict_lines(verdict) if model.history else []
    details.info("\n%s\n", "\n".join([*rings, *check_lines(model.check)]))
    advice = "Look at the page of dials.model_background, and run dials_gmodel.compare."
    return [Problem("self_check", cause, advice) for cause in model.check["warnings"]]
