"""gmodel on stills: each is modelled as its shoeboxes arrive, and no file is written."""

from __future__ import annotations

import dataclasses
import functools
import json
from typing import Any

import numpy as np
from dxtbx.model import BeamFactory, DetectorFactory

from dials_gmodel.arrays import FloatArray
from dials_gmodel.dials_types import Experiment, Table
from dials_gmodel.extensions.columns import SCALE_COLUMN, variance_columns
from dials_gmodel.extensions.gmodel import GModelExtension
from dials_gmodel.extensions.preparation import read_models
from dials_gmodel.fit.boxes import FOREGROUND, Fit
from dials_gmodel.fit.glm import fit_glm
from dials_gmodel.fit.noise import Noise
from dials_gmodel.fit.photons import Photons
from dials_gmodel.fit.published import published_estimate
from dials_gmodel.host.frames import ImageFrames, lookup_mask
from dials_gmodel.host.geometry import ring_geometry
from dials_gmodel.host.origin import match_set_up
from dials_gmodel.host.readout import Readout
from dials_gmodel.host.shoeboxes import Batch, Columns, fit_table
from dials_gmodel.host.spots import column
from dials_gmodel.host.sweeps import first_frame
from dials_gmodel.host.variances import pass_on
from dials_gmodel.log import logger
from dials_gmodel.model.calibration import Scene
from dials_gmodel.modelling.check.shot import Shot, checked_shot
from dials_gmodel.modelling.masks.foreground import Spots, mark_neighbours
from dials_gmodel.modelling.shot import SetUp
from dials_gmodel.report.check_text import check_summary


@functools.lru_cache(maxsize=1)
def _set_up(description: str, path: str | None) -> SetUp:
    """Shots whose detector and beam were not refined apart share this."""
    detector, beam = json.loads(description)
    detector, beam = DetectorFactory.from_dict(detector), BeamFactory.from_dict(beam)
    geometry = ring_geometry(detector, beam)
    if path is None:
        return SetUp(geometry)
    return SetUp.with_model(geometry, match_set_up(path, read_models(path), detector, beam))


def set_up_of(experiment: Experiment, path: Any) -> SetUp:
    """Return the set-up of a still, given the parameter `gmodel.model`."""
    description = json.dumps([experiment.detector.to_dict(), experiment.beam.to_dict()])
    return _set_up(description, path if isinstance(path, str) else None)


@dataclasses.dataclass
class StillFitter:
    """Fits a table that holds all the shoeboxes of its images."""

    extension: GModelExtension
    reflections: Table
    shot: tuple[Any, Shot] | None = None  # the last image, and its model

    def run(self) -> Any:
        """Fill in the backgrounds and their columns, and return which fits succeeded."""
        table = self.reflections
        # The ellipsoid integrator first fits its strong spots, to refine their shape.
        only_strong = "s1_obs" in table and "intensity.prf.value" not in table
        estimate, readouts = (
            (self._flat, None) if only_strong else (self._estimate, self._readouts())
        )
        success, columns = fit_table(table, self.extension.experiments, estimate, readouts)
        pass_on(table, columns)
        return success

    def _readouts(self) -> dict[int, Readout]:
        """Each shot measures its own noise, so only the marks of bad pixels are wanted here."""
        ids = column(self.reflections, "id").clip(0) if "id" in self.reflections else [0]
        imagesets = {n: self.extension.experiments[n].imageset for n in np.unique(ids).tolist()}
        return {
            number: Readout(Noise(), ImageFrames([(imageset, 0)], [0], None).lowest)
            for number, imageset in imagesets.items()
        }

    def _flat(self, batch: Batch) -> tuple[Fit, Columns]:
        settings = self.extension.tuning_constant, self.extension.scope.min_pixels
        return fit_glm(batch.boxes, "constant3d", *settings, batch.readout.noise), {}

    def _estimate(self, batch: Batch) -> tuple[Fit, Columns]:
        extension = self.extension
        model, calibration, _, masked = self._shot(batch)
        places = batch.places.copy()
        places[:, 3:] = 0, 1
        scene = Scene(batch.boxes, places, model.render(places, batch.boxes.shape))
        settings = extension.tuning_constant, extension.scope.min_pixels
        if extension.robust is None:
            mark_neighbours(batch.boxes, places, masked, settings[1])
            result = calibration.fit(scene, *settings)
        else:
            photons = Photons.of(batch.boxes, calibration.noise)
            result = published_estimate(
                batch.boxes, photons, scene.parts, extension.robust, settings
            )
        return result.fit, variance_columns(
            result, extension.params, True, extension.later_gain
        ) | {SCALE_COLUMN: result.fit.scale}

    def _shot(self, batch: Batch) -> Shot:
        experiments, z = self.extension.experiments, int(batch.places[0, 3])
        experiment = experiments[batch.experiment]
        imageset = experiment.imageset
        position = int(np.clip(z - first_frame(imageset), 0, len(imageset) - 1))
        image = imageset.get_path(position), imageset.indices()[position]
        if self.shot is None or self.shot[0] != image:
            lookup = getattr(getattr(self.extension.params, "integration", None), "lookup", None)
            mask = lookup_mask(getattr(lookup, "mask", None), experiment.detector)
            frame = ImageFrames([(imageset, position)], [0], mask).read(0)
            spots = self._spots(experiment, z)
            shot = checked_shot(set_up_of(experiment, self.extension.scope.model), frame, spots)
            logger.info(" %s", check_summary(shot.check))
            self.shot = image, shot
        return self.shot[1]

    def _spots(self, experiment: Experiment, z: int) -> FloatArray:
        """Return a disc for each foreground on this image, whatever the profile model."""
        table, experiments = self.reflections, self.extension.experiments
        shoeboxes = table["shoebox"]
        x0, x1, y0, y1, z0, _ = (
            shoeboxes.bounding_boxes().as_int().as_numpy_array().reshape(-1, 6).T
        )
        ids = column(table, "id").clip(0) if "id" in table else np.zeros(len(table), int)
        lattices = [
            n for n in np.unique(ids).tolist() if experiments[n].imageset == experiment.imageset
        ]
        x, y = (
            column(table, "xyzcal.px")[:, :2].T
            if "xyzcal.px" in table
            else ((x0 + x1) / 2, (y0 + y1) / 2)
        )
        area = shoeboxes.count_mask_values(FOREGROUND).as_numpy_array()
        inverse = 1 / np.maximum(np.sqrt(area / np.pi) - 0.5, 1.0) ** 2
        spots = Spots(shoeboxes.panels().as_numpy_array(), x, y, 0, 1, inverse, 0, inverse).table()
        return np.asarray(spots[np.isin(ids, lattices) & (z0 == z)])
