"""The one line of the log, and the JSON file, that say whether an integration is sound."""

from __future__ import annotations

import json
import os
from collections.abc import Sequence

import numpy as np

from dials_gmodel import __version__
from dials_gmodel.extensions.columns import REMOVED_COLUMN
from dials_gmodel.extensions.preparation import Plan
from dials_gmodel.host.reflections.columns import column, flagged, intensities
from dials_gmodel.model.ice_table import strong_spacings
from dials_gmodel.report.audit import Observations, Problem, ring_problems, sweep_problems
from dials_gmodel.runtime.dials_types import Table
from dials_gmodel.runtime.errors import InputError, first_line
from dials_gmodel.runtime.files import atomic_write
from dials_gmodel.runtime.log import logger

TAKEN, WHOLE = 0.4, 0.9  # partialities: the least that scaling takes, and that has a fair centroid


def give_verdict(
    reflections: Table, plan: Plan | None, output: str | None, problems: Sequence[Problem] = ()
) -> None:
    """Audit a table, and log the verdict. Its file is named after that of the reflections.

    Stills have no `plan`. The `problems` are those known already.
    """
    try:
        found = audit(reflections, plan)
    except Exception as error:  # the intensities matter more, and are not yet saved
        found = [
            Problem("unchecked", f"The check failed: {first_line(error)}.", "Please report this.")
        ]
    problems = [*(plan.problems if plan else ()), *problems, *found]
    advice = dict.fromkeys(problem.advice for problem in problems)
    said = [" ".join([*(p.cause for p in problems if p.advice == what), what]) for what in advice]
    status = "WARNING" if problems else "OK"
    line = f"dials_gmodel: {status}. {' '.join(said) or 'The intensities passed every check.'}"
    if output:
        content = {"version": 1, "dials_gmodel": __version__, "status": status, "verdict": line}
        content["problems"] = [problem._asdict() for problem in problems]
        try:
            with atomic_write(f"{os.path.splitext(output)[0]}.gmodel.json") as stream:
                stream.write(json.dumps(content, indent=2).encode())
        except (InputError, OSError) as error:  # the intensities matter more
            logger.warning("Warning: %s", error)
    logger.info("%s\n", line)  # not as a warning, which DIALS would put a word before


def audit(reflections: Table, plan: Plan | None = None) -> list[Problem]:
    """Return what is amiss with a finished table."""
    if len(reflections) and "intensity.sum.value" in reflections:
        flags = reflections.flags
        fitted = reflections.get_flags(flags.integrated_prf)
        taken = fitted if fitted.count(True) else reflections.get_flags(flags.integrated_sum)
        if plan and "partiality" in reflections:
            taken &= reflections["partiality"] > TAKEN
        if reflections.get_flags(flags.integrated, all=False).count(True):
            return _problems(reflections.select(taken), plan)
    return [Problem("empty", "No reflection was integrated.", "Check the indexing and the masks.")]


def _problems(table: Table, plan: Plan | None) -> list[Problem]:
    if not len(table):
        return []
    seen, ids = _observations(table, plan is not None), column(table, "id")
    problems = list(ring_problems(seen, [*(plan.rings if plan else ()), *strong_spacings()]))
    for number in np.unique(ids) if plan else ():
        name = f"Experiment {number}: " if ids.min() < ids.max() else ""
        own = Observations._make(values[..., ids == number] for values in seen)
        problems += [p._replace(cause=name + p.cause) for p in sweep_problems(own)]
    return problems


def _observations(table: Table, is_sweep: bool) -> Observations:
    part = column(table, "partiality", 1) if is_sweep else np.ones(len(table))
    summed = column(table, "intensity.sum.value") / part
    summed_variance = np.abs(column(table, "intensity.sum.variance")) / part**2
    value, variance = summed, summed_variance
    if table.get_flags(table.flags.integrated_prf).all_eq(True):
        value, variance = intensities(table, "prf")
    whole = flagged(table, "integrated_sum") & (part > WHOLE)
    predicted = column(table, "xyzcal.px")
    observed = column(table, "xyzobs.px.value") if "xyzobs.px.value" in table else predicted
    return Observations(
        1 / column(table, "d"),
        np.floor(predicted[:, 2]) + 1,
        value,
        np.maximum(variance, 1e-9),
        column(table, "qe", 1) / column(table, "lp", 1),
        np.where(whole, summed, np.nan),
        summed_variance,
        np.nan_to_num(column(table, REMOVED_COLUMN, 0)),
        (observed - predicted).T,
        np.diff(column(table, "bbox")[:, 4:])[:, 0],
    )
