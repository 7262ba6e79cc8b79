"""Fit a few shoeboxes again, with the code that integrated them, and keep the pictures."""

from typing import NamedTuple

import numpy as np
from dials.algorithms.profile_model.gaussian_rs import Model
from dials.array_family import flex
from scipy.spatial import KDTree

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.calibrate.cutting import fill_boxes
from dials_gmodel.errors import InputError
from dials_gmodel.fit.boxes import VALID, summed_frames
from dials_gmodel.fit.photons import Photons, peak_sums
from dials_gmodel.io.columns import column
from dials_gmodel.io.dials_types import Experiments, Table
from dials_gmodel.io.shoeboxes import batches
from dials_gmodel.io.sweeps import group_sweeps, is_rotation
from dials_gmodel.plugin.extension import Extension
from dials_gmodel.plugin.fitting import Fitter
from dials_gmodel.plugin.plan import plan_sweep
from dials_gmodel.plugin.saved_model import ModelFile
from dials_gmodel.plugin.stills import foreground_discs, plan_stills

PANELS = "Pixels", "Background", "Strays and neighbours", "Fitted peak", "Residual"


class Refit(NamedTuple):
    """One shoebox."""

    pictures: FloatArray  # (`PANELS`, y, x) in photons, summed over its frames; NaN if masked
    summed: float  # as in the table, before the steps that need all of it
    fitted: float  # on the foreground


def refit(extension: Extension, table: Table, rows: IntArray) -> dict[int, Refit]:
    """Return the fits of some rows. Raise InputError if the images or the model have gone."""
    experiments = extension.experiments
    ids = column(table, "id")
    found = {}
    for number in np.unique(ids[rows]).tolist():
        experiment = experiments[number]
        wanted = rows[ids[rows] == number]
        turns = is_rotation(experiment)
        own = wanted if turns else np.flatnonzero(ids == number)  # a still is modelled whole
        some = table.select(flex.size_t(own.tolist()))
        if not turns and isinstance(experiment.profile, Model):
            some, own = _as_predicted(experiments, some, own)
        some["shoebox"] = flex.shoebox(some["panel"], some["bbox"], allocate=True)
        some.compute_mask(experiments)
        group = next(
            g
            for g in group_sweeps(experiments if turns else [experiment])
            if not turns or number in (m.id for m in g.members)
        )
        discs = None if turns else foreground_discs(some)
        plan = (
            plan_sweep(extension, ModelFile.at(extension.scope.model), group)
            if discs is None
            else plan_stills(extension, some, discs)
        )
        fitter = Fitter(extension, some, number, plan[number], discs)
        calibration = plan[number].calibration
        assert calibration is not None
        member = next(m for m in group.members if m.experiment == experiment)
        frames = group.frames(extension.params.integration.lookup.mask)
        for batch in batches(some, np.flatnonzero(np.isin(own, wanted)), -np.inf):
            boxes = batch.boxes
            for z in sorted({z for z0, z1 in batch.places[:, 3:].tolist() for z in range(z0, z1)}):
                if (frame := member.frames.take(z - member.first, mode="clip")) in frames.included:
                    fill_boxes(
                        boxes, batch.places, calibration.geometry.panels, frames.read(frame), z
                    )
            scene = fitter.scene(batch)
            parts = np.zeros((3, boxes.counts.size), np.float32)
            estimate, fits = calibration.fit_in_full(scene, parts)
            if not (fits and estimate.peaks):
                raise InputError("The spots no longer give a profile.")
            parts[2] *= np.repeat(fits.photons / fits.fraction.clip(1e-9), np.diff(boxes.start))
            counts = Photons.of(
                boxes, calibration.noise, summed_frames(boxes, batch.places)
            ).boxes.counts
            valid = (boxes.mask & VALID) > 0
            layers = (
                np.array([counts, *parts, counts - parts.sum(axis=0), np.ones(counts.size)]) * valid
            )
            sums = peak_sums(boxes, estimate.fit.background)
            for k, row in enumerate(own[batch.rows].tolist()):
                box = layers[:, boxes.start[k] : boxes.start[k + 1]]
                *pictures, seen = box.reshape(-1, *boxes.shape[k]).sum(axis=1)
                found[row] = Refit(
                    np.where(seen > 0, pictures, np.nan),
                    sums.counts[k] - sums.background[k],
                    estimate.peaks.value[k] * estimate.peaks.fraction[k],
                )
    return found


def _as_predicted(experiments: Experiments, kept: Table, rows: IntArray) -> tuple[Table, IntArray]:
    """Return all that a still was modelled with, and which of `rows` each is, or -1.

    DIALS drops the reflections at the edges once they are integrated.
    """
    every = flex.reflection_table.from_predictions(experiments[kept["id"][0]])
    every["id"] = flex.int(len(every), kept["id"][0])
    beyond = every.compute_d(experiments) < min(kept["d"]) - 1e-6
    if beyond.count(True) > 0.02 * len(every):  # there was a limit to the resolution
        every = every.select(~beyond)
    every.compute_bbox(experiments)
    distance, nearest = KDTree(column(kept, "xyzcal.px")).query(column(every, "xyzcal.px"))
    return every, np.where(distance < 0.1, rows[nearest], -1)
