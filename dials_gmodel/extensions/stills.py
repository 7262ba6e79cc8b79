"""The models of stills: each is built as its shoeboxes arrive, and no file is written."""

from __future__ import annotations

import functools
import json
from typing import Any, NamedTuple

import numpy as np
from dxtbx.model import BeamFactory, DetectorFactory

from dials_gmodel.extensions.common import Extension
from dials_gmodel.extensions.preparation import decontaminates, read_models
from dials_gmodel.fit.boxes import FOREGROUND, Fit, Places
from dials_gmodel.fit.glm import fit_glm
from dials_gmodel.fit.noise import Noise
from dials_gmodel.fit.profile import Peaks
from dials_gmodel.host.geometry import ring_geometry
from dials_gmodel.host.images.frames import ImageFrames, lookup_mask
from dials_gmodel.host.images.readout import Readout
from dials_gmodel.host.options import option
from dials_gmodel.host.origin import match_set_up
from dials_gmodel.host.reflections.columns import column
from dials_gmodel.host.reflections.shoeboxes import Batch, Columns, fit_table
from dials_gmodel.host.spots import INSTANT
from dials_gmodel.host.sweeps import first_frame
from dials_gmodel.model.background import SweepModel
from dials_gmodel.model.calibration import Calibration
from dials_gmodel.modelling.check.examine import examine
from dials_gmodel.modelling.masks.foreground import Neighbours, Spots, widened
from dials_gmodel.modelling.shot import SetUp, build_still
from dials_gmodel.report.check_text import check_summary
from dials_gmodel.runtime.arrays import FloatArray
from dials_gmodel.runtime.dials_types import Experiment, Table
from dials_gmodel.runtime.log import details, details_on_request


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


def only_strong(reflections: Table) -> bool:
    """Tell whether the ellipsoid integrator is still refining its shape on the strong spots."""
    return "s1_obs" in reflections and "intensity.prf.value" not in reflections


def fit_flat(extension: Extension, reflections: Table) -> Any:
    """Give each shoebox a constant background, and return which fits succeeded."""

    def flat(batch: Batch) -> tuple[Fit, Columns]:
        settings = extension.tuning_constant, extension.scope.min_pixels
        return fit_glm(batch.boxes, "constant3d", *settings, batch.readout.noise), {}

    return fit_table(reflections, extension.experiments, flat)[0]


class Shot(NamedTuple):
    """A still's checked model, and its spots in DIALS' z."""

    model: SweepModel
    calibration: Calibration
    masked: Neighbours
    predicted: Neighbours


class Shots:
    """Stands in for a `Plan`, for a table that holds all the shoeboxes of its images."""

    fitted: frozenset[int] = frozenset()  # DIALS has no profile fit for stills

    def __init__(self, extension: Extension, reflections: Table):
        self.extension, self.discs = extension, _discs(reflections)
        self.ids = column(reflections, "id", 0).clip(0)
        self.imagesets = {n: extension.experiments[n].imageset for n in set(self.ids.tolist())}
        # Each shot measures its own noise, so only the marks of bad pixels are wanted here.
        self.readouts = {
            number: Readout(Noise(), ImageFrames([(imageset, 0)], [0], None).lowest)
            for number, imageset in self.imagesets.items()
        }
        self._last: tuple[Any, Shot] | None = None

    def peaks_of(self, batch: Batch) -> Peaks:
        """Return where the peaks of some shoeboxes are expected."""
        discs, (_, x0, y0, _, _) = Spots.of(self.discs[batch.rows].astype(float)), batch.places.T
        timing = np.full((2, x0.size), [[0.5], [INSTANT]])
        return Peaks(discs.x_px - x0, discs.y_px - y0, timing[0], timing[1], *discs[-3:])

    def shot_of(self, batch: Batch) -> Shot:
        """Return the model of the image that some shoeboxes lie on."""
        imageset, z = self.imagesets[batch.experiment], int(Places.of(batch.places).z0[0])
        position = int(np.clip(z - first_frame(imageset), 0, len(imageset) - 1))
        image = imageset.get_path(position), imageset.indices()[position], z
        if self._last is None or self._last[0] != image:
            self._last = image, self._build(batch.experiment, position, z)
        return self._last[1]

    def _build(self, number: int, position: int, z: int) -> Shot:
        extension, scope = self.extension, self.extension.scope
        experiment, imageset = extension.experiments[number], self.imagesets[number]
        mask = lookup_mask(option(extension.params, "integration.lookup.mask"), experiment.detector)
        frame = ImageFrames([(imageset, position)], [0], mask).read(0)
        lattices = [n for n, images in self.imagesets.items() if images == imageset]
        spots = self.discs[np.isin(self.ids, lattices) & (Spots.of(self.discs).z0 == z)]
        model, sweep = build_still(set_up_of(experiment, scope.model), frame, _on_frame(spots, 0))
        settings = decontaminates(scope), extension.tuning_constant, scope.min_pixels
        model, calibration = examine(model, sweep, *settings)
        assert model.check is not None
        with details_on_request():
            details.info(" %s", check_summary(model.check))
        masked = _on_frame(widened(sweep.spots), z)
        return Shot(model, calibration, Neighbours.of(masked), Neighbours.of(spots))


def _on_frame(spots: FloatArray, z: int) -> FloatArray:
    return Spots.of(spots)._replace(z0=z, z1=z + 1).table()


def _discs(table: Table) -> FloatArray:
    """Return a disc for each foreground, whatever the profile model."""
    shoeboxes = table["shoebox"]
    x0, x1, y0, y1, z0, z1 = shoeboxes.bounding_boxes().as_int().as_numpy_array().reshape(-1, 6).T
    x, y = (x0 + x1) / 2, (y0 + y1) / 2
    if "xyzcal.px" in table:
        x, y = column(table, "xyzcal.px")[:, :2].T
    area = shoeboxes.count_mask_values(FOREGROUND).as_numpy_array()
    inverse = 1 / np.maximum(np.sqrt(area / np.pi) - 0.5, 1.0) ** 2
    return Spots(shoeboxes.panels().as_numpy_array(), x, y, z0, z1, inverse, 0, inverse).table()
