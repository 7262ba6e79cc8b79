"""Build the model of a sweep of DIALS experiments."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

from threadpoolctl import threadpool_limits

from dials_gmodel.dials_types import Params
from dials_gmodel.host.dispatch import DialsRunner
from dials_gmodel.host.geometry import counts_photons, ring_geometry
from dials_gmodel.host.origin import describe_origin
from dials_gmodel.host.spots import Observed, sweep_spots
from dials_gmodel.host.sweeps import SweepGroup
from dials_gmodel.log import logger
from dials_gmodel.modelling.build import build_model
from dials_gmodel.modelling.job import Built, Settings, Sweep


def force_static(params: Params) -> bool:
    """Return `prediction.force_static`, which not every program that integrates has."""
    return bool(getattr(getattr(params, "prediction", None), "force_static", False))


def model_sweep(
    group: SweepGroup,
    params: Params,
    settings: Settings | None = None,
    observed: Mapping[int, Sequence[Observed]] | None = None,
    diagnostics: bool = False,
) -> Built:
    """Model one sweep. `params` holds DIALS' `integration` scope, and perhaps `prediction`."""
    experiment = group.experiment
    frames = group.frames(params.integration.lookup.mask)
    frames.check_present()
    spots, unindexed = sweep_spots(group, observed or {}, force_static(params))
    logger.info(
        " Masking %d spots on %d image(s)", len(spots) + len(unindexed), len(frames.included)
    )
    geometry = ring_geometry(experiment.detector, experiment.beam)
    counting = all(counts_photons(panel) for panel in experiment.detector)
    runner = DialsRunner(params.integration.mp, geometry.size)
    sweep = Sweep(frames, geometry, spots, unindexed, counting)
    with threadpool_limits(1):  # nproc says how many cores to use; BLAS would take them all
        built = build_model(sweep, settings, runner, diagnostics)
    model = dataclasses.replace(built.model, origin=describe_origin(group))
    return dataclasses.replace(built, model=model)
