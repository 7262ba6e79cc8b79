"""The end of the log, with the line and the JSON file that say whether the result is sound."""

import contextlib
import json
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from dials.util.version import dials_version

from dials_gmodel import __version__
from dials_gmodel.errors import InputError, first_line
from dials_gmodel.files import atomic_write
from dials_gmodel.fit.boxes import Outcome
from dials_gmodel.fit.exposure import FLICKER
from dials_gmodel.ice_rings import strong_spacings
from dials_gmodel.io.columns import (
    OUTCOME,
    REMOVED,
    SHORTFALL,
    UNINFORMATIVE,
    changed,
    column,
    flagged,
    intensities,
)
from dials_gmodel.io.dials_types import Table
from dials_gmodel.log import details, details_on_request, logger
from dials_gmodel.plugin.plan import Plan
from dials_gmodel.report.audit import NOTE, Observations, Problem, ring_problems, sweep_problems

TAKEN, WHOLE = 0.4, 0.9  # partialities: the least that scaling takes, and that has a fair centroid


OUTCOMES = {
    Outcome.MODEL_AS_IS: "the model as it is",
    Outcome.FITTED: "fitted",
    Outcome.ALL_ZERO: "no photon in the background",
    Outcome.FELL_BACK: "fell back to a simpler fit",
    Outcome.FAILED: "failed, flagged and not integrated",
}


def conclude(
    table: Table, algorithm: str, plan: Plan, output: Any, problems: list[Problem]
) -> None:
    """Log what became of the reflections of a sweep, or of stills; and for gmodel, the verdict."""
    counts = np.bincount(column(table, OUTCOME, 0), minlength=len(Outcome))
    lines = [f" {label + ':':36} {counts[outcome]:9}" for outcome, label in OUTCOMES.items()]
    with details_on_request() if algorithm == "gmodel" else contextlib.nullcontext():
        details.info("Backgrounds from dials_gmodel:\n%s\n", "\n".join(lines))
    if algorithm == "glm":
        for problem in problems:
            problem.warn()
        return
    kept = flagged(table, "integrated") if len(table) else np.empty(0, bool)
    if REMOVED in table:
        line = "Strays or neighbours of over 1σ were removed from under %d of %d peaks."
        logger.info(line, np.sum(kept & changed(table)), kept.sum())
    if short := np.sum(kept & (column(table, SHORTFALL, 0) > FLICKER)):
        logger.info("%d reflections were partly dim, shaded or masked: sigmas are wider.", short)
    unknown = column(table, UNINFORMATIVE, 0) > 0
    dark = unknown & (column(table, SHORTFALL, 0) > 1)
    left_out = {
        "that were mostly dark": int(dark.sum()),
        "that strays hide": int(np.sum(unknown & ~dark)),
        "with no background": int(counts[Outcome.FAILED]),
    }
    logger.info("Left out: %s.", ", ".join(f"{count} {why}" for why, count in left_out.items()))
    record = _verdict(table, plan, problems) | {"left_out": left_out}
    if isinstance(output, str):
        try:
            with atomic_write(f"{os.path.splitext(output)[0]}.gmodel.json") as stream:
                stream.write(json.dumps(record, indent=2).encode())
        except (InputError, OSError) as error:  # the intensities matter more
            logger.warning("Warning: %s", error)
    logger.info("%s\n", record["verdict"])  # not as a warning, which DIALS would put a word before


def _verdict(table: Table, plan: Plan, known: Sequence[Problem]) -> dict[str, Any]:
    """Audit a table, and return the content of the verdict's file. Stills have an empty `plan`."""
    try:
        found = audit(table, plan)
    except Exception as error:  # the intensities matter more, and are not yet saved
        cause = f"The check failed: {first_line(error)}."
        found = [Problem("unchecked", cause, "Please report this.")]
    before = (problem for prepared in plan.values() for problem in prepared.problems)
    problems = [*dict.fromkeys(before), *known, *found]
    advice = dict.fromkeys(problem.advice for problem in problems)
    said = [" ".join([*(p.cause for p in problems if p.advice == what), what]) for what in advice]
    said.sort(key=lambda text: not text.endswith("."))  # a parameter to copy ends the line
    problems = [problem for problem in problems if problem.kind != NOTE]
    opening = "WARNING." if problems else "OK. The intensities passed every check."
    files = (
        prepared.source[0].path for prepared in plan.values() if isinstance(prepared.source, tuple)
    )
    return {
        "version": 1,
        "dials_gmodel": __version__,
        "dials": dials_version(),
        "model": next(files, None),
        "status": "WARNING" if problems else "OK",
        "verdict": " ".join(["dials_gmodel:", opening, *said]),
        "problems": [problem._asdict() for problem in problems],
    }


def audit(reflections: Table, plan: Plan) -> list[Problem]:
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


def _problems(table: Table, plan: Plan) -> list[Problem]:
    if not len(table):
        return []
    seen = _observations(table, bool(plan))
    ids = column(table, "id")
    rings = (ring for prepared in plan.values() for ring in prepared.rings)
    problems = list(ring_problems(seen, [*rings, *strong_spacings()]))
    for number in np.unique(ids) if plan else ():
        name = f"Experiment {number}: " if ids.min() < ids.max() else ""
        own = Observations._make(values[..., ids == number] for values in seen)
        problems += [p._replace(cause=name + p.cause) for p in sweep_problems(own)]
    return problems


def _observations(table: Table, is_sweep: bool) -> Observations:
    part = column(table, "partiality", 1) if is_sweep else np.ones(len(table))
    summed = column(table, "intensity.sum.value") / part
    summed_variance = np.abs(column(table, "intensity.sum.variance")) / part**2
    value = summed
    variance = summed_variance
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
        np.nan_to_num(column(table, REMOVED, 0)),
        (observed - predicted).T,
        np.diff(column(table, "bbox")[:, 4:])[:, 0],
    )
