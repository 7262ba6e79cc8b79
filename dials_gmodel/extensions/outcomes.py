"""Report how the backgrounds of an integration were found."""

from __future__ import annotations

import contextlib
import functools
from typing import Any

import numpy as np
from dials.array_family import flex

from dials_gmodel.extensions.columns import REMOVED_COLUMN, UNINFORMATIVE_COLUMN
from dials_gmodel.extensions.verdict import give_verdict
from dials_gmodel.fit.boxes import Outcome
from dials_gmodel.fit.exposure import DEAD_PHOTONS, FLICKER
from dials_gmodel.host.options import option
from dials_gmodel.host.reflections.columns import column, flagged
from dials_gmodel.host.reflections.shoeboxes import OUTCOME_COLUMN
from dials_gmodel.host.reflections.variances import SHORTFALL
from dials_gmodel.report.audit import Problem
from dials_gmodel.runtime.arrays import FloatArray
from dials_gmodel.runtime.dials_types import Table
from dials_gmodel.runtime.log import details, details_on_request, logger


def conclude(reflections: Table, choice: functools.partial[Any]) -> None:
    """Finish an integration by one of our extensions: flags, the log, and gmodel's verdict."""
    extension: Any = choice.func
    params, is_gmodel = choice.args[0], extension.name.endswith("gmodel")
    with details_on_request() if is_gmodel else contextlib.nullcontext():
        log_outcomes(reflections, extension.outcomes)
    problems = drop_unexposed(reflections)
    if not is_gmodel:
        for problem in problems:
            problem.warn()
    elif not hasattr(params, "individual_log_verbosity"):  # dials.ssx_integrate: for each batch
        _log_removals(reflections)
        output = option(params, "output.reflections")
        plan, output = choice.keywords.get("plan"), output if isinstance(output, str) else None
        give_verdict(reflections, plan, output, [*_missed(reflections), *problems])


def log_outcomes(reflections: Table, labels: dict[str, str]) -> None:
    """Log how many reflections had each of the outcomes that `labels` names."""
    counts = np.bincount(column(reflections, OUTCOME_COLUMN, 0), minlength=len(Outcome))
    details.info("Backgrounds from dials_gmodel:")
    for name, label in labels.items():
        details.info(" %-36s %9d", label + ":", counts[Outcome[name]])
    details.info("")
    for problem in _missed(reflections):
        problem.warn()


def _log_removals(reflections: Table) -> None:
    def count(name: str, least: FloatArray | float) -> int:
        return int(np.sum(column(reflections, name, 0) > least))

    sigma = np.sqrt(np.abs(column(reflections, "intensity.sum.variance")))
    if REMOVED_COLUMN in reflections:
        line = "Ice, zingers or neighbours of over 1σ were removed from under %d of %d peaks."
        logger.info(line, count(REMOVED_COLUMN, sigma), len(reflections))
    if short := count(SHORTFALL, FLICKER):
        logger.info("%d reflections lie partly on dim or masked images: sigmas are wider.", short)
    logger.info(
        "Left out: %d reflections of which nothing can be known, and %d with no background.",
        count(UNINFORMATIVE_COLUMN, 0),
        np.sum(column(reflections, OUTCOME_COLUMN, 0) == Outcome.FAILED),
    )


def _missed(reflections: Table) -> list[Problem]:
    integrated = flagged(reflections, "integrated")
    if not (
        missed := np.sum(integrated & (column(reflections, OUTCOME_COLUMN, 0) == Outcome.NOT_TRIED))
    ):
        return []
    cause = (
        f"{missed} reflections were integrated without dials_gmodel, with DIALS' own background."
    )
    return [Problem("missed", cause, "Check that every worker has the plugin, or use njobs=1.")]


def drop_unexposed(reflections: Table) -> list[Problem]:
    """Flag the reflections with no photon in their boxes as failed, if nearly all have many.

    They lie on a dead module or on blank frames, and would be merged as confident zeros.
    """
    names = "background.mean", "num_pixels.background", "intensity.sum.value"
    if not all(name in reflections for name in names):
        return []
    mean, pixels, value = (column(reflections, name) for name in names)
    summed = flagged(reflections, "integrated_sum")
    photons = np.abs(mean) * pixels
    dark = (photons < 1) & (value <= 0) & (pixels > 0)
    lit = photons[summed & ~dark]
    if lit.size and np.quantile(lit, 0.1) > DEAD_PHOTONS and (dark & summed).any():
        flags, rows = reflections.flags, flex.bool(dark)
        reflections.unset_flags(rows, flags.integrated)
        reflections.set_flags(rows, flags.failed_during_background_modelling)
        cause = (
            f"{np.sum(dark & summed)} reflections have no photon in their shoeboxes, as on a dead "
            "module or a blank image."
        )
        return [Problem("unexposed", cause, "They are flagged as not integrated.")]
    return []
