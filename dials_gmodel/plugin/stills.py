"""The models of stills: each is built as its shoeboxes arrive, and no file is written."""

import functools
import json
from collections.abc import Iterator
from typing import Any

import numpy as np
from dxtbx.model import BeamFactory, DetectorFactory

from dials_gmodel.arrays import FloatArray
from dials_gmodel.build.still import SetUp, build_still
from dials_gmodel.calibrate.examine import examine
from dials_gmodel.fit.boxes import FOREGROUND
from dials_gmodel.io.columns import column
from dials_gmodel.io.dials_types import Experiment, Params, Table, option
from dials_gmodel.io.geometry import ring_geometry
from dials_gmodel.io.images.frames import ImageFrames, lookup_mask
from dials_gmodel.io.modelling import Readout
from dials_gmodel.io.origin import match_set_up
from dials_gmodel.io.prediction import predict_still
from dials_gmodel.io.sweeps import first_frame
from dials_gmodel.log import details, details_on_request
from dials_gmodel.model.spots import Spots, widened
from dials_gmodel.plugin.extension import Extension
from dials_gmodel.plugin.plan import Plan, Prepared, fit_settings
from dials_gmodel.plugin.saved_model import ModelFile, models_in
from dials_gmodel.report.text import check_summary

OTHER_LATTICES = "dials_gmodel_lattices"  # among the parameters: crystals, by experiment identifier


@functools.lru_cache(maxsize=1)
def _set_up(description: str, path: str | None) -> SetUp:
    """Shots whose detector and beam were not refined apart share this."""
    detector, beam = json.loads(description)
    detector = DetectorFactory.from_dict(detector)
    beam = BeamFactory.from_dict(beam)
    geometry = ring_geometry(detector, beam)
    if path is None:
        return SetUp(geometry)
    models = models_in(ModelFile.at(path))
    return SetUp.with_model(geometry, match_set_up(path, models, detector, beam))


def only_strong(reflections: Table) -> bool:
    """Tell whether the ellipsoid integrator is still refining its shape on the strong spots."""
    return "s1_obs" in reflections and "intensity.prf.value" not in reflections


def foreground_discs(table: Table) -> FloatArray:
    """Return a disc for each foreground, whatever the profile model."""
    shoeboxes = table["shoebox"]
    x0, x1, y0, y1, z0, z1 = shoeboxes.bounding_boxes().as_int().as_numpy_array().reshape(-1, 6).T
    x, y = (x0 + x1) / 2, (y0 + y1) / 2
    if "xyzcal.px" in table:
        x, y = column(table, "xyzcal.px")[:, :2].T
    area = shoeboxes.count_mask_values(FOREGROUND).as_numpy_array()
    inverse = 1 / np.maximum(np.sqrt(area / np.pi) - 0.5, 1.0) ** 2
    return Spots(shoeboxes.panels().as_numpy_array(), x, y, z0, z1, inverse, 0, inverse).table()


def plan_stills(extension: Extension, table: Table, discs: FloatArray) -> Plan:
    """Model the images of a table, which holds all of their shoeboxes."""
    ids = column(table, "id", 0).clip(0)
    plan = Plan()
    on_image: dict[Any, list[int]] = {}
    for number in np.unique(ids).tolist():
        imageset = extension.experiments[number].imageset
        z = Spots.of(discs).z0[ids == number][0]
        position = int(np.clip(z - first_frame(imageset), 0, len(imageset) - 1))
        image = imageset.get_path(position), imageset.indices()[position], position, int(z)
        on_image.setdefault(image, []).append(number)
    for (_, _, position, z), lattices in on_image.items():
        experiment = extension.experiments[lattices[0]]
        own = discs[np.isin(ids, lattices)]
        spots = np.concatenate([own, *_other_lattices(extension.params, experiment, own)])
        plan |= dict.fromkeys(lattices, _prepare(extension, experiment, position, z, spots))
    return plan


def _other_lattices(
    params: Params, experiment: Experiment, own: FloatArray
) -> Iterator[FloatArray]:
    """dials.ssx_integrate passes one crystal at a time. Yield the spots of its image's others."""
    size = np.median(Spots.of(own).xx)
    for crystal in option(params, OTHER_LATTICES, {}).get(experiment.identifier, ()):
        panel, xyz = predict_still(experiment, crystal)
        yield Spots(panel, xyz[:, 0], xyz[:, 1], 0, 1, size, 0, size).table()


def _prepare(
    extension: Extension, experiment: Experiment, position: int, z: int, spots: FloatArray
) -> Prepared:
    mask = lookup_mask(option(extension.params, "integration.lookup.mask"), experiment.detector)
    frames = ImageFrames([(experiment.imageset, position)], [0], mask)
    path = extension.scope.model
    description = json.dumps([experiment.detector.to_dict(), experiment.beam.to_dict()])
    set_up = _set_up(description, path if isinstance(path, str) else None)
    model, sweep = build_still(set_up, frames.read(0), _on_frame(spots, 0))
    model, calibration = examine(model, sweep, fit_settings(extension))
    assert model.check is not None
    with details_on_request():
        details.info(" %s", check_summary(model.check))
    listed = widened(_on_frame(sweep.spots, z))
    return Prepared(
        Readout(calibration.noise, frames.lowest),
        model,
        calibration=calibration,
        spots=listed[: len(spots)],
        strays=listed[len(spots) :],
    )


def _on_frame(spots: FloatArray, z: int) -> FloatArray:
    return Spots.of(spots)._replace(z0=z, z1=z + 1).table()
