"""The work of both extensions on one table of shoeboxes."""

import dataclasses
import functools
from typing import Any

import numpy as np

from dials_gmodel.arrays import FloatArray
from dials_gmodel.calibrate.calibration import Calibration, Scene
from dials_gmodel.errors import InputError
from dials_gmodel.fit.boxes import Places, summed_frames
from dials_gmodel.fit.glm import Robustness, fit_glm
from dials_gmodel.fit.intensities import Estimate, background_estimate
from dials_gmodel.fit.noise import Noise
from dials_gmodel.fit.photons import Photons
from dials_gmodel.fit.published import fit_published
from dials_gmodel.fit.spot_shapes import PredictedPeaks
from dials_gmodel.io.columns import column, shoebox_places
from dials_gmodel.io.dials_types import Experiment, Table, option
from dials_gmodel.io.geometry import ring_geometry
from dials_gmodel.io.modelling import Readout
from dials_gmodel.io.shoeboxes import Batch, batches
from dials_gmodel.io.spots import INSTANT, expected_peaks
from dials_gmodel.io.sweeps import group_sweeps, is_rotation
from dials_gmodel.model.spots import Neighbours, Spots, on_frames
from dials_gmodel.plugin.extension import Extension
from dials_gmodel.plugin.plan import Prepared, fit_settings, models_each_still, plan_sweep
from dials_gmodel.plugin.results import write_columns
from dials_gmodel.plugin.saved_model import ModelFile
from dials_gmodel.plugin.stills import foreground_discs, only_strong, plan_stills


def fit_backgrounds(extension: Extension, table: Table) -> Any:
    """Fill in the backgrounds and their columns, and return which fits succeeded."""
    ids = column(table, "id", 0).clip(0)
    plan = extension.plan
    discs = None
    if len(table) and models_each_still(extension) and not only_strong(table):
        plan = plan_stills(extension, table, discs := foreground_discs(table))
    found: dict[str, FloatArray] = {}
    for number in np.unique(ids).tolist():
        prepared = plan.get(number) or _without_a_plan(extension, number)
        fitter = Fitter(extension, table, number, prepared, discs)
        for batch in batches(table, np.flatnonzero(ids == number), prepared.readout.lowest):
            estimate = fitter.estimate(batch)
            batch.write_back(estimate.fit)
            for name, values in fitter.columns(estimate).items():
                found.setdefault(name, np.full(len(table), np.nan))[batch.rows] = values
        if prepared.readout.lowest > -1e30:  # DIALS looked before we masked the marks
            table.contains_invalid_pixels()
    return write_columns(table, found)


def _without_a_plan(extension: Extension, number: int) -> Prepared:
    """Prepare an experiment for a program other than DIALS' integrators."""
    experiments = extension.experiments
    if extension.algorithm == "gmodel" and not models_each_still(extension):
        if not isinstance(extension.scope.model, str):
            raise InputError("Here gmodel.model must name a file from dials.model_background.")
        group = next(g for g in group_sweeps(experiments) if number in (m.id for m in g.members))
        return plan_sweep(extension, ModelFile.at(extension.scope.model), group, check=False)[
            number
        ]
    if not experiments or experiments[number].imageset is None:
        return Prepared(Readout(Noise(), -1e30))
    return Prepared(Readout.of(group_sweeps([experiments[number]])[0], extension.params))


@dataclasses.dataclass
class Fitter:
    """Fits the shoeboxes of one experiment, as the extension's parameters ask."""

    extension: Extension
    table: Table
    number: int
    prepared: Prepared
    discs: FloatArray | None = None  # the foregrounds, on stills

    def estimate(self, batch: Batch) -> Estimate:
        """Return the backgrounds, and whatever else is known of the peaks."""
        extension = self.extension
        prepared = self.prepared
        boxes = batch.boxes
        settings = extension.tuning_constant, extension.scope.min_pixels
        if prepared.source and extension.published is None:
            model = prepared.model
            calibration = prepared.calibration or Calibration(
                model.geometry or ring_geometry(self._experiment.detector, self._experiment.beam),
                prepared.readout.noise,
                model.prior,
                fit_settings(extension),
            )
            return calibration.fit(self.scene(batch))
        # As in stock DIALS, the pixels of neighbouring spots count as background.
        photons = Photons.of(boxes, prepared.readout.noise, summed_frames(boxes, batch.places))
        if prepared.source:
            diffuse, rings = photons.parts(
                *prepared.model.render(prepared.in_model(batch.places), boxes.shape)
            )
            fit = fit_published(
                photons.boxes, diffuse + rings, bool(extension.published), *settings
            )
        else:
            form = option(extension.scope, "model.algorithm", "constant3d")
            fit = fit_glm(photons.boxes, form, Robustness.of(*settings, photons.noise))
            if photons.noise == Noise() and not photons.pedestal.any():
                return Estimate(fit)  # DIALS' variances are right
        # Neighbouring pixels may share their noise, and these fits have no check to show it.
        return background_estimate(photons, fit).at_least_poisson(boxes)

    def scene(self, batch: Batch) -> Scene:
        """Return all that is known of some shoeboxes, and mark the other spots in them."""
        boxes = batch.boxes
        places = self.prepared.in_model(batch.places)
        predicted, masked = self._neighbours
        masked.mark(boxes, batch.places, self.extension.scope.min_pixels)
        parts = self.prepared.model.render(places, boxes.shape)
        return Scene(
            boxes, places, parts, self._peaks(batch), predicted.around(boxes, batch.places)
        )

    def columns(self, estimate: Estimate) -> dict[str, FloatArray]:
        """Return what `write_columns` takes."""
        params = self.extension.params
        turns = self._turns
        found = estimate._asdict() | {"outcome": estimate.fit.outcome, "fit": None, "peaks": None}
        found |= {"scale": estimate.fit.scale} if self.prepared.source else {}
        if estimate.gain is not None and not turns:
            # Our variances hold the measured gain. DIALS' integrator for stills will multiply them.
            is_ellipsoid = option(params, "algorithm") == "ellipsoid"
            later = option(params, "integration.summation.detector_gain", 1)
            found["later_gain"] = np.full(estimate.gain.size, 1 if is_ellipsoid else later)
        if turns and option(params, "integration.profile.fitting"):
            found["floor_for_dials"] = estimate.floor
        if estimate.peaks and self.prepared.own_fit:
            found |= estimate.peaks._asdict()
        return {name: values for name, values in found.items() if values is not None}

    @property
    def _experiment(self) -> Experiment:
        return self.extension.experiments[self.number]

    @property
    def _turns(self) -> bool:
        return not self.extension.experiments or is_rotation(self._experiment)

    @functools.cached_property
    def _neighbours(self) -> tuple[Neighbours, Neighbours]:
        """The predicted spots on the table's frames, and those with the strays."""
        frames = Places.of(shoebox_places(self.table)).frames
        strays = self.prepared.strays
        predicted = Neighbours.of(on_frames(self.prepared.spots, frames.start, frames.stop))
        masked = Neighbours.of(np.concatenate([predicted.spots, strays])) if len(strays) else None
        return predicted, masked or predicted

    def _peaks(self, batch: Batch) -> PredictedPeaks | None:
        if self.discs is not None:
            discs = Spots.of(self.discs[batch.rows].astype(float))
            at = Places.of(batch.places)
            z, sigma = np.full((2, at.x0.size), [[0.5], [INSTANT]])
            return PredictedPeaks(discs.x_px - at.x0, discs.y_px - at.y0, z, sigma, *discs[-3:])
        if not self.prepared.calibration or "xyzcal.px" not in self.table:
            return None
        xyz = column(self.table, "xyzcal.px")[batch.rows]
        return expected_peaks(self._experiment, xyz, batch.places, batch.boxes.shape[:, 0])
