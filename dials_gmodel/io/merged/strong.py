"""The resolutions of the spots in strong.refl or indexed.refl."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dxtbx.model.experiment_list import ExperimentList

from dials_gmodel.arrays import FloatArray
from dials_gmodel.errors import InputError
from dials_gmodel.io.dials_types import Experiments
from dials_gmodel.io.geometry import directions
from dials_gmodel.io.inputs import experiments_beside, read_experiments, read_reflections
from dials_gmodel.io.merged.reading import short_reading_errors, unpacked
from dials_gmodel.io.sweeps import group_sweeps
from dials_gmodel.io.tables import observed_spots

SPOT_RADIUS = 2.0  # pixels; with less, the edges of masked spots are found as new ones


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
        beam, detector = experiments[number].beam, experiments[number].detector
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
