"""gmodel's work on one table of shoeboxes."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from dials_gmodel.dials_types import Table
from dials_gmodel.extensions.columns import REMOVED_COLUMN, SCALE_COLUMN, variance_columns
from dials_gmodel.extensions.gmodel import GModelExtension
from dials_gmodel.extensions.preparation import Plan, decontaminates
from dials_gmodel.fit.boxes import Fit, summed_frames
from dials_gmodel.fit.gmodel import Estimate
from dials_gmodel.fit.photons import Photons
from dials_gmodel.fit.published import published_estimate
from dials_gmodel.host.geometry import ring_geometry
from dials_gmodel.host.shoeboxes import Batch, Columns, fit_table
from dials_gmodel.host.spots import column, expected_peaks
from dials_gmodel.host.sweeps import is_rotation
from dials_gmodel.host.variances import pass_on
from dials_gmodel.model.background import SweepModel
from dials_gmodel.model.calibration import Calibration, Scene
from dials_gmodel.modelling.masks.foreground import Neighbours


@dataclasses.dataclass
class ModelFitter:
    """Fits the model of a `Plan` as the extension's parameters ask."""

    extension: GModelExtension
    plan: Plan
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
        model, in_model = self.plan.locate(batch.experiment, batch.places)
        scene = Scene(batch.boxes, in_model, model.render(in_model, batch.boxes.shape))
        published = self.extension.robust is not None
        result = self._published(batch, scene) if published else self._default(batch, scene, model)
        is_still = not is_rotation(self.extension.experiments[batch.experiment])
        columns = variance_columns(
            result, self.extension.params, is_still, self.extension.later_gain
        )
        columns[SCALE_COLUMN] = result.fit.scale
        if result.removed is not None:
            columns[REMOVED_COLUMN] = result.removed
        return result.fit, columns

    def _published(self, batch: Batch, scene: Scene) -> Estimate:
        """As in stock DIALS, the pixels of neighbouring spots count as background."""
        settings = self.extension.tuning_constant, self.extension.scope.min_pixels
        photons = Photons.of(
            batch.boxes, batch.readout.noise, summed_frames(batch.boxes, batch.places)
        )
        return published_estimate(
            batch.boxes, photons, scene.parts, bool(self.extension.robust), settings
        )

    def _neighbours(self, experiment: int) -> Neighbours:
        """Return the spots on this table's frames."""
        if experiment not in self.near:
            bbox = self.reflections["shoebox"].bounding_boxes().as_int().as_numpy_array()
            x0, _, y0, _, z0, z1 = bbox.reshape(-1, 6).T
            places = np.column_stack([np.zeros_like(x0), x0, y0, z0, z1])
            self.near[experiment] = Neighbours.of(self.plan.neighbours_on(experiment, places))
        return self.near[experiment]

    def _default(self, batch: Batch, scene: Scene, model: SweepModel) -> Estimate:
        scope, experiment = self.extension.scope, self.extension.experiments[batch.experiment]
        neighbours = self._neighbours(batch.experiment)
        neighbours.mark(batch.boxes, batch.places, scope.min_pixels)
        calibration = self.plan.calibrations.get(batch.experiment)
        if calibration is None:
            variation = model.variation
            geometry = (
                variation.geometry
                if variation
                else ring_geometry(experiment.detector, experiment.beam)
            )
            calibration = Calibration(geometry, model.noise or batch.readout.noise, model.prior)
        elif "xyzcal.px" in self.reflections:
            xyz = column(self.reflections, "xyzcal.px")[batch.rows]
            peaks = expected_peaks(experiment, xyz, batch.places, batch.boxes.shape[:, 0])
            scene = scene._replace(peaks=peaks)
        settings = self.extension.tuning_constant, scope.min_pixels
        if scene.peaks and decontaminates(scope):
            around = neighbours.around(batch.boxes, batch.places)
            return calibration.fit(scene._replace(neighbours=around), *settings)
        result = calibration.fit(scene._replace(peaks=None), *settings)
        return result._replace(shortfall=calibration.shortfall(scene)) if scene.peaks else result
