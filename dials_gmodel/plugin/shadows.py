"""The background is the witness of the light: where it was lost, the peak lost it too.

One rule covers blank frames, dead modules and shadows, still or moving. A background can be dark
for another reason, as at the edge of a loop's scatter, so the spots around must bear it out.
"""

from typing import Any

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from dials_gmodel.arrays import FloatArray
from dials_gmodel.fit.wilson import grouped
from dials_gmodel.io.columns import LIGHT, column, flagged, intensities
from dials_gmodel.io.dials_types import Experiment, Table
from dials_gmodel.report.audit import NOTE, Problem

DARK = 0.75  # of the usual background: with more than this, a peak has lost less than 30%
DEAD = 0.02  # likewise, where nothing else could explain it
SHELLS, PER_SHELL = 40, 40
LIT_QUANTILE = 0.7  # of a shell: a shadow may hide nearly so much of it
INWARDS = 0.4  # no background falls below this fraction of one further out, but behind a beam stop
WITNESSES = 30  # the nearest dark reflections. Each gives a log likelihood ratio of about 1.
PROOF = 5.0  # their sum, which lit reflections reach at one place in a thousand
SURELY_LIT = -10.0  # the most that one of them can say for the light: it may be a stray
MOSTLY = 0.6  # of its light: a reflection that has lost more is not integrated
MANY = 0.025  # of the reflections; the beam stop and its arm hide 0.019 on the insulin frames


def light_lost(table: Table, experiment: Experiment, darkest: float) -> FloatArray:
    """Return the fraction of its light that each reflection of one experiment has lost.

    Only where the background is under `darkest` times the usual is any lost.
    """
    rows = np.flatnonzero(
        flagged(table, "integrated") & (column(table, "num_pixels.background", 1) > 0)
    )
    lost = np.zeros(len(table))
    inv_d = 1 / column(table, "d")[rows]
    if rows.size < PER_SHELL:
        return lost
    light = column(table, LIGHT, 1)[rows] / _polarisation(experiment, column(table, "s1")[rows])
    shells = grouped(np.floor(inv_d * SHELLS / inv_d.max()), PER_SHELL)
    edges = np.transpose([(inv_d[shell].min(), inv_d[shell].max()) for shell in shells])

    def trend(of_shells: Any) -> FloatArray:
        """Interpolate on the low side, so that a steep slope passes for no shadow."""
        logarithm = np.log(np.maximum(of_shells, 1e-3))
        return np.exp(np.min([np.interp(inv_d, edge, logarithm) for edge in edges], axis=0))

    usual = np.array([np.quantile(light[shell], LIT_QUANTILE) for shell in shells])
    passed = light / trend(np.maximum(usual, INWARDS * np.maximum.accumulate(usual[::-1])[::-1]))
    if not (dark := passed < darkest).any():
        return lost

    # Wilson's distribution, blurred by the noise: with all the light, and with what has passed.
    response = (column(table, "partiality", 1) * column(table, "qe", 1) / column(table, "lp", 1))[
        rows
    ]
    value, variance = (values[rows] for values in intensities(table, "sum"))
    lit = [shell[~dark[shell]] if not dark[shell].all() else shell for shell in shells]
    means = [value[shell].sum() / response[shell].sum() for shell in lit]
    mean = (trend(means) * response)[dark].clip(1e-3)
    seen = (value[dark], np.sqrt(np.abs(variance[dark]) + 1))
    passed = passed[dark].clip(0)
    votes = _log_wilson(*seen, mean * passed.clip(0.1)) - _log_wilson(*seen, mean)

    rows = rows[dark]
    xyz = column(table, "xyzcal.px")
    places = xyz[rows] / np.ptp(xyz, axis=0).clip(1)
    points = np.column_stack(
        [places, np.log(passed.clip(0.1)) / 4, column(table, "panel")[rows] / 10]
    )
    near = KDTree(points).query(points, list(range(1, min(WITNESSES, rows.size) + 1)))[1]
    lost[rows] = (1 - passed) * (votes.clip(SURELY_LIT)[near].sum(axis=1) > PROOF)
    return lost


def _polarisation(experiment: Experiment, s1: FloatArray) -> FloatArray:
    beam = experiment.beam
    s1 = s1 / np.linalg.norm(s1, axis=1, keepdims=True)
    normal = s1 @ beam.get_polarization_normal()
    forward = s1 @ beam.get_unit_s0()
    fraction = beam.get_polarization_fraction()
    return np.maximum((1 - 2 * fraction) * (1 - normal**2) + fraction * (1 + forward**2), 0.1)


def _log_wilson(value: FloatArray, sigma: FloatArray, mean: FloatArray) -> FloatArray:
    """Return the log density of an exponential with this mean, plus normal noise."""
    mean = np.maximum(mean, sigma / 100)
    tail = special.log_ndtr(value / sigma - sigma / mean)
    return (sigma / mean) ** 2 / 2 - value / mean + tail - np.log(mean)


def shadow_problems(table: Table, lost: FloatArray) -> list[Problem]:
    """Name the place of the reflections that were mostly dark."""
    if not (dark := lost > MOSTLY).any():
        return []
    (x0, y0, _), (x1, y1, _) = np.quantile(column(table, "xyzcal.px")[dark], [0.01, 0.99], axis=0)
    place = f"x = {x0:.0f}-{x1:.0f}, y = {y0:.0f}-{y1:.0f}"
    if (panel := column(table, "panel")).any():
        place += f" of panel(s) {', '.join(map(str, np.unique(panel[dark])[:8]))}"
    if np.ptp(frames := column(table, "bbox")[dark, 4:]) > 1:
        place += f" on images {frames.min() + 1}-{frames.max()}"
    kind = "shadow" if dark.mean() > MANY else NOTE
    what = "in a shadow or on a dark image"
    if np.median(lost[dark]) > 1 - DEAD / 4:
        kind = "unexposed"
        what = "on a dead module or a blank image"
    cause = f"{dark.sum()} reflection(s) lie {what}, within {place}."
    return [Problem(kind, cause, "They are flagged as not integrated.")]
