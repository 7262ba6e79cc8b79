"""Compare integrated reflections with the truth of their simulation."""

from __future__ import annotations

import dataclasses
from pathlib import Path

import numpy as np
from dials.array_family import flex

from dials_gmodel.arrays import BoolArray, FloatArray, IntArray
from dials_gmodel.fit.boxes import FOREGROUND
from dials_gmodel.io.columns import column, flagged, intensities
from dials_gmodel.io.dials_types import Experiments, Table
from dials_gmodel.io.inputs import read_experiments
from dials_gmodel.simulate.bragg import index_keys
from dials_gmodel.simulate.scatter import RINGS
from dials_gmodel.simulate.sweep import Simulation, true_counts
from validation.agreement import summed

WEAK_SIGMAS = 3.0


def rms(values: FloatArray) -> float:
    """Return the root mean square, or NaN of nothing."""
    return float(np.sqrt(np.mean(values**2))) if values.size else float("nan")


@dataclasses.dataclass(frozen=True)
class Score:
    """One entry for each scored reflection."""

    summed: int  # reflections in the whole table
    error: FloatArray  # (estimated - true smooth background under the peak) / √true
    on_ring: BoolArray  # whether a ring, at half height, reaches the shoebox
    weak: BoolArray  # and with no zinger, hot pixel or stray spot under the peak
    summed_z: FloatArray  # (I - truth) / σ
    profile_z: FloatArray  # the same for the fitted intensity; NaN if there is none
    truth: FloatArray = dataclasses.field(default_factory=lambda: np.empty(0))  # in counts
    table: Table = None  # the rows that were scored

    @property
    def weaker_half(self) -> BoolArray:
        """Whether the true intensity is below the median."""
        return self.truth < np.median(self.truth)

    @property
    def profile_error(self) -> FloatArray:
        """The fitted intensity less the truth, in counts; NaN if there is none."""
        variance = np.maximum(column(self.table, "intensity.prf.variance"), 1e-12)
        return self.profile_z * np.sqrt(variance)

    @property
    def on_rings(self) -> float:
        """The rms error on the rings."""
        return rms(self.error[self.on_ring])

    @property
    def off_rings(self) -> float:
        """The rms error elsewhere."""
        return rms(self.error[~self.on_ring])


def score(simulation: Simulation, expt: Path, refl: Path, most: int = 12000) -> Score:
    """Score up to `most` of the summed reflections in the output of dials.integrate."""
    experiments = read_experiments(str(expt), with_images=False)
    table = summed(refl)
    count = len(table)
    # Chosen by index, so that every algorithm is scored on the same reflections.
    chosen = index_keys(column(table, "miller_index")) % 1009 < 1009 * most / count
    table = table.select(flex.bool(chosen))
    offsets = np.array([panel.get_raw_image_offset() for panel in experiments[0].detector])
    offset = offsets[column(table, "panel")]
    bbox = column(table, "bbox") + np.repeat(np.pad(offset, ((0, 0), (0, 1))), 2, axis=1)
    background, outliers = _true_background(simulation, experiments, table, bbox)
    truth, whole = true_counts(simulation, table, offset)
    removed = column(table, "background.removed", 0)
    profile_z = np.full(len(table), np.nan)
    if "intensity.prf.value" in table:
        fitted = flagged(table, "integrated_prf")
        profile_z[fitted] = _z(table, "prf", whole)[fitted]
    return Score(
        count,
        (column(table, "background.sum.value") - removed - background) / np.sqrt(background),
        crosses_ring(simulation, bbox),
        (truth < WEAK_SIGMAS * np.sqrt(background)) & (outliers < 1),
        _z(table, "sum", truth),
        profile_z,
        truth,
        table,
    )


def _z(table: Table, kind: str, truth: FloatArray) -> FloatArray:
    value, variance = intensities(table, kind)
    return (value - truth) / np.sqrt(np.maximum(variance, 1e-12))


def _true_background(
    simulation: Simulation, experiments: Experiments, table: Table, bbox: IntArray
) -> FloatArray:
    """Sum the true background, and the outliers, over the foreground that DIALS uses."""
    table["shoebox"] = flex.shoebox(table["panel"], table["bbox"], allocate=True)
    table.compute_mask(experiments)
    width = simulation.exists.shape[1]
    owners, pixels = [], []
    for row, shoebox in enumerate(table["shoebox"]):
        y, x = np.nonzero(shoebox.mask.as_numpy_array()[0] & FOREGROUND)
        pixels.append((y + bbox[row, 2]) * width + x + bbox[row, 0])
        owners.append(np.full(y.size, row))
    del table["shoebox"]
    owner, pixel = np.concatenate(owners), np.concatenate(pixels)
    z0, z1 = (bbox[owner, k] - simulation.recipe.first_image + 1 for k in (4, 5))
    total = np.zeros((2, len(table)))
    for frame in range(z0.min(), z1.max()):
        here = (z0 <= frame) & (frame < z1)
        for k, image in enumerate([simulation.scatter.frame(frame), simulation.outliers(frame)]):
            total[k] += np.bincount(owner[here], image.ravel()[pixel[here]], len(table))
    return total


def crosses_ring(simulation: Simulation, bbox: IntArray) -> BoolArray:
    """Tell whether a ring, at half height, reaches each shoebox."""
    if not simulation.recipe.ice:
        return np.zeros(len(bbox), bool)
    experiment = simulation.experiments[0]
    panel, s0 = experiment.detector[0], experiment.beam.get_s0()
    grown = bbox[:, :4] + simulation.recipe.ring_width_pixels / 2 * np.array([-1, 1, -1, 1])
    corners = grown[:, [0, 2, 0, 3, 1, 2, 1, 3]].reshape(-1, 2).tolist()
    d = np.reshape([panel.get_resolution_at_pixel(s0, corner) for corner in corners], (-1, 4))
    rings = np.array(list(RINGS))
    return ((d.min(axis=1)[:, None] < rings) & (rings < d.max(axis=1)[:, None])).any(1)
