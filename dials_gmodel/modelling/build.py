"""Build the model of one sweep from its frames."""

from __future__ import annotations

import dataclasses

from dials_gmodel.errors import InputError
from dials_gmodel.modelling.check.probe import probe_prior
from dials_gmodel.modelling.job import Built, Runner, Settings, Sweep
from dials_gmodel.modelling.published.static import build_published
from dials_gmodel.modelling.smoothing.average import fit_average
from dials_gmodel.modelling.smoothing.scan import follow_scan
from dials_gmodel.modelling.survey.pilot import plan_survey
from dials_gmodel.modelling.survey.totals import read_totals


def build_model(
    sweep: Sweep,
    settings: Settings | None = None,
    runner: Runner | None = None,
    diagnostics: bool = False,
) -> Built:
    """Model the background of a sweep, by the steps of docs/method.md."""
    settings, runner = settings or Settings(), runner or Runner()
    if not sweep.frames.included:
        raise InputError("Every image of the sweep is excluded, so there is nothing to model.")
    if settings.published:
        return build_published(sweep, settings, runner)
    survey = plan_survey(sweep, runner, diagnostics or settings.min_images > 1)
    totals = read_totals(survey, sweep, settings, runner)
    average = fit_average(survey.layout, totals.counts, totals.exposure)
    model = follow_scan(survey, totals, average)
    prior = probe_prior(model, sweep.frames, survey.spots, sweep.counting)
    model = dataclasses.replace(model, prior=prior)
    return Built(
        model, survey.layout.geometry, totals.counts, totals.exposure, totals.tally.statistics
    )
