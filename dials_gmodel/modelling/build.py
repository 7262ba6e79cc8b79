"""Build the model of one sweep from its frames."""

from __future__ import annotations

import dataclasses

from dials_gmodel.modelling.check.controls import hide_controls
from dials_gmodel.modelling.check.examine import examine
from dials_gmodel.modelling.frames import InPhotons
from dials_gmodel.modelling.job import Built, Runner, Settings, Sweep
from dials_gmodel.modelling.published.static import build_published
from dials_gmodel.modelling.smoothing.average import fit_average
from dials_gmodel.modelling.smoothing.scan import follow_scan
from dials_gmodel.modelling.survey.detector import frame_noise
from dials_gmodel.modelling.survey.pilot import plan_survey
from dials_gmodel.modelling.survey.totals import read_totals
from dials_gmodel.runtime.errors import InputError
from dials_gmodel.runtime.memory import return_freed_memory


def build_model(
    sweep: Sweep,
    settings: Settings | None = None,
    runner: Runner | None = None,
    diagnostics: bool = False,
    check: bool = True,
) -> Built:
    """Model the background of a sweep, by the steps of docs/method.md.

    Args:
        sweep: Its frames in the detector's units, and its spots in pixels and frames from zero.
        settings: Which model. Unset: the adaptive one.
        runner: Where the frames are read. Unset: in this process.
        diagnostics: Whether to keep the statistics of each pixel, for pictures.
        check: Whether to `examine` the model, which fills in its prior and its grains.
    """
    settings, runner = settings or Settings(), runner or Runner()
    if not sweep.frames.included:
        raise InputError("Every image of the sweep is excluded, so there is nothing to model.")
    noise = sweep.noise or frame_noise(sweep.frames, sweep.geometry.shapes)
    in_photons = dataclasses.replace(sweep, frames=InPhotons(sweep.frames, noise))
    if settings.published:
        built = build_published(in_photons, settings, runner)
    else:
        built = _build_adaptive(in_photons, settings, runner, diagnostics)
    built = built.in_units_of(noise)
    if check:
        built = dataclasses.replace(built, model=examine(built.model, sweep).model)
    return built


def _build_adaptive(sweep: Sweep, settings: Settings, runner: Runner, diagnostics: bool) -> Built:
    survey = plan_survey(
        sweep,
        runner,
        diagnostics or settings.min_images > 1,
        settings.row_step if settings.min_images <= 1 else 1,
    )
    controls = hide_controls(survey, sweep)
    totals = read_totals(survey, sweep, settings, runner)
    average = fit_average(survey.layout, totals.counts, totals.exposure)
    return_freed_memory()
    model = dataclasses.replace(follow_scan(survey, totals, average), controls=controls)
    return Built(
        model, survey.layout.geometry, totals.counts, totals.exposure, totals.tally.statistics
    )
