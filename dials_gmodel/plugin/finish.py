"""The steps that need the whole table: lost light, steps in the flux, and cut reflections."""

import numpy as np
from dials.array_family import flex

from dials_gmodel import __version__
from dials_gmodel.arrays import BoolArray, FloatArray
from dials_gmodel.fit.intensities import LEAST_SIGMA, profile_bias
from dials_gmodel.fit.wilson import grouped
from dials_gmodel.io.columns import (
    FRACTION,
    REMOVED,
    SHORTFALL,
    UNINFORMATIVE,
    by_gmodel,
    column,
    flagged,
    intensities,
    write,
)
from dials_gmodel.io.dials_types import Experiments, Table
from dials_gmodel.io.sweeps import is_rotation
from dials_gmodel.plugin.displaced import restore_displaced
from dials_gmodel.plugin.partials import fraction_errors, join_pieces
from dials_gmodel.plugin.plan import Plan, Prepared
from dials_gmodel.plugin.shadows import DARK, DEAD, MOSTLY, light_lost, shadow_problems
from dials_gmodel.report.audit import Problem

MOST_LACKING = 3.0  # over what was recorded: under a quarter of the reflection was exposed
STEP = 1.25  # in the flux between two frames; dials.scale's smooth scale copes with less
STEP_WITNESSES = 300  # reflections on each side, whose mean intensity is then known to 8%


def finish(table: Table, experiments: Experiments, plan: Plan) -> list[Problem]:
    """Give a table of a sweep or of stills its final sigmas and flags. Return what is amiss."""
    if "intensity.sum.value" not in table:
        return []
    restore_displaced(table)
    ours = by_gmodel(table)
    if ours and hasattr(experiments, "consolidate_histories"):  # in newer DIALS
        history = experiments.consolidate_histories()
        history.append_history_item("dials_gmodel", __version__, "integrated")
    ids = column(table, "id")
    problems = []
    lost, of_fraction = np.zeros((2, len(table)))
    for number in np.unique(ids[ids >= 0]).tolist():
        rows = ids == number
        experiment = experiments[number]
        own = table if rows.all() else table.select(flex.bool(rows))
        lost[rows] = light_lost(own, experiment, DARK if ours else DEAD)
        if number in plan and plan[number].own_fit:
            of_fraction[rows] = fraction_errors(own, experiment)
            _check_by_sums(table, rows, plan[number].readout.noise.gain)
        if ours and number in plan and "lp" in table and is_rotation(experiment):
            factor, steps = _flux_steps(own, plan[number], lost[rows] == 0)
            column(table, "lp")[rows] /= factor
            problems += steps
    lacking = np.fmax(column(table, SHORTFALL, 0), lost / (1 - lost).clip(1e-3))
    if ours:
        write(table, SHORTFALL, lacking)
        for kind in ("sum", "prf"):
            _widen(table, kind, lacking, of_fraction * (kind == "prf"))
    if FRACTION in table:
        join_pieces(table)
    unknown = (column(table, UNINFORMATIVE, 0) > 0) | (lacking > MOST_LACKING) | (lost > MOSTLY)
    rows = flex.bool(unknown & flagged(table, "integrated"))
    table.unset_flags(rows, table.flags.integrated)
    table.set_flags(flex.bool(lost > MOSTLY), table.flags.failed_during_background_modelling)
    if ours:
        table[UNINFORMATIVE] = rows
    return problems + shadow_problems(table, lost)


def _check_by_sums(table: Table, rows: BoolArray, gain: float) -> None:
    """Take the profile's bias out of the fits of one sweep, as if out of their fractions."""
    value, variance = intensities(table, "prf")
    fraction = column(table, FRACTION)
    removed = column(table, REMOVED)
    if not (rows := rows & (fraction > 0)).any():
        return
    clear = flagged(table, "integrated_sum") & (fraction > 1 / 2)
    photons = fraction[rows] / gain
    factor = profile_bias(
        (value[rows] * photons, variance[rows] * photons**2),
        column(table, "intensity.sum.value")[rows] / gain,
        column(table, "background.sum.variance")[rows] / gain**2,
        1 / column(table, "d")[rows],
        clear[rows],
    )
    value[rows] *= factor
    variance[rows] = np.maximum(variance[rows] * factor**2, (LEAST_SIGMA * removed[rows]) ** 2)
    fraction[rows] /= factor


def _widen(table: Table, kind: str, lacking: FloatArray, of_fraction: FloatArray) -> None:
    """Add to each variance the square of what the reflection may lack, or have in excess."""
    if f"intensity.{kind}.value" in table:
        value, variance = intensities(table, kind)
        # With less light the background's noise is less too, but the spot is no better known.
        more = lacking**2 * (value**2 + (variance + 1) * (1 + lacking)) + (of_fraction * value) ** 2
        write(table, f"intensity.{kind}.variance", variance + more * (variance >= 0))


def _flux_steps(
    table: Table, prepared: Prepared, lit: BoolArray
) -> tuple[FloatArray, list[Problem]]:
    """Return each reflection's flux, as far as it steps, and the spots step with the background.

    Scaling is smooth, and could not follow. So that is put with the other known factors, in `lp`.
    """
    factor = np.ones(len(table))
    problems = []
    if not (prepared.calibration and prepared.calibration.flux.size):
        return factor, []
    usual = prepared.calibration.flux[1, prepared.frames]
    z = column(table, "xyzcal.px")[:, 2]
    rows = np.flatnonzero(
        lit & flagged(table, "integrated_sum") & (column(table, "partiality") > 0.9)
    )
    rows = rows[np.argsort(z[rows])]
    value = (column(table, "intensity.sum.value") * column(table, "lp"))[rows]
    inv_d = 1 / column(table, "d")[rows]
    for frame in np.flatnonzero(np.abs(np.diff(np.log(usual))) > np.log(STEP)) + 1:
        step = usual[frame] / usual[frame - 1]
        at = np.searchsorted(z[rows], frame + prepared.first)
        near = np.arange(max(at - STEP_WITNESSES, 0), min(at + STEP_WITNESSES, rows.size))
        mean = np.ones(rows.size)
        for shell in grouped(inv_d[near], 40) if near.size else ():
            mean[near[shell]] = np.abs(value[near[shell]]).mean() + 1e-9
        sides = [
            np.sum(side.clip(-5, 5)) / (side.size + 1e-9)
            for side in np.split((value / mean)[near], [min(at, STEP_WITNESSES)])
        ]
        what = "The background jumps, and the spots do not, at image"
        advice = "Check the images there."
        if min(sides) > 0 and np.log(sides[1] / sides[0]) / np.log(step) > 1 / 2:
            factor[z >= frame + prepared.first] *= step
            what = f"The flux jumps by a factor of {step:.2f} at image"
            advice = "The column lp corrects for that."
        problems.append(
            Problem.on_images("jump", what, np.array([frame + prepared.first + 1]), advice)
        )
    return factor, problems
