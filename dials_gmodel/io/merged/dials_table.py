"""DIALS reflections, from strong spots to scaled intensities."""

import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dials.array_family import flex
from dxtbx.model.experiment_list import ExperimentList

from dials_gmodel.arrays import BoolArray, FloatArray
from dials_gmodel.errors import InputError
from dials_gmodel.io.columns import OUTCOME, by_gmodel, column
from dials_gmodel.io.dials_types import Experiments
from dials_gmodel.io.geometry import directions
from dials_gmodel.io.images.hdf5 import SIGNATURE, table_columns
from dials_gmodel.io.inputs import experiments_beside, read_experiments, read_reflections
from dials_gmodel.io.merged.observations import Choice, Observations, sum_parts
from dials_gmodel.io.merged.reading import short_reading_errors, unpacked
from dials_gmodel.io.sweeps import group_sweeps
from dials_gmodel.io.tables import observed_spots

SPOT_RADIUS = 2.0  # pixels; with less, the edges of masked spots are found as new ones

SMALLEST_PARTIALITY = 0.4  # as in dials.scale
KINDS = ("scale", "prf", "sum")
WANTED = {
    *(f"intensity.{kind}.{quantity}" for kind in KINDS for quantity in ("value", "variance")),
    *("miller_index", "flags", "d", "id", "partial_id", "partiality"),
    *("lp", "qe", "dqe", "inverse_scale_factor", "background.scale", OUTCOME),
}
FLAGS = flex.reflection_table.flags


class StrongSpots(NamedTuple):
    """In 1/Å."""

    inv_d: FloatArray
    radius: float  # of a usual spot
    experiments: Experiments


def read_strong(path: str, experiment_files: Sequence[str]) -> StrongSpots:
    """Read a table of spots, with the experiments given or those of the same name."""
    with short_reading_errors(path), unpacked(path) as plain:
        table = read_reflections(str(plain))
    beside = experiments_beside(path)
    if not (files := experiment_files or [beside] * os.path.isfile(beside)):
        raise InputError(f"{path} holds spots, not intensities. Give their .expt file beside it.")
    experiments = ExperimentList([e for name in files for e in _with_any_images(name)])
    inv_d, radii = [np.empty(0)], [0.0]
    for number, seen in observed_spots(path, table, experiments, group_sweeps(experiments)).items():
        beam = experiments[number].beam
        detector = experiments[number].detector
        for panel in np.unique(seen.panel).tolist():
            x, y, _ = seen.xyz[seen.panel == panel].T
            rays = np.array([directions(detector[panel], x + dx, y) for dx in (0, SPOT_RADIUS)])
            inv_d.append(
                np.linalg.norm(rays[0] - beam.get_unit_s0(), axis=1) / beam.get_wavelength()
            )
            radii.append(np.linalg.norm(rays[1] - rays[0], axis=1).max() / beam.get_wavelength())
    return StrongSpots(np.concatenate(inv_d), float(max(radii)), experiments)


def _with_any_images(path: str) -> Experiments:
    try:
        return read_experiments(path)
    except InputError:  # the spots can be judged without them
        return read_experiments(path, with_images=False)


class OnlySpotsError(InputError):
    """The table is from spot finding, indexing or refinement."""


def _read_columns(path: str) -> tuple[dict[str, FloatArray], set[str]]:
    with short_reading_errors(path), unpacked(path) as plain:
        with open(plain, "rb") as stream:
            if stream.read(len(SIGNATURE)) == SIGNATURE:
                return table_columns(plain, WANTED)
        table = read_reflections(str(plain))
    columns = {name: column(table, name) for name in WANTED if name in table}
    return columns, set(table.experiment_identifiers().values())


def _flagged(table: dict[str, FloatArray], flag: int) -> BoolArray:
    return table["flags"].astype(np.int64) & int(flag) != 0


def _corrected(table: dict[str, FloatArray], label: str) -> FloatArray:
    """Return a column's intensities or sigmas as whole reflections; NaN where there is none."""
    _, kind, quantity = label.split(".")
    is_sigma = quantity == "variance"
    ones = np.ones(len(table[label]))
    raw = np.sqrt(np.maximum(table[label], 0)) if is_sigma else table[label]
    if kind == "scale":
        scale = table["inverse_scale_factor"]
        return raw / np.where(~_flagged(table, FLAGS.bad_for_scaling) & (scale > 0), scale, np.nan)
    efficiency = table.get("qe", table.get("dqe", ones))
    good = _flagged(table, getattr(FLAGS, f"integrated_{kind}")) & (efficiency > 0)
    values = raw * table.get("lp", ones) / np.where(good, efficiency, np.nan)
    whole = table.get("partial_id", np.arange(ones.size)).astype(np.int64)
    whole += table.get("id", ones).astype(np.int64) << 40
    _, whole = np.unique(whole, return_inverse=True)
    fraction = np.bincount(whole, table.get("partiality", ones) * good)[whole]
    good &= fraction > SMALLEST_PARTIALITY
    if kind == "prf":  # a fit to any part stands for the whole reflection
        return np.where(good, values, np.nan)
    return sum_parts(values, whole, good, is_sigma) / np.maximum(fraction, 1e-9)


def read_dials_table(path: str, experiment_files: list[str]) -> Observations:
    """Read a table, with the symmetry of its experiments if any file has them.

    Those given are tried, and the .expt file of the same name. Without one, the table's own
    resolutions are used, and only Friedel mates are merged.
    """
    table, identifiers = _read_columns(path)
    kinds = [kind for kind in KINDS if f"intensity.{kind}.value" in table]
    if not (
        kinds
        and {"flags", "miller_index"} <= table.keys()
        and _flagged(table, FLAGS.integrated).any()
    ):
        strong = (
            "flags" in table and "partiality" not in table and _flagged(table, FLAGS.strong).any()
        )
        raise (OnlySpotsError if strong else InputError)(
            f"{path} has no usable column: it holds no integrated intensities."
        )
    choices = [Choice(True, ((f"intensity.{k}.value", f"intensity.{k}.variance"),)) for k in kinds]
    rows = Observations(
        "DIALS reflections", table["miller_index"], choices, lambda label: _corrected(table, label)
    )
    rows.by_gmodel = by_gmodel(table)
    beside = experiments_beside(path)
    given = sorted(experiment_files, key=lambda name: name != beside)
    for name in [*given, *[beside] * os.path.isfile(beside)]:
        crystals = [
            experiment.crystal
            for experiment in read_experiments(name, with_images=False)
            if experiment.crystal and (not identifiers or experiment.identifier in identifiers)
        ]
        if crystals:
            cells = [crystal.get_unit_cell().parameters() for crystal in crystals]
            rows.cell = np.median(cells, axis=0)
            rows.space_group = crystals[0].get_space_group()
            return rows
    if experiment_files:
        raise InputError(
            f"{path} belongs to other experiments than those in {experiment_files[0]}."
        )
    if "d" in table:
        rows.inv_d = 1 / np.maximum(table["d"], 1e-3)
    return rows
