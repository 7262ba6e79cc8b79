"""Integrated or scaled DIALS reflections."""

from __future__ import annotations

import os

import gemmi
import numpy as np

from dials_gmodel.arrays import FloatArray
from dials_gmodel.errors import InputError
from dials_gmodel.host.inputs import read_experiments, read_reflections
from dials_gmodel.host.spots import column
from dials_gmodel.reflections.formats import space_group_of
from dials_gmodel.reflections.observations import Choice, Observations

SMALLEST_PARTIALITY = 0.4


def read_dials_table(path: str, experiment_files: list[str]) -> Observations:
    """Read a table, with the symmetry of its experiments if any file has them.

    Those given are tried first, then the .expt file of the same name. Without one, the
    table's own resolutions are used, and only Friedel mates are merged.
    """
    table = read_reflections(path)
    kinds = [kind for kind in ("scale", "prf", "sum") if f"intensity.{kind}.value" in table]
    integrated = "flags" in table and table.get_flags(table.flags.integrated, all=False).count(True)
    if not (kinds and integrated and "miller_index" in table):
        raise InputError(f"{path} has no usable column: it holds no integrated intensities.")

    def flagged(flag: int) -> FloatArray:
        return np.asarray(table.get_flags(flag, all=False).as_numpy_array())

    def values(label: str) -> FloatArray:
        _, kind, quantity = label.split(".")
        if kind == "scale":
            good = ~flagged(table.flags.bad_for_scaling)
            divisor = column(table, "inverse_scale_factor")
        else:
            good = flagged(getattr(table.flags, f"integrated_{kind}"))
            lp, qe, partiality = (
                column(table, name) if name in table else 1.0 for name in ("lp", "qe", "partiality")
            )
            good = good & (partiality > SMALLEST_PARTIALITY)
            divisor = qe / np.where(good, lp, 1) * (partiality if kind == "sum" else 1)
        raw = column(table, label)
        raw = np.sqrt(np.maximum(raw, 0)) if quantity == "variance" else raw
        return np.where(good & (divisor > 0), raw / np.where(divisor > 0, divisor, 1), np.nan)

    choices = [Choice(True, ((f"intensity.{k}.value", f"intensity.{k}.variance"),)) for k in kinds]
    rows = Observations("DIALS reflections", column(table, "miller_index"), choices, values)
    identifiers = set(table.experiment_identifiers().values())
    beside = os.path.splitext(path)[0] + ".expt"
    for name in [*experiment_files, *[beside] * os.path.isfile(beside)]:
        crystals = [
            experiment.crystal
            for experiment in read_experiments(name, with_images=False)
            if experiment.crystal and (not identifiers or experiment.identifier in identifiers)
        ]
        if crystals:
            cells = [crystal.get_unit_cell().parameters() for crystal in crystals]
            rows.cell = gemmi.UnitCell(*np.median(cells, axis=0))
            rows.space_group = space_group_of(crystals[0].get_space_group())
            return rows
    if experiment_files:
        raise InputError(
            f"{path} belongs to other experiments than those in {experiment_files[0]}."
        )
    if "d" in table:
        rows.inv_d = 1 / np.maximum(column(table, "d"), 1e-3)
    return rows
