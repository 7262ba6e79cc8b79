"""gmodel's work on one table of shoeboxes."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from dials_gmodel.extensions.columns import (
    PROFILE_COLUMNS,
    REMOVED_COLUMN,
    SCALE_COLUMN,
    variance_columns,
)
from dials_gmodel.extensions.common import Extension
from dials_gmodel.extensions.preparation import Plan
from dials_gmodel.extensions.stills import Shots
from dials_gmodel.fit.boxes import Fit, summed_frames
from dials_gmodel.fit.gmodel import Estimate
from dials_gmodel.fit.photons import Photons
from dials_gmodel.fit.profile import Peaks
from dials_gmodel.fit.published import published_estimate
from dials_gmodel.host.geometry import ring_geometry
from dials_gmodel.host.reflections.columns import column, shoebox_places
from dials_gmodel.host.reflections.shoeboxes import Batch, Columns, fit_table
from dials_gmodel.host.reflections.variances import pass_on
from dials_gmodel.host.spots import expected_peaks
from dials_gmodel.host.sweeps import is_rotation
from dials_gmodel.model.background import SweepModel
from dials_gmodel.model.calibration import Calibration, Scene
from dials_gmodel.modelling.masks.foreground import Neighbours
from dials_gmodel.runtime.arrays import IntArray
from dials_gmodel.runtime.dials_types import Table


class _Known(NamedTuple):
    """What is known of a batch, whether it is of a sweep or of a still."""

    model: SweepModel
    places: IntArray  # with z in the frames of that model
    calibration: Calibration | None  # if the model was checked
    masked: Neighbours  # the spots that are no background
    predicted: Neighbours  # those of them that have the crystal's own shape
    peaks: Peaks | None


@dataclasses.dataclass
class ModelFitter:
    """Fits a sweep's model, or each still's own, as the extension's parameters ask."""

    extension: Extension
    plan: Plan | Shots
    reflections: Table
    near: dict[int, Neighbours] = dataclasses.field(default_factory=dict)

    def run(self) -> Any:
        """Fill in the backgrounds and their columns, and return which fits succeeded."""
        experiments = self.extension.experiments
        success, columns = fit_table(
            self.reflections, experiments, self._estimate, self.plan.readouts
        )
        pass_on(self.reflections, columns)
        return success

    def _estimate(self, batch: Batch) -> tuple[Fit, Columns]:
        extension = self.extension
        known = (
            self._still(self.plan, batch)
            if isinstance(self.plan, Shots)
            else self._sweep(self.plan, batch)
        )
        scene = Scene(
            batch.boxes, known.places, known.model.render(known.places, batch.boxes.shape)
        )
        if extension.robust is None:
            result = self._default(batch, scene, known)
        else:  # as in stock DIALS, the pixels of neighbouring spots count as background
            noise = known.calibration.noise if known.calibration else batch.readout.noise
            photons = Photons.of(batch.boxes, noise, summed_frames(batch.boxes, batch.places))
            result = published_estimate(
                batch.boxes, photons, scene.parts, extension.robust, self._settings
            )
        is_still = not is_rotation(extension.experiments[batch.experiment])
        columns = variance_columns(result, extension.params, is_still)
        columns[SCALE_COLUMN] = result.fit.scale
        if result.removed is not None:
            columns[REMOVED_COLUMN] = result.removed
        if (fits := result.profile) and batch.experiment in self.plan.fitted:
            if (flat := summed_frames(batch.boxes, batch.places) > 1).any():  # no rocking curve
                partiality = column(self.reflections, "partiality")[batch.rows]
                fits = fits._replace(share=fits.share * np.where(flat, partiality, 1))
            columns |= dict(zip(PROFILE_COLUMNS, fits, strict=True))
        return result.fit, columns

    @property
    def _settings(self) -> tuple[float, int]:
        return self.extension.tuning_constant, self.extension.scope.min_pixels

    def _sweep(self, plan: Plan, batch: Batch) -> _Known:
        number, peaks = batch.experiment, None
        if number not in self.near:  # the spots on this table's frames
            self.near[number] = Neighbours.of(
                plan.neighbours_on(number, shoebox_places(self.reflections))
            )
        if (calibration := plan.calibrations.get(number)) and "xyzcal.px" in self.reflections:
            experiment = self.extension.experiments[number]
            xyz = column(self.reflections, "xyzcal.px")[batch.rows]
            peaks = expected_peaks(experiment, xyz, batch.places, batch.boxes.shape[:, 0])
        near = self.near[number]
        return _Known(*plan.locate(number, batch.places), calibration, near, near, peaks)

    def _still(self, shots: Shots, batch: Batch) -> _Known:
        shot, (panel, x0, y0, z0, _) = shots.shot_of(batch), batch.places.T
        places = np.column_stack([panel, x0, y0, np.zeros_like(z0), np.ones_like(z0)])
        return _Known(shot.model, places, *shot[1:], shots.peaks_of(batch))

    def _default(self, batch: Batch, scene: Scene, known: _Known) -> Estimate:
        model, calibration = known.model, known.calibration
        known.masked.mark(batch.boxes, batch.places, self.extension.scope.min_pixels)
        if calibration is None:
            experiment = self.extension.experiments[batch.experiment]
            geometry = model.geometry or ring_geometry(experiment.detector, experiment.beam)
            calibration = Calibration(geometry, model.noise or batch.readout.noise, model.prior)
        with_peaks = scene._replace(peaks=known.peaks)
        if known.peaks and calibration.shapes.spots:
            around = known.predicted.around(batch.boxes, batch.places)
            return calibration.fit(with_peaks._replace(neighbours=around), *self._settings)
        lacking = known.peaks and calibration.shortfall(with_peaks)
        return calibration.fit(scene, *self._settings)._replace(shortfall=lacking)
